"""The covariates of the proportions, the scales and the random effects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..core.arrays import Array
from ..core.scaling import constant_combination
from ..exceptions import DataError, SpecificationError
from . import columns
from .formula import parse
from .matrices import is_labelled, numeric_matrix
from .rows import RowMask
from .schema import Schema
from .side import Side


def _termlist(text: str, argument: str) -> list[patsy.Term]:
    description = parse(text, argument)
    terms = description.rhs_termlist
    if description.lhs_termlist or not terms:
        form = "'~ 1' or '~ time'" if argument == "re_formula" else "'~ z1 + z2'"
        raise SpecificationError(f"{argument}={text!r} must have the form {form}.")
    # Each component has a scale of its own, which is the intercept whatever the formula says.
    return list(dict.fromkeys([patsy.INTERCEPT, *terms])) if argument == "scale" else terms


def _given_matrix(value: Any, argument: str, frame: pd.DataFrame) -> tuple[Array, list[str]]:
    prefix = "v" if argument == "scale" else "z"
    if isinstance(value, list | tuple) and value and all(isinstance(v, str) for v in value):
        value = pd.DataFrame({v: columns.column_of(frame, v, argument) for v in value})
    if isinstance(value, pd.Series):
        value = value.to_frame(value.name or f"{prefix}1")
    if isinstance(value, pd.DataFrame):
        value = pd.DataFrame({c: columns.aligned(v, argument, frame) for c, v in value.items()})
    matrix, names, _ = numeric_matrix(value, argument, prefix)
    if len(matrix) != len(frame):
        raise DataError(f"{argument} has {len(matrix)} rows, but the data have {len(frame)}.")
    return matrix, names


def _has_names(value: Any) -> bool:
    is_list = isinstance(value, list | tuple) and all(isinstance(v, str) for v in value)
    return is_list or is_labelled(value) or bool(getattr(value, "name", None))


class Covariates:
    """What was passed as ``concomitant=``, ``scale=`` or ``re_formula=``."""

    def __init__(self, value: Any, argument: str, mask: RowMask, scope: Mapping[str, Any]) -> None:
        self.argument, self.mask, self.side, self.value = argument, mask, None, value
        if argument == "re_formula" and not isinstance(value, str):
            raise SpecificationError(
                f"re_formula must be text such as '~ 1' or '~ time', not {type(value).__name__}."
            )
        if isinstance(value, str):
            self.side = Side(mask, _termlist(value, argument), scope)
        else:
            matrix, self.names = _given_matrix(value, argument, mask.frame)
            self.given, has_names = mask.select(matrix), _has_names(value)
            self.value = pd.DataFrame(matrix, mask.frame.index, self.names, copy=False)
            for name, absent in zip(self.names, np.isnan(self.given).T, strict=True):
                mask.misses(name if has_names else argument, absent)

    def describe(self, schema: Schema) -> Schema:
        """Add the covariates' names to the schema. Call it after `RowMask.decide`."""
        if self.side is not None:
            terms = self.side.lay_out()
            if self.argument == "re_formula":
                return replace(schema, wnames=terms.names, effects=terms)
            if self.argument == "concomitant":
                return replace(schema, znames=terms.names, concomitant=terms)
            return replace(schema, vnames=terms.names[1:], scale=terms) if terms.factors else schema
        self.given = self.mask.kept(self.given)
        columns.refuse_infinite(self.given, self.argument, self.mask.kept(self.mask.index))
        constant = constant_combination(self.given.T)
        if self.argument == "concomitant":
            if constant is not None:
                return replace(schema, znames=self.names)
            self.given = np.column_stack([np.ones(len(self.given)), self.given])
            return replace(schema, znames=["Intercept", *self.names], adds_z_constant=True)
        names = list(self.names)
        if constant is not None:
            first = int(np.flatnonzero(constant)[0])
            self.given = np.delete(self.given, first, axis=1)
            del names[first]
        return replace(schema, vnames=names, scale_columns=tuple(self.names))

    def matrix(self) -> Array | None:
        """Z with a constant, or V without one. None if that leaves no column."""
        if self.side is None:
            matrix = self.given
        else:
            matrix = self.side.matrix()[:, int(self.argument == "scale") :]
        return matrix if matrix.shape[1] else None
