"""Against numbers that reference/make_reference.R and make_features.R froze, and against OLS."""

import json

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from mixreg_sp import MixtureOLS

from ..helpers import ROOT, R, birds, doubts_ignored, fit, panel

FEATURES = json.loads((ROOT / "tests/reference/features.json").read_text())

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
    assert_like_refit(ours, theirs)


@pytest.mark.parametrize(
    ("name", "formula", "constraints"),
    [("flat", "y ~ x + x2", "x[1] = 0"), ("one_has_z", "y ~ x + x2 + z", "z[1] = 0")],
)
def test_restrictions_are_the_nested_models_of_flexmix(name, formula, constraints):
    with doubts_ignored():
        model = MixtureOLS.from_formula(formula, panel(), error="normal")
        ours, theirs = model.fit_constrained(constraints), FEATURES["flexmix"][name]
    assert 0 <= ours.llf - theirs["llf"] < 0.1
    assert_like_refit(ours, theirs)


def assert_like_refit(ours, theirs):
    values, errors = ours.params[ours.bse > 0].copy(), ours.bse[ours.bse > 0].copy()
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


def one_line(formula, fit_options=None, error="normal", **options):
    with doubts_ignored():
        return fit(panel(), formula, fit_options, k=1, error=error, **options)


@pytest.mark.parametrize("name", ["left", "right", "by_row"])
def test_censoring_is_that_of_survreg(name):
    table = panel()
    limits = {"left": (1, None), "right": (None, 3), "by_row": (table["w"] / 2, 3 + table["x"])}
    ours, theirs = one_line("y ~ x + x2", censored=limits[name]), FEATURES["survreg"][name]
    assert ours.llf == pytest.approx(theirs["llf"], abs=1e-6)
    assert_allclose(ours.params, theirs["params"], rtol=1e-5)
    assert_allclose(ours.bse, theirs["bse"], rtol=1e-4)


def test_censored_t_errors_are_those_of_survreg_at_its_best_df():
    ours = one_line("I(y + 1.5 * x2 * z) ~ x + x2", error="t", censored=(-0.5, 5))
    theirs = FEATURES["survreg"]["t"]
    assert ours.llf == pytest.approx(theirs["llf"], abs=1e-6)
    assert_allclose(ours.params, [*theirs["params"], theirs["df"]], rtol=1e-4)
    # survreg's standard errors take the degrees of freedom as known.
    given_df = np.linalg.inv(np.linalg.inv(ours.cov_params())[:4, :4])
    assert_allclose(np.sqrt(np.diag(given_df)), theirs["bse"], rtol=1e-3)


@pytest.mark.parametrize(("name", "scale"), [("one", "~ x"), ("two", "~ x + x2")])
def test_the_scale_model_is_that_of_gls(name, scale):
    ours, theirs = one_line("I(y**3 / 10) ~ x + x2", scale=scale), FEATURES["gls"][name]
    assert ours.llf == pytest.approx(theirs["llf"], abs=1e-6)
    assert_allclose(ours.params, theirs["params"], rtol=1e-4)


@pytest.mark.parametrize("name", ["rows", "clusters", "groups"])
def test_sampling_weights_are_those_of_svyglm(name):
    how = {"cov_type": "cluster", "cov_kwds": {"groups": "subject"}} if name == "clusters" else {}
    options = {"sampling_weights": "w"}
    if name == "groups":
        options = {"sampling_weights": np.exp(panel()["z"] / 2), "groups": "subject"}
    ours, theirs = one_line("y ~ x + x2", how, **options), FEATURES["svyglm"][name]
    assert_allclose(ours.params[:3], theirs["params"], rtol=1e-7)
    assert_allclose(ours.bse[:3], theirs["bse"], rtol=1e-6)


# One line for two that converge has a changing spread, and the fit says so.
@pytest.mark.filterwarnings("ignore::mixreg_sp.exceptions.MisfitWarning")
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
