"""What the plots of a fit show. `report.plots` draws it, so this module needs matplotlib too."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import SpecificationError, listing, suggest
from ..inference.new_rows import NewRows
from ..inputs import columns
from ..report import plots
from .record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _covariates(record: Record) -> pd.DataFrame:
    """The fitted rows in the form that `predict` takes."""
    schema, table = record.design.schema, record.problem.table
    if schema.design is None or not set(schema.design.variables) <= set(table.frame.columns):
        return pd.DataFrame(table.X, columns=schema.xnames)
    return table.frame[schema.design.variables].iloc[table.rows].reset_index(drop=True)


def fit(record: Record, x: str | None, ax: Axes | None) -> Figure:
    schema, table, frame = record.design.schema, record.problem.table, _covariates(record)
    factors = [] if schema.design is None else schema.design.factors.values()
    coded = {name for factor in factors if factor.levels is not None for name in factor.variables}
    numeric = [
        c
        for c in frame.columns
        if c not in coded and columns.kind_of(frame[c]) in ("number", "time")
    ]
    varying = [name for name in numeric if frame[name].nunique() > 1]
    if not varying or (x is not None and x not in varying):
        raise SpecificationError(
            f"x must be a numeric covariate.{suggest(x, varying)} "
            f"The model has {listing(varying) or 'none'}."
        )
    x = varying[0] if x is None else x
    transform = list(frame.columns) != schema.xnames or (
        not set(frame) - set(table.frame) and bool(factors)
    )
    path = frame.iloc[np.zeros(200, int)].reset_index(drop=True)
    for name in frame:
        path[name] = frame[name].mean() if name in numeric else frame[name].mode().iloc[0]
    low, high = frame[x].min(), frame[x].max()
    path[x] = [low + (high - low) * share for share in np.linspace(0, 1, len(path))[:-1]] + [high]

    def lines_at(rows: pd.DataFrame) -> Array:
        return record.predictor.components(NewRows(record.design, rows, transform).X)

    # With other covariates, move each point to where it would be with those held fixed.
    posterior, y, label = record.posterior, table.y, schema.yname
    if len(varying) > 1 or len(numeric) < frame.shape[1]:
        held = path.iloc[np.zeros(len(frame), int)].reset_index(drop=True).assign(**{x: frame[x]})
        shift = lines_at(held) - record.predictor.components(table.X)
        y = y + (posterior * shift).sum(axis=1)
        label += " (other covariates held fixed)"
    return plots.fit((frame[x].to_numpy(), y), posterior, path[x], lines_at(path), (x, label), ax)


def density(record: Record, ax: Axes | None) -> Figure:
    fit = record.fit
    held = fit.residuals[fit.mass > 0.3 * fit.sample.weights / fit.mixture.k]
    low, high = np.quantile(held, [0.002, 0.998])
    t = np.linspace(min(low - 0.5, -3.5), max(high + 0.5, 3.5), 600)
    shared = record.design.options.equal_shape
    sample = (fit.residuals.ravel(), fit.mass.ravel()) if shared else None
    return plots.density(t, record.predictor.error_pdf(t), sample, ax)


def residuals(record: Record, ax: Axes | None) -> Figure:
    table, classes = record.problem.table, record.posterior.argmax(axis=1)
    fitted = record.predictor.components(table.X)[np.arange(len(classes)), classes]
    standardised = (table.y - fitted) / record.estimates.params[record.design.scale_slots][classes]
    return plots.residuals(fitted, standardised, record.posterior, record.design.schema.yname, ax)
