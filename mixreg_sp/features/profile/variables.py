"""The variables that `MixtureResults.profile` is asked about, with one value for each member."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...exceptions import DataError, SpecificationError, listing, suggest
from ...fitting.record import Record
from ...inputs import columns, labels
from ..classes import Members, group_index

MOST_LEVELS = 50


class Variable(NamedTuple):
    name: str
    numbers: Array  # (members,): values or category codes, NaN where missing
    levels: list[Any] | None  # of a category

    @property
    def seen(self) -> Array:
        return np.flatnonzero(~np.isnan(self.numbers))

    @property
    def row_names(self) -> list[str]:
        return [self.name] if self.levels is None else [f"{self.name}[{v}]" for v in self.levels]

    @property
    def values(self) -> Array:
        """(members, L): the number, or an indicator of each level."""
        numbers = self.numbers[:, None]
        if self.levels is None:
            return numbers
        return np.where(np.isnan(numbers), np.nan, numbers == np.arange(len(self.levels)))


def read_variables(record: Record, members: Members, given: Any) -> list[Variable]:
    named = _named(given)
    if not named:
        raise SpecificationError("columns is empty. Name at least one, as in profile('age').")
    names = [name for name, _ in named]
    if repeated := [name for name in set(names) if names.count(name) > 1]:
        raise SpecificationError(f"columns repeats {listing(repeated)}. Give each once.")
    return [_variable(record, members, name, value) for name, value in named]


def _named(given: Any) -> list[tuple[str, Any]]:
    if isinstance(given, pd.DataFrame | Mapping):
        return [(str(name), value) for name, value in given.items()]
    is_list = isinstance(given, list | tuple | pd.Index)
    items: Iterable[Any] = given if is_list else [given]
    named = []
    for item in items:
        name = item if isinstance(item, str) else getattr(item, "name", None)
        if name is None:
            raise SpecificationError(
                "columns must be column names, a named Series or a DataFrame. Give other values "
                "a name in a dict, as in profile({'age': values})."
            )
        named.append((str(name), item))
    return named


def _variable(record: Record, members: Members, name: str, value: Any) -> Variable:
    table, levels = record.problem.table, None
    refuse_table_of_groups(record, members, name, value, "columns")
    if isinstance(value, str) and value not in table.frame.columns:
        raise DataError(
            f"columns names {value!r}, which the table did not have when the model was built."
            f"{suggest(value, list(map(str, table.frame.columns)))} For a later one, pass its "
            f"values, as in profile(data[{value!r}])."
        )
    column = table.extra(value, "columns").rename(name)
    kind = columns.kind_of(column)
    if kind in ("category", "text"):
        if kind == "text":
            columns.refuse_written_numbers(column.dropna(), name, categories_allowed=False)
        coded = labels.read(column, name)
        levels, numbers = coded.categories.tolist(), np.where(coded.codes < 0, np.nan, coded.codes)
        hint = columns.labelled_codes(levels, name)
        if len(levels) > MOST_LEVELS or hint:
            raise DataError(
                f"{name!r} in columns has {len(levels)} categories."
                + (hint or f" Merge them into at most {MOST_LEVELS}, or leave it out.")
            )
    else:
        numbers = columns.to_numbers(column, name)
        columns.refuse_infinite(numbers, name, table.index)
    if np.isnan(numbers).all():
        raise DataError(f"{name!r} in columns is missing in every fitted row. Leave it out.")
    if table.groups is not None:
        numbers = _one_for_each_group(record, members, name, numbers)
    return Variable(name, numbers, levels)


def refuse_table_of_groups(
    record: Record, members: Members, name: str, value: Any, argument: str
) -> None:
    """A table of subjects would be matched to the visits whose row numbers equal their ids."""
    table = record.problem.table
    if table.groups is None or not isinstance(value, pd.Series):
        return
    if not table.index.isin(value.index).all() and len(value) < len(table.y):
        key = record.design.schema.groups_name or "id"
        raise DataError(
            f"{name!r} in {argument} has {len(value)} values, but the model has {len(table.y)} "
            f"rows in {len(members.rows)} groups. Give it on the rows, as in "
            f"data[{key!r}].map(values).rename({name!r})."
        )


def _one_for_each_group(record: Record, members: Members, name: str, numbers: Array) -> Array:
    by_group = pd.Series(numbers).groupby(record.problem.table.groups)
    low, high = by_group.min().to_numpy(), by_group.max().to_numpy()
    varies = high - low > 1e-12 * np.abs(high)
    if varies.any():
        key = record.design.schema.groups_name or "id"
        raise DataError(
            f"{name!r} in columns varies within the groups "
            f"{listing(group_index(record, members)[varies], 3)}, but a group is in one component. "
            f"Give one value for each, as in data.groupby({key!r})[{name!r}].transform('first'), "
            "or 'last' or 'mean'."
        )
    return low
