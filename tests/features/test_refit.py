"""`refit` is the fit that the same call, with those changes, would have given."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import patsy
import pytest

from mixreg_sp import MixtureOLS, MixtureResults
from mixreg_sp.exceptions import SpecificationError
from mixreg_sp.fitting.problem import Problem
from mixreg_sp.model import model_of
from mixreg_sp.results import record_of

from ..helpers import assert_same_fit, doubts_ignored, fit, lines


@pytest.fixture(autouse=True)
def _quiet():
    with doubts_ignored():
        yield


def table():
    """With gaps, a repeated index, and four rows for each subject."""
    rows = lines().sort_values("label", kind="stable").assign(id=np.arange(240) // 4)
    rows.loc[[3, 50], "z"] = np.nan
    return rows.assign(w=np.arange(240) % 4).set_axis(np.arange(240) // 2)


ROWS = table()
CALLS = {
    "plain": {},
    "names": {"groups": "id", "weights": "w", "scale": "~ z", "censored": (0.5, "z3")},
    "arrays": {
        "groups": ROWS["id"].to_numpy(),
        "weights": ROWS["w"].tolist(),
        "scale": ROWS[["z"]].to_numpy(),
        "censored": (None, ROWS["z"].to_numpy() + 3),
    },
    "a lag in a subset": {"formula": "y ~ x + z.shift()", "subset": ROWS["g"] != "a"},
    "labels in another order": {"subset": list(range(119, 5, -1)), "concomitant": ["z"]},
}
CHANGES = [
    {},
    {"formula": "y ~ x + g", "common": ["g"]},
    {"k": 1, "error": "t", "weights": None, "censored": None, "scale": None, "subset": None},
]


@pytest.mark.parametrize("changes", CHANGES)
@pytest.mark.parametrize("call", CALLS)
def test_it_is_the_same_call_with_the_changes(call, changes):
    arguments = {"data": ROWS.assign(z3=ROWS["z"] + 3), "error": "normal", **CALLS[call]}
    stored = pickle.loads(pickle.dumps(fit(**arguments)))
    found, expected = stored.refit(**changes), fit(**{**arguments, **changes})
    assert_same_fit(found, expected)
    assert str(found.model) == str(expected.model)
    assert found.notes == expected.notes
    assert found.posterior.index.equals(expected.posterior.index)


@pytest.mark.parametrize(
    "make",
    [np.asarray, pd.DataFrame, dict, lambda X: patsy.dmatrix("x + z", X.fillna(2))],
)
def test_models_from_arrays(make):
    X = ROWS.assign(const=1.0)[["const", "x", "z"]].reset_index(drop=True)
    y, options = ROWS["y"].to_numpy(), {"missing": "drop", "error": "normal"}
    results = pickle.loads(
        pickle.dumps(MixtureOLS(y, make(X), censored=(1, None), **options).fit())
    )
    found, expected = results.refit(censored=None), MixtureOLS(y, make(X), **options).fit()
    assert_same_fit(found, expected)
    assert type(found.params) is type(expected.params)
    assert found.model.exog_names == expected.model.exog_names
    assert found.model.endog_names == expected.model.endog_names
    with pytest.raises(TypeError, match="'formula'"):
        results.refit(formula="y ~ x")


def test_an_array_may_have_only_the_rows_in_use():
    results = fit(ROWS, "y ~ x + z", error="normal")
    x = results.model.exog[:, 1]
    expected = fit(ROWS, "y ~ x + z", error="normal", scale="~ x", subset=ROWS["x"] > 0.2)
    assert len(x) < len(ROWS)
    assert_same_fit(results.refit(scale=x, subset=x > 0.2), expected)


def test_later_changes_to_the_users_arrays_do_not_reach_it(data):
    x, weights, power = data["x"].to_numpy().copy(), 1.0 + np.arange(240) % 2, 2
    formula = "y ~ x + I(x**power)"
    results = MixtureOLS.from_formula(formula, data[["y"]], weights=weights, error="normal").fit()
    x[:], weights[:], power = x[::-1].copy(), 1, 3
    assert_same_fit(results.refit(), results)
    assert power == 3
    assert_same_fit(results.refit(formula=formula), results)
    # A name has one value in all the formulas. Only a new name is the caller's.
    other = 0.5
    found = results.refit(scale="~ I(x**power) + I(x**other)")
    options = {"weights": 1 + np.arange(240) % 2, "error": "normal"}
    expected = fit(data, "y ~ x + I(x**2)", scale=f"~ I(x**2) + I(x**{other})", **options)
    np.testing.assert_allclose(found.params, expected.params)


@pytest.mark.parametrize("lag", ["x.groupby(id).shift()", "x.shift().fillna(0)"])
def test_a_mask_does_not_change_a_lag(lag):
    results = fit(ROWS.reset_index(drop=True), f"y ~ x + {lag}", error="normal")
    x = results.model.exog[:, 1]
    assert_same_fit(results.refit(subset=np.ones(len(x), bool)), results)
    with pytest.raises(SpecificationError, match="depends on other rows"):
        results.refit(subset=x > 0.2)


def test_a_mask_may_leave_out_whole_groups_of_a_lag():
    rows = ROWS.reset_index(drop=True)
    formula = "y ~ center(x) + I(z - z.mean()) + g + x.groupby(id).shift()"
    results = fit(rows, formula, error="normal", groups="id")
    expected = fit(rows, formula, error="normal", groups="id", subset=rows["id"] > 9)
    found = results.refit(subset=results.model.groups > 9)
    assert found.nobs == expected.nobs
    np.testing.assert_array_equal(found.model.exog[:, -1], expected.model.exog[:, -1])


def test_a_mask_keeps_the_rows_that_it_does_not_name():
    rows = ROWS.reset_index(drop=True)
    results = fit(rows, "y ~ x + z", error="normal", subset=rows["g"] != "a")
    found = results.refit(formula="y ~ x", subset=results.model.exog[:, 1] > 0.2)
    kept = (rows["g"] != "a") & ((rows["x"] > 0.2) | rows["z"].isna())
    assert rows["z"][kept].isna().any()
    assert_same_fit(found, fit(rows, error="normal", subset=kept))


def resampled(cov_type, **cov_kwds):
    return fit(ROWS, error="normal", fit_options={"cov_type": cov_type, "cov_kwds": cov_kwds})


def test_cov_kwds_are_merged():
    results = resampled("bootstrap", groups="id", n_boot=5)
    more = results.refit(cov_kwds={"n_boot": 8})
    assert_same_fit(more, resampled("bootstrap", groups="id", n_boot=8))
    assert_same_fit(results.refit(cov_kwds={"groups": None}), resampled("bootstrap", n_boot=5))


def test_fewer_rows_get_no_more_folds_than_they_fill():
    results = resampled("jackknife", groups="id", folds=25)
    assert "over 20 folds" in results.refit(subset=ROWS["id"] < 20).cov_kwds["description"]


def test_the_keywords_of_the_fit_stay():
    clusters = {"groups": ROWS["id"].to_numpy()}
    how = {"order": "x", "n_starts": 3, "rng": 5, "cov_type": "cluster", "cov_kwds": clusters}
    results = pickle.loads(pickle.dumps(fit(ROWS, fit_options=how, error="normal")))
    found = results.refit(error="t")
    assert_same_fit(found, fit(ROWS, fit_options=how, error="t"))
    assert found.n_starts == results.n_starts
    jackknife = fit(ROWS, fit_options={**how, "cov_type": "jackknife"}, error="normal")
    assert_same_fit(results.refit(cov_type="jackknife"), jackknife)
    later = fit(ROWS, error="normal").get_robustcov_results("cluster", use_t=False, groups="id")
    assert_same_fit(later.refit(), later)
    assert not later.refit().use_t


def test_a_default_covariance_follows_the_model(results):
    normal = results.refit(error="normal")
    assert (results.cov_type, normal.cov_type) == ("sandwich", "nonrobust")
    assert_same_fit(normal.refit(error="kde"), results)


def test_constraints_stay_with_their_coefficients(data):
    results = MixtureOLS.from_formula("y ~ x", data, error="normal").fit_constrained("x[1] = -1")
    assert results.refit(formula="y ~ z + x").params["x[1]"] == -1
    assert results.refit(constraints=None).bse["x[1]"] > 0
    with pytest.raises(SpecificationError, match=r"constraints name 'x\[1\]'"):
        results.refit(k=1)


def test_refusals(data):
    results = fit(data, error="normal", fit_options={"cov_type": "cluster", "cov_kwds": CLUSTERS})
    with pytest.raises(TypeError, match="Did you mean 'scale'"):
        results.refit(scales="~ x")
    assert CLUSTERS["groups"].tobytes() in pickle.dumps(results)
    results.remove_data()
    assert CLUSTERS["groups"].tobytes() not in pickle.dumps(results)
    with pytest.raises(SpecificationError, match="remove_data"):
        results.refit(k=1)


CLUSTERS = {"groups": np.arange(240) // 3}


def as_stored_earlier(results):
    """Without the arguments, as in the files of releases to 0.4.0."""
    record = record_of(results)
    if record.covariance.cov_type in ("HC0", "HC1"):
        record = replace(record, covariance=replace(record.covariance, cov_type="sandwich"))
    rows = replace(record.problem.table, arguments=None, variables=None)
    problem = Problem.of(record.design.options, record.design.schema, rows)
    return MixtureResults(model_of(problem), replace(record, problem=problem, keywords={}))


def test_results_of_earlier_releases_are_refitted_or_refused():
    options = {"data": ROWS.assign(z3=5.0), "error": "normal"}
    results = fit(**options, **CALLS["names"])
    assert_same_fit(as_stored_earlier(results).refit(), results)
    for call in ("arrays", "a lag in a subset"):
        with pytest.raises(SpecificationError, match="Build the model again"):
            as_stored_earlier(fit(**options, **CALLS[call])).refit()
    clustered = fit(**options).get_robustcov_results("cluster", groups="id")
    with pytest.raises(SpecificationError, match="their clusters"):
        as_stored_earlier(clustered).refit()
    assert_same_fit(as_stored_earlier(clustered).refit(cov_kwds={"groups": "id"}), clustered)


@pytest.mark.parametrize("options", [{}, {"sampling_weights": "w"}])
@pytest.mark.parametrize(
    ("cov_type", "cov_kwds"),
    [
        ("HC0", {}),
        ("HC1", {}),
        ("sandwich", {}),
        ("jackknife", {"folds": 4}),
        ("bootstrap", {"n_boot": 5}),
    ],
)
def test_earlier_results_keep_their_covariance(cov_type, cov_kwds, options):
    results = fit(ROWS, error="normal", **options).get_robustcov_results(cov_type, **cov_kwds)
    assert_same_fit(as_stored_earlier(results).refit(), results)
    assert_same_fit(results.refit(), results)


def test_earlier_results_with_lists_of_columns():
    results = fit(ROWS, error="normal", concomitant=["z"], scale=["x"])
    assert_same_fit(as_stored_earlier(results).refit(), results)
    namesake = fit(ROWS, error="normal", concomitant=ROWS[["z"]] ** 2)
    with pytest.raises(SpecificationError, match="Build the model again"):
        as_stored_earlier(namesake).refit()


def test_a_constant_inside_a_summary_cannot_change_in_silence():
    q = 0.5
    results = MixtureOLS.from_formula("y ~ I(x > x.quantile(q))", ROWS, error="normal").fit()
    assert_same_fit(results.refit(), results)
    q += 0.4
    with pytest.raises(SpecificationError, match="has changed since the fit"):
        results.refit()
