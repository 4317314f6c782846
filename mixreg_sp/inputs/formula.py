"""Formulas. patsy parses them and codes the terms; each factor is checked on the way."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..core.arrays import Array
from ..exceptions import DataError, SpecificationError, listing
from . import coding, columns, expressions
from .factors import Factor, is_vector, take_rows
from .r_syntax import hint_for_text

# Methods by which a formula makes missing values, or deals with them, on purpose.
LEAVE_GAPS = {"diff", "mask", "pct_change", "rolling", "shift"}
_MAKE_GAPS = {*LEAVE_GAPS, "map", "nan", "to_numeric", "where"}
_HANDLE_GAPS = {"fillna", "isna", "isnan", "isnull", "nan_to_num", "notna", "notnull"}


def parse(text: object, name: str = "formula") -> patsy.ModelDesc:
    if isinstance(text, patsy.ModelDesc):
        return text
    if not isinstance(text, str):
        raise SpecificationError(
            f"{name} must be a string such as 'y ~ x', not {type(text).__name__}."
        )
    try:
        return patsy.ModelDesc.from_formula(text)
    except (patsy.PatsyError, SyntaxError, AssertionError, ValueError) as error:
        hint = hint_for_text(text) or "Write a name with spaces or signs as Q('a b')."
        raise SpecificationError(f"{name}={text!r} cannot be read: {error}\n{hint}") from None


def names_in(terms: list[patsy.Term]) -> list[str]:
    codes = [factor.code for term in terms for factor in term.factors]
    return [name for code in codes for name in expressions.references(code)[0]]


def frame_from_scope(terms: list[patsy.Term], scope: Mapping[str, Any]) -> pd.DataFrame:
    """A frame without columns, with the rows of the first variable that the terms name."""
    names = names_in(terms)
    for name in names:
        value = scope.get(name)
        if isinstance(value, pd.Series | pd.DataFrame):
            return pd.DataFrame(index=value.index)
        if is_vector(value):
            return pd.DataFrame(index=pd.RangeIndex(len(scope[name])))
    raise DataError(f"No variable called {listing(names)} is in scope. Pass the table as data=.")


def plain_data(data: Mapping[str, Any]) -> dict[str, Any]:
    return {k: columns.plain(v) if isinstance(v, pd.Series) else v for k, v in data.items()}


@dataclass
class Terms:
    """One side of a formula: its terms, and the factors that they multiply."""

    terms: list[tuple[str, ...]]
    factors: dict[str, Factor]
    # Filled by `lay_out`: the names of the columns, and the columns of each term.
    names: list[str] = field(default_factory=list)
    slices: dict[str, tuple[int, int]] = field(default_factory=dict)
    dropped: list[int] = field(default_factory=list)  # patsy's columns that `drop` took out

    @classmethod
    def resolve(
        cls,
        terms: list[patsy.Term],
        frame: pd.DataFrame,
        scope: Mapping[str, Any],
        found: dict[str, Any],
    ) -> Terms:
        codes = [tuple(factor.code for factor in term.factors) for term in terms]
        distinct = dict.fromkeys(code for term in codes for code in term)
        return cls(codes, {code: Factor.resolve(code, frame, scope, found) for code in distinct})

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(v for factor in self.factors.values() for v in factor.variables))

    def lay_out(self, values: coding.Values) -> patsy.DesignInfo:
        info = coding.design_info(self.terms, values)
        self.names = list(info.column_names)
        self.slices = {name: (s.start, s.stop) for name, s in info.term_name_slices.items()}
        return info

    def drop(self, terms: list[str]) -> None:
        """Take these terms' columns out of the design. The others keep their coding."""
        self.dropped = [i for term in terms for i in range(*self.slices.pop(term))]
        self.names = [name for i, name in enumerate(self.names) if i not in self.dropped]
        for term, span in self.slices.items():
            start, stop = (end - sum(i < end for i in self.dropped) for end in span)
            self.slices[term] = start, stop

    def new_values(self, frame: pd.DataFrame, finite: bool = True) -> tuple[coding.Values, Array]:
        """The factors on the complete rows of new data, and which rows those are."""
        n = len(frame)
        values, complete = {}, np.ones(n, bool)
        for code, factor in self.factors.items():
            data = plain_data(factor.new_data(frame))
            factor.refuse_other_rows(data)
            absent = factor.absent(data, n)
            rows = ~absent if factor.transforms else np.ones(n, bool)
            if not rows.any():
                return {}, rows
            value, contrast = factor.evaluate(take_rows(data, rows), int(rows.sum()))
            if factor.levels is not None:
                value = factor.recoded(value, factor.levels)
            elif isinstance(value, pd.Categorical):
                value = columns.to_numbers(pd.Series(np.asarray(value)), code)
            elif finite:
                columns.refuse_infinite(value, code, frame.index[rows])
            usable = rows.copy()
            usable[rows] = ~missing_result(code, value, absent[rows])
            complete &= usable
            values[code] = value, contrast, rows
        return {code: (v[complete[rows]], c) for code, (v, c, rows) in values.items()}, complete

    def new_matrix(self, frame: pd.DataFrame, finite: bool = True) -> Array:
        """The design of new data, with NaN in incomplete rows.

        An infinite value is an error unless ``finite`` is False.
        """
        values, complete = self.new_values(frame, finite)
        if not complete.any():
            return np.full((len(frame), len(self.names)), np.nan)
        info = coding.design_info(self.terms, values)
        built = coding.design_matrix(info, values, int(complete.sum()))
        built = np.delete(built, self.dropped, axis=1) if self.dropped else built
        if complete.all():
            return built
        matrix = np.full((len(frame), len(self.names)), np.nan)
        matrix[complete] = built
        return matrix


def missing_result(code: str, value: Any, absent: Array) -> Array:
    """The rows where a factor is missing, given the rows where its variables are missing."""
    missing, used = columns.missing_rows(value), expressions.attributes(code)
    created = missing & ~absent
    categorical = isinstance(value, pd.Categorical)
    if created.any() and not categorical and not used & _MAKE_GAPS:
        raise DataError(
            f"{code!r} is undefined in {created.sum()} of the rows, as after the log of a "
            "negative number. Drop those rows or change the transform."
        )
    # `x > 0` is False where x is missing, but the row must still count as missing.
    hides_gaps = categorical or expressions.has_comparison(code)
    return missing | absent if hides_gaps and not used & _HANDLE_GAPS else missing
