"""Which coefficients and scales the components share."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array, solve_psd


@dataclass(frozen=True)
class Layout:
    """The order of ``theta``: each component's own coefficients, the common ones, log scales.

    The common coefficients are the last ``n_common`` of a component's p.
    """

    k: int
    p: int
    n_common: int = 0
    equal_scale: bool = False

    @property
    def n_own(self) -> int:
        return self.p - self.n_common

    @property
    def n_coefs(self) -> int:
        return self.k * self.n_own + self.n_common

    @property
    def n_scales(self) -> int:
        return 1 if self.equal_scale else self.k

    @property
    def size(self) -> int:
        return self.n_coefs + self.n_scales

    @cached_property
    def slots(self) -> Array:
        """(k, p + 1): where each component's coefficients and scale stand in theta."""
        slots = np.empty((self.k, self.p + 1), dtype=np.intp)
        slots[:, : self.n_own] = np.arange(self.k * self.n_own).reshape(self.k, self.n_own)
        slots[:, self.n_own : self.p] = np.arange(self.k * self.n_own, self.n_coefs)
        slots[:, self.p] = np.arange(self.n_coefs, self.size)
        return slots

    def pack(self, full: Array) -> Array:
        """theta from (S, k, p + 1) values that already agree where they are shared."""
        theta = np.empty((len(full), self.size))
        theta[:, self.slots] = full
        return theta

    def tie(self, vectors: Array) -> Array:
        """Add (S, k, m, ...) gradients into theta's order; m is p, or p + 1 with the scale."""
        m = vectors.shape[2]
        tied = np.zeros(
            (len(vectors), self.size if m > self.p else self.n_coefs, *vectors.shape[3:])
        )
        for j, slots in enumerate(self.slots[:, :m]):
            tied[:, slots] += vectors[:, j]
        return tied

    def tie_blocks(self, blocks: Array) -> Array:
        """The same for (S, k, m, m) matrices."""
        m = blocks.shape[2]
        size = self.size if m > self.p else self.n_coefs
        tied = np.zeros((len(blocks), size, size))
        for j, slots in enumerate(self.slots[:, :m]):
            tied[:, slots[:, None], slots] += blocks[:, j]
        return tied

    def least_squares(self, grams: Array, moments: Array) -> Array:
        """(S, k, p) coefficients from each component's normal equations."""
        if not self.n_common:
            return solve_psd(grams, moments[..., None])[..., 0]
        coefs = solve_psd(self.tie_blocks(grams), self.tie(moments)[..., None])[..., 0]
        return coefs[:, self.slots[:, :-1]]
