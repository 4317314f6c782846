"""The covariates of the proportions and of the scales, given as a formula or as a matrix."""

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
from .formula import missing_rows, parse
from .matrices import numeric_matrix
from .rows import RowMask, Side
from .schema import Schema


def _termlist(text: str, argument: str) -> list[patsy.Term]:
    description = parse(text, argument)
    terms = description.rhs_termlist
    if description.lhs_termlist or not terms:
        raise SpecificationError(f"{argument}={text!r} must have the form '~ z1 + z2'.")
    # Each component has a scale of its own, which is the intercept whatever the formula says.
    return list(dict.fromkeys([patsy.INTERCEPT, *terms])) if argument == "scale" else terms


def _given_matrix(value: Any, argument: str, mask: RowMask) -> tuple[Array, list[str]]:
    frame, prefix = mask.frame, "v" if argument == "scale" else "z"
    if isinstance(value, list | tuple) and value and all(isinstance(v, str) for v in value):
        value = pd.DataFrame({v: columns.column_of(frame, v, argument) for v in value})
    if isinstance(value, pd.Series):
        value = value.to_frame(value.name or f"{prefix}1")
    if isinstance(value, pd.DataFrame):
        value = pd.DataFrame({c: columns.aligned(v, argument, frame) for c, v in value.items()})
    matrix, names, _ = numeric_matrix(value, argument, prefix)
    if len(matrix) != len(frame):
        raise DataError(f"{argument} has {len(matrix)} rows, but the data have {len(frame)}.")
    return mask.select(matrix), names


class Covariates:
    """What was passed as ``concomitant=`` or as ``scale=``."""

    def __init__(self, value: Any, argument: str, mask: RowMask, scope: Mapping[str, Any]) -> None:
        self.argument, self.mask, self.side = argument, mask, None
        if isinstance(value, str):
            self.side = Side(mask, _termlist(value, argument), scope)
        else:
            self.given, self.names = _given_matrix(value, argument, mask)
            mask.missing[argument] = missing_rows(self.given)

    def _kept(self) -> Array:
        matrix = self.mask.kept(self.given)
        columns.refuse_infinite(matrix, self.argument, self.mask.kept(self.mask.index))
        return matrix

    def with_constant(self, schema: Schema, k: int) -> tuple[Schema, Array]:
        """Z, for the logit of the proportions."""
        if self.side is not None:
            Z, terms = self.side.matrix(k - 1), self.side.terms
            return replace(schema, znames=terms.names, concomitant=terms), Z
        Z = self._kept()
        if constant_combination(Z.T) is not None:
            return replace(schema, znames=self.names), Z
        schema = replace(schema, znames=["Intercept", *self.names], adds_z_constant=True)
        return schema, np.column_stack([np.ones(len(Z)), Z])

    def without_constant(self, schema: Schema, k: int) -> tuple[Schema, Array | None]:
        """V, for the log scales. None if there is nothing but a constant."""
        if self.side is not None:
            V, terms = self.side.matrix(1)[:, 1:], self.side.terms
            described = replace(schema, vnames=terms.names[1:], scale=terms)
        else:
            V, names = self._kept(), list(self.names)
            constant = constant_combination(V.T)
            if constant is not None:
                first = int(np.flatnonzero(constant)[0])
                V = np.delete(V, first, axis=1)
                del names[first]
            described = replace(schema, vnames=names, scale_columns=tuple(self.names))
        return (described, V) if V.shape[1] else (schema, None)
