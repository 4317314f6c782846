"""Plots. This module needs matplotlib, and nothing imports it until a plot is asked for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import SpecificationError, listing, suggest

try:
    import matplotlib.pyplot as plt
    from matplotlib.colors import to_rgb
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
BINS = 40

# Censored points are drawn at their limits, as arrowheads towards where they lie.
ARROWS = {-1: "v", 1: "^"}


class Points(NamedTuple):
    x: Array
    y: Array
    posterior: Array  # (n, k)
    side: Array | None = None  # -1 or 1 where y is a limit


class Band(NamedTuple):
    """A curve with pointwise limits."""

    x: Array
    estimate: Array
    lower: Array
    upper: Array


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


def _band(ax: Axes, band: Band, j: int, label: str | None, drawn: bool = True) -> None:
    if drawn:
        ax.plot(band.x, band.estimate, LINES[j % 3], color=colour(j), lw=2, label=label)
    fill = None if drawn else label
    ax.fill_between(band.x, band.lower, band.upper, color=colour(j), alpha=0.2, lw=0, label=fill)


def density(
    bands: Sequence[Band],
    fitted: Array | None,
    sample: tuple[Array, Array] | None,
    names: Sequence[str],
    ax: Axes | None,
) -> Figure:
    """Estimates of each density, over a histogram of the residuals and weights in ``sample``.

    Where a parametric law was ``fitted``, its curves are drawn within the estimates' bands.
    """
    ax, t = axes(ax), bands[0].x
    if sample is not None:
        values, mass = sample
        weights = mass / mass.sum() * BINS / np.ptp(t)
        ax.hist(values, BINS, range=(t[0], t[-1]), weights=weights, color="0.88", label="Residuals")
    for j, band in enumerate(bands):
        name = plain(names[j]) if len(bands) > 1 else "Estimate" if fitted is None else "Fitted"
        if fitted is None:
            _band(ax, band, j, f"{name}, with 95% band")
        else:
            ax.plot(t, fitted[j], LINES[j % 3], color=colour(j), lw=2, label=name)
            _band(ax, band, j, None if j else "95% band of the residuals", drawn=False)
    ax.plot(t, np.exp(-t * t / 2) / np.sqrt(2 * np.pi), ":", color="black", label="Normal")
    # Room for the legend.
    ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
    return finish(ax, "Standardised error", "Density")


def residuals(points: Points, yname: str, names: Sequence[str], ax: Axes | None) -> Figure:
    """Standardised residuals against fitted values."""
    ax = axes(ax)
    ax.axhline(0, color="0.6", lw=1)
    scatter(ax, points, names)
    return finish(ax, f"Fitted {plain(yname)}", "Standardised residual", framed=True)


def panel(fig: Figure | None) -> tuple[Figure, Array]:
    """A figure with six axes."""
    fig = plt.figure(figsize=(13, 7.5), layout="constrained") if fig is None else fig
    return fig, np.ravel(fig.subplots(2, 3))


def trends(
    bands: Sequence[Band], expected: Sequence[Array], labels: tuple[str, str], ax: Axes
) -> Figure:
    """Each component's means within bins, beside what the model expects of them."""
    for j, (band, level) in enumerate(zip(bands, expected, strict=True)):
        errors = [band.estimate - band.lower, band.upper - band.estimate]
        style = marker(j) + "-"
        ax.errorbar(band.x, band.estimate, errors, fmt=style, color=colour(j), lw=1, ms=5)
        ax.plot(band.x, level, ":", color="black", label=None if j else "Model")
    return finish(ax, *map(plain, labels))


def normal_quantiles(normal: Array, observed: Array, ax: Axes) -> Figure:
    ax.plot(normal, observed, "o", color=COLOURS[0], ms=3)
    ax.plot(normal, normal, ":", color="black", label="Normal")
    return finish(ax, "Normal quantile", "Standardised residual")


def certainty(posterior: Array, weights: Array, names: Sequence[str], ax: Axes) -> Figure:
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
    return finish(ax, "Probability of the likeliest component", "Share")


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
    ax, probability = axes(ax), posterior[label].to_numpy()
    number = np.arange(1, len(probability) + 1)
    known = labels.notna().to_numpy()
    right = predicted.to_numpy() == labels.to_numpy()
    for chosen, shape, shade, text in [
        (known & right, "o", COLOURS[0], "Correct"),
        (known & ~right, "^", VERMILION, "Misclassified"),
        (~known, ".", "0.6", "No label"),
    ]:
        if chosen.any():
            ax.plot(
                number[chosen], probability[chosen], shape, color=shade, ms=6, ls="", label=text
            )
    ax.set(ylim=(-0.05, 1.05), title=title)
    return finish(ax, "Row", f"Held-out probability of {plain(label)}", framed=True)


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
