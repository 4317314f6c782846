"""Cubic B-splines on a grid of unit step: binning onto it and interpolating from it.

Linear binning would be cheaper, but its kinks make standard errors depend on where the
nodes fall. With cubic weights the estimator is twice differentiable in the data.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import loops
from ..arrays import Array

# Column o holds the weight of node cell + o - 1 as a polynomial in the offset within the cell.
BASIS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
# Turns values at three nodes into the middle one's spline coefficient, exactly for cubics.
PREFILTER = np.array([-1, 8, -1]) / 6
# Positions beyond the grid land on this many nodes at either end.
BORDER = 6

_DERIVATIVE = np.diag([1.0, 2.0, 3.0], 1)
_BASIS_SLOPE = _DERIVATIVE @ BASIS
_SPLINE = np.array([np.convolve(row, PREFILTER) for row in BASIS])
_SPLINE_DERIVATIVES = [_SPLINE, _DERIVATIVE @ _SPLINE, _DERIVATIVE @ _DERIVATIVE @ _SPLINE]


class Cells(NamedTuple):
    """Where residuals fall on (S, d) grids of ``size`` nodes."""

    position: Array  # (S, k, n), in steps from the first node
    d: int
    size: int

    def bin(self, mass: Array) -> Array:
        """The mass on each node."""
        nodes = loops.scatter(BASIS, self.position, mass[None], self.d, self.size)[0]
        return np.maximum(nodes, 0.0, out=nodes)

    def interpolate(self, table: Array, derivative: int = 0) -> Array:
        """The spline through the table's values at the nodes, or a derivative of it."""
        return loops.gather(_SPLINE_DERIVATIVES[derivative], self.position, table[None])[0]

    def averages(self, tables: Array) -> Array:
        """Each table's values averaged with the binning weights: the transpose of `bin`."""
        return loops.gather(BASIS, self.position, tables)

    def basis(self, j: int) -> Basis:
        """The binning weights of component j in a batch of one."""
        position = np.fmin(np.fmax(self.position[0, j], 1.0), self.size - 3.0)
        is_inside = position == self.position[0, j]
        return Basis(position + j % self.d * self.size, is_inside, self.d * self.size)


class Basis(NamedTuple):
    """The (n, size) matrix B of some rows' binning weights, on all d grids laid end to end."""

    position: Array
    is_inside: Array  # a row beyond its grid is held at the end
    size: int

    def take(self, rows: Array) -> Basis:
        return Basis(self.position.take(rows), self.is_inside.take(rows), self.size)

    def at_rows(self, by_node: Array) -> Array:
        """(functions, n): ``by_node B'``."""
        return loops.gather(BASIS, self.position[None, None], by_node[:, None, None])[:, 0, 0]

    def at_nodes(self, by_row: Array, slope: bool = False) -> Array:
        """(functions, size): ``by_row B``, or the same with the slope of B in the position."""
        stencil, values = (_BASIS_SLOPE, by_row * self.is_inside) if slope else (BASIS, by_row)
        position = self.position[None, None]
        return loops.scatter(stencil, position, values[:, None, None], 1, self.size)[:, 0, 0]

    def add_product(self, other: Basis, weights: Array, total: Array) -> None:
        """Add ``B' diag(weights) other`` to the total."""
        loops.add_outer(BASIS, self.position, other.position, weights, total)

    def matrix(self) -> sparse.csr_matrix:
        return loops.plain.weight_matrix(BASIS, self.position, self.size)


def prefilter(table: Array) -> Array:
    """Spline coefficients from values at the nodes. Its matrix is symmetric."""
    coefs = np.convolve(table.ravel(), PREFILTER, mode="same").reshape(table.shape)
    # At either end, the table goes on with its last value, and not with the next table's first.
    ends, neighbours = table[..., [0, -1]], table[..., [1, -2]]
    coefs[..., [0, -1]] = ends + PREFILTER[0] * (neighbours - ends)
    return coefs
