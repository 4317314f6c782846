"""Linear restrictions on the coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from .arrays import Array


@dataclass(frozen=True, eq=False)
class Restrictions:
    """``matrix @ coefficients == values``, where the matrix has independent rows."""

    matrix: Array  # (restrictions, n_coefs)
    values: Array

    @cached_property
    def _solved(self) -> tuple[Array, Array]:
        lengths = np.linalg.norm(self.matrix, axis=1)
        basis, triangle = np.linalg.qr((self.matrix / lengths[:, None]).T, mode="complete")
        size = len(self.values)
        along = linalg.solve_triangular(triangle[:size].T, self.values / lengths, lower=True)
        return basis[:, :size] @ along, basis[:, size:]

    @property
    def origin(self) -> Array:
        """The shortest coefficients that satisfy them."""
        return self._solved[0]

    @property
    def fixed(self) -> Array:
        """Which coefficients they determine."""
        return np.abs(self._solved[1]).max(axis=1, initial=0) < 1e-12

    def free_directions(self, size: int) -> Array:
        """Orthonormal columns along which a vector that starts with the coefficients may move."""
        return linalg.block_diag(self._solved[1], np.eye(size - self.matrix.shape[1]))

    def imposed(self, coefs: Array) -> Array:
        """The nearest (S, n_coefs) coefficients that satisfy them."""
        free = self._solved[1]
        return self.origin + coefs @ free @ free.T

    def allow(self, permutation: Array) -> bool:
        """Whether they say the same after the coefficients are permuted."""
        points = self.origin + np.vstack([np.zeros_like(self.origin), self._solved[1].T])
        moved = points[:, permutation]
        return np.allclose(self.imposed(moved), moved, rtol=0, atol=1e-9 * np.abs(points).max())
