"""Array types and the few numerical helpers that the core shares."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import reduce
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from . import loops

Array = NDArray[Any]
# Statistics of some rows, which add up over the chunks of a sample.
Sums = tuple[Array, ...]

AnySums = TypeVar("AnySums", bound=tuple[Any, ...])

TINY = 1e-300
# LAPACK is faster than the compiled loops for a matrix with more rows.
SMALL_MATRIX = 32
# And BLAS for a design with more columns.
FEW_COLUMNS = 8


def _plus(a: Any, b: Any) -> Any:
    if not isinstance(a, tuple):
        return a + b
    return getattr(a, "_make", tuple)(map(_plus, a, b))


def add_up(parts: Iterable[AnySums]) -> AnySums:
    """The total of each statistic over the chunks. Tuples may be named, and nested."""
    return reduce(_plus, parts)


def _rowdot(a: Array, b: Array) -> Array:
    """The sum of ``a * b`` over the last axis, without the temporary."""
    return (a[..., None, :] @ b[..., :, None])[..., 0, 0]


# numpy 2 has the same in one call.
rowdot: Callable[[Array, Array], Array] = getattr(np, "vecdot", _rowdot)


def pool(values: Array, d: int) -> Array:
    """Add up (S, k, ...) over the components that share each of d densities."""
    return values if values.shape[1] == d else values.sum(axis=1, keepdims=True)


def loops_for(columns: int) -> ModuleType:
    """The faster loops for a design of this width."""
    return loops if columns <= FEW_COLUMNS else loops.plain


def solve_psd(matrix: Array, sides: Array) -> Array:
    """(..., m, c) solutions of semidefinite systems. A ridge keeps an empty component still."""
    return (loops if matrix.shape[-1] <= SMALL_MATRIX else loops.plain).solve_psd(matrix, sides)


def weighted_quantiles(values: Array, weights: Array, levels: tuple[float, ...]) -> Array:
    """Quantiles along the last axis, one for each level, stacked along a new first axis."""
    order = values.argsort(axis=-1)
    cumulative = np.take_along_axis(np.broadcast_to(weights, values.shape), order, -1).cumsum(-1)
    # The offset breaks exact ties, which rounding would otherwise decide.
    cuts = cumulative[..., -1:] * (1 - 1e-9)
    ranks = np.stack([(cumulative < level * cuts).sum(-1) for level in levels], axis=-1)
    return np.moveaxis(np.take_along_axis(values, np.take_along_axis(order, ranks, -1), -1), -1, 0)
