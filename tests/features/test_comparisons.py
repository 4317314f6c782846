"""Another covariance for a finished fit, and the likelihood ratio of two fits."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from mixreg_sp import MixtureOLS
from mixreg_sp import exceptions as kinds

from ..helpers import doubts_ignored, fit, lines

DATA = lines().assign(village=np.arange(240) // 6)


@doubts_ignored()
def normal(formula="y ~ x", data=DATA, restriction=None, **options):
    model = MixtureOLS.from_formula(formula, data, **{"error": "normal", **options})
    return model.fit_constrained(restriction, n_starts=3) if restriction else model.fit(n_starts=3)


@pytest.fixture(scope="module")
def full():
    return normal("y ~ x + z")


def test_another_covariance_is_that_of_a_fit_which_asked_for_it():
    first = pickle.loads(pickle.dumps(fit(DATA)))
    errors = first.bse
    second = first.get_robustcov_results("cluster", groups="village")
    direct = fit(DATA, fit_options={"cov_type": "cluster", "cov_kwds": {"groups": "village"}})
    assert_allclose(second.conf_int(), direct.conf_int())
    assert str(second.summary()) == str(direct.summary())
    assert first.bse.equals(errors)


@pytest.mark.parametrize("name", ["HC0", "HC1", "HC3"])
@doubts_ignored()
def test_statsmodels_names_give_its_errors_for_one_line(name):
    ours = normal(k=1).get_robustcov_results(name, use_t=False)
    assert_allclose(ours.bse[:2], smf.ols("y ~ x", DATA).fit(cov_type=name).bse, rtol=1e-6)
    assert not ours.use_t
    direct = ours.model.fit(cov_type=name)
    for other in (direct, direct.refit(), pickle.loads(pickle.dumps(ours))):
        assert other.cov_type == name
        assert_allclose(other.bse, ours.bse, rtol=1e-6)


@pytest.mark.parametrize("name", ["HC0", "HC1", "HC3"])
@doubts_ignored()
def test_statsmodels_names_give_those_of_wls_with_sampling_weights(name):
    ours = fit(DATA, k=1, error="normal", sampling_weights="z").get_robustcov_results(name)
    theirs = smf.wls("y ~ x", DATA, weights=DATA["z"]).fit(cov_type=name)
    assert_allclose(ours.bse[:2], theirs.bse, rtol=1e-6)


def test_a_correction_does_not_outlive_its_name():
    plain = normal().get_robustcov_results("HC3", use_correction=False)
    assert plain.cov_type == "sandwich"
    assert_allclose(plain.refit(cov_type="HC3").bse, plain.get_robustcov_results("HC3").bse)


def test_the_likelihood_ratio_has_names_and_warns_of_a_robust_covariance(full):
    test = full.compare_lr_test(normal())
    assert (test.statistic, test.pvalue, test.df_diff) == test == pickle.loads(pickle.dumps(test))
    with pytest.warns(kinds.CovarianceWarning, match="ignores cov_type='HC3'.*wald_test"):
        assert full.get_robustcov_results("HC3").compare_lr_test(normal()) == test
    with pytest.raises(kinds.SpecificationError, match=r"HAC.*wald_test"):
        full.get_robustcov_results("HAC").compare_lr_test(normal())


def test_doubts_about_the_covariance_come_and_go_with_it(full):
    with pytest.warns(kinds.CovarianceWarning, match="only 3 groups"):
        few = full.get_robustcov_results("cluster", groups="g")
    assert any("only 3 groups" in note for note in few.notes)
    assert few.get_robustcov_results("nonrobust").notes == full.notes
    with pytest.raises(kinds.SpecificationError, match="cov_type='HC2'"):
        full.get_robustcov_results("HC2")


def test_the_likelihood_ratio_of_one_line_is_that_of_ols():
    large, small = (smf.ols(formula, DATA).fit() for formula in ("y ~ x + g", "y ~ x"))
    ours = normal("y ~ x + g", k=1).compare_lr_test(normal(k=1))
    assert_allclose(ours, large.compare_lr_test(small), rtol=1e-6)


@pytest.mark.parametrize(
    ("smaller", "df"),
    [
        ({}, 2),
        ({"formula": "y ~ center(x)"}, 2),
        ({"formula": "y ~ x + z", "common": ["z"]}, 1),
        ({"formula": "y ~ x + z", "equal_scale": True}, 1),
        ({"formula": "y ~ x + z", "restriction": "z[0] = 0"}, 1),
    ],
)
def test_nested_fits_are_tested(full, smaller, df):
    restricted = normal(**smaller)
    statistic, _, found = full.compare_lr_test(restricted)
    assert (statistic, found) == (pytest.approx(2 * (full.llf - restricted.llf)), df)


def test_a_logit_and_a_scale_model_may_be_dropped():
    assert normal(concomitant="~ z", scale="~ x").compare_lr_test(normal())[2] == 3


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"k": 1}, "bootstrap_test"),
        ({"error": "t"}, "diagnose"),
        ({"loss": "huber"}, "wald_test"),
        ({"sampling_weights": "z"}, "wald_test"),
        ({"data": DATA[1:]}, "239 rows"),
        ({"formula": "I(2 * y) ~ x"}, "differ in the response"),
        ({"formula": "y ~ np.sqrt(x)"}, "not a smaller special case"),
        ({"concomitant": "~ z"}, "not a smaller special case"),
        ({"formula": "y ~ x + z"}, "not a smaller special case"),
        ({"formula": "y ~ x + z + g"}, "Swap them"),
    ],
)
def test_an_invalid_ratio_is_refused(full, other, message):
    with pytest.raises(kinds.SpecificationError, match=message):
        full.compare_lr_test(normal(**other))


@pytest.mark.parametrize("larger", [{"common": ["x"]}, {"restriction": "x[0] = 2"}])
def test_fewer_parameters_do_not_make_a_model_nested(larger):
    with pytest.raises(kinds.SpecificationError, match="not a smaller special case"):
        normal("y ~ x + z", **larger).compare_lr_test(normal())


def test_kernel_and_clustered_fits_are_sent_to_the_wald_test(results, full):
    with pytest.raises(kinds.SpecificationError, match=r"kernel density.*wald_test"):
        results.compare_lr_test(results)
    with pytest.raises(kinds.SpecificationError, match=r"clustered.*wald_test"):
        full.get_robustcov_results("cluster", groups="village").compare_lr_test(normal())


def test_a_spare_component_is_refused():
    one_line = DATA.assign(y=DATA["x"] + np.random.default_rng(0).normal(size=240))
    with pytest.raises(kinds.EstimationError, match="bootstrap_test"):
        normal("y ~ x + z", one_line).compare_lr_test(normal(data=one_line))
