"""The M step of the coefficients and the scales, by reweighted least squares.

A loss returns a step for each line: the change in its coefficients and in the slopes of its log
scale, then the relative change in its scale. Beside it, it returns the law's parameters.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special
from statsmodels.robust import norms

from .arrays import TINY, Array, pool, solve_psd
from .expectation import Expectation, LineSums
from .laws.parametric import Law
from .layout import Layout
from .sample import Sample

# Keeps the step of a scale finite when a component fits its rows exactly.
LEAST_VARIANCE_RATIO = 1e-8
# Newton's step for log scales that vary is no longer than this, for one unit of a covariate.
LONGEST_LOG_STEP = 1.0


@dataclass(frozen=True)
class Squared:
    """Reweighted least squares; subclasses choose the weights and the measure of scale."""

    is_robust: ClassVar[bool] = False
    uses_density: ClassVar[bool] = False  # whether psi comes from the kernel density
    may_overshoot: ClassVar[bool] = False  # whether a step can lower the likelihood

    def weights(self, law: Law, r: Array, eta: Array) -> Array | None:
        """psi(r) / r, or None for 1."""
        return None

    def chi(self, r: Array, weights: Array | None) -> Array:
        """The function of r whose mean is 1 at the right scale."""
        return r * r if weights is None else weights * r * r

    def terms(
        self, law: Law, sample: Sample, r: Array, eta: Array
    ) -> tuple[Array | None, Array, Array]:
        """Each row's weight, psi and chi. The steps drive the sums of psi x and chi - 1 to 0."""
        weights = self.weights(law, r, eta)
        chi = self.chi(r, weights)
        psi = r if weights is None else weights * r
        if sample.side is not None:
            rows, psi = (..., sample.censored), psi.copy()
            psi[rows] = law.censored_psi(r[rows], sample.censored_side, eta)
            chi[rows] = 1 + psi[rows] * r[rows]
            if weights is not None:
                weights[rows] = 1
        return weights, psi, chi

    def equations(self, law: Law, sample: Sample, r: Array, points: Any, eta: Array) -> list[Array]:
        """Each row's terms for the location, the log scale and the law's own parameters."""
        _, psi, chi = self.terms(law, sample, r, eta)
        return [psi, chi - 1, *law.scores(sample, r, eta)]

    def sums(self, law: Any, at: Expectation, eta: Array) -> LineSums:
        weights, psi, chi = self.terms(law, at.sample, at.r, eta)
        sums = at.line_sums(psi, chi)
        if weights is None and not at.has_scale_model:
            return sums
        curvature = sums.gram.copy() if weights is None else at.products(at.mass * weights)
        if at.has_scale_model:
            # For the log scales, halfway between the observed and the expected information.
            block = at.scale_products(at.mass * (chi + 1))
            curvature[..., -block.shape[-1] :, -block.shape[-1] :] = block
        return sums._replace(curvature=curvature)

    def common_score(self, law: Any, sums: LineSums, eta: Array) -> tuple[Array, Array | float]:
        """The equations of ``sums.common``, and the slope of psi that a step assumes."""
        return sums.common[1], 1.0

    def step(
        self, law: Any, layout: Layout, sums: LineSums, penalty: Array, lines: Array, eta: Array
    ) -> tuple[Array, Array]:
        p, step = layout.p, np.empty(lines.shape)
        curvature = sums.curvature if sums.curvature.size else sums.gram
        information, score = sums.with_others(curvature, sums.moments[..., 0, :])
        step[..., :p] = layout.least_squares(information[..., :p, :p], score[..., :p])
        v_chi, v = sums.moments[..., 1, p:].copy(), sums.design[..., p:].copy()
        v_chi[..., -1] += np.maximum(penalty, 0)
        v[..., -1] += np.maximum(-penalty, 0)
        v_chi, v = pool(v_chi, layout.n_scales), pool(v, layout.n_scales)
        if not layout.m:
            step[..., -1:] = np.sqrt(v_chi / (v + TINY) + LEAST_VARIANCE_RATIO) - 1
            return step, eta
        information = pool(curvature[..., p:, p:], layout.n_scales)
        logs = solve_psd(information, (v_chi - v)[..., None])[..., 0]
        logs /= np.maximum(np.abs(logs).max(axis=-1, keepdims=True) / LONGEST_LOG_STEP, 1)
        step[..., layout.p : -1], step[..., -1] = logs[..., :-1], np.expm1(logs[..., -1])
        return step, eta


@dataclass(frozen=True)
class Likelihood(Squared):
    """Of a parametric law."""

    def weights(self, law: Law, r: Array, eta: Array) -> Array | None:
        return law.weights(r, eta)


_CUT = norms.HuberT().t
_CLIPPED_VARIANCE = special.chdtr(3, _CUT**2) + _CUT**2 * special.chdtrc(1, _CUT**2)


@dataclass(frozen=True)
class Robust(Squared):
    """An M estimate, with Huber's proposal 2 as the scale: 1 for standard normal errors."""

    norm: norms.RobustNorm
    is_robust: ClassVar[bool] = True

    def weights(self, law: Law, r: Array, eta: Array) -> Array:
        return np.reshape(self.norm.weights(r.ravel()), r.shape)

    def chi(self, r: Array, weights: Array | None) -> Array:
        return np.minimum(r * r, _CUT**2) / _CLIPPED_VARIANCE


LOSSES = {
    "squared": Squared(),
    "huber": Robust(norms.HuberT()),
    "tukey": Robust(norms.TukeyBiweight()),
}
