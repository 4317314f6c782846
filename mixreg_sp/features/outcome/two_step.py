"""The two-step estimator (Bakk and Kuha, 2018): the outcome's model, at a fixed posterior p.

Binary outcomes and times maximise ``sum_i log sum_j p_ij f(y_i | j, x_i)``. Measurements and counts
fit only their mean, ``sum_j p_ij mean_ij``, by quasi-likelihood. A full likelihood would take their
skewness or overdispersion for a difference between the components.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, special
from statsmodels.tools.numdiff import approx_fprime

from ...core.arrays import TINY, Array
from ...core.sandwich.influence import MOST_LEVERAGE

STEP = 1e-5
# The objective is taken as flat in a direction whose mean curvature is below this.
FLAT = 1e-7


class TwoStep:
    """``theta`` is an intercept for each component, the slopes, and any Weibull shape.

    X is centred and whitened. A Gaussian y is standardised, and a Weibull y is the centred log of
    the time. The weights add up to 1.
    """

    def __init__(
        self, family: str, y: Array, event: Array, X: Array, posterior: Array, weights: Array
    ) -> None:
        self.family, self.y, self.event, self.X = family, y[:, None], event[:, None], X
        self.posterior, self.weights, self.k = posterior, weights, posterior.shape[1]
        start = np.zeros(self.k + X.shape[1])
        if family == "weibull":
            start = np.append(start, 1 / y.std())
        self.theta = optimize.minimize(
            self._loss,
            start,
            method="trust-exact",
            jac=lambda theta: -self._score(theta),
            hess=self._curvature,
            options={"gtol": 1e-11, "max_trust_radius": 2.0},
        ).x
        self.converged = bool(np.abs(self._score(self.theta)).max() < 1e-6)
        sizes, directions = np.linalg.eigh(self._curvature(self.theta))
        self.flat, steep = directions[:, sizes < FLAT], directions[:, sizes >= FLAT]
        self.inverse = steep / sizes[sizes >= FLAT] @ steep.T

    def terms(self, theta: Array, p: Array) -> tuple[Array, Array]:
        """Each member's objective (n,), and its slopes (n, size) in theta."""
        y, k, size = self.y, self.k, self.k + self.X.shape[1]
        eta = theta[:k] + self.X @ theta[k:size, None]
        of_shape = np.empty((len(y), 0))
        if self.family == "gaussian":
            residual = y - (p * eta).sum(axis=1, keepdims=True)
            values, slopes = -(residual**2) / 2, residual * p
        elif self.family == "poisson":
            parts = p * np.exp(eta)
            mean = parts.sum(axis=1, keepdims=True)
            values, slopes = y * np.log(mean) - mean, (y / mean - 1) * parts
        else:
            if self.family == "binomial":
                logs, slopes = special.log_expit((2 * y - 1) * eta), y - special.expit(eta)
            else:
                log_hazard = np.minimum(eta + theta[-1] * y, 100)  # cumulative
                logs = self.event * (log_hazard + np.log(max(theta[-1], TINY))) - np.exp(log_hazard)
                slopes = self.event - np.exp(log_hazard)
            logs = logs + np.log(np.maximum(p, TINY))
            values = np.logaddexp.reduce(logs, axis=1, keepdims=True)
            slopes = slopes * np.exp(logs - values)
            if self.family == "weibull":
                of_shape = slopes.sum(axis=1, keepdims=True) * y + self.event / theta[-1]
        return values[:, 0], np.hstack([slopes, slopes.sum(axis=1)[:, None] * self.X, of_shape])

    def _loss(self, theta: Array) -> float:
        return -float(self.weights @ self.terms(theta, self.posterior)[0])

    def _score(self, theta: Array, change: Array | float = 0.0) -> Array:
        return self.weights @ self.terms(theta, self.posterior + change)[1]

    def _curvature(self, theta: Array) -> Array:
        slopes = np.atleast_2d(approx_fprime(theta, self._score, STEP, centered=True))
        return -(slopes + slopes.T) / 2

    def influence(self, one_copy: Array) -> Array:
        """(n, size): what a copy of this weight adds to theta, with the posterior held fixed.

        It is corrected for the leverage of a linear regression, which is HC3 for a Gaussian one.
        """
        design = np.hstack([self.posterior, self.X])
        inverse = np.linalg.pinv((design.T * self.weights) @ design, hermitian=True)
        leverage = np.minimum(one_copy * (design @ inverse * design).sum(axis=1), MOST_LEVERAGE)
        moves = self.terms(self.theta, self.posterior)[1] @ self.inverse
        return moves * (one_copy / (1 - leverage))[:, None]

    def slope(self, change: Array) -> Array:
        """The derivative of theta along an (n, k) change of the posterior."""
        step = STEP / max(np.abs(change).max(), 1)
        above, below = (self._score(self.theta, s * change) for s in (step, -step))
        return self.inverse @ (above - below) / (2 * step)
