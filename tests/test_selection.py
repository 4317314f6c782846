import io
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mixreg_sp import MixtureOLS, bootstrap_test, select_k
from mixreg_sp.exceptions import DataWarning, SpecificationError, silenced, warn
from mixreg_sp.resampling.searches import SearchRefits
from mixreg_sp.selection import number_of_components
from mixreg_sp.simulation import CASES, Scenario, run_study

from .helpers import doubts_ignored, fit, lines, panel
from .marks import slow_case

SKEWED_LINE = Scenario([[0, 1]], [1], [1], stats.gamma(2))


@pytest.mark.parametrize("criterion", ["bic", "cv"])
@pytest.mark.parametrize("largest", [2, slow_case(3)])
def test_chooses_the_true_k(data, results, criterion, largest):
    selection = select_k("y ~ x", data, range(1, largest + 1), criterion=criterion, folds=3)
    table = selection.table
    assert selection.best_k == selection.best.model.k == 2
    assert table.loc[2, "bic"] == results.bic
    assert table.loc[2, "min_proportion"] == selection.best.proportions.min()
    assert table.loc[2, "llf"] > table.loc[2, "cv_llf"] > table.loc[1, "cv_llf"]
    assert (table["icl"] >= table["bic"]).all()


def test_the_plot_shows_the_score_where_it_is_not_the_bic():
    table = CASES["I"].draw(200, 0)
    selection = select_k("y ~ x", table, [1, 2, 3], folds=None)
    assert selection.best_k == selection.table["score"].idxmin() == 2
    assert "Score" in selection.plot().axes[0].get_legend_handles_labels()[1]
    plt.close()
    plain = select_k("y ~ x", table, [1, 2, 3], folds=None, error="normal")
    assert plain.table["score"].to_numpy() == pytest.approx(plain.table["bic"], rel=1e-12)
    assert "Score" not in plain.plot().axes[0].get_legend_handles_labels()[1]
    plt.close()


def test_a_selection_from_before_the_score_prints_and_plots(data):
    new = select_k("y ~ x", data, [1, 2], folds=None, error="normal", criterion="bic")
    old = replace(new, table=new.table.drop(columns="score"))
    assert "lowest bic" in repr(old)
    assert "BIC" in old.plot().axes[0].get_legend_handles_labels()[1]
    plt.close()


def test_a_k_without_room_for_the_known_labels_is_a_row_that_says_so(data):
    data["seen"] = (data["label"] == "first").mul(1).where(data.index < 30)
    options = {"known": "seen", "sampling_weights": "z", "censored": (0.3, None), "scale": "~ x"}
    selection = select_k("y ~ x", data, [1, 2], error="normal", folds=3, **options)
    assert "known names component 1" in selection.table.loc[1, "note"]
    assert selection.table.loc[2, "llf"] > selection.table.loc[2, "cv_llf"] > -np.inf


@pytest.mark.calibration
def test_kernel_errors_do_not_add_components_to_absorb_skewness():
    table = SKEWED_LINE.draw(500, 0)
    with doubts_ignored():
        assert select_k("y ~ x", table, [1, 2, 3], folds=None).best_k == 1
        assert select_k("y ~ x", table, [1, 2, 3], folds=None, error="normal").best_k > 1


def test_cross_validation_waits_until_the_table_is_read(data, monkeypatch):
    options = {"k": [1, 2], "error": "normal"}
    with doubts_ignored():
        eager = select_k("y ~ x", data, criterion="cv", **options).table
        with monkeypatch.context() as patch:
            patch.delattr(SearchRefits, "__call__")
            selection = select_k("y ~ x", data, **options)
            assert "Reading .table adds" in repr(selection)
            assert "table" in dir(selection)
    pd.testing.assert_frame_equal(selection.table, eager)


def test_cross_validated_likelihood_is_that_of_held_out_rows():
    table = lines(25)
    selection = select_k("y ~ x", table, [1], folds=25, error="normal")
    total = 0
    for row in table.index:
        rest = fit(table.drop(row), k=1, error="normal")
        total += stats.norm.logpdf(
            table["y"][row], rest.predict(table.loc[[row]])[row], rest.sigma[0]
        )
    assert selection.table.loc[1, "cv_llf"] == pytest.approx(total)


def test_a_k_that_fails_is_a_row_that_says_why():
    def halved(values):
        return values / 2

    selection = select_k("y ~ halved(x)", lines(60), [2, 20], error="normal", folds=None)
    assert selection.best_k == 2
    assert "too few rows" in selection.table.loc[20, "note"]
    assert np.isnan(selection.table.loc[20, "bic"])
    with pytest.raises(SpecificationError, match="range"):
        select_k("y ~ x", lines(60), 3)


def test_every_k_is_checked_before_any_is_fitted(data, monkeypatch):
    monkeypatch.setattr(
        number_of_components, "compared", lambda *_, **__: pytest.fail("a k was fitted")
    )
    with pytest.raises(SpecificationError, match="k=51"):
        select_k("y ~ x", data, range(1, 60))
    with pytest.raises(SpecificationError, match="limit of 2000"):
        select_k("y ~ bs(x, 60)", data, [1, 40])
    with pytest.raises(SpecificationError, match="order"):
        select_k("y ~ x", data, [1, 2], order="w")


@pytest.mark.parametrize(
    ("sizes", "edges"), [([1, 2, 3], []), ([1, 2], ["upper"]), ([2, 3], ["lower"])]
)
def test_the_printout_says_when_the_best_k_is_at_an_edge(sizes, edges):
    table = CASES["I"].draw(200, 0)
    selection = select_k("y ~ x", table, sizes, error="normal", folds=None, order="x")
    assert selection.best_k == selection.table["bic"].idxmin() == 2
    assert [side for side in ("upper", "lower") if f"{side} edge" in repr(selection)] == edges
    assert selection.best.coefs.loc["x"].is_monotonic_increasing


# The chosen fit may warn; the one with k = 5, which raises other warnings, must not.
@pytest.mark.filterwarnings("ignore::mixreg_sp.exceptions.MisfitWarning")
def test_inner_fits_are_silent_without_touching_the_filters(monkeypatch):
    """Filters belong to all threads, so a worker that set one could leave it set."""
    fit_model, filters, notes = MixtureOLS.fit, list(warnings.filters), []

    def watched(model, **options):
        assert warnings.filters == filters
        results = fit_model(model, **options)
        notes.extend(results.notes)
        return results

    monkeypatch.setattr(MixtureOLS, "fit", watched)
    estimate = number_of_components.estimate

    def watched_estimate(*arguments, **options):
        assert warnings.filters == filters
        return estimate(*arguments, **options)

    monkeypatch.setattr(number_of_components, "estimate", watched_estimate)
    selection = select_k("y ~ x", CASES["I"].draw(100, 0), [2, 5], error="normal", folds=None)
    assert selection.results[5].notes
    run_study(["V"], [20], ["MLEEM"], 2)
    assert notes


def test_silence_stays_in_its_thread():
    with silenced(), ThreadPoolExecutor(1) as pool, pytest.warns(DataWarning) as caught:  # noqa: PT031
        warn(DataWarning, "inner")
        pool.submit(warn, DataWarning, "another thread's").result()
    assert [str(warning.message) for warning in caught] == ["another thread's"]


@pytest.mark.parametrize("sizes", [[1, 2], slow_case([1, 2, 3])], ids=str)
def test_selection_with_groups(sizes):
    options = {"groups": "subject", "concomitant": "~ z", "error": "normal"}
    assert select_k("y ~ x + x2", panel(), sizes, criterion="cv", **options).best_k == 2


@pytest.mark.parametrize("error", [slow_case("kde"), "normal"])
def test_bootstrap_test_rejects_one_line_for_two(error):
    with doubts_ignored():
        test = bootstrap_test(fit(lines(120), k=1, error=error), 19)
    assert (test.pvalue, test.n_failed) == (0.05, 0)


def test_bootstrap_test_simulates_groups_and_kernel_errors():
    with doubts_ignored():
        test = bootstrap_test(fit(panel(), "y ~ x + x2", k=1, groups="subject"), 3)
    assert (test.pvalue, test.n_failed, len(set(test.replicates))) == (0.25, 0, 3)


@pytest.mark.calibration
def test_bootstrap_test_keeps_a_true_k():
    results = fit(panel(), "y ~ x + x2", groups="subject", error="normal")
    test = bootstrap_test(results, 19)
    assert test.pvalue > 0.05
    assert len(set(test.replicates)) > 10


def test_the_report_has_each_fits_figures_and_no_empty_column(data):
    named = data.rename(columns={"y": "<y>"})
    selection = select_k("Q('<y>') ~ x", named, [1, 2], error="normal", folds=None)
    report, best = selection.report(), selection.best
    cells = pd.read_csv(io.StringIO(report.as_csv()), nrows=2, index_col="k")
    assert cells.notna().any().all()
    assert cells.loc[2, "BIC"] == round(best.bic, 1)
    assert cells.loc[2, "Smallest"] == best.classes.value_counts().min()
    assert cells["Parameters"].tolist() == [3, 7]
    assert "k = 2 was chosen" in report.as_latex()
    assert "<y>" in report.as_text()
    assert "<y>" not in report.as_html()
