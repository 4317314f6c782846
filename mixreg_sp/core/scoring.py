"""The M step under a skewed law: one scoring step for the lines and the shape together.

Reweighted least squares needs the mode at 0. And with the mean and the variance held, a change of
shape moves the mode, so separate steps would undo each other.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .arrays import TINY, Array, pool, solve_psd
from .expectation import Expectation, LineSums
from .laws.parametric import Law
from .layout import Layout
from .losses import Squared
from .sample import Sample

# A step moves a line by at most this many widths of the density, and a log scale by this much.
LONGEST_SHIFT, LONGEST_STRETCH = 0.5, 0.5


@dataclass(frozen=True)
class Scoring(Squared):
    """The information is the mean outer product of the scores, over each density's rows."""

    may_overshoot: ClassVar[bool] = True

    def equations(self, law: Law, sample: Sample, r: Array, points: Any, eta: Array) -> list[Array]:
        psi, psi_r, *of_shape = law.derivatives(points, eta)
        of_scale = psi_r - 1
        if sample.side is not None:
            rows = (..., sample.censored)
            psi[rows] = law.censored_psi(r[rows], sample.censored_side, eta)
            of_scale[rows] = psi[rows] * r[rows]
        return [psi, of_scale, *law.with_censored_scores(of_shape, sample, r, eta)]

    def sums(self, law: Law, at: Expectation, eta: Array) -> LineSums:
        terms = self.equations(law, at.sample, at.r, at.points, eta)
        scores = np.stack([*terms, np.ones(at.r.shape)], axis=2)
        outer = (scores * at.mass[:, :, None]) @ scores.swapaxes(2, 3)
        return at.line_sums(*terms[:2])._replace(curvature=outer)

    def common_score(self, law: Law, sums: LineSums, eta: Array) -> tuple[Array, Array]:
        return sums.common[1], _information(sums, law.d)[..., 0, 0]

    def step(
        self, law: Law, layout: Layout, sums: LineSums, penalty: Array, lines: Array, eta: Array
    ) -> tuple[Array, Array]:
        p, kinds, (count, d, size) = layout.p, layout.kinds, eta.shape
        information, totals = _information(sums, d), pool(sums.curvature[..., -1], d)
        gradient = np.concatenate([sums.moments[..., 0, :p], sums.moments[..., 1, p:]], axis=-1)
        gradient[..., -1] += penalty
        blocks = sums.gram * (kinds @ information[..., :2, :2] @ kinds.T)
        blocks, gradient = sums.with_others(blocks, gradient)
        cross = sums.design[..., None] * (kinds @ information[..., :2, 2:])
        own = information[..., 2:, 2:] * totals[..., -1:, None]
        cross, own = _by_density(cross, d), _by_density(own, d).reshape(count, d * size, -1)

        # The shape's step comes first, from the equations with the lines eliminated.
        sides = layout.tie(np.concatenate([gradient[..., None], cross], axis=-1))
        solved = layout.solve(layout.tie_blocks(blocks), sides)
        taken = sides[..., 1:].swapaxes(1, 2) @ solved
        limits = law.limits(eta)
        eta = np.clip(eta, *limits)
        room = (limits - eta).reshape(2, count, -1)
        of_shape = _within(
            own - taken[..., 1:], totals[..., 2:-1].reshape(count, -1) - taken[..., 0], *room
        )
        step = solved[..., 0] - (solved[..., 1:] * of_shape[:, None]).sum(axis=-1)
        step = step.take(layout.slots, axis=1)

        lengths = np.abs(step)
        lengths[..., :p] /= (LONGEST_SHIFT * np.exp(lines[..., -1]) * law.width(eta))[..., None]
        lengths[..., p:] /= LONGEST_STRETCH
        excess = lengths.max(axis=(1, 2), keepdims=True, initial=1)
        step /= excess
        step[..., -1] = np.expm1(step[..., -1])
        return step, eta + of_shape.reshape(eta.shape) / excess


def _information(sums: LineSums, d: int) -> Array:
    """(S, d, ..., ...): of one row, for a location, a log scale and the law's parameters."""
    outer = pool(sums.curvature, d)
    return outer[..., :-1, :-1] / (outer[..., -1:, -1:] + TINY)


def _by_density(blocks: Array, d: int) -> Array:
    """Put the columns of each (S, k, a, b) block among those of its own density, of d."""
    if d == 1:
        return blocks
    return (blocks[..., None, :] * np.eye(d)[:, None, :, None]).reshape(*blocks.shape[:3], -1)


def _within(matrix: Array, gradient: Array, low: Array, high: Array) -> Array:
    """Newton steps (S, size), each of which goes on without an entry once that meets its limit."""
    step, is_free = np.zeros_like(gradient), np.where(gradient > 0, high, -low) > 1e-12
    identity = np.eye(gradient.shape[1])
    for _ in identity:
        system = np.where(is_free[:, None] & is_free[..., None], matrix, identity)
        left = (gradient[..., None] - matrix @ step[..., None]) * is_free[..., None]
        move = solve_psd(system, left)[..., 0]
        room = np.abs(np.where(move > 0, high, low) - step) / (np.abs(move) + 1e-30) + ~is_free
        share = room.min(axis=1, keepdims=True, initial=1)
        step += share * move
        if share.min() == 1:
            break
        is_free &= room > share
    return step
