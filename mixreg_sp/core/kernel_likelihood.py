"""Equations (2) to (4): the M step of the coefficients and the scales under a kernel density.

Here ``psi = -g'/g``, and ``<f>`` is the posterior-weighted mean of f over a density's rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from .arrays import TINY, Array, pool, rowdot, solve_psd
from .expectation import Expectation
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


class KernelSums(NamedTuple):
    """Each component's sums over its rows, weighted by the posterior."""

    gram: Array
    x: Array
    x_psi: Array
    rows: Array
    psi: Array
    psi_r: Array
    r: Array
    r_squared: Array


def coefficient_equation(sums: KernelSums, a: Array) -> Array:
    """Equation (2), (S, k, p): ``sum_i p_ij x_i (psi(r_ij) - a)``."""
    return sums.x_psi - sums.x * a[..., None]


def scale_equation(sums: KernelSums, b: Array) -> Array:
    """Equation (3), (S, k): ``sum_i p_ij (psi(r_ij) r_ij - b)``."""
    return sums.psi_r - sums.rows * b


class Multipliers(NamedTuple):
    """``a = <psi> - <r>`` and ``b = <psi r> - (<r^2> - 1)``, by their parts, each (S, d)."""

    mean_psi: Array
    mean_psi_r: Array
    mean_r: Array
    excess_variance: Array


def multipliers(sums: KernelSums, d: int) -> Multipliers:
    """Equation (4), which holds each density at mean 0 and variance 1."""
    totals = pool(np.stack([sums.psi, sums.psi_r, sums.r, sums.r_squared], -1), d)
    psi, psi_r, r, r_squared = (totals / (pool(sums.rows, d)[..., None] + TINY)).transpose(2, 0, 1)
    # This has the root of <r^2> - 1, and one step along it restores the variance exactly.
    return Multipliers(psi, psi_r, r, 2 * (np.sqrt(r_squared) - 1))


def _mean_effects(sums: KernelSums) -> Array:
    """(S, k, p + 1, 2): how each parameter moves the sums of the rows' locations and log scales."""
    size, k, p = sums.x.shape
    effects = np.zeros((size, k, p + 1, 2))
    effects[:, :, :p, 0] = sums.x
    effects[:, :, p, 1] = sums.rows
    return effects


def _scoring_matrix(
    layout: Layout, sums: KernelSums, effects: Array, information: Array, sigma: Array
) -> Array:
    """Minus the expected derivative of equations (2) and (3) in theta."""
    d, p = information.shape[1], layout.p
    blocks = np.empty((len(effects), layout.k, p + 1, p + 1))
    blocks[..., :p, :p] = sums.gram * (information[..., :1, :1] / (sigma * sigma)[..., None, None])
    blocks[..., p, :] = blocks[..., :, p] = (effects @ information)[..., 1]
    matrix = layout.tie_blocks(blocks)
    # The density absorbs a move of all its rows together. There the mean and the variance of
    # the residuals take the place of the likelihood.
    swap = (MOMENT_INFORMATION - information) / (pool(sums.rows, d) + TINY)[..., None, None]
    for j in range(d):
        together = layout.tie(effects if d == 1 else effects * (np.arange(d) == j)[:, None, None])
        matrix += together @ swap[:, j] @ together.transpose(0, 2, 1)
    return matrix


@dataclass(frozen=True)
class KernelLikelihood(Squared):
    """Solves equations (2) to (4) by Fisher scoring, one step at a time."""

    uses_density: ClassVar[bool] = True

    @property
    def is_likelihood(self) -> bool:
        return False

    def sums(self, law: KernelDensity, at: Expectation, eta: Array) -> KernelSums:
        psi, r = law.psi(at.points, eta), at.mass * at.r
        psi *= at.mass
        return KernelSums(
            gram=at.sample.gram(at.mass),
            x=at.sample.project(at.mass),
            x_psi=at.sample.project(psi),
            rows=at.mass.sum(-1),
            psi=psi.sum(-1),
            psi_r=rowdot(psi, at.r),
            r=r.sum(-1),
            r_squared=rowdot(r, at.r),
        )

    def step(
        self, law: KernelDensity, layout: Layout, sums: KernelSums, sigma: Array, eta: Array
    ) -> Array:
        sums = sums._replace(
            x=sums.x / sigma[..., None],
            x_psi=sums.x_psi / sigma[..., None],
            psi_r=sums.psi_r + self.penalty_score(layout, np.log(sigma)),
        )
        means, effects = multipliers(sums, law.d), _mean_effects(sums)

        # The equations are linear in a and b. So they split into a part from the likelihood and
        # a part from the moments, and only the first needs a limit on its step.
        sides = np.empty_like(effects)
        sides[:, :, :-1, 0] = coefficient_equation(sums, means.mean_psi)
        sides[:, :, -1, 0] = scale_equation(sums, means.mean_psi_r)
        sides[:, :, :-1, 1] = sums.x * means.mean_r[..., None]
        sides[:, :, -1, 1] = sums.rows * means.excess_variance
        matrix = _scoring_matrix(layout, sums, effects, law.information(eta), sigma)
        steps = solve_psd(matrix, layout.tie(sides))[:, layout.slots]
        by_likelihood, by_moments = steps[..., 0], steps[..., 1]

        shift = np.abs(by_likelihood[..., :-1]).max(-1) / (sigma * law.width(eta))
        stretch = np.abs(by_likelihood[..., -1])
        length = np.maximum(shift / LONGEST_SHIFT, stretch / LONGEST_STRETCH).max(axis=1)
        step = by_likelihood / np.maximum(length, 1)[:, None, None] + by_moments
        step[..., -1] = np.maximum(step[..., -1], -MOST_SHRINKAGE)
        return step
