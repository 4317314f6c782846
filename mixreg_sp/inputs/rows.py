"""One row mask for the response, the design and every extra."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import DataError, EstimationError, SpecificationError
from . import columns
from .options import check_choice

# Missing values bring a warning if they remove more than this share of the rows.
MANY_MISSING = 0.2


@contextmanager
def explained_by(doubts: Sequence[str]) -> Iterator[None]:
    """Append the warnings about a table to an error that they may explain."""
    try:
        yield
    except (DataError, EstimationError) as error:
        if doubts:
            error.args = (f"{error} The cause may be this: {' '.join(dict.fromkeys(doubts))}",)
        raise


class Positions(NamedTuple):
    """A ``subset`` whose rows in the frame are known already."""

    rows: Array


def _subset_rows(subset: Any, frame: pd.DataFrame) -> Array:
    if isinstance(subset, Positions):
        return subset.rows
    positions = np.arange(len(frame))
    if subset is None:
        return positions
    is_slice = isinstance(subset, slice)
    if isinstance(subset, str) or callable(subset) or (np.ndim(subset) == 0 and not is_slice):
        raise SpecificationError(
            f"subset must be a boolean mask or index labels, not {subset!r}. "
            "To set the number of components, write k=."
        )
    if not is_slice and columns.kind_of(columns.as_series(subset, "subset")) == "boolean":
        chosen = columns.to_numbers(columns.aligned(subset, "subset", frame), "subset")
        return positions[chosen == 1]
    try:
        return pd.Series(positions, frame.index).loc[subset].to_numpy()
    except (KeyError, TypeError) as error:
        raise DataError(f"subset has labels that are not in the index: {error}") from None


class RowMask:
    """Records each column's missing rows, and then chooses the rows to keep."""

    def __init__(self, frame: pd.DataFrame, subset: Any = None) -> None:
        self.frame, self.subset = frame, subset
        self.positions = _subset_rows(subset, frame)
        self.index = self.select(frame.index)
        self.missing: dict[str, Array] = {}
        self.weightless: dict[str, Array] = {}
        self.on_purpose: set[str] = set()  # terms such as lags, which are meant to lose rows
        self.doubts: list[str] = []
        self.variables: dict[str, Any] = {}  # those of the formulas that are not in the frame

    def misses(self, name: str, rows: Array, on_purpose: bool = False) -> None:
        self.missing[name] = rows | self.missing[name] if name in self.missing else rows
        if on_purpose:
            self.on_purpose.add(name)

    def select(self, values: Any) -> Any:
        """Restrict values on the frame's rows to ``subset``."""
        return values if self.subset is None else values.take(self.positions, axis=0)

    def column(self, value: Any, name: str) -> pd.Series:
        """A name, a Series or an array, on the subset."""
        return self.select(columns.aligned(value, name, self.frame))

    def kept(self, values: Any) -> Any:
        """Restrict values on the subset to the rows that are kept."""
        return values if self.n == len(self.keep) else values[self.keep]

    def _union(self, masks: Mapping[str, Array]) -> Array:
        union = np.zeros(len(self.index), bool)
        for rows in masks.values():
            union |= rows
        return union

    def decide(self, missing: str, groups: Array | None, response: str) -> None:
        check_choice("missing", missing, ("drop", "raise", "none"))
        absent = self._union(self.missing)
        tally = ", ".join(
            f"{rows.sum()} in {name!r}" for name, rows in self.missing.items() if rows.any()
        )
        if tally and missing != "drop":
            raise DataError(
                f"Values are missing: {tally}. Pass missing='drop' to leave those rows out."
            )
        self.keep = ~(absent | self._union(self.weightless))
        self.n = int(np.count_nonzero(self.keep))
        if not self.n:
            cause = (
                "the data have none" if not len(self.frame)
                else "subset selects none" if not len(self.keep)
                else f"each misses a value ({tally})" if absent.all()
                else f"{' or '.join(self.weightless)} is 0 in all that are complete"
            )  # fmt: skip
            raise DataError(f"No rows are left to fit: {cause}. Check the data and the selection.")
        self.n_missing = int(np.count_nonzero(absent))
        self.n_weightless = len(self.keep) - self.n - self.n_missing
        if self.n_missing > MANY_MISSING * len(self.keep):
            self._doubt_missing(groups, response)

    def _doubt_missing(self, groups: Array | None, response: str) -> None:
        wanted = ~self._union(self.weightless)
        masks = {n: rows & wanted for n, rows in self.missing.items() if n not in self.on_purpose}
        lost, n = int(self._union(masks).sum()), int(wanted.sum())
        if lost <= MANY_MISSING * n:
            return
        counts = {name: int(rows.sum()) for name, rows in masks.items() if rows.any()}
        worst, *_ = names = sorted(counts, key=counts.__getitem__, reverse=True)
        tally = ", ".join(f"{counts[name]} in {name!r}" for name in names[:4])
        remedy = "Fill them in, or leave that column out. If this is meant, drop those rows first."
        if worst == response:
            remedy = "If this is meant, drop those rows first."
        elif groups is not None and (groups[masks[worst]] < 0).all():
            remedy = "If only a group's first row names it, fill the others with .ffill()."
        elif groups is not None:
            rows_with_it = np.bincount(groups + 1, ~masks[worst])[groups[masks[worst]] + 1]
            if (rows_with_it == 1).mean() > 0.5:
                remedy = (
                    f"{worst!r} is filled in for one row of a group. If it describes the whole "
                    "group, copy it to the others with .groupby(groups).transform('first')."
                )
        self.doubts.append(f"Missing values remove {lost} of the {n} rows: {tally}. {remedy}")
