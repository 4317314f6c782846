"""What `MixtureResults.plot_fit` shows: the rows and the lines along one covariate."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import SpecificationError, listing, suggest
from ..inference.new_rows import NewRows
from ..inference.prediction import prediction_at
from ..inputs import columns
from ..report import fit_plots, plots
from .record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PATH_POINTS = 200
# A number that the formula codes as more categories than this is drawn on a numeric axis.
MOST_LEVELS = 20


class _Covariates:
    """The fitted rows in the form that `predict` takes."""

    def __init__(self, record: Record) -> None:
        schema, table = record.design.schema, record.problem.table
        terms, self.design = schema.design, record.design
        self.frame, self.transform = pd.DataFrame(table.X, columns=schema.xnames), False
        coded: set[str] = set()
        if terms is not None and set(terms.variables) <= set(table.frame.columns):
            self.frame = table.frame[terms.variables].iloc[table.rows].reset_index(drop=True)
            factors = [factor for factor in terms.factors.values() if factor.levels is not None]
            coded, self.transform = {name for f in factors for name in f.variables}, True
        self.numbers = [
            c for c, v in self.frame.items() if columns.kind_of(v) in ("number", "time")
        ]
        self.smooth = [name for name in self.numbers if name not in coded]

    def chosen(self, x: str | None) -> str:
        varying = [name for name, column in self.frame.items() if column.nunique() > 1]
        varying.sort(key=lambda name: name not in self.smooth)
        if not varying or (x is not None and x not in varying):
            raise SpecificationError(
                f"x must be a covariate that varies.{suggest(x, varying)} "
                f"The model has {listing(varying) or 'none'}."
            )
        return varying[0] if x is None else x

    def along(self, x: str) -> pd.Series:
        """The values of x at which the lines are drawn."""
        column = self.frame[x]
        if x not in self.smooth:
            codes = columns.drop_unused(columns.to_categorical(column)).codes
            levels, firsts = np.unique(codes, return_index=True)
            return column.iloc[firsts[levels >= 0]].reset_index(drop=True)
        low, high = column.min(), column.max()
        shares = np.linspace(0, 1, PATH_POINTS)[:-1]
        return pd.Series([low + (high - low) * share for share in shares] + [high])

    def held(self, x: str, values: pd.Series) -> Array:
        """The design at these values of x, with the others at their means or commonest levels."""
        rows = self.frame.iloc[np.zeros(len(values), int)].reset_index(drop=True)
        for name, column in self.frame.items():
            rows[name] = column.mean() if name in self.smooth else column.mode().iloc[0]
        rows[x] = values
        return NewRows(self.design, rows, self.transform).X


def fit(
    record: Record,
    x: str | None,
    ax: Axes | None,
    names: list[str],
    alpha: float | None,
    use_t: bool,
    paths: bool,
) -> Figure:
    table, estimates, covariates = record.problem.table, record.estimates, _Covariates(record)
    x = covariates.chosen(x)
    column, along = covariates.frame[x], covariates.along(x)
    X = covariates.held(x, along)
    lines = prediction_at(estimates, record.covariance, X, None, None, along.index, use_t)
    limits = None if alpha is None else lines.conf_int(alpha=alpha)

    # With other covariates, move each point to where it would be with those held fixed.
    posterior, y, label = record.posterior, table.y, record.design.schema.yname
    if (covariates.frame.nunique() > 1).sum() > 1:
        shift = estimates.components(covariates.held(x, column)) - estimates.components(table.X)
        # With its likeliest line: a blend of two shifts would leave it far from both.
        y = y + shift[np.arange(len(y)), posterior.argmax(axis=1)]
        label += " (other covariates held fixed)"

    curves = fit_plots.Curves(along.to_numpy(), lines.predicted_mean, limits, names)
    groups = table.groups
    if not paths or groups is None or column.groupby(groups).nunique().max() < 2:
        groups = None
    if x in covariates.smooth or (x in covariates.numbers and len(along) > MOST_LEVELS):
        points = plots.Points(column.to_numpy(), y, posterior, table.side)
        return fit_plots.along_number(points, curves, groups, (x, label), ax)
    places = columns.drop_unused(columns.to_categorical(column)).codes
    points = plots.Points(np.where(places < 0, np.nan, places), y, posterior, table.side)
    return fit_plots.by_category(points, curves, groups, (x, label), ax)
