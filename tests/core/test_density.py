"""The binned density against exact sums."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from mixreg_sp import MixtureOLS, simulation

from ..helpers import doubts_ignored, fit
from ..marks import slow_case

KERNELS = {
    "gaussian": stats.norm.pdf,
    "epanechnikov": lambda t: 0.75 / 5**0.5 * np.maximum(1 - t**2 / 5, 0),
    "biweight": lambda t: 15 / 16 / 7**0.5 * np.maximum(1 - t**2 / 7, 0) ** 2,
}


def residuals(results, data):
    lines = results.predict(which="components").to_numpy()
    return (data[["y"]].to_numpy() - lines) / results.sigma.to_numpy()


def exact_density(results, data, kernel, t):
    r, h, n = residuals(results, data).ravel(), results.bandwidth, len(data)
    total = KERNELS[kernel]((t[..., None] - r) / h) @ results.posterior.to_numpy().ravel() / h
    return total / n


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("bandwidth", [0.25, "sj"])
def test_binned_density_is_the_exact_sum(kernel, bandwidth):
    data = simulation.CASES["III"].draw(2000, 0)
    results, t = fit(data, kernel=kernel, bandwidth=bandwidth), np.linspace(-3, 3, 301)
    assert_allclose(results.error_pdf(t), exact_density(results, data, kernel, t), atol=2e-3)


def test_estimate_solves_the_equations_with_the_exact_density():
    data = simulation.CASES["IV"].draw(1000, 0)
    results = fit(data, bandwidth=0.4)
    r, p = residuals(results, data), results.posterior.to_numpy()

    def g(t):
        return exact_density(results, data, "gaussian", t)

    joint = g(r) * (results.proportions / results.sigma).to_numpy()
    assert_allclose(p, joint / joint.sum(axis=1, keepdims=True), atol=0.03)
    psi = -(g(r + 1e-5) - g(r - 1e-5)) / 2e-5 / (g(r) + 1e-9)
    a, b = (p * psi).sum() / 1000, (p * psi * r).sum() / 1000
    assert_allclose(p.mean(axis=0), results.proportions, atol=1e-6)
    assert_allclose(results.model.exog.T @ (p * (psi - a)) / 1000, 0, atol=1e-3)
    assert_allclose((p * (psi * r - b)).mean(axis=0), 0, atol=2e-3)
    assert_allclose([(p * r).sum() / 1000, (p * r * r).sum() / 1000], [0, 1], atol=1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"kernel": "biweight"}, {"error": "normal"}, {"error": "t"}]
)
def test_error_pdf_is_a_positive_density(data, options):
    with doubts_ignored():
        results = fit(data, **options)
    t = np.linspace(-30, 30, 12_001)
    assert integrate.trapezoid(results.error_pdf(t), t) == pytest.approx(1, abs=2e-3)
    assert integrate.trapezoid(t * results.error_pdf(t), t) == pytest.approx(0, abs=0.03)
    assert results.error_pdf(25.0) > 0


@pytest.mark.parametrize("case", [slow_case("I"), "III", slow_case("VI")])
@pytest.mark.parametrize("bandwidth", ["auto", "sj"])
@pytest.mark.parametrize("change", [{"refine": 2.0}, {"phase": 0.5}])
def test_standard_errors_do_not_depend_on_the_grid(case, bandwidth, change):
    data = simulation.CASES[case].draw(400, 1)
    model = MixtureOLS.from_formula("y ~ x", data, bandwidth=bandwidth)
    with doubts_ignored():
        usual = model.fit()
        mixture = model._design.mixture
        law = replace(mixture.law, **change)
        vars(model._design)["mixture"] = replace(mixture, law=law)
        other = model.fit()
    assert not np.array_equal(usual.params, other.params)
    assert_allclose(other.bse, usual.bse, rtol=0.01)


@pytest.mark.parametrize("bandwidth", ["auto", "sj"])
def test_one_far_outlier_neither_blows_up_nor_coarsens_the_grid(data, bandwidth):
    clean = fit(data, loss="huber", bandwidth=bandwidth)
    data.loc[0, "y"] = 1e7
    with doubts_ignored():
        dirty = fit(data, loss="huber", bandwidth=bandwidth)
    assert dirty._estimates.solution.state.size < 2100
    t = np.linspace(-2, 2, 41)
    assert_allclose(dirty.error_pdf(t), clean.error_pdf(t), atol=0.03)
