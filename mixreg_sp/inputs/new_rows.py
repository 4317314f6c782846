"""The rows that a user asks to predict, read as the fitted ones were."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import DataError, SpecificationError
from . import columns, labels
from .censoring import sides, unrounded
from .design import Design
from .extras import component_numbers, times_in
from .matrices import matching_matrix
from .table import checked_weights


class NewRows:
    """Rows to predict. Every one is kept, and one that misses a value gives NaN."""

    def __init__(self, design: Design, exog: Any, transform: bool) -> None:
        self.schema = schema = design.schema
        self.k = design.options.k
        if schema.design is not None and transform:
            if isinstance(exog, list) or (isinstance(exog, np.ndarray) and not exog.dtype.names):
                raise DataError(
                    "exog must be a table of the formula's variables. "
                    "For a design matrix, pass transform=False."
                )
            self.frame = columns.as_frame(exog, "exog")
            self.X = schema.design.new_matrix(self.frame)
        else:
            passed = list(schema.exog_columns or schema.xnames)
            self.X = matching_matrix(exog, passed, schema.has_names, "exog")
            if schema.exog_columns:
                self.X = self.X[:, [passed.index(name) for name in schema.xnames]]
            self.frame = pd.DataFrame(index=pd.RangeIndex(len(self.X)))
            if isinstance(exog, pd.DataFrame):
                self.frame = exog
            elif isinstance(exog, pd.Series) and len(exog) == len(self.X):
                self.frame = pd.DataFrame(index=exog.index)
        self.is_pandas = schema.is_pandas or isinstance(exog, pd.DataFrame | pd.Series)
        self.index = self.frame.index

    def concomitant(self, given: Any) -> Array | None:
        return self.schema.new_covariates("concomitant", self.frame, given)

    def scale(self, given: Any) -> Array | None:
        return self.schema.new_covariates("scale", self.frame, given)

    def effects(self) -> Array | None:
        """The design of the random effects."""
        terms, frame = self.schema.effects, self.frame
        if terms is None:
            return None
        if frame.columns.empty:
            frame = pd.DataFrame(self.X, frame.index, self.schema.xnames)
        return terms.new_matrix(columns.as_frame(frame, "re_formula", terms.variables))

    def times(self) -> Array | None:
        """Of the serial errors."""
        name = self.schema.ar_name
        if name is None:
            return None
        if name not in [*self.frame.columns, *self.frame.index.names]:
            raise SpecificationError(
                f"The errors are serial, so exog needs the times of ar=, in the column {name!r}."
                if name
                else "New rows need their times, so fit with ar= the name of a column."
            )
        return times_in(columns.aligned(name, "ar", self.frame), name)

    def censoring(self, y: Array, given: Any) -> tuple[Array, Array | None]:
        """The response within its limits, and the side on which each row is censored."""
        y, limits = self.schema.new_censoring(self.frame, y, given)
        side = None if limits is None else sides(y, limits)
        return unrounded(y, side, self.schema.edges), side

    def known(self, given: Any, groups: Array | None) -> Array:
        """Each row's component, or -1. One known row labels its whole group."""
        name = self.schema.known_name
        if given is None and not (name and name in self.frame.columns):
            return np.full(len(self.X), -1)
        column = columns.aligned(name if given is None else given, "known", self.frame)
        known = component_numbers(column, self.k)
        if groups is None:
            return known
        by_group = pd.Series(known).where(known >= 0).groupby(np.where(groups < 0, np.nan, groups))
        if (by_group.nunique() > 1).any():
            raise DataError("known differs within a group of exog. Give each one number, or none.")
        return np.where(groups < 0, known, by_group.transform("max").fillna(-1)).astype(np.intp)

    def response(self, given: Any) -> Array:
        if given is None and self.schema.response is not None:
            return self.schema.response.new_matrix(self.frame)[:, 0]
        if given is None:
            raise SpecificationError("The posterior needs the response. Pass it as endog=.")
        given = [given] if isinstance(given, numbers.Real) else given
        y = columns.to_numbers(columns.aligned(given, "endog", self.frame), "endog")
        columns.refuse_infinite(y, "endog", self.index)
        return y

    def groups(self, given: Any) -> pd.Series:
        name = self.schema.groups_name
        if given is None and name not in [*self.frame.columns, *self.frame.index.names]:
            raise SpecificationError(
                "The model has groups, so the posterior of new rows needs theirs. Pass groups=; "
                "groups=range(len(exog)) classifies each row alone."
            )
        return columns.aligned(name if given is None else given, "groups", self.frame)

    def grouping(self, given: Any) -> tuple[Array | None, Array]:
        """Group codes, with -1 for missing, and the rows' weights within their groups."""
        name, weights = self.schema.groups_name, np.ones(len(self.X))
        if given is None and name is None:
            return None, weights
        if self.schema.weights_name and self.schema.weights_name in self.frame.columns:
            values = columns.to_numbers(self.frame[self.schema.weights_name], "weights")
            weights = checked_weights(values, self.index)
        return labels.read(self.groups(given), "groups").codes.astype(np.intp), weights
