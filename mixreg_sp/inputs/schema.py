"""A validated table: `Table` holds the rows, and `Schema` describes the columns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import DataError, SpecificationError, listing, suggest
from . import columns, labels
from .censoring import Limit, clipped, limits_of, sides
from .formula import Terms
from .matrices import is_labelled, matching_matrix
from .rounding import Edges


@dataclass(frozen=True)
class Schema:
    """What a table's columns are called and how to build them from new data. Holds no rows."""

    yname: str
    xnames: list[str]
    znames: list[str]
    is_pandas: bool
    has_names: bool  # whether the user named the columns of the design
    formula: str | None = None
    response: Terms | None = None
    design: Terms | None = None
    concomitant: Terms | None = None
    adds_z_constant: bool = False
    groups_name: str | None = None
    weights_name: str | None = None
    times: tuple[str, ...] = ()  # the columns that were converted to days
    n_missing: int = 0
    n_weightless: int = 0
    vnames: list[str] = field(default_factory=list)  # the covariates of the log scales
    scale: Terms | None = None  # with an intercept, which `vnames` leaves out
    scale_columns: tuple[str, ...] = ()  # of a matrix passed as scale=, a constant included
    limits: tuple[Limit, Limit] | None = None
    sampling_weights_name: str | None = None
    known_name: str | None = None
    wnames: list[str] = field(default_factory=list)  # the random effects
    effects: Terms | None = None
    re_formula: str | None = None
    rounding: float = 0.0  # the response's step, in the units in which it was recorded
    # Rounding boundaries of y and of -y. None in releases to 0.3.1, which took a limit as exact.
    edges: tuple[Edges, Edges] | None = None
    doubts: tuple[str, ...] = ()  # warnings about labels and missing values, raised by the fit
    ar_name: str | None = None
    absorbed: tuple[str, ...] = ()  # the terms that entity effects took out of the design
    exog_columns: tuple[str, ...] = ()  # of a matrix passed as exog, if some were absorbed

    @property
    def term_columns(self) -> dict[str, list[int]]:
        if self.design is None:
            return {name: [i] for i, name in enumerate(self.xnames)}
        return {name: list(range(*span)) for name, span in self.design.slices.items()}

    def columns_of(self, name: str, argument: str) -> list[int]:
        """The columns of a term, or the one column of this name."""
        choices = {**{x: [i] for i, x in enumerate(self.xnames)}, **self.term_columns}
        by_squeezed = {"".join(key.split()): value for key, value in choices.items()}
        found = choices.get(name) or by_squeezed.get("".join(name.split()))
        if not found:
            raise SpecificationError(
                f"{argument} names {name!r}, which is not a term of the model."
                f"{suggest(name, choices)} The terms are {listing(self.term_columns, 12)}."
            )
        return found

    def new_censoring(
        self, frame: pd.DataFrame, y: Array, given: Any = None
    ) -> tuple[Array, Array | None]:
        """The response of new rows within its limits, and those limits, as in `Table`."""
        if given is None and self.limits is not None and "" in self.limits:
            raise SpecificationError(
                "The model's limits were an array, so new rows need theirs. Pass censored=."
            )
        censored = self.limits if given is None else given
        if censored is None:
            return y, None
        limits = limits_of(censored, frame)
        return clipped(y, limits, frame.index), limits

    def new_covariates(self, argument: str, frame: pd.DataFrame, given: Any = None) -> Array | None:
        """Z for ``"concomitant"`` or V for ``"scale"`` at new rows, with NaN where one is missing.

        They are built from ``given``, or else from the frame. None if the model has none.
        """
        is_scale = argument == "scale"
        names, terms = (self.vnames, self.scale) if is_scale else (self.znames, self.concomitant)
        if not names:
            return None
        source = frame if given is None else given
        if terms is not None:
            matrix = terms.new_matrix(columns.as_frame(source, argument, terms.variables))
            passed = terms.names
        else:
            adds_constant = self.adds_z_constant and not is_scale
            passed = names[adds_constant:]
            if given is None and not set(passed) <= set(map(str, frame.columns)):
                raise SpecificationError(
                    f"The model has {argument} variables. Pass theirs as {argument}=."
                )
            if is_scale and not is_labelled(source):
                passed = list(self.scale_columns)
            matrix = matching_matrix(source, passed, True, argument)
            if adds_constant:
                matrix = np.column_stack([np.ones(len(matrix)), matrix])
        if len(matrix) != len(frame):
            raise DataError(f"{argument} has {len(matrix)} rows, but exog has {len(frame)}.")
        return matrix[:, [passed.index(name) for name in names]] if is_scale else matrix


@dataclass(frozen=True)
class Table:
    """The rows that a model uses, in the user's order."""

    y: Array
    X: Array  # (n, p)
    Z: Array | None
    weights: Array | None
    groups: Array | None  # codes from 0
    frame: pd.DataFrame  # a copy of what was passed, for later arguments that name a column
    rows: Array  # positions in the frame
    V: Array | None = None  # (n, m), without a constant
    limits: Array | None = None  # (n, 2), infinite where there is none; y lies within them
    sampling_weights: Array | None = None
    known: Array | None = None  # component numbers, and -1 where unknown
    step: float = 0.0  # of the response's rounding, in the units of y
    W: Array | None = None  # (n, q): the design of the random effects
    group_labels: pd.Index | None = None  # what each code of `groups` stands for
    times: Array | None = None  # of the serial errors
    # For `refit`: the arguments other than the formula and the options, with arrays on the frame's
    # rows; and the formulas' variables that are not its columns. None in releases to 0.4.0.
    arguments: dict[str, Any] | None = None
    variables: dict[str, Any] | None = None

    @property
    def side(self) -> Array | None:
        """-1 in rows censored at the lower limit, 1 at the upper, and 0 in the others."""
        return None if self.limits is None else sides(self.y, self.limits)

    @property
    def index(self) -> pd.Index:
        index, rows = self.frame.index, self.rows
        is_whole = len(rows) == len(index) and (rows[1:] > rows[:-1]).all()
        return index if is_whole else index[rows]

    @property
    def counts(self) -> Array:
        return np.ones(len(self.y)) if self.weights is None else self.weights

    def extra(self, value: Any, name: str) -> pd.Series:
        """A further column, on the rows that the model kept."""
        return columns.aligned(value, name, self.frame).iloc[self.rows]

    def codes(self, value: Any, name: str) -> Array:
        """A further column of identifiers as codes from 0, with none missing."""
        codes = labels.read(self.extra(value, name), name).codes
        if (codes < 0).any():
            raise DataError(
                f"{name} is missing in {(codes < 0).sum()} of the rows that the model uses. "
                "Fill it in, or drop those rows before building the model."
            )
        return codes.astype(np.intp)
