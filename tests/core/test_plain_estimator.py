"""The estimator with one fixed bandwidth, written plainly: the place to start reading.

Exact kernel sums, with no grid, batch or acceleration. The equations are numbered as in
docs/mathematics.rst, and the real fit must agree.
"""

import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize, stats

from ..helpers import fit, lines

BANDWIDTH = 0.5


def kernel_density(r, posterior):
    """Equation (5): g and psi = -g'/g at each of the (n, k) standardised residuals."""
    gaps = (r[..., None] - r.ravel()) / BANDWIDTH
    kernels = stats.norm.pdf(gaps) / BANDWIDTH * posterior.ravel() / len(r)
    g = kernels.sum(axis=-1)
    return g, (kernels * gaps).sum(axis=-1) / BANDWIDTH / g


def e_step(y, X, coefs, sigma, proportions, posterior):
    g, _ = kernel_density((y[:, None] - X @ coefs) / sigma, posterior)
    joint = proportions * g / sigma + 1e-300
    return joint / joint.sum(axis=1, keepdims=True)


def m_step(y, X, coefs, sigma, posterior):
    def mean(values):
        return (posterior * values).sum() / len(y)

    def equations(theta):
        coefs, sigma = theta[:-1], np.exp(theta[-1])
        r = (y[:, None] - X @ coefs) / sigma
        _, psi = kernel_density(r, posterior)
        a = mean(psi) - mean(r)  # (4)
        b = mean(psi * r) - (mean(r**2) - 1)
        by_coefs = X.T @ (posterior * (psi - a))  # (2)
        by_scales = (posterior * (psi * r - b)).sum(axis=0)  # (3)
        return np.vstack([by_coefs, by_scales]).ravel()

    start = np.vstack([coefs, np.log(sigma)])
    root = optimize.root(lambda flat: equations(flat.reshape(start.shape)), start.ravel())
    theta = root.x.reshape(start.shape)
    return theta[:-1], np.exp(theta[-1]), posterior.mean(axis=0)  # the last is (1)


def plain_kdeem(y, X, coefs, sigma, proportions, posterior):
    for _ in range(15):
        posterior = e_step(y, X, coefs, sigma, proportions, posterior)
        coefs, sigma, proportions = m_step(y, X, coefs, sigma, posterior)
    return coefs, sigma, proportions, posterior


def test_the_real_fit_is_the_plain_one():
    table = lines(120)
    normal, real = fit(table, error="normal"), fit(table, bandwidth=BANDWIDTH)
    start = (normal.coefs, normal.sigma, normal.proportions, normal.posterior)
    plain = plain_kdeem(real.model.endog, real.model.exog, *map(np.asarray, start))
    # The real density also has a tail with the weight of one row, which moves it this little.
    for ours, theirs in zip((real.coefs, real.sigma, real.proportions), plain, strict=False):
        assert_allclose(ours, theirs, atol=2e-3)
    assert_allclose(real.posterior, plain[3], atol=0.02)
    assert abs(normal.coefs - real.coefs).max(axis=None) > 0.02
