"""The M step of the coefficients and the scales, by reweighted least squares.

A loss returns a step for each line: the change in its coefficients and in the slopes of its log
scale, then the relative change in its scale.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special
from statsmodels.robust import norms

from .arrays import TINY, Array, pool, solve_psd
from .expectation import Expectation
from .laws.parametric import Law
from .layout import Layout
from .sample import Sample
from .scale_penalty import penalty_score

# Keeps the step of a scale finite when a component fits its rows exactly.
LEAST_VARIANCE_RATIO = 1e-8
# Newton's step for log scales that vary is no longer than this, for one unit of a covariate.
LONGEST_LOG_STEP = 1.0


class LeastSquaresSums(NamedTuple):
    """Each component's sums over its rows, weighted by the posterior."""

    gram: Array  # w x x' / sigma^2
    x: Array  # x / sigma, where a kernel density must follow the residuals
    x_psi: Array  # w r x / sigma
    v_chi: Array  # chi v, where v is the scale's design
    v: Array
    scale_gram: Array  # (chi + 1) v v', halfway between the observed and expected information

    def first_columns(self, p: int) -> LeastSquaresSums:
        return self._replace(x_psi=self.x_psi[..., :p])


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

    def terms(
        self, law: Law, sample: Sample, r: Array, eta: Array
    ) -> tuple[Array | None, Array, Array]:
        """Each row's weight, psi and chi. The steps drive the sums of psi x and chi - 1 to 0."""
        weights, chi = self.weights(r, eta), self.chi(r, eta)
        psi = r if weights is None else weights * r
        if sample.side is not None:
            rows, psi = (..., sample.censored), psi.copy()
            psi[rows] = law.censored_psi(r[rows], sample.censored_side, eta)
            chi[rows] = 1 + psi[rows] * r[rows]
            if weights is not None:
                weights[rows] = 1
        return weights, psi, chi

    def penalty_score(self, layout: Layout, log_scales: Array) -> Array:
        """(S, k) terms of the scales' equation that belong to no row."""
        if not self.penalised:
            return np.zeros_like(log_scales)
        return penalty_score(layout.n_own, log_scales)

    def sums(self, law: Any, at: Expectation, eta: Array) -> Any:
        weights, psi, chi = self.terms(law, at.sample, at.r, eta)
        chi *= at.mass
        return LeastSquaresSums(
            gram=at.gram(at.mass if weights is None else at.mass * weights),
            x=at.project(at.mass) if law.follows_residuals else np.empty(0),
            x_psi=at.project(at.mass * psi),
            v_chi=at.scale_project(chi),
            v=at.scale_project(at.mass),
            scale_gram=np.empty(0) if at.sample.V is None else at.scale_gram(chi + at.mass),
        )

    def coefficient_score(self, law: Any, sums: Any, eta: Array) -> tuple[Array, Array | float]:
        """The (S, k, p) equations of the coefficients, and the slope of psi that a step assumes."""
        return sums.x_psi, 1.0

    def step(self, law: Any, layout: Layout, sums: Any, lines: Array, eta: Array) -> Array:
        step = np.empty(lines.shape)
        step[..., : layout.p] = layout.least_squares(sums.gram, sums.x_psi)
        v_chi, v = sums.v_chi, sums.v
        if self.penalised:
            penalty = self.penalty_score(layout, lines[..., -1])
            v_chi[..., -1] += np.maximum(penalty, 0)
            v[..., -1] += np.maximum(-penalty, 0)
        v_chi, v = pool(v_chi, layout.n_scales), pool(v, layout.n_scales)
        if not layout.m:
            step[..., -1:] = np.sqrt(v_chi / (v + TINY) + LEAST_VARIANCE_RATIO) - 1
            return step
        logs = solve_psd(pool(sums.scale_gram, layout.n_scales), (v_chi - v)[..., None])[..., 0]
        logs /= np.maximum(np.abs(logs).max(axis=-1, keepdims=True) / LONGEST_LOG_STEP, 1)
        step[..., layout.p : -1], step[..., -1] = logs[..., :-1], np.expm1(logs[..., -1])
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
