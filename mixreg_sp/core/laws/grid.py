"""Cubic B-splines on a grid of unit step: binning onto it and interpolating from it.

Linear binning would be cheaper, but its kinks make standard errors depend on where the
nodes fall. With cubic weights the estimator is twice differentiable in the data.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import sparse

from ..arrays import Array

# Row o holds the weight of node cell + o - 1 as a polynomial in the offset within the cell.
BASIS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
# Turns values at three nodes into the middle one's spline coefficient, exactly for cubics.
PREFILTER = np.array([-1, 8, -1]) / 6
_POLYNOMIAL = np.array([np.convolve(column, PREFILTER) for column in BASIS.T])
_SLOPE = _POLYNOMIAL[1:] * [[1], [2], [3]]
_AVERAGE = np.pad(BASIS.T, [(0, 0), (1, 1)])
# Positions beyond the grid land on this many nodes at either end.
BORDER = 6


@lru_cache(maxsize=64)
def _neighbours(size: int) -> Array:
    return np.clip(np.arange(size) + np.arange(-2, 4)[:, None], 0, size - 1)


class Cells:
    """Where (S, k, n) positions fall on (S, d) grids of ``size`` nodes."""

    def __init__(self, position: Array, d: int, size: int) -> None:
        self.shape = (len(position), d, size)
        # Unlike clip, these send NaN to a valid cell.
        np.fmin(np.fmax(position, 1.0, out=position), size - 3.0, out=position)
        floor = np.floor(position)
        position -= floor
        floor += (np.arange(len(position) * d) * size).reshape(-1, d, 1)
        self.cell = floor.astype(np.intp)
        self.offset = position

    @property
    def position(self) -> Array:
        return self.cell + self.offset

    def bin(self, mass: Array) -> Array:
        """The mass on each node."""
        length = self.shape[0] * self.shape[1] * self.shape[2]
        cell, offset = self.cell.ravel(), self.offset.ravel()
        moments = np.empty((4, length))
        moments[0] = np.bincount(cell, mass.ravel(), length)
        power = mass.ravel() * offset
        for degree in (1, 2, 3):
            moments[degree] = np.bincount(cell, power, length)
            if degree < 3:
                power *= offset
        parts = BASIS @ moments
        nodes = parts[1]
        nodes[:-1] += parts[0, 1:]
        nodes[1:] += parts[2, :-1]
        nodes[2:] += parts[3, :-2]
        return np.maximum(nodes, 0.0).reshape(self.shape)

    def interpolate(self, table: Array, derivative: bool = False) -> Array:
        """The spline through the table's values at the nodes, or its slope."""
        return self._evaluate(_SLOPE if derivative else _POLYNOMIAL, table)

    def average(self, table: Array) -> Array:
        """The table's values averaged with the binning weights: the transpose of `bin`."""
        return self._evaluate(_AVERAGE, table)

    def _evaluate(self, matrix: Array, table: Array) -> Array:
        size = self.shape[2]
        windows = table.reshape(-1, size).take(_neighbours(size), axis=1)
        coefs = (matrix @ windows).transpose(1, 0, 2).reshape(len(matrix), -1)
        value = coefs[-1].take(self.cell, mode="clip")
        term = np.empty_like(value)
        for coef in coefs[-2::-1]:
            value *= self.offset
            value += coef.take(self.cell, mode="clip", out=term)
        return value

    def basis(self, j: int, derivative: bool = False) -> sparse.csr_matrix:
        """The (n, d * size) binning weights of component j in a batch of one, or their slopes."""
        t = self.offset[0, j]
        square = t * t
        powers = np.array([np.ones_like(t), t, square, square * t]).T
        weights = powers[:, :3] @ (BASIS[:, 1:] * [1, 2, 3]).T if derivative else powers @ BASIS.T
        columns = (self.cell[0, j].astype(np.int32) + np.arange(-1, 3, dtype=np.int32)[:, None]).T
        pointers = np.arange(0, weights.size + 1, 4, dtype=np.int32)
        shape = (len(t), self.shape[1] * self.shape[2])
        return sparse.csr_matrix((weights.ravel(), columns.ravel(), pointers), shape=shape)


def prefilter(table: Array) -> Array:
    """Spline coefficients from values at the nodes. Its matrix is symmetric."""
    padded = np.concatenate([table[..., :1], table, table[..., -1:]], axis=-1)
    return PREFILTER[0] * (padded[..., :-2] + padded[..., 2:]) + PREFILTER[1] * table
