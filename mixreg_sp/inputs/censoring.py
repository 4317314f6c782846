"""The limits at which a response is censored."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import DataError, SpecificationError, listing
from . import columns
from .rounding import Edges, edge_above

Limit = float | str | None  # a number, a column's name, "" for an array, or no limit

# The relative error that single precision and a transform can leave in a value.
_FLOAT_ERROR = 4 * float(np.finfo(np.float32).eps)


def remembered_limits(censored: Any) -> tuple[Limit, Limit] | None:
    """``censored=`` as the schema stores it: an array is replaced by an empty name."""
    if censored is None:
        return None
    if not isinstance(censored, tuple | list) or len(censored) != 2:
        raise SpecificationError(
            "censored must be a pair (lower, upper), each None, a number or a column, "
            "as in censored=(50, None)."
        )
    lower, upper = map(_remembered, censored)
    return None if lower is None and upper is None else (lower, upper)


def _remembered(limit: Any) -> Limit:
    if limit is None or isinstance(limit, str):
        return limit
    if np.ndim(limit) > 0:
        return ""
    limit = limit.item() if isinstance(limit, np.ndarray | np.generic) else limit
    if isinstance(limit, bool) or not isinstance(limit, numbers.Real) or np.isnan(float(limit)):
        raise SpecificationError(
            f"A limit in censored must be None, a number or a column, not {limit!r}."
        )
    return float(limit)


def limits_of(censored: Any, frame: pd.DataFrame) -> Array:
    """(rows, 2): the lower and upper limit of each row of the frame, infinite for none."""
    limits = np.empty((len(frame), 2), order="F")
    for column, given, absent in zip(limits.T, censored, (-np.inf, np.inf), strict=True):
        limit = _remembered(given)
        if isinstance(limit, str):
            values = columns.aligned(given, "censored", frame)
            column[:] = columns.to_numbers(values, limit or "censored")
            column[~np.isfinite(column)] = absent
        else:
            column[:] = absent if limit is None else limit
    return limits


def sides(y: Array, limits: Array) -> Array:
    """-1 at the lower limit, 1 at the upper, and 0 between them."""
    return (y >= limits[:, 1]).astype(np.int8) - (y <= limits[:, 0])


def unrounded(y: Array, side: Array | None, edges: tuple[Edges, Edges] | None) -> Array:
    """Move censored values to the rounding boundary: an integer censored at 0 is below 0.5."""
    if side is None or edges is None:
        return y
    y = y.copy()
    for sign, of_side in zip((1, -1), edges, strict=True):
        y[side == -sign] = sign * edge_above(sign * y[side == -sign], of_side)
    return y


def clipped(y: Array, limits: Array, index: pd.Index) -> Array:
    """The response, set to the limit where it is at or beyond one."""
    lower, upper = limits.T
    crossed = lower >= upper
    if crossed.any():
        raise DataError(
            f"In censored, the lower limit is not below the upper in {crossed.sum()} of the rows "
            f"({listing(index[crossed][:3])}). Write censored=(lower, upper), with None or NaN "
            "where there is no limit."
        )
    finite = y[np.isfinite(y)]
    spread = finite.std() if len(finite) else 0.0
    # Cap the tolerance: far from zero, a relative error can be large next to the spread.
    slack = np.clip(_FLOAT_ERROR * np.abs(limits), 1e-12 * spread, 1e-3 * spread)
    y = np.where(y <= lower + slack[:, 0], lower, y)
    return np.where(y >= upper - slack[:, 1], upper, y)


def refuse_all_censored(y: Array, limits: Array, name: str) -> None:
    if sides(y, limits).all():
        raise DataError(
            f"Every row of {name!r} is at or beyond a limit in censored=(lower, upper). The limits "
            "are on the scale of the formula's response: with np.log(y), pass np.log(50), not 50."
        )
