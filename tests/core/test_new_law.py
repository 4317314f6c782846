"""A new error law is one class: here the Laplace, on simulated data."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from mixreg_sp import MixtureOLS
from mixreg_sp.core.laws.parametric import Law
from mixreg_sp.core.mixture import LAWS
from mixreg_sp.simulation import Scenario


class Laplace(Law):
    is_heavy_tailed = True

    def logpdf(self, points, eta):
        return -np.abs(points) - np.log(2)

    def weights(self, r, eta):
        return 1 / np.hypot(r, 0.01)

    def quantiles(self, eta, j, levels):
        return -np.sign(levels - 0.5) * np.log1p(-2 * np.abs(levels - 0.5))


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(LAWS, "laplace", Laplace)


def draw(coefs, shares, n):
    rng = np.random.default_rng(0)
    table = Scenario(coefs, [1e-9] * len(shares), shares).draw(n, rng)
    return table.assign(y=table["y"] + rng.laplace(scale=0.5, size=n))


def test_one_line_is_median_regression():
    table = draw([[1, 2]], [1], 4000)
    results = MixtureOLS.from_formula("y ~ x", table, k=1, error="laplace").fit()
    median = smf.quantreg("y ~ x", table).fit()
    assert_allclose(results.params.iloc[:2], median.params, atol=0.2 * median.bse.min())
    # The Laplace law's information is 1 / b^2, for the location and for the scale.
    X = median.model.exog
    exact = 0.5 * np.sqrt([*np.diag(np.linalg.inv(X.T @ X)), 1 / len(X)])
    assert_allclose(results.bse, exact, rtol=0.1)


def test_two_lines_get_a_summary_and_intervals():
    table = draw([[0, 4], [6, -3]], [0.7, 0.3], 2000)
    results = MixtureOLS.from_formula("y ~ x", table, error="laplace").fit()
    truth = [0, 4, 6, -3, 0.5, 0.5, 0.7]
    assert (np.abs(results.params - truth) < 3 * results.bse).all()
    assert (results.bse < 0.15).all()
    assert "laplace" in str(results.summary()).lower()
    limits = results.get_prediction({"x": [0.5]}).conf_int(obs=True)[0, 0]
    assert_allclose(limits, 2 + 0.5 * np.log(20) * np.array([-1, 1]), atol=0.2)
