"""The M step of the coefficients and the scales, by reweighted least squares.

A loss returns a step (S, k, p + 1): the change in each component's coefficients, then the
relative change in its scale. `equations` gives the terms whose sums the steps drive to 0.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special
from statsmodels.robust import norms

from .arrays import TINY, Array, pool, rowdot
from .expectation import Expectation
from .layout import Layout
from .scale_penalty import penalty_score

# Keeps the step of a scale finite when a component fits its rows exactly.
LEAST_VARIANCE_RATIO = 1e-8


class LeastSquaresSums(NamedTuple):
    """Each component's sums over its rows, weighted by the posterior."""

    gram: Array  # w x x' / sigma^2
    x_psi: Array  # w r x / sigma
    chi: Array
    rows: Array


@dataclass(frozen=True)
class Squared:
    """Reweighted least squares; subclasses choose the weights and the measure of scale."""

    penalised: bool = field(default=False, kw_only=True)  # see scale_penalty.py
    resists_outliers: ClassVar[bool] = False
    uses_density: ClassVar[bool] = False  # whether psi comes from the kernel density

    @property
    def is_likelihood(self) -> bool:
        """Whether its equations are the score of a parametric law."""
        return not self.penalised

    def weights(self, r: Array, eta: Array) -> Array | None:
        """psi(r) / r, or None for 1."""
        return None

    def chi(self, r: Array, eta: Array) -> Array:
        """The function of r whose mean is 1 at the right scale."""
        return r * r

    def equations(self, r: Array, eta: Array) -> list[Array]:
        weights = self.weights(r, eta)
        return [r if weights is None else weights * r, self.chi(r, eta) - 1]

    def penalty_score(self, layout: Layout, log_scales: Array) -> Array:
        """(S, k) terms of the scales' equation that belong to no row."""
        if not self.penalised:
            return np.zeros_like(log_scales)
        return penalty_score(layout.n_own, log_scales)

    def sums(self, law: Any, at: Expectation, eta: Array) -> Any:
        weights = self.weights(at.r, eta)
        mass = at.mass if weights is None else at.mass * weights
        chi = rowdot(at.mass, self.chi(at.r, eta))
        return LeastSquaresSums(at.gram(mass), at.project(mass * at.r), chi, at.mass.sum(-1))

    def step(self, law: Any, layout: Layout, sums: Any, sigma: Array, eta: Array) -> Array:
        step = np.empty((*sigma.shape, layout.p + 1))
        step[..., :-1] = layout.least_squares(sums.gram, sums.x_psi)
        chi, rows = sums.chi, sums.rows
        if self.penalised:
            penalty = self.penalty_score(layout, np.log(sigma))
            chi, rows = chi + np.maximum(penalty, 0), rows + np.maximum(-penalty, 0)
        chi, rows = pool(chi, layout.n_scales), pool(rows, layout.n_scales)
        step[..., -1] = np.sqrt(chi / (rows + TINY) + LEAST_VARIANCE_RATIO) - 1
        return step


@dataclass(frozen=True)
class StudentLikelihood(Squared):
    resists_outliers: ClassVar[bool] = True

    def weights(self, r: Array, eta: Array) -> Array:
        df = np.exp(eta)
        return (df + 1) / (df + r * r)

    def chi(self, r: Array, eta: Array) -> Array:
        return self.weights(r, eta) * r * r


_CUT = norms.HuberT().t
_CLIPPED_VARIANCE = special.chdtr(3, _CUT**2) + _CUT**2 * special.chdtrc(1, _CUT**2)


@dataclass(frozen=True)
class Robust(Squared):
    """An M estimate, with Huber's proposal 2 as the scale: 1 for standard normal errors."""

    norm: norms.RobustNorm
    resists_outliers: ClassVar[bool] = True

    @property
    def is_likelihood(self) -> bool:
        return False

    def weights(self, r: Array, eta: Array) -> Array:
        return np.reshape(self.norm.weights(r.ravel()), r.shape)

    def chi(self, r: Array, eta: Array) -> Array:
        return np.minimum(r * r, _CUT**2) / _CLIPPED_VARIANCE


LOSSES = {
    "squared": Squared(),
    "huber": Robust(norms.HuberT()),
    "tukey": Robust(norms.TukeyBiweight()),
}
