import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mixreg_sp.exceptions import DataError, RefitWarning
from mixreg_sp.resampling.searches import SearchRefits
from mixreg_sp.simulation import CASES

from ..helpers import birds, doubts_ignored, fit, lines, mirrored, panel
from ..marks import slow_case


def overlapping(n):
    return CASES["I"].draw(n, 2)


def refitted(table, rows, labels, **options):
    """The probability of the second label, from a fit to the table without these rows."""
    rest = table.drop(rows)
    results = fit(rest, **options)
    second = rest[labels] == np.unique(table[labels])[1]
    component = results.posterior[second].mean().idxmax()
    return results.predict(table.loc[rows], "posterior")[component]


@pytest.mark.parametrize(
    ("n", "options", "start", "tolerance"),
    [
        slow_case(50, {}, "search", 1e-10),
        (60, {"error": "normal"}, "search", 1e-10),
        (260, {}, "warm", 1e-3),
    ],
)
def test_posterior_is_that_of_a_fit_without_the_row(n, options, start, tolerance):
    table = overlapping(n)
    with doubts_ignored():
        results = fit(table, **options)
        loo = results.loo("component")
        doubtful = (results.posterior[0] - 0.5).abs().nsmallest(3).index
        expected = pd.concat([refitted(table, [row], "component", **options) for row in doubtful])
    assert (loo.start, loo.n_failed) == (start, 0)
    assert_allclose(loo.posterior.loc[doubtful, 1], expected, atol=tolerance)
    assert loo.ccp == pytest.approx(100 * (loo.predicted == table["component"]).mean())
    assert loo.confusion.loc[0, 1] == ((table["component"] == 0) & (loo.predicted == 1)).sum()


def test_refits_share_searches_that_never_see_their_rows(monkeypatch):
    table, searched, search = CASES["III"].draw(150, 0), [], SearchRefits._search

    def watched(self, counts):
        searched.append(counts == 0)
        return search(self, counts)

    monkeypatch.setattr(SearchRefits, "_search", watched)
    results = fit(table)
    loo = results.loo("component")
    assert len(searched) == 10
    assert (np.sum(searched, axis=0) == 1).all()
    doubtful = (results.posterior[0] - 0.5).abs().nsmallest(3).index
    expected = pd.concat([refitted(table, [row], "component") for row in doubtful])
    assert_allclose(loo.posterior.loc[doubtful, 1], expected, atol=2e-3)


def test_refits_search_alone_where_one_row_tips_the_choice():
    with doubts_ignored():
        core = fit(mirrored(), error="normal")._fit
    refits = SearchRefits(core.model, core.sample, core.settings, None, 1e-4)
    outer = [core.sample.y.argmin(), core.sample.y.argmax()]
    counts = 1.0 * (np.arange(300) != np.array([*outer, 150])[:, None])
    for shared, row in zip(refits(counts), counts, strict=True):
        assert_allclose(shared.posterior, refits._one(row).posterior, atol=1e-9)


def test_a_refit_uses_normal_errors_where_its_own_rows_call_for_them():
    with doubts_ignored():
        core = fit(CASES["VII"].draw(100, 11))._fit
    refits = SearchRefits(core.model, core.sample, core.settings, None, 1e-4)
    counts = 1 - np.eye(100)[5::10]
    with np.errstate(all="ignore"):
        assert refits._search(counts.min(axis=0)).solution.law == "kde"
        own = [refits._search(row) for row in counts]
        shared = refits(counts)
    assert any(alone.solution.law == "normal" for alone in own)
    for refit, alone, row in zip(shared, own, counts, strict=True):
        assert_allclose(
            np.sort(refit.posterior[:, row > 0].T), np.sort(alone.posterior.T), atol=5e-3
        )


def test_a_rows_response_has_no_say_in_its_refit(monkeypatch):
    table = CASES["III"].draw(100, 0)

    def rows_left_out_with_the_first(table):
        model, batches = fit(table, error="normal"), []
        units = model._record.problem.rows.units

        def watched(self, counts):
            batches.append(table.index[counts.min(axis=0)[units] == 0].tolist())
            return [None] * len(counts)

        monkeypatch.setattr(SearchRefits, "__call__", watched)
        with pytest.warns(RefitWarning):
            model.loo("component")
        return next(batch for batch in batches if 0 in batch)

    moved = table.assign(y=table["y"] + 0.5 * (table.index == 0))
    with doubts_ignored():
        before, after = map(rows_left_out_with_the_first, (table, moved))
    assert len(before) == 10
    assert before == after


@pytest.mark.parametrize("in_model", [False, True])
def test_groups_leave_together(in_model):
    table = panel()
    options = {
        "formula": "y ~ x + x2",
        "error": "normal",
        "groups": "subject" if in_model else None,
    }
    table["label"] = fit(table, **{**options, "groups": "subject"}).classes
    loo = fit(table, **options).loo("label", None if in_model else "subject")
    assert loo.n_refits == 100
    rows = table.index[
        table["subject"] == table["subject"][(loo.posterior[0] - 0.5).abs().idxmin()]
    ]
    assert_allclose(
        loo.posterior.loc[rows, 1], refitted(table, rows, "label", **options), atol=1e-4
    )


def test_a_rows_own_label_has_no_part_in_matching_components(data):
    # Two rows of the second line have labels, which differ. Each must get the other's.
    far = data.query("x < 0.5")
    lone, other = far.query("label == 'second'").index[:2]
    labels = data["label"].where(data["label"] == "first")
    labels[lone], labels[other] = "b", "c"
    loo = fit(data, error="normal").loo(labels)
    assert (loo.predicted[lone], loo.predicted[other]) == ("c", "b")
    assert loo.n_unlabelled == labels.isna().sum()


def test_labels_may_be_more_or_fewer_than_components(data, results):
    three = data["label"].where(data.index % 20 > 0, "third")
    loo = results.loo(three, folds=4)
    assert list(loo.posterior.columns) == ["first", "second", "third"]
    assert_allclose(loo.posterior.sum(axis=1), 1)
    assert (loo.predicted == results.loo("label", folds=4).predicted).all()
    assert loo.confusion.loc["third"].sum() == 12
    with doubts_ignored():
        assert fit(data, k=3, error="normal").loo_ccp("label", folds=4) > 90


def test_labels_as_name_series_or_array_lose_the_models_rows(data):
    data.loc[[3, 50], "x"] = np.nan
    results = fit(data, subset=data.index >= 10, error="normal")
    by_name = results.loo("label")
    assert by_name.posterior.index.equals(results.posterior.index)
    for labels in (data["label"].sample(frac=1, random_state=0), data["label"].to_numpy()):
        pd.testing.assert_frame_equal(results.loo(labels).confusion, by_name.confusion)
    with pytest.raises(DataError, match="229 values, but the data have 240"):
        results.loo(by_name.labels.to_numpy())


@pytest.mark.parametrize("start", ["warm", slow_case("search")])
def test_a_failed_refit_is_counted_and_reported(start):
    table = lines(60).assign(lone=lambda d: (d.index == 7) * 1.0)
    with doubts_ignored():
        results = fit(table, "y ~ x + lone", error="normal", common=["lone"])
    with pytest.warns(RefitWarning, match="1 of 60"):
        loo = results.loo("label", start=start)
    assert loo.n_failed == 1
    assert loo.posterior.loc[7].isna().all()
    assert loo.ccp <= 100 * 59 / 60
    assert "1 failed" in " ".join(str(results.summary(labels=loo)).split())


def test_penguins():
    with doubts_ignored():
        results = fit(birds(), "bill_length_mm ~ body_mass_g")
    assert results.nobs == 219
    ccp = results.loo_ccp("species")
    assert ccp > 95
    assert f"{ccp:.1f}%" in str(results.summary(labels="species"))


def test_folds_are_not_called_leave_one_out(results):
    loo = results.loo("label", folds=5)
    for text in (str(loo), str(results.summary(labels=loo))):
        assert "5-fold CCP:" in text
        assert "leave-one-out" not in text.lower()
