"""Equations (2) to (4): the M step of the coefficients and the scales under a kernel density.

Here ``psi = -g'/g``, and ``<f>`` is the posterior-weighted mean of f over a density's rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from .arrays import TINY, Array, pool, rowdot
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
    """Each component's sums over its rows, weighted by the posterior.

    x is over sigma, and v is the scale's design, whose last entry is 1.
    """

    gram: Array  # x x'
    cross_gram: Array  # x v'
    scale_gram: Array  # v v'
    x_psi: Array
    v_psi_r: Array
    psi: Array
    r: Array
    r_squared: Array

    def first_columns(self, p: int) -> KernelSums:
        return self._replace(cross_gram=self.cross_gram[:, :, :p], x_psi=self.x_psi[..., :p])

    @property
    def x(self) -> Array:
        return self.cross_gram[..., -1]

    @property
    def v(self) -> Array:
        return self.scale_gram[..., -1]

    @property
    def rows(self) -> Array:
        return self.scale_gram[..., -1, -1]


def coefficient_equation(sums: KernelSums, a: Array) -> Array:
    """Equation (2), (S, k, p): ``sum_i p_ij x_i (psi(r_ij) - a)``."""
    return sums.x_psi - sums.x * a[..., None]


def scale_equation(sums: KernelSums, b: Array) -> Array:
    """Equation (3), (S, k, m + 1): ``sum_i p_ij v_i (psi(r_ij) r_ij - b)``."""
    return sums.v_psi_r - sums.v * b[..., None]


class Multipliers(NamedTuple):
    """``a = <psi> - <r>`` and ``b = <psi r> - (<r^2> - 1)``, by their parts, each (S, d)."""

    mean_psi: Array
    mean_psi_r: Array
    mean_r: Array
    excess_variance: Array


def multipliers(sums: KernelSums, d: int) -> Multipliers:
    """Equation (4), which holds each density at mean 0 and variance 1."""
    totals = pool(np.stack([sums.psi, sums.v_psi_r[..., -1], sums.r, sums.r_squared], -1), d)
    psi, psi_r, r, r_squared = (totals / (pool(sums.rows, d)[..., None] + TINY)).transpose(2, 0, 1)
    # This has the root of <r^2> - 1, and one step along it restores the variance exactly.
    return Multipliers(psi, psi_r, r, 2 * (np.sqrt(r_squared) - 1))


def _by_column(x: Array, v: Array) -> Array:
    """(S, k, p + m + 1, 2), with x in the first column and v, below it, in the second."""
    p = x.shape[-1]
    columns = np.zeros((*x.shape[:2], p + v.shape[-1], 2))
    columns[:, :, :p, 0], columns[:, :, p:, 1] = x, v
    return columns


def _scoring_matrix(layout: Layout, sums: KernelSums, information: Array) -> Array:
    """Minus the expected derivative of equations (2) and (3) in theta."""
    d, p, length = information.shape[1], layout.p, layout.slots.shape[1]
    blocks = np.empty((len(information), layout.k, length, length))
    blocks[..., :p, :p] = sums.gram * information[..., :1, :1]
    blocks[..., :p, p:] = sums.cross_gram * information[..., :1, 1:]
    blocks[..., p:, :p] = blocks[..., :p, p:].swapaxes(2, 3)
    blocks[..., p:, p:] = sums.scale_gram * information[..., 1:, 1:]
    matrix, effects = layout.tie_blocks(blocks), _by_column(sums.x, sums.v)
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
        psi, psi_r, r, r_squared = law.moment_terms(at.sample, at.r, at.points, eta)
        psi *= at.mass
        psi_r *= at.mass
        return KernelSums(
            gram=at.gram(at.mass),
            cross_gram=at.cross_gram(at.mass),
            scale_gram=at.scale_gram(at.mass),
            x_psi=at.project(psi),
            v_psi_r=at.scale_project(psi_r),
            psi=psi.sum(-1),
            r=rowdot(at.mass, r),
            r_squared=rowdot(at.mass, r_squared),
        )

    def coefficient_score(
        self, law: KernelDensity, sums: KernelSums, eta: Array
    ) -> tuple[Array, Array]:
        means = multipliers(sums, law.d)
        score = coefficient_equation(sums, means.mean_psi - means.mean_r)
        return score, law.information(eta)[..., 0, 0]

    def step(
        self, law: KernelDensity, layout: Layout, sums: KernelSums, lines: Array, eta: Array
    ) -> Array:
        sums.v_psi_r[..., -1] += self.penalty_score(layout, lines[..., -1])
        means, p = multipliers(sums, law.d), layout.p

        # The equations are linear in a and b. So they split into a part from the likelihood and
        # a part from the moments, and only the first needs a limit on its step.
        sides = np.empty((*lines.shape, 2))
        sides[:, :, :p, 0] = coefficient_equation(sums, means.mean_psi)
        sides[:, :, p:, 0] = scale_equation(sums, means.mean_psi_r)
        sides[:, :, :p, 1] = sums.x * means.mean_r[..., None]
        sides[:, :, p:, 1] = sums.v * means.excess_variance[..., None]
        matrix = _scoring_matrix(layout, sums, law.information(eta))
        steps = layout.solve(matrix, layout.tie(sides))[:, layout.slots]
        by_likelihood, by_moments = steps[..., 0], steps[..., 1]

        shift = np.abs(by_likelihood[..., :p]).max(-1) / (np.exp(lines[..., -1]) * law.width(eta))
        stretch = np.abs(by_likelihood[..., p:]).max(-1)
        length = np.maximum(shift / LONGEST_SHIFT, stretch / LONGEST_STRETCH).max(axis=1)
        step = by_likelihood / np.maximum(length, 1)[:, None, None] + by_moments
        step[..., -1] = np.maximum(step[..., -1], -MOST_SHRINKAGE)
        return step
