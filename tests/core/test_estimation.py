import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.base.model import LikelihoodModel

from mixreg_sp import MixtureOLS
from mixreg_sp.exceptions import ComponentWarning, ConvergenceWarning
from mixreg_sp.simulation import CASES, ESTIMATORS, Scenario

from ..helpers import assert_same_fit, doubts_ignored, fit, lines
from ..marks import slow_case


def assert_recovers(results, truth, errors=4):
    table = results.tidy().loc[truth.index]
    assert results.converged
    assert (abs(table["estimate"] - truth) < errors * table["std_error"]).all(), table


@pytest.mark.parametrize("case", CASES)
def test_blind_search_recovers_the_papers_cases(case):
    scenario = Scenario(CASES[case].coefs, [1, 0.5], [0.6, 0.4], CASES[case].error)
    with doubts_ignored():
        results = fit(scenario.draw(1500, 0))
    # Under lognormal errors the summary calls the scales and the intercepts doubtful.
    assert_recovers(results, scenario.truth.filter(regex="x|prop" if case == "V" else "."))
    assert results.bse.max() < 0.5


@pytest.mark.parametrize("name", ESTIMATORS)
def test_each_estimator_recovers_equal_scales(name):
    scenario = Scenario([[-3, 3], [3, -3]], [0.7, 0.7], [0.6, 0.4])
    results = fit(scenario.draw(1000, 0), **ESTIMATORS[name])
    assert_recovers(results, scenario.truth.filter(regex="Intercept|x|proportion"))
    assert_allclose(results.sigma, 0.7, rtol=0.1)
    assert f" {name} " in str(results.summary())
    assert ("sigma" in results.params) == (name in ("KDEEM.H", "KDEEM.LSE"))


@pytest.mark.parametrize(
    ("coefs", "proportions", "n"),
    [
        ([[0, 2], [0, -2], [4, 0]], [0.45, 0.35, 0.2], 900),
        ([[0, 1], [7, -2]], [0.98, 0.02], 20_000),
        ([[0, 1, 1, 1, 0], [2, -1, 0, 1, 1]], [0.7, 0.3], 800),
        ([[1, 2]], [1], 300),
    ],
)
def test_other_designs(coefs, proportions, n):
    scenario = Scenario(
        coefs, [0.5] * len(coefs), proportions, stats.gamma(4, scale=0.5), stats.norm()
    )
    results = fit(scenario.draw(n, 1), scenario.formula, k=len(coefs))
    assert_recovers(results, scenario.truth.drop("proportion[0]"))


@pytest.mark.parametrize("seed", [0, *map(slow_case, range(1, 4))])
@pytest.mark.parametrize("n", [800, 2000])
def test_a_small_component_is_not_taken_for_a_skewed_tail(n, seed):
    error = stats.gamma(2, scale=0.7)
    scenario = Scenario([[0, 1], [7, -2]], [1, 0.5], [0.98, 0.02], error, stats.norm())
    with doubts_ignored():
        assert_allclose(fit(scenario.draw(n, seed)).coefs[1], [7, -2], atol=0.5)


def test_least_squares_variant_is_weighted_least_squares(data):
    results = fit(data, equal_scale=True, loss="squared")
    for j in (0, 1):
        root = np.sqrt(results.posterior[[j]].to_numpy())
        coefs = np.linalg.lstsq(
            results.model.exog * root, data[["y"]].to_numpy() * root, rcond=None
        )[0]
        assert_allclose(results.coefs[j], coefs[:, 0], atol=1e-5)


@pytest.mark.parametrize("loss", ["huber", "tukey"])
@pytest.mark.parametrize("equal_scale", [False, True])
def test_robust_losses_ignore_a_wild_response(data, loss, equal_scale):
    clean = fit(data, loss=loss, equal_scale=equal_scale)
    data.loc[5, "y"] = 10_000
    with doubts_ignored():
        dirty = fit(data, loss=loss, equal_scale=equal_scale)
    assert_allclose(dirty.params, clean.params, atol=0.05)


def test_lines_through_the_origin():
    scenario = Scenario(
        [[0, 3], [0, -1]], [1, 0.5], [0.6, 0.4], stats.gamma(4, scale=0.5), stats.uniform(0, 3)
    )
    results = fit(scenario.draw(1000, 0), "y ~ x - 1")
    assert_recovers(results, scenario.truth.drop(["Intercept[0]", "Intercept[1]"]))
    assert results.model.loglike(results.params) == pytest.approx(results.llf, abs=0.01)


def test_equivalent_formulas_give_the_same_fit(data):
    a, b = fit(data, "y ~ g + bs(x, df=3)"), fit(data, "y ~ 0 + g + x + I(x**2) + I(x**3)")
    assert a.llf == pytest.approx(b.llf, abs=1e-4)
    assert_allclose(a.posterior, b.posterior, atol=1e-5)


def test_default_fit_is_deterministic_and_leaves_global_state_alone(data):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    assert_array_equal(fit(data).params, fit(data).params)
    assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def test_estimate_does_not_depend_on_the_path_to_it(data, results):
    assert_same_fit(
        fit(data, fit_options={"rng": np.random.default_rng(5), "n_starts": 7}), results, 1e-4
    )
    with pytest.warns(ComponentWarning, match="renumbered"):
        started = fit(data, fit_options={"start_params": [5, 0, 1, 1, 1, 1, 0.5]})
    assert_same_fit(started, results, 1e-4)
    assert (started.n_starts, results.n_starts) == (1, 20)
    assert 1 < results.n_starts_at_optimum <= 20


@pytest.mark.parametrize("error", ["kde", "normal"])
@pytest.mark.parametrize("maxiter", [1, 2])
def test_reaching_maxiter_is_not_convergence(error, maxiter):
    with pytest.warns(ConvergenceWarning, match=f"maxiter={maxiter}"):
        results = fit(CASES["I"].draw(300, 0), fit_options={"maxiter": maxiter}, error=error)
    assert not results.converged
    assert results.n_iter == maxiter
    assert "ConvergenceWarning" in str(results.summary())


def test_a_precise_component_is_not_taken_for_a_collapsed_one():
    scenario = Scenario([[0, 1], [3, -1]], [1, 0.002], [0.6, 0.4])
    assert_recovers(fit(scenario.draw(400, 0)), scenario.truth)


def test_normal_loglike_score_and_hessian(data):
    model = MixtureOLS.from_formula("y ~ x", data, error="normal")
    results = model.fit()
    assert isinstance(model, LikelihoodModel)
    params = np.array([0.1, 1.8, 5.5, -0.9, 0.6, 0.4, 0.55])
    first = 0.55 * stats.norm.pdf(data["y"], 0.1 + 1.8 * data["x"], 0.6)
    second = 0.45 * stats.norm.pdf(data["y"], 5.5 - 0.9 * data["x"], 0.4)
    assert model.loglike(params) == pytest.approx(np.log(first + second).sum())
    by_proportion = ((first / 0.55 - second / 0.45) / (first + second)).sum()
    assert model.score(params)[-1] == pytest.approx(by_proportion, rel=1e-6)
    assert_allclose(model.score(results.params), 0, atol=1e-3)
    assert_allclose(np.linalg.inv(-model.hessian(results.params)), results.cov_params(), atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"loss": "huber"}, {"equal_shape": False}])
def test_profile_likelihood_is_llf_at_the_estimate_and_falls_beside_it(data, options):
    results = fit(data, **options)
    assert results.model.loglike(results.params) == pytest.approx(results.llf, abs=1e-3)
    for sign in (-1, 1):
        shifted = results.params + sign * np.array([0.25, 0, 0.15, 0, 0, 0, 0])
        assert results.model.loglike(shifted) < results.llf - 5


def test_profile_score_and_hessian_are_derivatives_of_loglike():
    results = fit(lines(120), bandwidth=0.5)
    model, params = results.model, results.params.to_numpy()
    step = 0.01 * results.bse.to_numpy()
    up, down = model.loglike(params + step), model.loglike(params - step)
    assert model.score(params) @ step == pytest.approx((up - down) / 2, abs=1e-3)
    assert step @ model.hessian(params) @ step == pytest.approx(
        up + down - 2 * model.loglike(params), rel=0.02
    )
