"""The search finds the truth in simulated families on which a simpler one goes wrong."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

from benchmarks import families
from mixreg_sp import MixtureOLS, select_k, select_model
from mixreg_sp.core.layout import Layout
from mixreg_sp.core.penalty import ScalePenalty
from mixreg_sp.exceptions import ComponentWarning, RefitWarning
from mixreg_sp.simulation import CASES, Scenario

from ..helpers import ROOT, doubts_ignored, fit, lines, mirrored


def draw(family, n, seed):
    table = family(np.random.default_rng([5, seed]), n)
    return table, families.formula(table)


@pytest.mark.parametrize(
    ("family", "n", "samples"),
    [
        (families.nearly_parallel, 12_000, 4),
        (families.left_skew, 8000, 1),
        (families.three_lines, 8000, 1),
        (families.dummy_matters_most, 4000, 1),
        (families.rare_component, 30_000, 1),
        (families.random_design, 5000, 1),
    ],
)
@pytest.mark.calibration
def test_many_rows_lead_to_the_truth(family, n, samples):
    for seed in range(samples):
        table, formula = draw(family, n, seed)
        with doubts_ignored():
            results = fit(table, formula, k=table["component"].nunique())
        assert not families.is_wrong(results.proportions, results.posterior, table)


@pytest.mark.calibration
def test_with_few_rows_a_wrong_split_comes_with_a_warning():
    for seed in range(8):
        table, formula = draw(families.nearly_parallel, 800, seed)
        with doubts_ignored():
            results = fit(table, formula)
        is_wrong = families.is_wrong(results.proportions, results.posterior, table)
        assert not is_wrong or "Warning" in str(results.summary())


def test_two_equally_good_splits_are_reported_from_a_long_table():
    rng, table = np.random.default_rng(0), mirrored().iloc[:150]
    half = pd.concat([table] * 15).assign(y=lambda d: d["y"] + 0.2 * rng.normal(size=len(d)))
    with doubts_ignored():
        results = fit(
            pd.concat([half, half.assign(y=-half["y"])], ignore_index=True),
        )
    assert any("Another split" in note and "a share of" in note for note in results.notes)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.calibration
def test_one_line_with_sharp_edged_errors_is_one_line(seed):
    table, formula = draw(families.one_line, 600, seed)
    with doubts_ignored():
        assert select_k(formula, table, [1, 2], folds=None).best_k == 1


def test_an_unsupported_component_gets_one_plain_warning():
    table = Scenario([[0, 1]], [1], [1]).draw(400, 0)
    with pytest.warns(ComponentWarning, match="do not support k=2") as caught:
        results = fit(table, error="normal")
    assert len(caught) == len(results.notes) == 1


@pytest.mark.parametrize(
    "options",
    [{}, {"error": "t", "equal_scale": True}, {"error": "normal", "loss": "tukey"}],
    ids=str,
)
def test_a_cluster_of_outliers_captures_no_line(options):
    rng = np.random.default_rng(0)
    x, flat = rng.uniform(1.3, 3, 150), rng.random(150) < 0.55
    y = np.where(flat, 2, x) + 0.02 * rng.standard_t(3, 150)
    table = {"x": np.append(x, np.zeros(10)), "y": np.append(y, 4 + 0.01 * rng.normal(size=10))}
    with doubts_ignored():
        assert_allclose(np.sort(fit(table, **options).coefs.loc["x"]), [0, 1], atol=0.05)


@pytest.mark.parametrize("larger", [0, 1])
def test_a_few_labels_number_the_components_of_a_long_table(larger):
    table = Scenario([[0, 2], [8, -1]], [0.5, 0.5], [0.6, 0.4]).draw(20_000, 1)
    label = abs(table["component"] - larger)
    results = fit(table.assign(seen=label.groupby(label).head(3)), known="seen", error="normal")
    assert (results.classes == label).mean() > 0.999


def test_a_start_at_the_truth_is_not_traded_for_a_worse_fit():
    truth, n = [0, 1, 3, 1.3, 1, 1, 0.7], 800
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x, upper = rng.normal(size=n), rng.random(n) < 0.3
        y = x + upper * (3 + 0.3 * x) + (rng.gamma(2, size=n) - 2) / np.sqrt(2)
        model = MixtureOLS.from_formula("y ~ x", {"x": x, "y": y})
        at_start = model.loglike(truth)
        with doubts_ignored():
            assert model.fit(truth, order="start").llf > at_start - 2


def test_the_likelihood_does_not_fall_as_the_model_grows():
    rng = np.random.default_rng(0)
    y = np.concatenate([rng.normal(9.7, 0.4, 7), rng.normal(21.4, 2.2, 72), rng.normal(33, 0.9, 3)])
    with doubts_ignored():
        table = select_k("y ~ 1", {"y": y}, range(1, 7), error="normal", folds=None).table
        plain, logit = (fit(lines(), k=3, error="normal", concomitant=z) for z in (None, "~ x"))
    assert table["llf"].is_monotonic_increasing
    assert logit.llf >= plain.llf


@pytest.mark.parametrize(
    "options",
    [{}, {"scale": "~ x"}, {"equal_shape": False}, {"loss": "huber"}, {"bandwidth": "sj"}],
    ids=str,
)
def test_loglike_at_the_estimates_is_llf(options):
    with doubts_ignored():
        model = MixtureOLS.from_formula("y ~ x", lines(), **options)
        for results in (
            model.fit(n_starts=4),
            model.fit_constrained("Intercept[0] = 0.3", n_starts=4),
        ):
            assert model.loglike(results.params) == pytest.approx(results.llf, abs=1e-3)


def test_both_selections_give_one_fit_one_score(data):
    by_k = select_k("y ~ x", data, [1, 2], folds=None, n_starts=4).table["score"]
    with doubts_ignored():
        table = select_model("y ~ x", data, [1, 2], error="kde", n_starts=4).table
    assert_allclose(table.query("not concomitant and not scale").sort_values("k")["score"], by_k)


def test_a_kernel_models_score_is_the_same_beside_its_normal_one(data):
    with doubts_ignored():
        alone, beside = (
            select_model("y ~ x", data, error=laws, n_starts=4).table.query("error == 'kde'")
            for laws in ("kde", ["normal", "kde"])
        )
    assert_allclose(beside["score"], alone["score"], rtol=1e-12)


def test_a_k_whose_cross_validation_failed_does_not_lose_in_silence(data, monkeypatch):
    from mixreg_sp.resampling.searches import SearchRefits

    refit = SearchRefits._one
    monkeypatch.setattr(
        SearchRefits,
        "_one",
        lambda self, counts: refit(self, counts) if self.mixture.k == 1 else None,
    )
    with pytest.warns(RefitWarning, match="k=2 was left out"):
        select_k("y ~ x", data, [1, 2], criterion="cv", error="normal")


@pytest.mark.parametrize("k", [2, 3, 5])
def test_the_penaltys_score_is_its_gradient(k):
    logs, layout = np.random.default_rng(k).normal(size=k), Layout(k, 3)
    slopes = approx_fprime(logs, lambda x: ScalePenalty().value(layout, x[None])[0], centered=True)
    assert_allclose(ScalePenalty().score(layout, logs[None])[0], -slopes, atol=1e-6)


def test_identical_outliers_capture_no_line():
    """Simulated after the tone data of Bai, Yao and Boyer (2012): one flat line, one of slope 1."""
    rng = np.random.default_rng(0)
    x = np.repeat(np.linspace(1.35, 3, 30), 5)
    y = np.where(rng.random(150) < 0.6, 2, x) + 0.04 * rng.standard_t(4, 150)
    table = {"x": np.append(x, [0] * 10), "y": np.append(y, [5] * 10)}
    with doubts_ignored():
        results = MixtureOLS.from_formula("y ~ x", table).fit(order="x")
    assert_allclose(results.coefs.loc["x"], [0, 1], atol=0.1)


@pytest.mark.parametrize("loss", ["huber", "tukey"])
def test_an_outlier_does_not_hide_a_component_from_a_robust_fit(loss):
    table = Scenario([[0, 4], [4, -4]], [0.25, 0.25], [0.6, 0.4]).draw(300, 0)
    table.loc[0, "y"] = 40
    selection = select_k("y ~ x", table, [1, 2], folds=None, error="normal", loss=loss)
    assert selection.best_k == 2
    assert selection.best.notes == []


def test_the_noise_in_a_flat_density_is_no_peak():
    rng = np.random.default_rng(1)
    x = rng.normal(size=500)
    flat = [x + rng.uniform(size=500) for _ in range(10)]
    peaked = x + rng.normal(size=500) + 4 * (rng.random(500) < 0.5)
    with doubts_ignored():
        fits = [
            MixtureOLS.from_formula("y ~ x", {"x": x, "y": y}, k=1).fit() for y in [*flat, peaked]
        ]
    counted = [(fit.bic + 2 * (fit.llf - fit.df_density)) / np.log(500) for fit in fits]
    assert np.median(counted[:-1]) == pytest.approx(3)
    assert counted[-1] == pytest.approx(6)


def test_a_narrow_optimum_of_a_small_table_is_found():
    """Release 0.3.1 found it too. The horses are simulated."""
    horses = pd.read_csv(ROOT / "data/simulated_horses.csv")
    with doubts_ignored():
        results = fit(horses, "logviral ~ SLFN11 + viperin + Tetherin", error="normal")
    assert results.llf > -25.84


@pytest.mark.calibration
def test_two_lines_with_two_peaked_errors_are_not_four():
    with doubts_ignored():
        tables = (CASES["III"].draw(500, [5, i]) for i in range(4))
        assert [select_k("y ~ x", table, [2, 4], folds=None).best_k for table in tables] == [2] * 4
