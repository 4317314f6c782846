"""Array types and the few numerical helpers that the core shares."""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# Statistics of some rows, which add up over the chunks of a sample.
Sums = tuple[Array, ...]

AnySums = TypeVar("AnySums", bound=tuple[Any, ...])

TINY = 1e-300


def _plus(a: Any, b: Any) -> Any:
    if not isinstance(a, tuple):
        return a + b
    return getattr(a, "_make", tuple)(map(_plus, a, b))


def add_up(parts: Iterable[AnySums]) -> AnySums:
    """The total of each statistic over the chunks. Tuples may be named, and nested."""
    return reduce(_plus, parts)


def rowdot(a: Array, b: Array) -> Array:
    """The sum of ``a * b`` over the last axis, without the temporary."""
    return (a[..., None, :] @ b[..., :, None])[..., 0, 0]


def pool(values: Array, d: int) -> Array:
    """Add up (S, k, ...) over the components that share each of d densities."""
    return values if values.shape[1] == d else values.sum(axis=1, keepdims=True)


def solve_psd(matrix: Array, rhs: Array) -> Array:
    """Solve a batch of semidefinite systems. A slight ridge keeps an empty component still."""
    diagonal = np.einsum("...ii->...i", matrix)
    sizes = np.abs(diagonal)
    diagonal += 1e-12 * sizes + (1e-15 * sizes.max(-1, keepdims=True, initial=0) + 1e-30)
    try:
        return np.linalg.solve(matrix, rhs)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(np.nan_to_num(matrix, posinf=0.0, neginf=0.0)) @ rhs


def weighted_quantiles(values: Array, weights: Array, levels: tuple[float, ...]) -> Array:
    """Quantiles along the last axis, one for each level, stacked along a new first axis."""
    order = values.argsort(axis=-1)
    cumulative = np.take_along_axis(np.broadcast_to(weights, values.shape), order, -1).cumsum(-1)
    # The offset breaks exact ties, which rounding would otherwise decide.
    cuts = cumulative[..., -1:] * (1 - 1e-9)
    ranks = np.stack([(cumulative < level * cuts).sum(-1) for level in levels], axis=-1)
    return np.moveaxis(np.take_along_axis(values, np.take_along_axis(order, ranks, -1), -1), -1, 0)
