"""Rows that would stay in a file after ``remove_data``, inside what a formula remembers."""

from __future__ import annotations

import io
import types
from collections.abc import Callable, Iterator, Mapping, Sized
from functools import partial
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from ..exceptions import SpecificationError
from ..fitting.record import Record
from ..inputs.factors import Factor
from ..inputs.table import Table
from . import lookups
from .current import SIDES
from .values import is_library_code, parts_of

# Knots and cut points may be values of a column. More than this many count as leaked data.
MOST_KNOTS = 20

_PANDAS = pd.Series | pd.Index | pd.api.extensions.ExtensionArray
_OPAQUE = _PANDAS | pd.DataFrame | np.generic
_NO_DATA = types.CodeType | np.random.RandomState | np.random.Generator


def refuse_kept_rows(record: Record, attributes: Mapping[str, Any], results: object) -> None:
    """Raise if the user's functions, constants or attributes would store rows of the data."""
    table = record.problem.kept_table
    n = int(record.estimates.nobs) if table is None else len(table.y)
    for holder, value, remedy, factor in _holders(record, attributes):
        parts = _reachable(value, results, partial(lookups.entries, factor, table, n))
        found = next(filter(None, (_as_rows(part, n) for part in parts)), None)
        if found is None and table is not None and _repeats_cells(parts, table):
            found = "values from rows of the data"
        if found:
            raise SpecificationError(
                f"The data cannot be removed, because {holder} holds {found}, which would stay "
                f"in the file. {remedy} The results are unchanged."
            )


def _holders(
    record: Record, attributes: Mapping[str, Any]
) -> Iterator[tuple[str, Any, str, Factor | None]]:
    remedy = (
        "Compute the term as a column of the table, or let it use only the few numbers that it "
        "needs, and fit again."
    )
    for terms in filter(None, (getattr(record.design.schema, side) for side in SIDES)):
        for code, factor in terms.factors.items():
            learnt = [(type(t), vars(t)) for t in factor.transforms.values()]
            # patsy's own transforms keep only moments and knots.
            own = [pair for pair in learnt if not is_library_code(pair[0])]
            yield f"the term {code!r}", [*factor.constants.values(), *own], remedy, factor
    for name, value in attributes.items():
        yield f"the results' attribute {name!r}", value, "Delete it first.", None


def _reachable(value: Any, results: object, entries: Callable[[Any], Any]) -> list[Any]:
    """All that pickle would write: through globals, closures, defaults and attributes.

    The results are skipped, as their rows are being removed. A lookup table gives its entries.
    """
    parts: list[Any] = []

    class Walker(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if part is results or isinstance(part, _NO_DATA) or is_library_code(part):
                return 0
            if (cells := entries(part)) is not None:
                parts.extend(cells)
                return 0
            parts.append(part)
            if isinstance(part, _PANDAS):
                parts.extend(_reachable(parts_of(part), results, lambda _: None))
            elif type(part) is np.ndarray and part.dtype.kind in "fOU":
                parts.extend(_reachable(part.ravel().tolist(), results, lambda _: None)[1:])
            is_done = type(part) is np.ndarray or isinstance(part, _OPAQUE)
            return 0 if is_done else None

    Walker(io.BytesIO(), protocol=4).dump(value)
    return parts


def _as_rows(part: Any, n: int) -> str | None:
    """A description for the error message, if it is a table or is as long as the data."""
    if isinstance(part, type) or not isinstance(part, Sized):
        return None
    is_records = isinstance(part, np.ndarray) and part.dtype.names
    if is_records or hasattr(type(part), "columns"):
        return "a table"
    if isinstance(part, str):
        length = part.count("\n")
    else:
        length = max(part.shape, default=0) if hasattr(part, "shape") else len(part)
    unit = "bytes" if isinstance(part, bytes) else "values"
    return f"{length} {unit}, enough for one from each row" if length >= n else None


def _repeats_cells(parts: list[Any], table: Table) -> bool:
    """Whether they hold a whole row, or much of a column.

    Only cells that identify a row count: text or a non-integer that occurs once in its column.
    """
    kept = {part for part in parts if isinstance(part, str)}
    fractions = {
        float(part) for part in parts if isinstance(part, float | np.floating) and part % 1
    }
    if not kept and not fractions:
        return False
    frame = table.frame
    if not frame.shape[1]:  # The model was made from arrays.
        frame = pd.DataFrame(np.column_stack([table.y, table.X]))
    telling, matched = np.zeros((2, len(frame)), int)
    for _, column in frame.items():
        is_text = pd.api.types.infer_dtype(column) == "string"
        if not is_text and column.dtype.kind != "f":
            continue
        alone = (~column.duplicated(keep=False) & column.notna()).to_numpy(bool)
        found = alone & column.isin(list(kept if is_text else fractions)).to_numpy(bool)
        if found.sum() > MOST_KNOTS:
            return True
        telling, matched = telling + alone, matched + found
    return bool(((matched == telling) & (telling > 1)).any())
