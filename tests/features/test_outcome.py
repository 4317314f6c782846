"""A later outcome by component. benchmarks/outcome_study.py measures the coverage."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize, special, stats
from statsmodels.stats.proportion import proportion_confint

from mixreg_sp import exceptions as kinds

from ..helpers import doubts_ignored, fit

EFFECTS = {"gaussian": 1.0, "binomial": 1.2, "poisson": 0.6, "weibull": 0.8}


def subjects(n=300, spread=0.4, apart=0.0, visits=1, by_age=0.0):
    """Simulated lines that cross, unless set ``apart``, with an outcome named after each family."""
    rng = np.random.default_rng(1)
    age = rng.normal(size=n)
    second = rng.random(n) < special.expit(by_age * age - 0.5)
    eta = {family: effect * second + 0.4 * age for family, effect in EFFECTS.items()}
    time, end = (rng.exponential(size=n) / np.exp(eta["weibull"])) ** 0.5, rng.uniform(0, 3, n)
    columns = {
        "second": 1.0 * second,
        "age": 60 + age,
        "gaussian": eta["gaussian"] + rng.exponential(size=n),
        "binomial": 1.0 * (rng.random(n) < special.expit(eta["binomial"] - 1)),
        "poisson": rng.poisson(np.exp(eta["poisson"]) * rng.gamma(2, 1, n)),
        "weibull": 365 * np.minimum(time, end),
        "event": time < end,
    }
    data = pd.DataFrame(columns).loc[np.repeat(np.arange(n), visits)].reset_index(names="id")
    x = rng.uniform(0, 2, len(data))
    y = np.where(data["second"], apart + 1.75 - 1.25 * x, 1.25 * x - 0.75)
    return data.assign(x=x, y=y + spread * rng.normal(size=len(x)))


def normal(data, **options):
    return fit(data, "y ~ x", {"n_starts": 3, "order": "Intercept"}, error="normal", **options)


def regress(results, family, **options):
    event = "event" if family == "weibull" else None
    return results.fit_outcome(f"{family} ~ age", family, event, **options)


@pytest.fixture(scope="module")
def sharp():
    data = subjects(apart=20, visits=2)
    return data, normal(data, groups="id")


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_with_sure_classes_it_is_a_glm_of_the_subjects(sharp, family):
    data, outcome = sharp[0].drop_duplicates("id"), regress(sharp[1], family)
    X = sm.add_constant(data[["second", "age"]])
    glm = sm.GLM(data[family], X, getattr(sm.families, family.capitalize())()).fit(cov_type="HC0")
    assert outcome.params.index.tolist() == ["Intercept", "component[1]", "age"]
    assert outcome.nobs == 300
    assert_allclose(outcome.params, glm.params, rtol=1e-6)
    assert_allclose(outcome.bse, glm.bse, rtol=0.04)
    if family == "gaussian":
        assert_allclose(outcome.bse, sm.OLS(data[family], X).fit(cov_type="HC3").bse, rtol=1e-6)
    else:
        assert f"{np.exp(glm.params['second']):.4f}" in outcome.summary().as_text()


def test_with_sure_classes_it_maximises_the_censored_weibull_likelihood(sharp):
    data, outcome = sharp[0].drop_duplicates("id"), regress(sharp[1], "weibull")

    def loss(p):
        scale = np.exp(-(p[0] + p[1] * data["second"] + p[2] * data["age"]) / p[3])
        law, time = stats.weibull_min(p[3], scale=scale), data["weibull"]
        return -np.where(data["event"], law.logpdf(time), law.logsf(time)).sum()

    best = optimize.minimize(loss, 1.01 * outcome.params.to_numpy(), method="Nelder-Mead", tol=1e-6)
    assert_allclose(outcome.params, best.x, rtol=1e-4)
    assert "Hazard ratios" in outcome.summary().as_latex()


@pytest.mark.calibration
def test_it_recovers_the_effects_that_the_likeliest_class_shrinks():
    data = subjects(30_000, 0.55)
    results = normal(data)
    assert results.entropy < 0.6
    assert data.groupby(results.classes)["gaussian"].mean().diff()[1] < 0.8
    for family, effect in EFFECTS.items():
        assert regress(results, family).params["component[1]"] == pytest.approx(effect, rel=0.08)


@pytest.mark.calibration
def test_the_standard_errors_are_the_jackknifes_of_both_steps():
    # An outcome with little noise of its own, so that the first fit's share of the variance shows.
    data = subjects(150, 0.5).eval("gaussian = 10 * second + gaussian")
    with doubts_ignored():
        results = normal(data)
        outcome, left_out = regress(results, "gaussian"), []
        for i in data.index:
            refit = fit(data.drop(i), "y ~ x", {"start_params": results.params}, error="normal")
            left_out.append(regress(refit, "gaussian").params)
    assert_allclose(outcome.bse, np.std(left_out, axis=0) * np.sqrt(149), rtol=0.1)


@pytest.mark.parametrize("family", EFFECTS)
def test_weights_are_copies(family):
    data = subjects(200).assign(n=np.arange(200) % 3 + 1)
    with doubts_ignored():
        weighted = regress(normal(data, weights="n"), family)
        copied = regress(normal(data.loc[data.index.repeat(data["n"])]), family)
    assert_allclose(weighted.conf_int(), copied.conf_int(), rtol=1e-4)


def test_clusters_and_sampling_weights_agree_with_statsmodels():
    data = subjects(apart=20).assign(village=np.arange(300) // 5, w=np.arange(300) % 4 + 1)
    outcome = regress(normal(data, sampling_weights="w"), "gaussian", groups="village")
    wls = sm.WLS(data["gaussian"], sm.add_constant(data[["second", "age"]]), data["w"])
    wls = wls.fit(cov_type="cluster", cov_kwds={"groups": data["village"]})
    assert_allclose(outcome.params, wls.params, rtol=1e-6)
    assert_allclose(outcome.bse, wls.bse, rtol=0.04)
    clustered = normal(data).get_robustcov_results("cluster", groups="village")
    expected = regress(normal(data), "gaussian", groups="village")
    assert_allclose(regress(clustered, "gaussian").bse, expected.bse)


def test_a_value_may_stand_on_one_row_or_be_missing_and_labels_stay_text(sharp):
    data, results = sharp
    before = data.copy()
    died = (data["binomial"] > 0).astype("boolean").where((data.index % 2 == 1) & (data["id"] > 9))
    outcome = results.fit_outcome("died ~ 1", "binomial", names=["a", "<b>&"])
    odds = special.logit(died.groupby(data["second"]).mean().to_numpy(float))
    assert_allclose(outcome.params, [odds[0], odds[1] - odds[0]], rtol=1e-6)
    assert "10 groups miss a value" in outcome.notes[-1]
    assert "component[&lt;b&gt;&amp;]" in outcome.summary().as_html()
    assert_frame_equal(data, before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (("x ~ 1", "gaussian"), "'x' varies within the groups"),
        (("gaussian ~ x", "gaussian"), "'x' varies within the groups"),
        (("I(weibull - 99) ~ 1", "weibull"), r"weibull - 99\)' is -.*above 0"),
        (("weibull ~ 1", "weibull", "poisson"), "'poisson' is .*0 if censored"),
        (("weibull ~ 1", "weibull", "evnt"), "Did you mean 'event'"),
        (("poisson ~ 1", "binomial"), "'poisson' is .*0 or 1"),
        (("gaussian ~ 1", "poisson"), "'gaussian' is -"),
        (("binomial ~ 1", "binomial", "event"), "event is for"),
        (("binomial ~ 1", "logit"), "family"),
        (("binomial ~ component", "binomial"), "adds the component"),
        (("binomial ~ 0 + age", "binomial"), "intercept"),
        (("binomial ~ age + I(2 * age)", "binomial"), "collinear"),
        (("C(poisson) ~ 1", "binomial"), "not numbers"),
        (("I(0 * age) ~ 1", "gaussian"), "always 0"),
    ],
)
def test_bad_input_names_its_column(sharp, call, message):
    with pytest.raises(kinds.MixtureError, match=message):
        sharp[1].fit_outcome(*call)


def test_an_event_that_befalls_a_whole_component_has_no_interval(sharp):
    with pytest.warns(kinds.SeparationWarning, match=r"^'component\[1\]' cannot"):
        outcome = sharp[1].fit_outcome("np.maximum(binomial, second) ~ age", "binomial")
    assert outcome.bse.isna().tolist() == [False, True, False]
    assert "not determined" in str(outcome)


def test_it_warns_where_its_assumptions_fail():
    data = subjects(1000, by_age=1.5)
    with pytest.warns(kinds.MisfitWarning, match="differ in 'age'.*concomitant="):
        regress(normal(data), "gaussian")
    mended = normal(data, concomitant="~ age")
    assert len(regress(mended, "gaussian").notes) == 2
    with pytest.warns(kinds.MisfitWarning, match="depends on the concomitant"):
        mended.fit_outcome("gaussian ~ 1", "gaussian")
    with pytest.warns(kinds.MisfitWarning, match="computed from the response"):
        mended.fit_outcome("I(y > 1) ~ age", "binomial")


def test_a_profiles_share_has_wilsons_interval_where_classes_are_sure(sharp):
    data, results = sharp[0].drop_duplicates("id"), sharp[1].get_robustcov_results(use_t=False)
    table = results.profile(["binomial", "second", "age"], intervals=True, alpha=0.1)
    for name in ("binomial", "second"):
        values = data.loc[data["second"] == 1, name]
        wilson = proportion_confint(values.sum(), len(values), 0.1, "wilson")
        assert_allclose(table.loc[name, ["conf_low[1]", "conf_high[1]"]], wilson, atol=1e-3)
    mean, error, _, high = table.loc["age"].iloc[:4]
    assert high == pytest.approx(mean + stats.norm.ppf(0.95) * error)


def test_the_confusion_table_averages_the_subjects_posteriors():
    results = normal(subjects(100, 0.8, visits=2).iloc[5:], groups="id")
    posterior = results.group_posterior
    expected = posterior.groupby(posterior.idxmax(axis=1)).mean()
    assert_allclose(results.confusion_table(["a", "b"]).loc[["a", "b"], ["a", "b"]], expected)
