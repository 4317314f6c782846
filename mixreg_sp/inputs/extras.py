"""The optional arguments with a value for each row: groups, weights, limits and so on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import DataError, listing
from . import censoring, columns, labels
from .containers import own_copy
from .covariates import Covariates
from .effects import refuse_tied_times
from .formula import names_in, parse
from .rows import RowMask
from .schema import Schema, Table

EXTRAS = (
    "groups",
    "weights",
    "concomitant",
    "scale",
    "censored",
    "sampling_weights",
    "known",
    "re_formula",
    "ar",
)
FORMULAS = ("concomitant", "scale", "re_formula")

_MEANING_OF = {
    "weights": "Frequency weights count how often each row occurs.",
    "sampling_weights": "A sampling weight is how much of the population a row stands for.",
}


def checked_weights(values: Array, index: pd.Index, name: str = "weights") -> Array:
    columns.refuse_infinite(values, name, index)
    if (values < 0).any():
        raise DataError(
            f"{name} is negative in rows {listing(index[values < 0][:3])}. {_MEANING_OF[name]}"
        )
    return values


def times_in(column: pd.Series, name: str) -> Array:
    times = np.array(columns.to_numbers(column, name))
    columns.refuse_infinite(times, name, column.index)
    return times


def component_numbers(column: pd.Series, k: int) -> Array:
    """``known=`` as numbers from 0 to k - 1, with -1 where it is missing."""
    coded = columns.drop_unused(columns.to_categorical(column))
    levels = coded.categories.tolist()
    wrong = [level for level in levels if level not in range(k)]
    if wrong and len(levels) > k:
        raise DataError(
            f"known has {len(levels)} different values ({listing(levels)}), but k={k}. Use the "
            f"numbers 0 to {k - 1}, and NaN where the component is unknown, as in "
            f"known=column.map({dict(zip(levels[-k:], range(k), strict=True))})."
        )
    if wrong:
        raise DataError(
            f"known holds {listing(wrong)}, but takes the component numbers 0 to {k - 1}, and NaN "
            "where the component is unknown. Map the labels to them, as in "
            f"known=column.map({dict(zip(levels, range(k), strict=False))})."
        )
    return np.array([*levels, -1], dtype=np.intp)[coded.codes]


def _known_by_group(known: Array, groups: pd.Categorical) -> Array:
    """Give each group the label of any of its rows, even one that the model drops."""
    labelled = (known >= 0) & (groups.codes >= 0)
    codes, numbers = groups.codes[labelled], known[labelled]
    of_group = np.full(len(groups.categories) + 1, -1, np.intp)
    of_group[codes] = numbers
    conflicts = np.unique(codes[of_group[codes] != numbers])
    if len(conflicts):
        raise DataError(
            f"known differs within the groups {listing(groups.categories[conflicts[:3]])}, but a "
            "group belongs to one component. Give each group one number, or none."
        )
    return of_group[groups.codes]


def varies_within(values: Array, groups: Array) -> Array:
    """For each column, whether it differs between the rows of any group."""
    member = np.empty(groups.max() + 1, np.intp)
    member[groups] = np.arange(len(groups))
    return np.asarray(~np.isclose(values, values[member[groups]], rtol=1e-12, atol=0).all(axis=0))


def _refuse_varying(schema: Schema, table: Table) -> None:
    if table.groups is None:
        return
    if table.Z is not None and (varies := varies_within(table.Z, table.groups)).any():
        raise DataError(
            f"The concomitant variable {listing(np.array(schema.znames)[varies])} varies "
            "within groups, but a group has one membership. Use its mean in each group."
        )
    if table.sampling_weights is not None and varies_within(table.sampling_weights, table.groups):
        raise DataError(
            "sampling_weights varies within groups, but a group is sampled as a whole. "
            "Give every row its group's weight, such as that of its first wave."
        )


def columns_named(given: Mapping[str, Any]) -> list[str]:
    """The columns that the extras ask for by name."""
    names = []
    for argument, value in given.items():
        if isinstance(value, str) and argument in FORMULAS:
            names += names_in(parse(value, argument).rhs_termlist)
        elif isinstance(value, str):
            names.append(value)
        elif isinstance(value, list | tuple) and argument in ("concomitant", "scale", "censored"):
            names += [name for name in value if isinstance(name, str)]
    return names


def _name_of(value: Any) -> str | None:
    return None if value is None else value if isinstance(value, str) else ""


class Extras:
    """Reads the optional arguments, records their missing rows, and adds them to the table."""

    def __init__(
        self, given: Mapping[str, Any], mask: RowMask, scope: Mapping[str, Any], k: int
    ) -> None:
        self.given = {name: given[name] for name in EXTRAS if given.get(name) is not None}
        self.mask, self.k = mask, k
        self.groups = None
        if "groups" in self.given:
            self.groups = columns.to_categorical(mask.column(given["groups"], "groups"))
            mask.misses(self._column_name("groups"), columns.missing_rows(self.groups))
        self.by_row = {name: self._weights(name) for name in _MEANING_OF if name in self.given}
        if "known" in self.given:
            known = component_numbers(mask.column(given["known"], "known"), k)
            self.by_row["known"] = (
                known if self.groups is None else _known_by_group(known, self.groups)
            )
        if "ar" in self.given:
            self.by_row["times"] = times_in(mask.column(given["ar"], "ar"), self._column_name("ar"))
            mask.misses(self._column_name("ar"), np.isnan(self.by_row["times"]))
        self.limits = censoring.remembered_limits(given.get("censored"))
        if self.limits is not None:
            self.by_row["limits"] = mask.select(censoring.limits_of(given["censored"], mask.frame))
        self.covariates = {
            name: Covariates(given[name], name, mask, scope)
            for name in FORMULAS
            if name in self.given
        }

    def _column_name(self, argument: str) -> str:
        return labels.name_of(self.given[argument], argument)

    def decide(self, missing: str, response: str) -> None:
        """Choose the rows to keep, once the missing values of every column are recorded."""
        self.missing = missing
        self.mask.decide(missing, None if self.groups is None else self.groups.codes, response)
        if self.groups is not None:
            self.groups = columns.drop_unused(self.mask.kept(self.groups))
            levels = self.groups.categories.tolist()
            self.mask.doubts += labels.look_alikes(levels, self._column_name("groups"))

    def _weights(self, name: str) -> Array:
        values = np.array(columns.to_numbers(self.mask.column(self.given[name], name), name))
        self.mask.misses(self._column_name(name), np.isnan(values))
        self.mask.weightless[name] = values == 0
        return checked_weights(values, self.mask.index, name)

    def _arguments(self) -> dict[str, Any]:
        """As they were given, with a copy of each array."""
        mask = self.mask

        def own(name: str, value: Any) -> Any:
            if name in self.covariates:
                return self.covariates[name].value
            if name == "censored":
                return tuple(own("limit", limit) for limit in value)
            return columns.aligned(value, name, mask.frame).copy() if np.ndim(value) else value

        subset = None if mask.subset is None else mask.positions
        given = {name: own(name, value) for name, value in self.given.items()}
        return {**given, "subset": subset, "missing": self.missing}

    def table(self, schema: Schema, y: Array, X: Array) -> Table:
        """The whole table, from the response and the design on the rows that stay."""
        mask, index = self.mask, self.mask.kept(self.mask.index)
        kept = {name: mask.kept(values) for name, values in self.by_row.items()}
        if "limits" in kept:
            y = censoring.clipped(y, kept["limits"], index)
            censoring.refuse_all_censored(y, kept["limits"], schema.yname)
        columns.refuse_infinite(y, schema.yname, index)
        matrices = {name: covariates.matrix() for name, covariates in self.covariates.items()}
        Z, V, groups = matrices.get("concomitant"), matrices.get("scale"), None
        if self.groups is not None:
            groups, ids = self.groups.codes.astype(np.intp), self.groups.categories.tolist()
            kept["group_labels"] = pd.Index(
                ids, name=self._column_name("groups"), tupleize_cols=False
            )
        weights, rows = kept.pop("weights", None), mask.kept(mask.positions)
        table = Table(
            y,
            X,
            Z,
            weights,
            groups,
            own_copy(mask.frame),
            rows,
            V,
            W=matrices.get("re_formula"),
            arguments=self._arguments(),
            variables=mask.variables,
            **kept,
        )
        _refuse_varying(schema, table)
        if table.times is not None and groups is not None:
            refuse_tied_times(table.times, groups, kept["group_labels"], self._column_name("ar"))
        return table

    def describe(self, schema: Schema) -> Schema:
        """Add these arguments to the schema, without building a matrix. Call it after `decide`."""
        for covariates in self.covariates.values():
            schema = covariates.describe(schema)
        return replace(
            schema,
            groups_name=_name_of(self.given.get("groups")),
            weights_name=_name_of(self.given.get("weights")),
            sampling_weights_name=_name_of(self.given.get("sampling_weights")),
            known_name=_name_of(self.given.get("known")),
            ar_name=_name_of(self.given.get("ar")),
            limits=self.limits,
            re_formula=self.given.get("re_formula"),
            n_missing=self.mask.n_missing,
            n_weightless=self.mask.n_weightless,
            doubts=tuple(dict.fromkeys(self.mask.doubts)),
        )
