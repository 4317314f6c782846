"""Formulas. patsy parses them and codes the terms; each factor is checked on the way."""

from __future__ import annotations

import ast
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.builtins import C

from ..core.arrays import Array
from ..exceptions import DataError, SpecificationError, listing
from . import columns
from .factors import Factor, is_vector, references
from .options import MAX_PARAMETERS, refuse_wide

Values = dict[str, tuple[Any, Any]]  # by factor: its values and its contrast

# Methods by which a formula makes missing values, or deals with them, on purpose.
_MAKE_GAPS = {"diff", "map", "mask", "nan", "pct_change", "rolling", "shift", "to_numeric", "where"}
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
        raise SpecificationError(
            f"{name}={text!r} cannot be read: {error}\n"
            "Write a name with spaces or signs as Q('a b')."
        ) from None


def frame_from_scope(terms: list[patsy.Term], scope: Mapping[str, Any]) -> pd.DataFrame:
    """A frame without columns, with the rows of the first variable that the terms name."""
    names = [name for term in terms for f in term.factors for name in references(f.code)[0]]
    for name in names:
        value = scope.get(name)
        if isinstance(value, pd.Series | pd.DataFrame):
            return pd.DataFrame(index=value.index)
        if is_vector(value):
            return pd.DataFrame(index=pd.RangeIndex(len(scope[name])))
    raise DataError(f"No variable called {listing(names)} is in scope. Pass the table as data=.")


def missing_rows(values: Any) -> Array:
    missing = np.asarray(pd.isna(values))
    return missing if missing.ndim == 1 else np.asarray(missing.any(axis=1))


def take_rows(data: Mapping[str, Any], keep: Array) -> dict[str, Any]:
    return {name: values if keep.all() else values[keep] for name, values in data.items()}


def plain_data(data: Mapping[str, Any]) -> dict[str, Any]:
    return {k: columns.plain(v) if isinstance(v, pd.Series) else v for k, v in data.items()}


@dataclass
class Terms:
    """One side of a formula: its terms, and the factors that they multiply."""

    terms: list[tuple[str, ...]]
    factors: dict[str, Factor]
    # Filled by the first `matrix`: the names of the columns, and the columns of each term.
    names: list[str] = field(default_factory=list)
    slices: dict[str, tuple[int, int]] = field(default_factory=dict)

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

    def first_pass(
        self, data: Mapping[str, Any], index: pd.Index
    ) -> tuple[Values, dict[str, Array]]:
        """Evaluate what needs no learning, and find the rows that each factor misses.

        This sees every row, so that ``x.shift()`` and ``x.fillna(0)`` mean what they say.
        """
        values, missing = {}, {}
        for code, factor in self.factors.items():
            absent = np.zeros(len(index), bool)
            for name in factor.variables:
                absent |= missing_rows(data[name])
            if not factor.is_stateful:
                factor.learn(data)
                values[code] = factor.evaluate(data, len(index))
                absent = _missing_result(code, values[code][0], absent)
            missing[code] = absent
        return values, missing

    def second_pass(
        self, values: Values, data: Mapping[str, Any], keep: Array, index: pd.Index, finite: bool
    ) -> Values:
        """The factors on the rows that stay. Transforms and levels are learnt from these alone."""
        kept, index = take_rows(data, keep), index[keep]
        result = {}
        for code, factor in self.factors.items():
            if code in values:
                value, contrast = values[code]
                value = value if keep.all() else value[keep]
            else:
                for name in factor.variables:
                    if getattr(kept[name], "dtype", np.dtype(object)).kind == "f":
                        columns.refuse_infinite(np.asarray(kept[name]), name, index)
                factor.learn(kept)
                value, contrast = factor.evaluate(kept, len(index))
                if missing_rows(value).any():
                    raise DataError(
                        f"{code!r} is undefined for these data, as after the log of a number that "
                        "is not positive. Drop those rows or change the transform."
                    )
            if isinstance(value, pd.Categorical):
                value = value.remove_unused_categories()
                factor.levels = value.categories.tolist()
            elif finite:
                columns.refuse_infinite(value, code, index)
            result[code] = value, contrast
        return result

    def check_size(self, values: Values, n: int, copies: int) -> None:
        """Refuse a design that is too wide before it is allocated."""
        widths = {}
        for code, factor in self.factors.items():
            widths[code] = math.prod(values[code][0].shape[1:])
            if factor.levels is None:
                continue
            widths[code] = len(factor.levels) - 1
            if len(factor.levels) > min(max(n / 2, 10), MAX_PARAMETERS):
                raise DataError(
                    f"{code!r} has {len(factor.levels)} levels in {n} rows, like an identifier; "
                    f"the limit is half the rows and {MAX_PARAMETERS} parameters. Leave it out, "
                    "or pass it as groups= if it marks repeated measures."
                )
            if len(factor.levels) == 1:
                raise DataError(
                    f"{code!r} is {factor.levels[0]!r} in every row that is used. "
                    "Leave it out of the formula."
                )
            _refuse_twin_levels(code, factor.levels)
        sizes = {":".join(term): math.prod(widths[code] for code in term) for term in self.terms}
        refuse_wide(copies * sum(sizes.values()), max(sizes, key=sizes.__getitem__))

    def matrix(self, values: Values, n: int) -> Array:
        if not self.factors:
            self.names, self.slices = ["Intercept"], {"Intercept": (0, 1)}
            return np.ones((n, 1))
        data = {
            code: C(value, contrast) if isinstance(value, pd.Categorical) else value
            for code, (value, contrast) in values.items()
        }
        terms = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in self.terms]
        try:
            matrix = patsy.dmatrix(patsy.ModelDesc([], terms), data, 0, patsy.NAAction(NA_types=[]))
        except patsy.PatsyError as error:
            raise DataError(f"The formula's terms cannot be coded: {error}") from None
        info = matrix.design_info
        self.names = list(info.column_names)
        self.slices = {name: (s.start, s.stop) for name, s in info.term_name_slices.items()}
        return np.asarray(matrix)

    def new_values(self, frame: pd.DataFrame) -> tuple[Values, Array]:
        """The factors on the complete rows of new data, and which rows those are."""
        data = plain_data({v: columns.column_of(frame, v) for v in self.variables})
        values, complete = {}, np.ones(len(frame), bool)
        for code, factor in self.factors.items():
            absent = np.zeros(len(frame), bool)
            for name in factor.variables:
                absent |= missing_rows(data[name])
            rows = ~absent if factor.transforms else np.ones(len(frame), bool)
            if absent.all() and (factor.transforms or not len(frame)):
                return {}, ~absent
            value, contrast = factor.evaluate(take_rows(data, rows), int(rows.sum()))
            if factor.levels is not None:
                value = factor.recoded(value, factor.levels)
            elif isinstance(value, pd.Categorical):
                value = columns.to_numbers(pd.Series(np.asarray(value)), code)
            else:
                columns.refuse_infinite(value, code, frame.index[rows])
            usable = rows.copy()
            usable[rows] = ~_missing_result(code, value, absent[rows])
            complete &= usable
            values[code] = value, contrast, rows
        return {code: (v[complete[rows]], c) for code, (v, c, rows) in values.items()}, complete

    def new_matrix(self, frame: pd.DataFrame) -> Array:
        """The design of new data, with NaN in the rows that miss a value."""
        values, complete = self.new_values(frame)
        matrix = np.full((len(frame), len(self.names)), np.nan)
        if complete.any():
            matrix[complete] = self.matrix(values, int(complete.sum()))
        return matrix

    def to_state(self) -> dict[str, Any]:
        factors = {code: factor.to_state() for code, factor in self.factors.items()}
        return {"terms": self.terms, "factors": factors, "names": self.names, "slices": self.slices}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Terms:
        factors = {code: Factor.from_state(factor) for code, factor in state["factors"].items()}
        return cls(**{**state, "factors": factors})


def _missing_result(code: str, value: Any, absent: Array) -> Array:
    """The rows that a factor misses, given those that its variables miss."""
    missing, nodes = missing_rows(value), list(ast.walk(ast.parse(code.strip())))
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    created = missing & ~absent
    categorical = isinstance(value, pd.Categorical)
    if created.any() and not categorical and not used & _MAKE_GAPS:
        raise DataError(
            f"{code!r} is undefined in {created.sum()} of the rows, as after the log of a "
            "negative number. Drop those rows or change the transform."
        )
    # `x > 0` is False where x is missing, which is not an observation.
    hides_gaps = categorical or any(isinstance(node, ast.Compare) for node in nodes)
    return missing | absent if hides_gaps and not used & _HANDLE_GAPS else missing


def _refuse_twin_levels(code: str, levels: list[Any]) -> None:
    """Stray spaces and blank cells would split a category in silence."""
    if code.startswith("C("):
        return
    seen: dict[str, Any] = {"": "(nothing)"}
    for level in levels:
        key = str(level).strip()
        if key in seen:
            raise DataError(
                f"{code!r} has the level {level!r}, which differs from {seen[key]!r} only in "
                f"spaces. Clean it with .str.strip(), or write C({code}) to keep it as it is."
            )
        seen[key] = level
