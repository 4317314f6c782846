"""`MixtureResults.plot_residuals`, and `plot_diagnostics`, whose first panel it is."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from ...core.arrays import Array
from ...diagnostics.assumptions import Assumptions
from ...diagnostics.residuals import Residuals
from ...fitting.record import Record
from ...report import plots
from ...report.names import Names, component_names
from ...report.plots import colour, finish, marker, plain
from ..diagnose import MOST_ROWS, diagnose
from . import curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_residuals(record: Record, ax: Axes | None, names: Names) -> Figure:
    called = component_names(names, record.design.options.k)
    table, classes = record.problem.table, record.posterior.argmax(axis=1)
    fitted = record.estimates.components(table.X)[np.arange(len(classes)), classes]
    standardised = record.fit.residuals[classes, record.problem.rows.places]
    ax = plots.axes(ax)
    ax.axhline(0, color="0.6", lw=1)
    plots.scatter(ax, plots.Points(fitted, standardised, record.posterior, table.side), called)
    xlabel = f"Fitted {plain(record.design.schema.yname)}"
    return finish(ax, xlabel, "Standardised residual", framed=True)


def plot_diagnostics(record: Record, fig: Figure | None, names: Names) -> Figure:
    """The residuals, the certainty of the classes, and a plot for each test of `diagnose`."""
    called = component_names(names, record.design.options.k)
    pvalues = diagnose(record)["pvalue"]
    fig = plots.plt.figure(figsize=(13, 7.5), layout="constrained") if fig is None else fig
    axes = np.ravel(fig.subplots(2, 3))
    places = dict(zip(["curvature", "spread", "shape", "membership"], axes[1:], strict=False))
    plot_residuals(record, axes[0], called)
    with np.errstate(all="ignore"):
        tests = Assumptions.of(record.design, record.problem.rows, record.fit, MOST_ROWS)
        at = tests.at
        for name, (trend, label) in curves.TRENDS.items():
            x, xname = _suspect(record, tests, name)
            if name == "membership":
                x, xname = _by_group(at, x, xname)
            _trends(places[name], *trend(at, x))
            finish(places[name], plain(xname), label)
        _normal_quantiles(places["shape"], at)
    _certainty(axes[5], at.posterior, at.sample.counts[0], called)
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
    blamed = () if tests.at.is_exact.any() else tests.verdicts[name].names
    single = [term for term in tests.covariates.terms if len(term.columns) == 1]
    if name == "membership":
        constant = {term.name for term in tests.covariates.unit_terms}
        single.sort(key=lambda term: term.name not in constant)
    for term in sorted(single, key=lambda term: term.name not in blamed)[:1]:
        return raw.X[np.argsort(design.column_order)[term.columns[0]]], term.name
    X = record.problem.rows.sample.thin(MOST_ROWS).X
    lines = record.estimates.scaling.fitted(record.estimates.at.lines[0], X)
    return record.estimates.proportions @ lines, f"Mean {design.schema.yname}"


def _trends(ax: Axes, means: list[Array], expected: list[Array]) -> None:
    """Each component's means within bins, beside what the model expects of them."""
    for j, ((x, mean, lower, upper), level) in enumerate(zip(means, expected, strict=True)):
        errors = [mean - lower, upper - mean]
        ax.errorbar(x, mean, errors, fmt=marker(j) + "-", color=colour(j), lw=1, ms=5)
        ax.plot(x, level, ":", color="black", label=None if j else "Model")


def _normal_quantiles(ax: Axes, at: Residuals) -> None:
    size = int(np.clip(at.n_effective_rows, 10, 500))
    levels = (np.arange(size) + 0.5) / size
    normal = special.ndtri(levels)
    ax.plot(normal, curves.quantiles(at, levels), "o", color=colour(0), ms=3)
    ax.plot(normal, normal, ":", color="black", label="Normal")
    finish(ax, "Normal quantile", "Standardised residual")


def _certainty(ax: Axes, posterior: Array, weights: Array, names: list[str]) -> None:
    """How sure the class of each unit is, from the (k, u) posterior."""
    k, classes, top = len(posterior), posterior.argmax(axis=0), np.minimum(posterior.max(axis=0), 1)
    ax.hist(
        [top[classes == j] for j in range(k)],
        np.linspace(min(1 / k, 0.5), 1, 21).tolist(),
        weights=[weights[classes == j] / weights.sum() for j in range(k)],
        color=[colour(j) for j in range(k)],
        label=[plain(name) for name in names],
        stacked=True,
    )
    finish(ax, "Probability of the likeliest component", "Share")
