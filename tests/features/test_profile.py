"""Who is in each component. benchmarks/profile_study.py measures the coverage."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from mixreg_sp import MixtureOLS
from mixreg_sp import exceptions as kinds
from mixreg_sp.features.profile.means import RegressedMeans
from mixreg_sp.simulation import Scenario

from ..helpers import doubts_ignored, fit
from .test_refit import as_stored_earlier

MEANS, ERRORS = ["mean[0]", "mean[1]"], ["std_err[0]", "std_err[1]"]


def crossing(n, spread=0.4, visits=1):
    """Simulated lines that cross. ``later`` follows x, and is 1 higher in the second."""
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(n), visits)
    second, x = (rng.random(n) < 0.4)[ids], rng.uniform(0, 2, len(ids))
    y = np.where(second, 1.75 - 1.25 * x, 1.25 * x - 0.75) + spread * rng.normal(size=len(ids))
    later = second + 2 * (x[::visits] - 1)[ids] + rng.normal(0, 0.5, n)[ids]
    kind = np.where(rng.random(n)[ids] < 0.2 + 0.5 * second, "b", "a")
    return pd.DataFrame({"id": ids, "x": x, "y": y, "second": second, "later": later, "kind": kind})


def normal(data, formula="y ~ x", **options):
    return fit(data, formula, {"n_starts": 3}, error="normal", **options)


@pytest.fixture(scope="module")
def small():
    return normal(crossing(300))


@pytest.fixture(scope="module")
def panel():
    data = crossing(150, 0.8, visits=3).sample(400, random_state=0)
    data["id"] = "s" + data["id"].astype(str)
    return data, normal(data, groups="id")


def test_it_finds_the_gap_that_means_within_classes_miss():
    data = crossing(10_000)
    results = normal(data)
    table = results.profile(["later", "kind"])
    assert_allclose(table[MEANS], [[0, 1], [0.8, 0.3], [0.2, 0.7]], atol=0.06)
    assert table.index.tolist() == ["later", "kind[a]", "kind[b]"]
    assert data["later"].groupby(results.classes).mean().diff()[1] < 0.85


def test_the_response_in_other_units_is_weighted_by_the_posterior(small):
    values, p = np.exp(small.model.endog), small.posterior
    assert_allclose(small.profile({"cost": values})[MEANS].iloc[0], values @ p / p.sum())


def test_with_one_component_it_is_the_mean_and_its_usual_error():
    data = crossing(200)
    with doubts_ignored():
        results = normal(data, k=1)
    mean, error, statistic, _ = results.profile("later").iloc[0]
    assert_allclose([mean, error], [data["later"].mean(), data["later"].sem()], rtol=0.01)
    assert np.isnan(statistic)


def test_influences_and_slopes_are_those_of_the_estimate():
    rng = np.random.default_rng(0)
    values, own, common = rng.normal(size=(3, 40, 2))
    values[:5], own[:, 0] = np.nan, 1
    posterior, weights = rng.dirichlet([0.3] * 3, 40), rng.uniform(1, 2, 40)

    def means(p=posterior, w=weights):
        return RegressedMeans(values, p, w, w, own, common)

    without = [means(w=weights * (np.arange(40) != i)).means for i in range(40)]
    assert_allclose(means().influence(), means().means - without, atol=1e-10)
    change = np.diff(rng.normal(size=(40, 3)), append=np.zeros((40, 1)))
    change -= change.mean(axis=1, keepdims=True)
    above, below = (means(posterior + step * change).means for step in (1e-6, -1e-6))
    assert_allclose(means().slope(change), (above - below) / 2e-6, atol=1e-7)


@doubts_ignored()
def test_standard_errors_count_the_fit_as_a_jackknife_of_both_steps_does():
    # Between parallel lines, a shift of the fit moves many rows from one to the other.
    data = Scenario([[0, 1], [2.8, 1]], [1, 1], [0.6, 0.4]).draw(1200, 0)
    data["fold"] = np.arange(1200) % 12
    results = normal(data)
    refits = [
        MixtureOLS.from_formula("y ~ x", data[data["fold"] != fold], error="normal")
        .fit(results.params, order="start")
        .profile("y")[MEANS]
        for fold in range(12)
    ]
    errors = results.profile("y", groups="fold")[ERRORS]
    assert_allclose(errors, np.sqrt(11 * np.var(refits, axis=0)), rtol=0.15)


def test_frequency_weights_are_repeated_rows():
    data = crossing(200).assign(w=np.arange(200) % 3 + 1)
    weighted, repeated = normal(data, weights="w"), normal(data.loc[data.index.repeat(data["w"])])
    assert_frame_equal(weighted.profile(["later", "kind"]), repeated.profile(["later", "kind"]))
    assert_frame_equal(weighted.classification_table(), repeated.classification_table())


def test_survey_weights_undo_a_selection_on_the_variable():
    data = crossing(9000)
    data["w"] = np.where(data["later"] > 0.5, 1, 3)
    sampled = data[(data["w"] == 1) | (data.index % 3 == 0)]
    results = normal(sampled, sampling_weights="w")
    table = results.profile("later")
    assert_allclose(table[MEANS], [[0, 1]], atol=0.08)
    assert results.classification_table()["count"].sum() == len(sampled)
    rescaled = normal(sampled.assign(w=100 * sampled["w"]), sampling_weights="w")
    assert_allclose(rescaled.profile("later"), table, rtol=1e-5)


def test_values_that_are_missing_by_a_covariate_are_predicted():
    data = crossing(8000)
    data["later"] = data["later"].mask((data["x"] > 1) & (data.index % 4 > 0))
    with pytest.warns(kinds.DataWarning, match="'later' is missing in 3.% of the rows"):
        table = normal(data).profile(["later", "kind"])
    assert_allclose(table.loc["later", MEANS], [0, 1], atol=0.08)


def test_nothing_is_predicted_for_a_category_without_values():
    data = crossing(400, 0.1).assign(site=np.arange(400) % 2)
    results = normal(data, "y ~ x + site")
    with pytest.warns(kinds.DataWarning, match="describe only the rest"):
        table = results.profile(data["later"].where(data["site"] == 0))
    expected = data.query("site == 0").groupby("second")["later"].mean()
    assert_allclose(table[MEANS].iloc[0], expected, atol=0.05)


def test_groups_are_counted_once(panel):
    data, results = panel
    expected = results.posterior.groupby(data["id"]).first()
    assert_allclose(results.group_posterior.loc[expected.index], expected)
    table, top = results.classification_table(["Up", "Down"]), expected.max(axis=1)
    assert table.index.tolist() == ["Up", "Down"]
    assert table["count"].tolist() == expected.idxmax(axis=1).value_counts().sort_index().tolist()
    sure, shares = top.groupby(expected.idxmax(axis=1)).mean(), results.proportions
    assert_allclose(table["mean_posterior"], sure)
    assert_allclose(table["odds"], sure / (1 - sure) / (shares / (1 - shares)))


def test_groups_from_an_array_are_not_passed_off_as_numbered_from_zero(panel):
    data, results = panel
    table = normal(data, groups=data["id"].to_numpy()).group_posterior
    assert_allclose(table, results.group_posterior.loc[table.index])


def test_a_groups_value_may_stand_on_one_of_its_rows(panel):
    data, results = panel
    once = data["later"].mask(data["id"].duplicated())
    assert_frame_equal(results.profile(once), results.profile("later"))
    with pytest.raises(kinds.DataError, match="'x' in columns varies within the groups 's"):
        results.profile("x")
    by_subject = data.groupby("id")["later"].first().reset_index(drop=True)
    with pytest.raises(kinds.DataError, match="Give it on the rows"):
        results.profile(by_subject)


def test_it_follows_the_numbering_and_takes_names(small):
    table, swapped = small.profile("later"), small.reorder([1, 0]).profile("later", ["b", "a"])
    columns = ["mean[a]", "std_err[a]", "mean[b]", "std_err[b]", "statistic", "pvalue"]
    assert_allclose(swapped[columns], table, rtol=1e-5)


def test_a_constant_has_no_test(small):
    row = small.profile({"one": np.full(300, 0.1)}).iloc[0]
    assert_allclose(row, [0.1, 0, 0.1, 0, np.nan, np.nan])


def test_it_warns_where_the_components_overlap():
    with doubts_ignored():
        results = normal(crossing(500, 0.7))
    with pytest.warns(kinds.IdentificationWarning, match="entropy 0.[345]"):
        results.profile("later")


def test_it_warns_of_a_covariate_that_belongs_in_the_logit():
    data = crossing(3000)
    data = data[data["second"] | (data["x"] < 1.2) | (data.index % 4 == 0)]
    with doubts_ignored():
        results = normal(data)
    with pytest.warns(kinds.MisfitWarning, match="concomitant="):
        results.profile("x")
    with doubts_ignored():
        mended = normal(data, concomitant="~ bs(x, df=4)")
    expected = data.groupby("second")["x"].mean().sort_values()
    assert_allclose(mended.profile("x")[MEANS].iloc[0].sort_values(), expected, atol=0.03)


def test_a_clustered_fit_uses_its_clusters():
    data = crossing(300).assign(village=np.arange(300) // 10)
    data["rain"] = np.random.default_rng(1).normal(size=30)[data["village"]]
    plain = normal(data)
    clustered = plain.get_robustcov_results("cluster", groups="village")
    with pytest.raises(kinds.SpecificationError, match="groups="):
        as_stored_earlier(clustered).profile("rain")
    wide, narrow = clustered.profile("rain"), plain.profile("rain")
    assert_allclose(wide[ERRORS], plain.profile("rain", groups="village")[ERRORS])
    assert (wide[ERRORS] > 1.5 * narrow[ERRORS]).all(axis=None)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("latr", "Did you mean 'later'"),
        ([], "columns is empty"),
        (["x", "x"], "repeats 'x'"),
        (np.zeros(300), "a name in a dict"),
        ({"a": np.full(300, np.nan)}, "missing in every"),
        ({"a": np.full(300, np.inf)}, "infinite"),
        ({"a": ["1,5", "2,5"] * 150}, "numbers as text"),
        ({"a": [f"subject {i}" for i in range(300)]}, "300 categories"),
    ],
)
def test_bad_columns_are_refused(small, columns, message):
    with pytest.raises(kinds.MixtureError, match=message):
        small.profile(columns)


def test_summaries_of_the_response_get_their_true_means():
    rng, subject, time = np.random.default_rng(1), np.arange(6000) // 4, np.arange(6000) % 4
    falls = (rng.random(1500) < 0.4)[subject]
    data = pd.DataFrame(
        {"id": subject, "x": time, "y": -0.75 * time * falls + rng.normal(size=6000)}
    )
    last = data.groupby("id")["y"].transform("last")
    change = last - data.groupby("id")["y"].transform("first")
    table = normal(data, groups="id").profile({"last": last, "change": change})
    errors = table[["std_err[0]", "std_err[1]"]].to_numpy()
    assert (np.abs(table[["mean[0]", "mean[1]"]].to_numpy() - [0, -2.25]) < 3 * errors).all()
