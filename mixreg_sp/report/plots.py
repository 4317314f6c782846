"""Plots. This module needs matplotlib, and nothing imports it until a plot is asked for."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import SpecificationError, listing, suggest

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

# Okabe and Ito's palette, which colour-blind readers can tell apart. Shapes repeat the message.
COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#F0E442"]
MARKERS = "osDv^P*"
LINES = ["-", "--", "-.", ":"]
VERMILION = COLOURS[5]
MOST_POINTS = 20_000
BINS = 40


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


def fit(
    points: tuple[Array, Array],
    posterior: Array,
    path: pd.Series,
    lines: Array,
    names: tuple[str, str],
    ax: Axes | None,
) -> Figure:
    """The points (x, y), and the (len(path), k) lines along a path of x."""
    ax = _axes(ax)
    _scatter(ax, *points, posterior, labelled=False)
    for j, line in enumerate(lines.T):
        ax.plot(
            path,
            line,
            LINES[j % 4],
            color=COLOURS[j % len(COLOURS)],
            lw=2,
            label=f"Component {j}",
        )
    return _finish(ax, *map(_text, names))


def density(t: Array, curves: Array, sample: tuple[Array, Array] | None, ax: Axes | None) -> Figure:
    """Densities at t, one in a row, over a histogram of the residuals and weights in ``sample``."""
    ax = _axes(ax)
    if sample is not None:
        values, mass = sample
        weights = mass / mass.sum() * BINS / np.ptp(t)
        ax.hist(values, BINS, range=(t[0], t[-1]), weights=weights, color="0.88", label="Residuals")
    for j, curve in enumerate(curves):
        label = "Fitted" if len(curves) == 1 else f"Component {j}"
        ax.plot(t, curve, LINES[j % 3], color=COLOURS[j % len(COLOURS)], lw=2, label=label)
    ax.plot(t, np.exp(-t * t / 2) / np.sqrt(2 * np.pi), ":", color="black", label="Normal")
    return _finish(ax, "Standardised error", "Density")


def residuals(
    fitted: Array, standardised: Array, posterior: Array, yname: str, ax: Axes | None
) -> Figure:
    ax = _axes(ax)
    ax.axhline(0, color="0.6", lw=1)
    _scatter(ax, fitted, standardised, posterior, labelled=True)
    return _finish(ax, f"Fitted {_text(yname)}", "Standardised residual")


def held_out(
    posterior: pd.DataFrame,
    labels: pd.Series,
    predicted: pd.Series,
    label: Any,
    title: str,
    ax: Axes | None,
) -> Figure:
    names = posterior.columns
    if label is None:
        label = labels.value_counts().index[0]
    if label not in names:
        raise SpecificationError(
            f"label={label!r} is not among {listing(names)}.{suggest(label, names)}"
        )
    ax, probability = _axes(ax), posterior[label].to_numpy()
    number = np.arange(1, len(probability) + 1)
    known = labels.notna().to_numpy()
    right = predicted.to_numpy() == labels.to_numpy()
    for chosen, marker, colour, text in [
        (known & right, "o", COLOURS[0], "Correct"),
        (known & ~right, "^", VERMILION, "Misclassified"),
        (~known, ".", "0.6", "No label"),
    ]:
        if chosen.any():
            ax.plot(
                number[chosen], probability[chosen], marker, color=colour, ms=6, ls="", label=text
            )
    ax.set(ylim=(-0.05, 1.05), title=title)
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
