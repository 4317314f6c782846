"""The variables behind the columns of a design, so that one can be moved at a time."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...exceptions import DataError, SpecificationError, listing
from ...inputs import columns
from ...inputs.factors import Factor
from ...inputs.formula import Terms
from ...inputs.table import Schema, Table

# A derivative's step is STEP times the size of the value. That size is first clipped to this range
# of standard deviations, so that the step suits both a logarithm near 0 and values far from 0.
STEP, SIZE_RANGE = 1e-5, (1e-4, 1.0)


class Matrices(NamedTuple):
    X: Array
    Z: Array  # with no columns if the model has no concomitant variables
    V: Array  # these two have none unless the spreads move the mean, as after a logarithm
    W: Array


class _Source(NamedTuple):
    """One matrix of the fit, and how it was made: by a formula, or by the user."""

    terms: Terms | None
    names: list[str]
    fitted: Array

    def variables(self, table: Table) -> Iterator[tuple[str, pd.Series]]:
        if self.terms is None:
            pairs = zip(self.names, self.fitted.T, strict=True)
            yield from ((name, pd.Series(values)) for name, values in pairs if np.ptp(values))
            return
        for name in self.terms.variables:
            if name not in table.frame.columns:
                raise SpecificationError(
                    f"Marginal effects need {name!r} as a column of the data, and the formula "
                    "found it elsewhere. Add it to the table, and fit again."
                )
            yield name, table.extra(name, name).reset_index(drop=True)

    def at(self, frame: pd.DataFrame) -> Array:
        if self.terms is not None:
            return self.terms.new_matrix(frame)[:, [self.terms.names.index(n) for n in self.names]]
        matrix = self.fitted.copy()
        for i, name in enumerate(self.names):
            if name in frame.columns:
                matrix[:, i] = columns.to_numbers(frame[name], name)
        return matrix


class ModelVariables:
    """The fitted rows' variables. One name in several matrices is one variable."""

    def __init__(self, schema: Schema, table: Table, with_spreads: bool) -> None:
        absent = _Source(None, [], np.empty((len(table.y), 0)))
        self.sources = [
            _Source(terms, names, fitted) if fitted is not None and is_used else absent
            for terms, names, fitted, is_used in (
                (schema.design, schema.xnames, table.X, True),
                (schema.concomitant, schema.znames, table.Z, True),
                (schema.scale, schema.vnames, table.V, with_spreads),
                (schema.effects, schema.wnames, table.W, with_spreads),
            )
        ]
        X, Z, V, W = (dict(source.variables(table)) for source in self.sources)
        self.frame = pd.DataFrame(X | Z | V | W, pd.RangeIndex(len(table.y)))
        self.names = {
            "mean": list(self.frame.columns),
            "components": list(X | V | W),
            "proportions": list(Z),
        }
        for source, rebuilt in zip(self.sources, self.matrices(self.frame), strict=True):
            sizes = np.abs(source.fitted).max(axis=0)
            same = (np.abs(rebuilt - source.fitted) <= 1e-8 * sizes).all(axis=0)
            if not same.all():
                raise SpecificationError(
                    f"Marginal effects cannot rebuild {listing(np.array(source.names)[~same])} "
                    "from each row's own variables. Make it a column of the data, with a name "
                    "of its own, and fit again."
                )

    def matrices(self, frame: pd.DataFrame) -> Matrices:
        return Matrices(*(source.at(frame) for source in self.sources))

    def _coded_factors(self, name: str) -> list[Factor]:
        factors = [f for s in self.sources if s.terms is not None for f in s.terms.factors.values()]
        return [f for f in factors if f.levels is not None and name in f.variables]

    def category_name(self, name: str) -> str | None:
        """What the parameters call this variable, if it is a category."""
        itself = rf"({re.escape(name)}|Q\(['\"]{re.escape(name)}['\"]\))"
        for factor in self._coded_factors(name):
            if re.fullmatch(rf"{itself}|C\({itself}(,.*)?\)", factor.code):
                return factor.code
        return None if columns.kind_of(self.frame[name]) in ("number", "time") else name

    def levels(self, name: str) -> Iterator[tuple[Any, pd.Series]]:
        """Each level, the reference first, with the column that has it in every row."""
        column, label = self.frame[name], self.category_name(name)
        coded = columns.to_categorical(column).remove_unused_categories()
        names = {name for source in self.sources for name in source.names}
        levels = enumerate(coded.categories)
        for code, level in sorted(levels, key=lambda pair: f"{label}[T.{pair[1]}]" in names):
            example = (coded.codes == code).argmax()
            yield level, column.iloc[np.full(len(column), example)].reset_index(drop=True)

    def derivatives(self, name: str, frame: pd.DataFrame) -> Matrices | None:
        """Each column's derivative in this variable. None at a jump, as in ``I(x > 0)``."""
        if self._coded_factors(name):
            return None
        try:
            fine, coarse = (self._differences(name, frame, step) for step in (STEP, 2 * STEP))
        except DataError:
            return None
        # Across a jump, a difference quotient doubles when its step is halved.
        for a, b in zip(fine, coarse, strict=True):
            if not (np.abs(a - b) <= 0.01 * np.abs(a).max(axis=0)).all():
                return None
        return fine

    def _differences(self, name: str, frame: pd.DataFrame, step: float) -> Matrices:
        values, seen = (columns.to_numbers(f[name], name) for f in (frame, self.frame))
        move = step * np.clip(np.abs(values), *np.multiply(SIZE_RANGE, seen.std()))
        # A spline is not defined beyond the data, so the difference is one-sided at their ends.
        down = np.where(values >= seen.min(), np.minimum(move, values - seen.min()), move)
        up = np.where(values <= seen.max(), np.minimum(move, seen.max() - values), move)
        low, high = _shifted(frame[name], -down), _shifted(frame[name], up)
        width = columns.to_numbers(high, name) - columns.to_numbers(low, name)
        below, above = (self.matrices(frame.assign(**{name: end})) for end in (low, high))
        return Matrices(*((b - a) / width[:, None] for a, b in zip(below, above, strict=True)))


def _shifted(column: pd.Series, amounts: Array) -> pd.Series:
    """The column plus these amounts. For times they are days, the model's unit."""
    if column.dtype.kind in "Mm":
        return column + pd.to_timedelta(amounts, unit="D")
    return pd.Series(columns.to_numbers(column, str(column.name)) + amounts)
