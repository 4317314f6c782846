"""The rows that a user asks to predict, read as the fitted ones were."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import DataError, SpecificationError, listing
from ..inputs import columns
from ..inputs.design import Design
from ..inputs.table import checked_weights, numeric_matrix


def _matrix(values: Any, names: list[str], by_name: bool, argument: str) -> Array:
    """New rows for a model that was given a matrix: by name where both have names."""
    labelled = isinstance(values, pd.DataFrame | dict) or columns.is_polars(values)
    if by_name and labelled:
        frame = columns.as_frame(values, argument)
        values = pd.DataFrame(
            {
                name: columns.column_of(frame.rename(columns=str), name, "The model").array
                for name in names
            }
        )
    elif by_name and isinstance(values, pd.Series) and set(names) <= set(values.index):
        values = values[names].to_numpy()
    matrix = numeric_matrix(values, argument, "x")[0]
    if np.ndim(values) == 1 and len(names) > 1:
        matrix = matrix.T
    if matrix.shape[1] != len(names):
        raise DataError(
            f"{argument} has {matrix.shape[1]} columns, but needs {len(names)}: {listing(names)}."
        )
    columns.refuse_infinite(matrix, argument, pd.RangeIndex(len(matrix)))
    return matrix


class NewRows:
    """Rows to predict. Every one is kept, and one that misses a value gives NaN."""

    def __init__(self, design: Design, exog: Any, transform: bool) -> None:
        self.schema = schema = design.schema
        if schema.design is not None and transform:
            if isinstance(exog, list) or (isinstance(exog, np.ndarray) and not exog.dtype.names):
                raise DataError(
                    "exog must be a table of the formula's variables. "
                    "For a design matrix, pass transform=False."
                )
            self.frame = columns.as_frame(exog, "exog")
            self.X = schema.design.new_matrix(self.frame)
        else:
            self.X = _matrix(exog, schema.xnames, schema.has_names, "exog")
            self.frame = pd.DataFrame(index=pd.RangeIndex(len(self.X)))
            if isinstance(exog, pd.DataFrame):
                self.frame = exog
            elif isinstance(exog, pd.Series) and len(exog) == len(self.X):
                self.frame = pd.DataFrame(index=exog.index)
        self.is_pandas = schema.is_pandas or isinstance(exog, pd.DataFrame | pd.Series)
        self.index = self.frame.index

    def concomitant(self, given: Any) -> Array | None:
        schema = self.schema
        if not schema.znames:
            return None
        if schema.concomitant is not None:
            Z = schema.concomitant.new_matrix(
                self.frame if given is None else columns.as_frame(given)
            )
        else:
            names = schema.znames[schema.adds_z_constant :]
            if given is None and not set(names) <= set(self.frame.columns):
                raise SpecificationError(
                    "The model has concomitant variables. Pass theirs as concomitant=."
                )
            Z = _matrix(self.frame if given is None else given, names, True, "concomitant")
            Z = np.column_stack([np.ones(len(Z)), Z]) if schema.adds_z_constant else Z
        if len(Z) != len(self.X):
            raise DataError(f"concomitant has {len(Z)} rows, but exog has {len(self.X)}.")
        return Z

    def response(self, given: Any) -> Array:
        if given is None and self.schema.response is not None:
            return self.schema.response.new_matrix(self.frame)[:, 0]
        if given is None:
            raise SpecificationError("The posterior needs the response. Pass it as endog=.")
        given = [given] if isinstance(given, numbers.Real) else given
        y = columns.to_numbers(columns.aligned(given, "endog", self.frame), "endog")
        columns.refuse_infinite(y, "endog", self.index)
        return y

    def grouping(self, given: Any) -> tuple[Array | None, Array]:
        """Group codes, with -1 for missing, and the rows' weights within their groups."""
        name, weights = self.schema.groups_name, np.ones(len(self.X))
        if given is None and name is None:
            return None, weights
        if given is None and name not in [*self.frame.columns, *self.frame.index.names]:
            raise SpecificationError(
                "The model has groups, so the posterior of new rows needs theirs. Pass groups=; "
                "groups=range(len(exog)) classifies each row alone."
            )
        groups = columns.aligned(name if given is None else given, "groups", self.frame)
        if self.schema.weights_name and self.schema.weights_name in self.frame.columns:
            values = columns.to_numbers(self.frame[self.schema.weights_name], "weights")
            weights = checked_weights(values, self.index)
        return columns.to_categorical(groups).codes.astype(np.intp), weights
