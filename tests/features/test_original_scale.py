"""Means after a logarithm, elasticities, subjects' forecasts, and functions of the parameters."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime

from mixreg_sp import exceptions as kinds

from ..helpers import doubts_ignored, fit

AT = pd.DataFrame({"x": [1.2, 2.0, 2.8]})
QUICK = {"n_starts": 3}


def wages(n=400, skewed=False, seed=0):
    """Simulated: log wages of ``x`` and ``5 + x / 2``, with errors of scale 0.6 and 0.3."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(1, 3, n)
    second = rng.random(n) < special.expit(x - 2.5)
    error = (rng.gamma(4, size=n) - 4) / 2 if skewed else rng.normal(size=n)
    log = np.where(second, 5 + x / 2 + 0.3 * error, x + 0.6 * error)
    return pd.DataFrame({"x": x, "wage": np.exp(log), "g": rng.choice(["a", "b"], n)})


def visits(n=80, k=1, skewed=False, seed=0):
    """Simulated subjects with five visits, a random intercept and a random slope."""
    rng = np.random.default_rng(seed)
    draw = (lambda size: rng.exponential(size=size) - 1) if skewed else rng.standard_normal
    ids, x = np.repeat(np.arange(n), 5), np.tile(np.arange(5.0), n)
    slopes = 0.1 * rng.normal(size=n) + 0.4 * (k > 1) * (rng.random(n) < 0.4)
    own = 2 + 0.5 * draw(n)[ids] + slopes[ids] * x
    return pd.DataFrame({"id": ids, "x": x, "own": own, "wage": np.exp(own + 0.3 * draw(5 * n))})


def delta_errors(results, function):
    def at(values):
        return np.ravel(function(pd.Series(values, results.params.index)))

    slopes = np.atleast_2d(approx_fprime(results.params.to_numpy(), at, centered=True))
    return np.sqrt(np.diag(slopes @ results.cov_params().to_numpy() @ slopes.T))


@pytest.fixture(scope="module")
def rich():
    with doubts_ignored():
        return fit(
            wages(), "np.log(wage) ~ x", QUICK, error="normal", scale="~ x", concomitant="~ x"
        )


def lognormal_means(p, x):
    """(n, 2) means of that fit's components, and their shares."""
    centred, share = (
        x - wages()["x"].mean(),
        special.expit(p["logit.Intercept[1]"] + p["logit.x[1]"] * x),
    )
    means = [
        stats.lognorm.mean(
            p[f"sigma[{j}]"] * np.exp(p[f"log_sigma.x[{j}]"] * centred),
            scale=np.exp(p[f"Intercept[{j}]"] + p[f"x[{j}]"] * x),
        )
        for j in range(2)
    ]
    return np.column_stack(means), np.column_stack([1 - share, share])


def test_normal_errors_give_lognormal_means_with_their_delta_errors(rich):
    x = AT["x"].to_numpy()
    (means, shares), back = (
        lognormal_means(rich.params, x),
        rich.get_prediction(AT, original_scale=True),
    )
    assert_allclose(rich.predict(AT, original_scale=True), (means * shares).sum(axis=1))
    assert_allclose(back.predicted_mean, means)
    errors = delta_errors(rich, lambda p: lognormal_means(p, x)[0])
    assert_allclose(back.se_mean.ravel(), errors, rtol=1e-5)
    assert_allclose(back.conf_int(obs=True), np.exp(rich.get_prediction(AT).conf_int(obs=True)))
    assert_allclose(back.conf_int().prod(axis=-1), means**2)


@pytest.mark.parametrize("method", ["dydx", "eyex", "eydx", "dyex"])
@pytest.mark.parametrize("which", ["mean", "components"])
def test_margins_are_the_slopes_of_those_means(rich, method, which):
    x = wages()["x"].to_numpy()

    def effects(p):
        def value(x):
            means, shares = lognormal_means(p, x)
            means = (means * shares).sum(axis=1, keepdims=True) if which == "mean" else means
            return np.log(means) if method.startswith("ey") else means

        slopes = (value(x + 1e-4) - value(x - 1e-4)) / 2e-4
        return (slopes * (x[:, None] if method.endswith("ex") else 1)).mean(axis=0)

    found = rich.get_margeff(method=method, which=which, original_scale=True)
    assert_allclose(found.margeff, effects(rich.params), rtol=1e-6)
    assert_allclose(found.margeff_se, delta_errors(rich, effects), rtol=1e-4)


@pytest.mark.parametrize("method", ["eyex", "eydx", "dyex"])
def test_elasticities_of_membership_are_those_of_a_logit(method):
    data = wages().eval("second = 1 * (log(wage) > 3 + 0.7 * x)")
    with doubts_ignored():
        results = fit(
            data, "np.log(wage) ~ x", QUICK, error="normal", concomitant="~ x", known="second"
        )
    ours = results.get_margeff(method=method, which="proportions").summary_frame().loc[1]
    theirs = smf.logit("second ~ x", data).fit(disp=0).get_margeff(method=method).summary_frame()
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-3)


def test_a_components_margin_is_its_slope_and_doubtful_elasticities_are_flagged(results, rich):
    within = results.get_margeff(which="components")
    assert_allclose(within.margeff, results.params[["x[0]", "x[1]"]])
    assert_allclose(within.margeff_se, results.bse[["x[0]", "x[1]"]])
    with pytest.warns(kinds.MixtureWarning, match="original_scale=True"):
        rich.get_margeff(method="eyex")
    with doubts_ignored():
        centred = fit(wages(), "I(np.log(wage) - 2) ~ x", QUICK, error="normal")
    with pytest.raises(kinds.SpecificationError, match="reaches 0"):
        centred.get_margeff(method="eyex", which="components")


@pytest.mark.parametrize(
    ("response", "back"),
    [
        ("np.log10(wage)", lambda y: 10**y),
        ("np.log2(Q('wage') + 3)", lambda y: 2**y - 3),
        ("np.log1p(wage)", np.expm1),
        ("np.sqrt(wage)", np.square),
        ("I((wage + 1) ** 0.5)", lambda y: y * y - 1),
    ],
)
def test_each_transform_is_undone_under_the_fitted_law(response, back):
    with doubts_ignored():
        results = fit(wages(), f"{response} ~ x", k=1, error="normal")
    lines, sigma = results.predict(AT), results.sigma[0]
    expected = [
        stats.norm(m, sigma).expect(back, lb=m - 12 * sigma, ub=m + 12 * sigma) for m in lines
    ]
    assert_allclose(results.predict(AT, original_scale=True), expected, rtol=1e-7)
    assert_allclose(results.predict(AT, original_scale="median"), back(lines))


@pytest.mark.parametrize(
    "response", ["wage", "np.log(wage / x)", "np.log(np.maximum(wage, 2))", "np.log(wage / 10)"]
)
def test_any_other_response_is_refused(response):
    with doubts_ignored():
        results = fit(wages(), f"{response} ~ x", k=1, error="normal")
    with pytest.raises(kinds.SpecificationError, match="logarithm or the square root"):
        results.predict(AT, original_scale=True)


def test_a_kernel_fit_smears_its_residuals_even_without_its_data():
    with doubts_ignored():
        results = fit(wages(2000, skewed=True), "np.log(wage) ~ x", QUICK, bandwidth="silverman")
    lines, sigma = results.predict(which="components").to_numpy(), results.sigma.to_numpy()
    r = (results.model.endog[:, None] - lines) / sigma
    duan = [(results.posterior.to_numpy() * np.exp(s * r)).sum() / 2000 for s in sigma]
    median = results.predict(AT, "components", original_scale="median")
    results.remove_data()
    results = pickle.loads(pickle.dumps(results))
    plain = np.exp(results.predict(AT, "components"))
    assert_allclose(results.predict(AT, "components", original_scale=True), plain * duan, rtol=2e-3)
    assert_allclose(median, plain * np.exp(sigma * stats.gamma.median(4, -2, 0.5)), rtol=0.02)


def test_t_errors_have_a_median_and_a_mean_square_but_no_mean_after_a_logarithm():
    data = wages()
    data["wage"] = (30 + data["x"] + np.random.default_rng(0).standard_t(5, 400)) ** 2
    logged, root = (fit(data, f"np.{f}(wage) ~ x", k=1, error="t") for f in ("log", "sqrt"))
    for call in (logged.predict, logged.get_prediction, logged.get_margeff, logged.plot_fit):
        with pytest.raises(kinds.SpecificationError, match=r"no mean.*original_scale='median'"):
            call(original_scale=True)
    median = logged.get_prediction(AT, original_scale="median")
    assert_allclose(median.conf_int(), np.exp(logged.get_prediction(AT).conf_int()))
    assert "median_ci_lower" in median.summary_frame()[0]
    law = stats.t(root.params.filter(like="df").item(), root.predict(AT), root.sigma[0])
    assert_allclose(root.predict(AT, original_scale=True), law.moment(2))


def test_medians_are_not_averaged_and_only_means_have_an_original_scale(rich):
    with pytest.raises(kinds.SpecificationError, match="which='components'"):
        rich.predict(AT, original_scale="median")
    with pytest.raises(kinds.SpecificationError, match="which='sigma'"):
        rich.predict(AT, "sigma", original_scale=True)


def test_a_mean_that_rests_on_one_row_warns():
    data = wages(200, skewed=True).query("wage < 100")
    data.loc[data.index[0], "wage"] *= 1000
    with doubts_ignored():
        results = fit(data, "np.log(wage) ~ x", k=1, bandwidth="silverman")
    with pytest.warns(kinds.HeavyTailWarning, match="one value gives"):
        results.predict(AT, original_scale=True)


def test_random_effects_enter_the_mean_and_a_forecast_is_the_normal_conditional_law():
    data = visits()
    with doubts_ignored():
        results = fit(data, "np.log(wage) ~ x", k=1, error="normal", groups="id", re_formula="~ x")
    rows = data[:5].assign(wage=data["wage"][:3])
    W, line, noise = np.vander(rows["x"], 2, True), results.predict(rows), results.sigma[0] ** 2
    prior = W @ results.cov_re.to_numpy() @ W.T
    marginal = np.exp(line + (np.diag(prior) + noise) / 2)
    assert_allclose(results.predict(rows, original_scale=True), marginal)

    gain = prior[:, :3] @ np.linalg.inv(prior[:3, :3] + noise * np.eye(3))
    mean, variance = (
        line + gain @ (np.log(rows["wage"]) - line)[:3],
        np.diag(prior - gain @ prior[:3]),
    )
    total = variance + results.get_prediction(rows).se_mean[:, 0] ** 2
    plain, back = (
        results.get_prediction(rows, which="conditional", original_scale=s) for s in (False, True)
    )
    assert_allclose(plain.predicted_mean, mean)
    assert_allclose(plain.se_mean, np.sqrt(total), rtol=1e-3)
    assert_allclose(back.predicted_mean, np.exp(mean + (variance + noise) / 2))
    assert_allclose(back.predicted_mean, results.predict(rows, "conditional", original_scale=True))
    for obs in (False, True):
        limits = np.transpose(stats.norm.interval(0.9, mean, np.sqrt(total + obs * noise)))
        assert_allclose(plain.conf_int(obs, 0.1), limits, atol=0.01)
        assert_allclose(np.log(back.conf_int(obs, 0.1)), limits + (1 - obs) * noise / 2, atol=0.01)


@pytest.mark.calibration
def test_forecasts_of_skewed_subjects_in_two_classes_cover():
    with doubts_ignored():
        results = fit(
            visits(300, 2, True), "np.log(wage) ~ x", QUICK, groups="id", re_formula="~ 1"
        )
    new = visits(1000, 2, True, seed=1).query("x < 3")
    rows, later = new.assign(wage=new["wage"].where(new["x"] < 2)), new["x"] == 2
    table = results.get_prediction(rows, which="conditional", original_scale=True).summary_frame(
        0.1
    )
    table, wage = table[later], new["wage"][later]
    assert 0.86 < wage.between(table["obs_ci_lower"], table["obs_ci_upper"]).mean() < 0.94
    assert table["mean"].mean() == pytest.approx(wage.mean(), rel=0.08)


def test_a_linear_function_is_a_t_test_and_a_ratio_has_the_textbook_error(results):
    functions = {"gap": lambda p: p["x[0]"] - p["x[1]"], "ratio": lambda p: p["x[0]"] / p["x[1]"]}
    table = results.delta_method({**functions, "slope": lambda p: p["x[0]"]}, alpha=0.1)
    tidy = results.tidy(0.1)
    assert table.dtypes.equals(tidy.dtypes)
    assert_allclose(
        table.iloc[2, 3:].astype(float), tidy.loc["x[0]"].iloc[3:].astype(float), rtol=1e-6
    )
    (a, b), cov = results.params[["x[0]", "x[1]"]], results.cov_params(column=["x[0]", "x[1]"])
    slopes = np.array([1 / b, -a / b**2])
    expected = [results.t_test("x[0] = x[1]").sd.item(), np.sqrt(slopes @ cov @ slopes)]
    assert_allclose(table["std_error"][:2], expected, rtol=1e-6)


def test_a_ratio_over_nearly_nothing_warns_unless_it_was_bootstrapped(data):
    results = fit(data, "y ~ x + z", QUICK, error="normal")
    ratio = {"ratio": lambda p: p["x[0]"] / p["z[0]"]}
    with pytest.warns(kinds.CovarianceWarning, match="'ratio' is far from linear"):
        results.delta_method(ratio)
    resampled = results.get_robustcov_results("bootstrap", n_boot=39)
    table = resampled.delta_method({**ratio, "exp": lambda p: np.exp(p["x[0]"])})
    assert_allclose(table.iloc[1, -2:].astype(float), np.exp(resampled.conf_int().loc["x[0]"]))


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        (len, "must be a dict"),
        ({"a": lambda p: p["x0]"]}, r"Did you mean 'x\[0\]'"),
        ({"a": lambda p: p}, "one number"),
        ({"a": lambda p: np.log(-p["sigma[0]"])}, "is nan at the estimates"),
    ],
)
def test_a_bad_function_is_named(results, functions, message):
    with pytest.raises(kinds.SpecificationError, match=message):
        results.delta_method(functions)


@pytest.mark.calibration
def test_a_default_fit_smears_its_residuals_where_a_skewed_t_stood_in():
    def parallel(seed, **options):
        rng = np.random.default_rng(seed)
        x, second = rng.uniform(1, 3, 400), rng.random(400) < 0.4
        wage = np.exp(x + 0.6 * second + 0.2 * rng.gamma(2, size=400))
        with doubts_ignored():
            return fit({"x": x, "wage": wage}, "np.log(wage) ~ x", **options)

    results = next(r for r in map(parallel, range(30)) if r._estimates.solution.law == "sgt")
    lines, sigma = results.predict(which="components").to_numpy(), results.sigma.to_numpy()
    r = (results.model.endog[:, None] - lines) / sigma
    duan = [(results.posterior.to_numpy() * np.exp(s * r)).sum() / 400 for s in sigma]
    means = results.predict(which="components", original_scale=True)
    assert_allclose(means, np.exp(lines) * duan, rtol=5e-3)
    with pytest.raises(kinds.SpecificationError, match="no mean"):
        parallel(0, error="sgt").predict(original_scale=True)
