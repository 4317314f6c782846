"""Which coefficients and scales the components share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import SMALL_MATRIX, Array, solve_psd
from .restrictions import Restrictions

# More common terms than this take a step of their own: see common_terms.py.
MANY_COMMON = 40


@dataclass(frozen=True)
class Layout:
    """The order of ``theta``: own coefficients, common ones, log scales, and their slopes.

    A component's *line* is its p coefficients, the last ``n_common`` of them common, then the
    m slopes of its log scale, then that log scale itself.
    """

    k: int
    p: int
    n_common: int = 0
    equal_scale: bool = False
    m: int = 0
    restrictions: Restrictions | None = None
    is_filtered: bool = False  # whether serial errors change the design at every step

    @property
    def n_own(self) -> int:
        return self.p - self.n_common

    @property
    def n_coefs(self) -> int:
        return self.k * self.n_own + self.n_common

    @property
    def n_scales(self) -> int:
        return 1 if self.equal_scale else self.k

    @cached_property
    def size(self) -> int:
        return self.n_coefs + self.n_scales * (1 + self.m)

    @property
    def has_many_common(self) -> bool:
        is_fixed = self.restrictions is None and not self.is_filtered
        return self.n_common > MANY_COMMON and self.n_own > 0 and is_fixed

    @cached_property
    def own_part(self) -> Layout:
        """The layout without the common terms."""
        return replace(self, p=self.n_own, n_common=0)

    @cached_property
    def slots(self) -> Array:
        """(k, p + m + 1): where each component's line stands in theta."""
        slots = np.empty((self.k, self.p + self.m + 1), dtype=np.intp)
        slots[:, : self.n_own] = np.arange(self.k * self.n_own).reshape(self.k, self.n_own)
        slots[:, self.n_own : self.p] = np.arange(self.k * self.n_own, self.n_coefs)
        slopes = self.n_coefs + self.n_scales
        slots[:, self.p : -1] = np.arange(slopes, self.size).reshape(self.n_scales, self.m)
        slots[:, -1] = np.arange(self.n_coefs, slopes)
        return slots

    @property
    def coef_slots(self) -> Array:
        """(k, p)"""
        return self.slots[:, : self.p]

    @property
    def scale_slope_slots(self) -> Array:
        """(k, m)"""
        return self.slots[:, self.p : -1]

    @property
    def scale_slots(self) -> Array:
        """(k,)"""
        return self.slots[:, -1]

    def pack(self, lines: Array) -> Array:
        """theta from (S, k, p + m + 1) values that already agree where they are shared."""
        return lines.reshape(len(lines), self.slots.size).take(self._sources, axis=1)

    @cached_property
    def _sources(self) -> Array:
        """For each entry of theta, one place in the lines that holds it."""
        sources = np.empty(self.size, np.intp)
        sources[self.slots.ravel()] = np.arange(self.slots.size)
        return sources

    @cached_property
    def kinds(self) -> Array:
        """(p + m + 1, 2): marks a line's coefficients in one column, and the rest in the other."""
        return np.repeat(np.eye(2), [self.p, self.m + 1], axis=0)

    def tie(self, vectors: Array) -> Array:
        """Add (S, k, length, c) gradients into theta's order: of lines, or of coefficients."""
        count, _, length, columns = vectors.shape
        return self._selector(length) @ vectors.reshape(count, -1, columns)

    def tie_blocks(self, blocks: Array) -> Array:
        """The same for (S, k, length, length) matrices."""
        count, k, length, _ = blocks.shape
        selector = self._selector(length)
        if length <= SMALL_MATRIX:
            return self.tie(blocks @ selector.T.reshape(k, length, -1))
        tied = np.zeros((count, len(selector), len(selector)))
        for j, slots in enumerate(self.slots[:, :length]):
            tied[:, slots[:, None], slots] += blocks[:, j]
        return tied

    def _selector(self, length: int) -> Array:
        return self._selectors[length > self.p]

    @cached_property
    def _selectors(self) -> tuple[Array, Array]:
        """Which entry of theta each coefficient is, and each parameter of a line, as 0 and 1."""
        places = np.arange(self.size)[:, None]
        of_coefs = places[: self.n_coefs] == self.coef_slots.ravel()
        return 1.0 * of_coefs, 1.0 * (places == self.slots.ravel())

    def solve(self, matrix: Array, sides: Array) -> Array:
        """Newton steps (S, size, columns) in theta's order that break no restriction."""
        if self.restrictions is None:
            return solve_psd(matrix, sides)
        free = self.restrictions.free_directions(sides.shape[1])
        return free @ solve_psd(free.T @ matrix @ free, free.T @ sides)

    def least_squares(self, grams: Array, moments: Array) -> Array:
        """(S, k, p) steps of the coefficients, from each component's normal equations."""
        if not self.n_common and self.restrictions is None:
            return solve_psd(grams, moments[..., None])[..., 0]
        steps = self.solve(self.tie_blocks(grams), self.tie(moments[..., None]))
        return steps[:, self.coef_slots, 0]

    def restricted(self, lines: Array) -> Array:
        """The nearest lines that satisfy the restrictions."""
        if self.restrictions is None:
            return lines
        theta = self.pack(lines)
        theta[:, : self.n_coefs] = self.restrictions.imposed(theta[:, : self.n_coefs])
        return theta[:, self.slots]

    def allows(self, order: Array) -> bool:
        """Whether the restrictions say the same with the components in this order."""
        if self.restrictions is None:
            return True
        permutation = np.empty(self.n_coefs, np.intp)
        permutation[self.coef_slots] = self.coef_slots[order]
        return self.restrictions.allow(permutation)
