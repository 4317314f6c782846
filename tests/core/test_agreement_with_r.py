"""Against numbers that reference/make_reference.R froze, and against OLS."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from ..helpers import R, birds, doubts_ignored, fit, panel

FLEXMIX = {
    "plain": {},
    "groups": {"groups": "subject"},
    "concomitant": {"concomitant": "~ z"},
    "groups_concomitant": {"groups": "subject", "concomitant": "~ z"},
    "common": {"common": ["x2"]},
    "weights": {"weights": "w"},
}


@pytest.mark.parametrize(
    ("name", "table", "formula", "options"),
    [
        ("penguins", birds, "bill_length_mm ~ body_mass_g", {}),
        ("panel", panel, "y ~ x + x2", {}),
        ("equal_scale", panel, "y ~ x + x2", {"equal_scale": True}),
    ],
)
def test_normal_fit_is_that_of_mixtools(name, table, formula, options):
    ours, theirs = fit(table(), formula, error="normal", **options), R["mixtools"][name]
    assert ours.llf == pytest.approx(theirs["llf"], abs=1e-6)
    assert_allclose(ours.params, theirs["params"], rtol=1e-4)
    assert_allclose(ours.bse, theirs["bse"], rtol=1e-3)


@pytest.mark.parametrize("name", FLEXMIX)
def test_normal_fit_is_beside_the_em_of_flexmix(name):
    ours, theirs = fit(panel(), "y ~ x + x2", error="normal", **FLEXMIX[name]), R["flexmix"][name]
    # flexmix's EM stops a little short of the maximum.
    assert 0 <= ours.llf - theirs["llf"] < 0.1
    order = np.argsort(theirs["prior"])[::-1]
    columns = [theirs["names"].index(f"coef.{term}") for term in ("(Intercept)", "x", "x2")]
    assert_allclose(ours.coefs.T, np.array(theirs["coefs"])[order][:, columns], atol=0.015)
    assert_allclose(ours.sigma, np.array(theirs["coefs"])[order, -1], rtol=0.01)
    assert_allclose(ours.proportions, np.array(theirs["prior"])[order], atol=0.002)


@pytest.mark.parametrize("name", [name for name in FLEXMIX if name != "weights"])
def test_estimates_and_standard_errors_are_those_of_flexmix_refit(name):
    ours, theirs = fit(panel(), "y ~ x + x2", error="normal", **FLEXMIX[name]), R["flexmix"][name]
    values, errors = ours.params.copy(), ours.bse.copy()
    for scale in ("sigma[0]", "sigma[1]"):
        values[scale], errors[scale] = np.log(values[scale]), errors[scale] / values[scale]
    if "proportion[0]" in values:
        p = values["proportion[0]"]
        values["proportion[0]"] = np.log(p / (1 - p))
        errors["proportion[0]"] /= p * (1 - p)
    # Sorting the sizes undoes flexmix's order of components and its choice of baseline.
    assert_allclose(
        np.sort(values.abs()), np.sort(np.abs(list(theirs["refit"].values()))), atol=2e-3
    )
    assert_allclose(np.sort(errors), np.sort(list(theirs["refit_se"].values())), rtol=2e-3)


@pytest.mark.parametrize(("rule", "key"), [("sj", "bw_sj"), ("silverman", "bw_nrd0")])
@pytest.mark.parametrize("name", ["y", "x", "skewed", "bills"])
def test_bandwidth_with_equal_weights_is_that_of_r(name, rule, key):
    table = panel()
    values = {
        "y": table["y"],
        "x": table["x"],
        "skewed": np.exp(table["x2"]),
        "bills": birds()["bill_length_mm"].dropna(),
    }[name]
    with doubts_ignored():
        ours = fit({"v": values}, "v ~ 1", k=1, bandwidth=rule)
    assert ours.bandwidth * ours.sigma[0] == pytest.approx(R[key][name], rel=0.02)


def test_one_normal_component_is_ols(data):
    formula = "y ~ x * g + np.log(z)"
    ours, ols = fit(data, formula, k=1, error="normal"), smf.ols(formula, data).fit()
    p = len(ols.params)
    assert list(ours.coefs.index) == list(ols.params.index)
    assert_allclose(ours.coefs[0], ols.params)
    assert ours.llf == pytest.approx(ols.llf)
    assert_allclose(ours.bse[:p], ols.bse * np.sqrt(ols.df_resid / ols.nobs), rtol=1e-6)
    assert_allclose(ours.fittedvalues, ols.fittedvalues)
    sandwich = fit(data, formula, {"cov_type": "sandwich"}, k=1, error="normal")
    assert_allclose(sandwich.bse[:p], ols.HC3_se, rtol=1e-6)


def test_one_normal_component_has_the_clustered_errors_of_ols():
    table = panel()
    keywords = {"groups": table["subject"], "use_correction": False}
    options = {"cov_type": "cluster", "cov_kwds": keywords}
    ours = fit(table, "y ~ x", options, k=1, error="normal")
    assert_allclose(ours.bse[:2], smf.ols("y ~ x", table).fit(**options).bse, rtol=1e-6)
