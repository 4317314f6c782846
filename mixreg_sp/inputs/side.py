"""One side of a formula over the user's table, from its names to its matrix."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..core.arrays import Array
from ..exceptions import DataError
from . import coding, columns, expressions, labels, r_syntax
from .factors import Factor, take_rows
from .formula import LEAVE_GAPS, Terms, missing_result, plain_data
from .options import refuse_wide
from .rows import RowMask
from .size import refuse_too_many_columns

# A spline's width is read from this many rows, so that one too wide is never evaluated whole.
_TRIAL_ROWS = 500


class Side:
    """One side of a formula. Call `RowMask.decide`, then `lay_out`, and then `matrix`.

    Stateless factors are evaluated before rows are dropped, so that ``x.shift()`` and
    ``x.fillna(0)`` see every row. Stateful transforms and levels are learnt from the kept rows.
    """

    def __init__(self, mask: RowMask, termlist: list[patsy.Term], scope: Mapping[str, Any]) -> None:
        found: dict[str, Any] = {}
        self.mask = mask
        self.terms = Terms.resolve(termlist, mask.frame, scope, found)
        mask.variables.update({n: v.copy() for n, v in found.items() if n not in mask.frame})
        self.data = plain_data({name: mask.select(value) for name, value in found.items()})
        self.values: coding.Values = {}
        n = len(mask.index)
        for code, factor in self.terms.factors.items():
            nodes = expressions.nodes_of(code)
            r_syntax.refuse_operators(code, nodes, partial(factor.run, data=self.data))
            absent = factor.absent(self.data, n)
            if not factor.is_stateful:
                self.values[code] = factor.evaluate(self.data, n)
                absent = missing_result(code, self.values[code][0], absent)
                factor.prepare_for_new_rows(self.data, self.values[code][0])
            mask.misses(code, absent, on_purpose=bool(expressions.attributes(code) & LEAVE_GAPS))
            self._check_comparisons(factor)

    def _check_comparisons(self, factor: Factor) -> None:
        used, literals = expressions.attributes(factor.code), expressions.literals(factor.code)
        compares = expressions.has_comparison(factor.code) or used & {"eq", "isin", "map"}
        if not compares or "str" in used or not any(isinstance(v, str) for v in literals):
            return
        for name in factor.variables:
            column = self.data[name]
            if isinstance(column, pd.Series) and columns.kind_of(column) in ("text", "category"):
                self.mask.doubts += labels.of_comparison(column, name, literals)

    def learn(self) -> None:
        """Drop the excluded rows, and learn the transforms and levels from the rest."""
        mask = self.mask
        self.index = mask.kept(mask.index)
        self.data = {name: mask.kept(values) for name, values in self.data.items()}
        for code, factor in self.terms.factors.items():
            if code in self.values:
                value, contrast = self.values[code]
                value = mask.kept(value)
            else:
                value, contrast = self._try_transform(factor)
            if isinstance(value, pd.Categorical):
                declared, value = value.categories, columns.drop_unused(value)
                mask.doubts += labels.of_categories(code, value, declared)
                factor.levels = value.categories.tolist()
            self.values[code] = value, contrast

    def _try_transform(self, factor: Factor) -> tuple[Any, Any]:
        for name in factor.variables:
            if getattr(self.data[name], "dtype", np.dtype(object)).kind == "f":
                columns.refuse_infinite(np.asarray(self.data[name]), name, self.index)
        refuse_wide(factor.least_width, factor.code)
        factor.learn(self.data)
        if self.mask.n > _TRIAL_ROWS and factor.has_splines:
            trial = factor.evaluate(take_rows(self.data, slice(_TRIAL_ROWS)), _TRIAL_ROWS)
            if np.ndim(trial[0]) == 2:
                return trial
        return self._transform(factor)

    def _transform(self, factor: Factor) -> tuple[Any, Any]:
        value, contrast = factor.evaluate(self.data, self.mask.n)
        if columns.missing_rows(value).any():
            raise DataError(
                f"{factor.code!r} is undefined for these data, as after the log of a number that "
                "is not positive. Drop those rows or change the transform."
            )
        factor.prepare_for_new_rows(self.data, value)
        return value, contrast

    def lay_out(self) -> Terms:
        """The terms, with the names of their columns."""
        self.learn()
        refuse_too_many_columns(self.terms, self.values, self.mask.n)
        for code, factor in self.terms.factors.items():
            if factor.levels is not None:
                _refuse_bad_levels(code, factor.levels)
        self.info = self.terms.lay_out(self.values)
        return self.terms

    def whole_values(self) -> coding.Values:
        """The factors on all the rows that stay."""
        return {
            code: pair if len(pair[0]) == self.mask.n else self._transform(self.terms.factors[code])
            for code, pair in self.values.items()
        }

    def matrix(self) -> Array:
        values = self.whole_values()
        for code, (value, _) in values.items():
            if not isinstance(value, pd.Categorical):
                columns.refuse_infinite(value, code, self.index)
        return coding.design_matrix(self.info, values, self.mask.n)


def _refuse_bad_levels(code: str, levels: list[Any]) -> None:
    if len(levels) == 1:
        raise DataError(
            f"{code!r} is {levels[0]!r} in every row that is used. Leave it out of the formula."
        )
    if code.startswith("C("):
        return
    # Stray spaces and blank cells would silently split a category.
    seen: dict[str, Any] = {"": "(nothing)"}
    for level in levels:
        key = str(level).strip()
        if key in seen:
            raise DataError(
                f"{code!r} has the level {level!r}, which differs from {seen[key]!r} only in "
                f"spaces. Clean it with .str.strip(), or write C({code}) to keep it as it is."
            )
        seen[key] = level
