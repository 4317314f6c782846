"""What the plots of a fit show. `report.plots` draws it, so this module needs matplotlib too."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from ..core.arrays import Array
from ..diagnostics import curves
from ..diagnostics.assumptions import Assumptions
from ..diagnostics.residuals import Residuals
from ..exceptions import SpecificationError, listing, suggest
from ..inference.new_rows import NewRows
from ..inputs import columns
from ..report import plots
from .diagnosis import MOST_ROWS, diagnose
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
        return record.estimates.components(NewRows(record.design, rows, transform).X)

    # With other covariates, move each point to where it would be with those held fixed.
    posterior, y, label = record.posterior, table.y, schema.yname
    if len(varying) > 1 or len(numeric) < frame.shape[1]:
        held = path.iloc[np.zeros(len(frame), int)].reset_index(drop=True).assign(**{x: frame[x]})
        shift = lines_at(held) - record.estimates.components(table.X)
        # With its likeliest line: a blend of two shifts would leave it far from both.
        y = y + shift[np.arange(len(y)), posterior.argmax(axis=1)]
        label += " (other covariates held fixed)"
    points = plots.Points(frame[x].to_numpy(), y, posterior, table.side)
    return plots.fit(points, path[x], lines_at(path), (x, label), ax)


def density(record: Record, ax: Axes | None) -> Figure:
    with np.errstate(all="ignore"):
        at = Residuals.of(record.fit, record.problem.rows.sample.spaced_units(MOST_ROWS))
        low, high = curves.quantiles(at, np.array([0.002, 0.998]))
        t = np.linspace(min(low - 0.5, -3.5), max(high + 0.5, 3.5), 600)
        bands = [plots.Band(t, *band) for band in curves.densities(at, t)]
    fitted = record.estimates.error_pdf(t) if at.mixture.law.parametric else None
    sample = (at.completed.ravel(), at.mass.ravel()) if len(bands) == 1 else None
    return plots.density(bands, fitted, sample, ax)


def residuals(record: Record, ax: Axes | None) -> Figure:
    table, classes = record.problem.table, record.posterior.argmax(axis=1)
    fitted = record.estimates.components(table.X)[np.arange(len(classes)), classes]
    standardised = record.fit.residuals[classes, record.problem.rows.places]
    points = plots.Points(fitted, standardised, record.posterior, table.side)
    return plots.residuals(points, record.design.schema.yname, ax)


def diagnostics(record: Record, fig: Figure | None = None) -> Figure:
    """The residuals, the certainty of the classes, and a plot for each test of `diagnose`."""
    pvalues = diagnose(record)["pvalue"]
    fig, axes = plots.panel(fig)
    places = dict(zip(["curvature", "spread", "shape", "membership"], axes[1:], strict=False))
    residuals(record, axes[0])
    with np.errstate(all="ignore"):
        tests = Assumptions.of(record.design, record.problem.rows, record.fit, MOST_ROWS)
        at = tests.at
        for name, (trend, label) in curves.TRENDS.items():
            x, xname = _suspect(record, tests, name)
            if name == "membership":
                x, xname = _by_group(at, x, xname)
            means, expected = trend(at, x)
            bands = [plots.Band(*band) for band in means]
            plots.trends(bands, expected, (xname, label), places[name])
        size = int(np.clip(at.n_effective_rows, 10, 500))
        levels = (np.arange(size) + 0.5) / size
        plots.normal_quantiles(special.ndtri(levels), curves.quantiles(at, levels), places["shape"])
    plots.certainty(at.posterior, at.sample.counts[0], axes[5])
    for name, ax in places.items():
        pvalue = "p < 0.001" if pvalues[name] < 0.001 else f"p = {pvalues[name]:.3f}"
        ax.set_title(name.capitalize() + f" ({pvalue})" * bool(np.isfinite(pvalues[name])))
    axes[0].set_title("Residuals")
    axes[5].set_title("Classification")
    return fig


def _by_group(at: Residuals, x: Array, name: str) -> tuple[Array, str]:
    """A group has one membership, so it is drawn at one x."""
    means = at.sample.expand(at.sample.total(x) / at.sample.total(np.ones(len(x))))
    is_constant = np.abs(means - x).max() <= 1e-9 * np.ptp(x)
    return (x, name) if is_constant else (means, f"{name} (mean of the group)")


def _suspect(record: Record, tests: Assumptions, name: str) -> tuple[Array, str]:
    """The column that a test blames most, or else the mean of the lines, and its name."""
    design, raw = record.design, tests.covariates.raw
    blamed = () if tests.at.is_exact.any() else tests.verdicts[name].terms
    single = [term for term in tests.covariates.terms if len(term.columns) == 1]
    if name == "membership":
        constant = {term.name for term in tests.covariates.unit_terms}
        single.sort(key=lambda term: term.name not in constant)
    for term in sorted(single, key=lambda term: term.name not in blamed)[:1]:
        return raw.X[np.argsort(design.column_order)[term.columns[0]]], term.name
    X = record.problem.rows.sample.thin(MOST_ROWS).X
    lines = record.estimates.scaling.fitted(record.estimates.at.lines[0], X)
    return record.estimates.proportions @ lines, f"Mean {design.schema.yname}"
