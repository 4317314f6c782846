"""Plots. This module needs matplotlib, and nothing imports it until a plot is asked for."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import SpecificationError, listing, suggest
from ..inputs import columns

try:
    import matplotlib.pyplot as plt
    from matplotlib.colors import to_rgb
except ImportError as error:
    raise ImportError(
        "Plots need matplotlib. Install it, or mixreg_sp's 'plot' extra: pip install matplotlib"
    ) from error

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..resampling.leave_one_out import LeaveOneOut
    from ..results import MixtureResults

# Okabe and Ito's palette, which colour-blind readers can tell apart. Shapes repeat the message.
COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#F0E442"]
MARKERS = "osDv^P*"
LINES = ["-", "--", "-.", ":"]
VERMILION = COLOURS[5]
MOST_POINTS = 20_000


def _text(name: object) -> str:
    """A name from the data, which matplotlib must not read as mathematics."""
    return str(name).replace("$", r"\$")


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _finish(ax: Axes, xlabel: str, ylabel: str) -> Figure:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.legend(frameon=False)
    figure: Any = ax.figure
    return figure.figure


def _scatter(ax: Axes, x: Array, y: Array, posterior: Array, labelled: bool) -> None:
    """Each point's colour mixes the components' by its posterior; its shape is its class."""
    shown = slice(None, None, 1 + len(y) // MOST_POINTS)
    x, y, posterior = x[shown], y[shown], posterior[shown]
    palette = np.array([to_rgb(COLOURS[j % len(COLOURS)]) for j in range(posterior.shape[1])])
    colours, classes = np.clip(posterior @ palette, 0, 1), posterior.argmax(axis=1)
    style: dict[str, Any] = {"s": 18 if len(y) < 2000 else 4, "alpha": 0.75, "linewidths": 0}
    for j in range(posterior.shape[1]):
        mine, marker = classes == j, MARKERS[j % len(MARKERS)]
        ax.scatter(x[mine], y[mine], c=colours[mine], marker=marker, **style)
        if labelled:
            ax.plot([], [], marker, color=palette[j], label=f"Component {j}")


def _covariates(results: MixtureResults) -> pd.DataFrame:
    """The fitted rows in the form that `predict` takes."""
    schema, table = results._design.schema, results.model._table
    if schema.design is None or not set(schema.design.variables) <= set(table.frame.columns):
        return pd.DataFrame(table.X, columns=schema.xnames)
    return table.frame[schema.design.variables].iloc[table.rows].reset_index(drop=True)


def fit(results: MixtureResults, x: str | None, ax: Axes | None) -> Figure:
    schema, table, frame = results._design.schema, results.model._table, _covariates(results)
    factors = [] if schema.design is None else schema.design.factors.values()
    coded = {name for factor in factors if factor.levels is not None for name in factor.variables}
    numeric = [
        c for c in frame if c not in coded and columns.kind_of(frame[c]) in ("number", "time")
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
    lines = np.asarray(results.predict(path, "components", transform=transform))

    # With other covariates, move each point to where it would be with those held fixed.
    posterior, y, label = results._posterior, table.y, _text(schema.yname)
    if len(varying) > 1 or len(numeric) < frame.shape[1]:
        held = path.iloc[np.zeros(len(frame), int)].reset_index(drop=True).assign(**{x: frame[x]})
        shift = np.asarray(results.predict(held, "components", transform=transform))
        y = y + (posterior * (shift - np.asarray(results.predict(which="components")))).sum(axis=1)
        label += " (other covariates held fixed)"
    ax = _axes(ax)
    _scatter(ax, frame[x].to_numpy(), y, posterior, labelled=False)
    for j, line in enumerate(lines.T):
        ax.plot(
            path[x],
            line,
            LINES[j % 4],
            color=COLOURS[j % len(COLOURS)],
            lw=2,
            label=f"Component {j}",
        )
    return _finish(ax, _text(x), label)


def density(results: MixtureResults, ax: Axes | None) -> Figure:
    ax, fit = _axes(ax), results._fit
    held = fit.residuals[fit.mass > 0.3 * fit.sample.weights / fit.mixture.k]
    low, high = np.quantile(held, [0.002, 0.998])
    t = np.linspace(min(low - 0.5, -3.5), max(high + 0.5, 3.5), 600)
    shared = results._design.options.equal_shape
    if shared:
        weights = fit.mass.ravel() / fit.mass.sum() * 40 / np.ptp(t)
        ax.hist(
            fit.residuals.ravel(),
            40,
            range=(t[0], t[-1]),
            weights=weights,
            color="0.88",
            label="Residuals",
        )
    for j in range(fit.mixture.law.d):
        label = "Fitted" if shared else f"Component {j}"
        ax.plot(
            t,
            results.error_pdf(t, j),
            LINES[j % 3],
            color=COLOURS[j % len(COLOURS)],
            lw=2,
            label=label,
        )
    ax.plot(t, np.exp(-t * t / 2) / np.sqrt(2 * np.pi), ":", color="black", label="Normal")
    return _finish(ax, "Standardised error", "Density")


def residuals(results: MixtureResults, ax: Axes | None) -> Figure:
    ax, posterior = _axes(ax), results._posterior
    classes = posterior.argmax(axis=1)
    fitted = np.asarray(results.predict(which="components"))[np.arange(len(classes)), classes]
    standardised = (results.model._table.y - fitted) / np.asarray(results.sigma)[classes]
    ax.axhline(0, color="0.6", lw=1)
    _scatter(ax, fitted, standardised, posterior, labelled=True)
    return _finish(ax, f"Fitted {_text(results._design.schema.yname)}", "Standardised residual")


def held_out(loo: LeaveOneOut, label: Any, ax: Axes | None) -> Figure:
    names = loo.posterior.columns
    if label is None:
        label = loo.labels.value_counts().index[0]
    if label not in names:
        raise SpecificationError(
            f"label={label!r} is not among {listing(names)}.{suggest(label, names)}"
        )
    ax, probability = _axes(ax), loo.posterior[label].to_numpy()
    number = np.arange(1, len(probability) + 1)
    known = loo.labels.notna().to_numpy()
    right = loo.predicted.to_numpy() == loo.labels.to_numpy()
    for chosen, marker, colour, text in [
        (known & right, "o", COLOURS[0], "Correct"),
        (known & ~right, "^", VERMILION, "Misclassified"),
        (~known, ".", "0.6", "No label"),
    ]:
        if chosen.any():
            ax.plot(
                number[chosen], probability[chosen], marker, color=colour, ms=6, ls="", label=text
            )
    failed = f", {loo.n_failed} refits failed" * bool(loo.n_failed)
    ax.set(ylim=(-0.05, 1.05), title=f"CCP {loo.ccp:.1f}%{failed}")
    return _finish(ax, "Row", f"Held-out probability of {_text(label)}")


def criteria(table: pd.DataFrame, best_k: int, ax: Axes | None) -> Figure:
    ax = _axes(ax)
    curves = {
        "BIC": table["bic"],
        "AIC": table["aic"],
        "ICL": table["icl"],
        "-2 cross-validated": -2 * table["cv_llf"],
    }
    for j, (name, values) in enumerate(curves.items()):
        if values.notna().any():
            ax.plot(table.index, values, LINES[j], marker=MARKERS[j], color=COLOURS[j], label=name)
    ax.axvline(best_k, color="0.8", lw=8, alpha=0.5, zorder=0, label=f"Chosen: k = {best_k}")
    ax.set_xticks(table.index)
    return _finish(ax, "Components", "Criterion (lower is better)")
