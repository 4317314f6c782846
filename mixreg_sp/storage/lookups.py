"""Recognise lookup tables in a formula, such as a rate by year, which ``remove_data`` may keep."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..inputs.columns import kind_of
from ..inputs.expressions import references
from ..inputs.factors import Factor
from ..inputs.table import Table


def entries(factor: Factor | None, table: Table | None, n: int, part: Any) -> list[Any] | None:
    """The keys and values of this part of a term, if it is a lookup table of plain values."""
    is_keyed = isinstance(part, Mapping | pd.Series | pd.DataFrame)
    is_vector = isinstance(part, list | tuple) or (type(part) is np.ndarray and part.ndim > 0)
    if factor is None or not (is_keyed or is_vector):
        return None
    if len(part) < n and not isinstance(part, pd.DataFrame):
        return None
    keys = list(part.index if isinstance(part, pd.DataFrame) else part.keys()) if is_keyed else []
    if isinstance(part, Mapping | list | tuple):
        cells = list(part.values() if isinstance(part, Mapping) else part)
    else:
        cells = np.ravel(part).tolist()
    pieces = [piece for key in keys for piece in (key if type(key) is tuple else [key])]
    if not all(map(pd.api.types.is_scalar, pieces + cells)):
        return None
    # Without a table, the rows were removed before, and this part was examined then.
    if table is not None and not (
        _is_keyed_lookup(part, pieces, factor, table.frame)
        if is_keyed
        else len(part) not in (n, len(table.frame)) and _is_indexed(part, factor, table.frame)
    ):
        return None
    return pieces + cells


def _is_keyed_lookup(part: Any, keys: list[Any], factor: Factor, frame: pd.DataFrame) -> bool:
    """Whether it is not a piece of the table, and has no entry for each single row."""
    if isinstance(part, pd.Series) and part.name in frame.columns and part.index.name is None:
        return False
    if isinstance(part, pd.DataFrame):
        shared = part.columns.intersection(frame.columns)
        if len(shared) > 1:
            return False
        keys = keys + np.ravel(part[shared]).tolist()
    found = [(name, column) for name, column in frame.items() if _is_among(column, keys)]
    if used := [column for name, column in found if name in factor.variables]:
        return not any(map(_identifies_rows, used))
    # The term computes its key, or has no use for this part.
    index = frame.index.to_frame(index=False)
    found += [(name, column) for name, column in index.items() if _is_among(column, keys)]
    is_unused_table = isinstance(part, pd.DataFrame) and isinstance(part.index, pd.RangeIndex)
    return not is_unused_table and not any(_identifies_rows(column) for _, column in found)


def _is_indexed(part: Any, factor: Factor, frame: pd.DataFrame) -> bool:
    """Whether the formula names this vector, or gives a function whole numbers to index it."""
    if any(part is factor.constants.get(name) for name in references(factor.code)[0]):
        return True
    used = [column for name, column in frame.items() if name in factor.variables]
    return np.asarray(part).dtype.kind == "f" and any(
        column.dtype.kind in "iu" and not _identifies_rows(column) for column in used
    )


def _is_among(column: pd.Series, keys: list[Any]) -> bool:
    return bool(column.astype(object).isin(keys).mean() > 0.5)


def _identifies_rows(column: pd.Series) -> bool:
    """Whether nearly all its values occur once. Dates and years do not count as identifiers."""
    kind = kind_of(column)
    if kind == "time" or (kind == "number" and column.dropna().between(1800, 2100).all()):
        return False
    return bool(column.duplicated(keep=False).mean() < 0.1)
