"""The innermost loops in numpy.

A *position* counts the steps from a grid's first node. Its *cell* is the node below it, and its
*offset* t is the rest. A *stencil* (4, width) gives the nodes around the cell their weights, as
polynomials in t: row m holds the coefficients of t^m.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..arrays import Array

exp, log, asinh = np.exp, np.log, np.arcsinh


def softmax(logs: Array) -> tuple[Array, Array]:
    """(S, k, u) log weights as shares of their sum over k, and the log of that sum."""
    top = logs.max(axis=1)
    shares = logs - top[:, None]
    # Subnormal numbers slow every later product severalfold.
    np.maximum(shares, -200.0, out=shares)
    np.exp(shares, out=shares)
    total = shares.sum(axis=1)
    shares /= total[:, None]
    return shares, top + np.log(total)


def _cells(position: Array, d: int, size: int) -> tuple[Array, Array]:
    """The cells, numbered through all the batch's grids, and the offsets."""
    # Unlike clip, these send NaN to a valid cell.
    offset = np.fmax(position, 1.0)
    np.fmin(offset, size - 3.0, out=offset)
    floor = np.floor(offset)
    offset -= floor
    floor += (np.arange(len(position) * d) * size).reshape(-1, d, 1)
    return floor.astype(np.intp), offset


def gather(stencil: Array, position: Array, tables: Array) -> Array:
    """(F, S, k, n): the weighted nodes of (F, S, d, size) tables at (S, k, n) positions."""
    count, _, d, size = tables.shape
    cell, offset = _cells(position, d, size)
    width = stencil.shape[1]
    around = np.arange(size) + np.arange(1 - width // 2, 1 + width // 2)[:, None]
    windows = tables.reshape(-1, size).take(around, axis=1, mode="clip")
    coefs = (stencil @ windows).transpose(1, 0, 2).reshape(4, count, -1)
    values = coefs[3].take(cell, axis=1, mode="clip")
    term = np.empty_like(values)
    for coef in coefs[2::-1]:
        values *= offset
        values += coef.take(cell, axis=1, mode="clip", out=term)
    return values


def scatter(stencil: Array, position: Array, values: Array, d: int, size: int) -> Array:
    """(F, S, d, size): the transpose of `gather` for (F, S, k, n) values and a width of 4."""
    cell, offset = (a.ravel() for a in _cells(position, d, size))
    length = len(position) * d * size
    moments = np.empty((len(values), 4, length))
    for moment, power in zip(moments, values.reshape(len(values), -1), strict=True):
        for degree in range(4):
            power = power * offset if degree else power
            moment[degree] = np.bincount(cell, power, length)
    parts = stencil.T @ moments
    nodes = parts[:, 1]
    nodes[:, :-1] += parts[:, 0, 1:]
    nodes[:, 1:] += parts[:, 2, :-1]
    nodes[:, 2:] += parts[:, 3, :-2]
    return nodes.reshape(len(values), len(position), d, size)


def weight_matrix(stencil: Array, position: Array, size: int) -> sparse.csr_matrix:
    """(n, size): the weights of the nodes at (n,) positions, for a width of 4."""
    cell, t = (a.ravel() for a in _cells(position[None, None], 1, size))
    weights = np.array([np.ones_like(t), t, t * t, t * t * t]).T @ stencil
    columns = cell[:, None] + np.arange(-1, 3)
    pointers = np.arange(0, weights.size + 1, 4)
    return sparse.csr_matrix((weights.ravel(), columns.ravel(), pointers), shape=(len(t), size))


def add_outer(stencil: Array, a: Array, b: Array, weights: Array, total: Array) -> None:
    """Add ``A' diag(weights) B`` to a square matrix, for the `weight_matrix` at a and at b."""
    left, right = (weight_matrix(stencil, position, len(total)) for position in (a, b))
    left.data *= np.repeat(weights, 4)
    product = (left.T @ right).tocoo()
    total[product.row, product.col] += product.data
