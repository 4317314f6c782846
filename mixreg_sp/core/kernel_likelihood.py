"""Equations (2) to (4): the M step of the coefficients and the scales under a kernel density.

Here ``psi = -g'/g``, and ``<f>`` is the posterior-weighted mean of f over a density's rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from .arrays import TINY, Array, pool
from .expectation import Expectation, LineSums
from .laws.kernel import KernelDensity
from .layout import Layout
from .losses import Squared

# The likelihood's part of a step rests on a local approximation. So it moves a line by at most
# this many widths of the density, and a scale by at most this share.
LONGEST_SHIFT, LONGEST_STRETCH = 0.5, 0.2
# A scale must stay positive.
MOST_SHRINKAGE = 0.9
# The information for a location and a log scale in the equations <r> = 0 and <r^2> = 1.
MOMENT_INFORMATION = np.diag([1.0, 2.0])
# The functions of r in a `LineSums`, in order.
PSI, PSI_R, R, R_SQUARED = range(4)


def coefficient_equation(sums: LineSums, a: Array, p: int) -> Array:
    """Equation (2), (S, k, p): ``sum_i p_ij x_i (psi(r_ij) - a)``."""
    return sums.moments[..., PSI, :p] - sums.design[..., :p] * a


def scale_equation(sums: LineSums, b: Array, p: int) -> Array:
    """Equation (3), (S, k, m + 1): ``sum_i p_ij v_i (psi(r_ij) r_ij - b)``."""
    return sums.moments[..., PSI_R, p:] - sums.design[..., p:] * b


class Multipliers(NamedTuple):
    """``a = <psi> - <r>`` and ``b = <psi r> - (<r^2> - 1)``, by their parts, each (S, d, 1)."""

    mean_psi: Array
    mean_psi_r: Array
    mean_r: Array
    excess_variance: Array


def multipliers(sums: LineSums, d: int) -> Multipliers:
    """Equation (4), which holds each density at mean 0 and variance 1."""
    means = pool(sums.moments[..., -1:], d) / (pool(sums.gram[..., -1:, -1:], d) + TINY)
    psi, psi_r, r, r_squared = means.transpose(2, 0, 1, 3)
    # This has the root of <r^2> - 1, and one step along it restores the variance exactly.
    return Multipliers(psi, psi_r, r, 2 * (np.sqrt(r_squared) - 1))


def _scoring_matrix(layout: Layout, sums: LineSums, information: Array, blocks: Array) -> Array:
    """Minus the expected derivative of equations (2) and (3) in theta."""
    d, kinds = information.shape[1], layout.kinds
    matrix = layout.tie_blocks(blocks)
    # The density absorbs a move of all its rows together. There the mean and the variance of
    # the residuals take the place of the likelihood.
    effects = sums.design[..., None] * kinds
    swap = (MOMENT_INFORMATION - information) / (pool(sums.gram[..., -1:, -1:], d) + TINY)
    for j in range(d):
        together = layout.tie(effects if d == 1 else effects * (np.arange(d) == j)[:, None, None])
        matrix += together @ swap[:, j] @ together.transpose(0, 2, 1)
    return matrix


@dataclass(frozen=True)
class KernelLikelihood(Squared):
    """Solves equations (2) to (4) by Fisher scoring, one step at a time."""

    uses_density: ClassVar[bool] = True

    def sums(self, law: KernelDensity, at: Expectation, eta: Array) -> LineSums:
        return at.line_sums(*law.moment_terms(at.sample, at.r, at.points, eta))

    def common_score(self, law: KernelDensity, sums: LineSums, eta: Array) -> tuple[Array, Array]:
        means, (x, x_psi) = multipliers(sums, law.d), sums.common
        return x_psi - x * (means.mean_psi - means.mean_r), law.information(eta)[..., 0, 0]

    def step(
        self,
        law: KernelDensity,
        layout: Layout,
        sums: LineSums,
        penalty: Array,
        lines: Array,
        eta: Array,
    ) -> tuple[Array, Array]:
        sums = sums._replace(moments=sums.moments.copy())
        sums.moments[..., PSI_R, -1] += penalty
        means, p = multipliers(sums, law.d), layout.p

        # The equations are linear in a and b. So they split into a part from the likelihood and
        # a part from the moments, and only the first needs a limit on its step.
        sides = np.empty((*lines.shape, 2))
        sides[:, :, :p, 0] = coefficient_equation(sums, means.mean_psi, p)
        sides[:, :, p:, 0] = scale_equation(sums, means.mean_psi_r, p)
        sides[:, :, :p, 1] = sums.design[..., :p] * means.mean_r
        sides[:, :, p:, 1] = sums.design[..., p:] * means.excess_variance
        information = law.information(eta)
        blocks = sums.gram * (layout.kinds @ information @ layout.kinds.T)
        blocks, sides[..., 0] = sums.with_others(blocks, sides[..., 0])
        matrix = _scoring_matrix(layout, sums, information, blocks)
        steps = layout.solve(matrix, layout.tie(sides)).take(layout.slots, axis=1)
        by_likelihood, by_moments = steps[..., 0], steps[..., 1]

        lengths = np.abs(by_likelihood)
        lengths[..., :p] /= (LONGEST_SHIFT * np.exp(lines[..., -1]) * law.width(eta))[..., None]
        lengths[..., p:] /= LONGEST_STRETCH
        step = by_likelihood / lengths.max(axis=(1, 2), keepdims=True, initial=1) + by_moments
        step[..., -1] = np.maximum(step[..., -1], -MOST_SHRINKAGE)
        return step, eta
