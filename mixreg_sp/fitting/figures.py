"""What the plots of a fit show. `report.plots` draws it, so this module needs matplotlib too."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from ..core.arrays import Array
from ..diagnostics import curves
from ..diagnostics.assumptions import Assumptions
from ..diagnostics.residuals import Residuals
from ..exceptions import SpecificationError
from ..inference.intervals import inference_table
from ..report import fit_plots, plots
from .diagnosis import MOST_ROWS, diagnose
from .record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# By default, the plot of coefficients leaves out a term with more columns, such as fixed effects.
MOST_COLUMNS = 20


def coefs(
    record: Record,
    terms: str | Sequence[str] | None,
    names: list[str],
    alpha: float,
    use_t: bool,
    ax: Axes | None,
) -> Figure:
    design = record.design
    table = inference_table(record.estimates, record.covariance, alpha, use_t)
    numbers = table[["estimate", "conf_low", "conf_high"]].to_numpy()
    chosen = design.schema.term_columns
    if terms is None:
        chosen = {name: own for name, own in chosen.items() if len(own) <= MOST_COLUMNS} or chosen
    else:
        wanted = [terms] if isinstance(terms, str) else terms
        chosen = {name: design.term(str(name), "terms") for name in wanted}
    if not chosen:
        raise SpecificationError("terms is empty. Name at least one, or leave it out.")
    panels = {
        name: [
            fit_plots.Coefs(design.schema.xnames[i], numbers[np.unique(design.coef_slots[i])])
            for i in own
        ]
        for name, own in chosen.items()
    }
    return fit_plots.coefs(panels, names, alpha, ax)


def density(record: Record, ax: Axes | None, names: list[str]) -> Figure:
    with np.errstate(all="ignore"):
        at = Residuals.of(record.fit, record.problem.rows.sample.spaced_units(MOST_ROWS))
        low, high = curves.quantiles(at, np.array([0.002, 0.998]))
        t = np.linspace(min(low - 0.5, -3.5), max(high + 0.5, 3.5), 600)
        bands = [plots.Band(t, *band) for band in curves.densities(at, t)]
    fitted = record.estimates.error_pdf(t) if at.mixture.law.parametric else None
    sample = (at.completed.ravel(), at.mass.ravel()) if len(bands) == 1 else None
    return plots.density(bands, fitted, sample, names, ax)


def residuals(record: Record, ax: Axes | None, names: list[str]) -> Figure:
    table, classes = record.problem.table, record.posterior.argmax(axis=1)
    fitted = record.estimates.components(table.X)[np.arange(len(classes)), classes]
    standardised = record.fit.residuals[classes, record.problem.rows.places]
    points = plots.Points(fitted, standardised, record.posterior, table.side)
    return plots.residuals(points, record.design.schema.yname, names, ax)


def diagnostics(record: Record, fig: Figure | None, names: list[str]) -> Figure:
    """The residuals, the certainty of the classes, and a plot for each test of `diagnose`."""
    pvalues = diagnose(record)["pvalue"]
    fig, axes = plots.panel(fig)
    places = dict(zip(["curvature", "spread", "shape", "membership"], axes[1:], strict=False))
    residuals(record, axes[0], names)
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
    plots.certainty(at.posterior, at.sample.counts[0], names, axes[5])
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
