"""What all plots share. It needs matplotlib, so nothing imports it until a plot is asked for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array

try:
    import matplotlib.pyplot as plt
    from matplotlib.colors import to_rgb
    from matplotlib.dates import ConciseDateFormatter as ConciseDateFormatter
    from matplotlib.patheffects import withStroke as withStroke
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

# Censored points are drawn at their limits, as arrowheads towards where they lie.
ARROWS = {-1: "v", 1: "^"}


class Points(NamedTuple):
    x: Array
    y: Array
    posterior: Array  # (n, k)
    side: Array | None = None  # -1 or 1 where y is a limit


def plain(name: object) -> str:
    """A name from the data, which matplotlib must not read as mathematics.

    It leaves a label that starts with an underscore out of a legend, so that gets a space first.
    """
    text = str(name).replace("$", r"\$")
    return " " * text.startswith("_") + text


def axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def finish(ax: Axes, xlabel: str, ylabel: str, *, framed: bool = False) -> Figure:
    """A legend needs a frame where its marks could pass for data."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=framed)
    figure: Any = ax.figure
    return figure.figure


def colour(j: int) -> str:
    return COLOURS[j % len(COLOURS)]


def marker(j: int) -> str:
    return MARKERS[j % len(MARKERS)]


def scatter(ax: Axes, points: Points, names: Sequence[str] = (), alpha: float = 0.75) -> None:
    """Each point's colour mixes the components' by its posterior; its shape is its class."""
    shown = slice(None, None, 1 + len(points.y) // MOST_POINTS)
    x, y, posterior = points.x[shown], points.y[shown], points.posterior[shown]
    side = np.zeros(len(y)) if points.side is None else points.side[shown]
    palette = np.array([to_rgb(colour(j)) for j in range(posterior.shape[1])])
    colours, classes = np.clip(posterior @ palette, 0, 1), posterior.argmax(axis=1)
    size = 18 if len(y) < 1000 else 8 if len(y) < 2000 else 4
    for j in range(posterior.shape[1]):
        mine = (classes == j) & (side == 0)
        ax.scatter(x[mine], y[mine], size, colours[mine], marker=marker(j), alpha=alpha, lw=0)
        if names:
            ax.plot([], [], marker(j), color=palette[j], label=plain(names[j]))
    for beyond, arrow in ARROWS.items():
        mine = side == beyond
        if mine.any():
            label = f"Censored {'below' if beyond < 0 else 'above'}"
            ax.scatter(
                x[mine], y[mine], size, "none", marker=arrow, edgecolors=colours[mine], label=label
            )


def criteria(table: pd.DataFrame, best_k: int, ax: Axes | None) -> Figure:
    ax = axes(ax)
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
    return finish(ax, "Components", "Criterion (lower is better)")
