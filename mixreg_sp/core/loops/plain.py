"""The innermost loops in numpy.

A *frame* is a grid's step and origin, then the centre and the log spread that turn a residual r
into z. The grid lies in z, or in asinh z if it is *warped*.

A *position* counts the steps from a grid's first node. Its *cell* is the node below it, and its
*offset* t is the rest. A *stencil* (4, width) gives the nodes around the cell their weights, as
polynomials in t: row m holds the coefficients of t^m.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]

exp, log = np.exp, np.log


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


def residuals(y: Array, X: Array, coefs: Array, factors: Array) -> Array:
    """(S, k, n): ``(y - coefs X) * factors``, where the factors are (S, k, 1)."""
    r = (coefs.reshape(-1, len(X)) @ X).reshape(*coefs.shape[:2], -1)
    np.subtract(y, r, out=r)
    r *= factors
    return r


def group_sums(values: Array, offsets: Array) -> Array:
    """(m, u): the sums of (m, n) values from each offset up to the next. The last offset is n."""
    return np.add.reduceat(values, offsets[:-1], axis=-1)


def locate(r: Array, frames: Array, is_warped: bool) -> tuple[Array, Array]:
    """The z and the position of (S, k, n) residuals in (S, d, 4) frames."""
    step, origin, centre, log_spread = frames.transpose(2, 0, 1)[..., None]
    z = r - centre
    z *= 1 / np.exp(log_spread)
    position = (np.arcsinh(z) if is_warped else z) * (1 / step)
    position -= origin
    return z, position


def log_tail(z: Array, heights: Array) -> Array:
    """The log of ``heights / (1 + z^2)^2``, for (S, d, 1) heights."""
    logs = z * z
    logs += 1
    np.log(logs, out=logs)
    logs *= -2
    logs += np.log(heights)
    return logs


def score(z: Array, slope: Array, frames: Array, is_warped: bool) -> Array:
    """Minus the slope in r of `log_tail` plus a function with this slope in the position."""
    q = z * z
    q += 1
    psi = slope * (-1 / frames[..., :1])
    if is_warped:
        psi /= np.sqrt(q)
    np.divide(z, q, out=q)
    q *= 4
    psi += q
    psi *= 1 / np.exp(frames[..., 3:])
    return psi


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


def solve_psd(matrix: Array, sides: Array) -> Array:
    """Solve (..., m, m) semidefinite systems for (..., m, c) sides, with a slight ridge."""
    matrix = matrix.copy()
    diagonal = np.einsum("...ii->...i", matrix)
    sizes = np.abs(diagonal)
    diagonal += 1e-12 * sizes + (1e-15 * sizes.max(-1, keepdims=True, initial=0) + 1e-30)
    try:
        return np.linalg.solve(matrix, sides)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(np.nan_to_num(matrix, posinf=0.0, neginf=0.0)) @ sides


def products(weights: Array, X: Array, *functions: Array) -> Array:
    """Weighted sums over rows of each of ``[X, 1, *functions]`` times each of ``[X, 1]``.

    X is (p, n), the others are (S, k, n), and the result is (S, k, p + 1 + functions, p + 1).
    """
    p, n = X.shape
    design, flat = np.concatenate([X, np.ones((1, n))]), weights.reshape(-1, n)
    sums = np.empty((len(flat), p + 1 + len(functions), p + 1))
    if p < len(flat):
        for i, column in enumerate(design):
            sums[:, i] = flat @ (design * column).T
    else:
        for gram, row in zip(sums, flat, strict=True):
            gram[: p + 1] = (design * row) @ design.T
    for i, function in enumerate(functions, p + 1):
        sums[:, i] = (flat * function.reshape(-1, n)) @ design.T
    return sums.reshape(*weights.shape[:2], *sums.shape[1:])


def extrapolate(changes: Array, targets: Array, step: Array, metric: Array) -> Array:
    """(S, n): the mix of (S, m, n) targets whose like mix of changes best cancels the step."""
    scaled = changes * metric[:, None]
    gram = scaled @ scaled.transpose(0, 2, 1)
    diagonal = np.einsum("sii->si", gram)
    diagonal += 1e-8 * diagonal + 1e-100
    mix = np.linalg.solve(gram, scaled @ (step * metric)[..., None])
    return -(mix.transpose(0, 2, 1) @ targets)[:, 0]


def squared_lags(size: int) -> Array:
    """From the first node of a circular grid to each one."""
    lags = np.arange(size, dtype=float)
    return np.minimum(lags, size - lags) ** 2


def convolve(values: Array, weights: Array) -> Array:
    """(S, d, size): the sum of (K, S, d, size) values, each averaged by its weights at the lags."""
    spectra = np.fft.rfft(weights).real
    transforms = np.fft.rfft(values) * (spectra / spectra[..., :1])
    return np.fft.irfft(transforms.sum(axis=0), values.shape[-1])


def smooth(values: Array, variances: Array) -> Array:
    """`convolve` with Gaussian weights of these (K, S, d, 1) variances."""
    exponents = squared_lags(values.shape[-1]) * (-0.5 / variances)
    return convolve(values, np.exp(np.maximum(exponents, -100.0)))


def damped_sum(values: Array, squares: Array, variances: Array) -> Array:
    """(S, d, 1): the sum of ``values * exp(-variances * squares / 2)``, for rising squares."""
    damping = np.exp(np.maximum(-0.5 * variances * squares, -200.0))
    return (values * damping).sum(-1, keepdims=True)
