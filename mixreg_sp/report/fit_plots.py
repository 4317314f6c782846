"""Plots of the lines and their coefficients. Like `plots`, it is imported only when needed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from . import plots
from .plots import Points, colour, marker, plain, withStroke

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PATHS = 300
CROWD = 500
# An interval may widen the axis by this share of the rows' range. The rest is cut off.
MOST_MARGIN = 0.25


class Curves(NamedTuple):
    x: Array  # (m,)
    lines: Array  # (m, k)
    limits: Array | None  # (m, k, 2)
    names: list[str]


class Coefs(NamedTuple):
    """One column of the design."""

    name: str
    values: Array  # (k, 3), or (1, 3) if common: the estimate and its limits


def along_number(
    points: Points, curves: Curves, groups: Array | None, labels: tuple[str, str], ax: Axes | None
) -> Figure:
    ax = plots.axes(ax)
    plots.scatter(ax, points)
    # A white edge keeps a line visible in a crowd of its own points, but would hide a few.
    edge = [withStroke(linewidth=4, foreground="white")] * (len(points.y) > CROWD)
    style: dict[str, Any] = {"lw": 2, "path_effects": edge}
    for j, (line, name) in enumerate(zip(curves.lines.T, curves.names, strict=True)):
        ax.plot(curves.x, line, plots.LINES[j % 4], color=colour(j), label=plain(name), **style)
    _paths(ax, points, groups)
    seen = ax.get_ylim()
    if curves.limits is not None:
        there_and_back = np.concatenate([curves.x, curves.x[::-1]])
        for j, (low, high) in enumerate(curves.limits.transpose(1, 2, 0)):
            outline = np.append(low, high[::-1])
            ax.fill(there_and_back, outline, color=colour(j), alpha=0.22, lw=0, zorder=0)
    _keep_rows_in_view(ax, seen)
    return plots.finish(ax, *map(plain, labels))


def by_category(
    points: Points, curves: Curves, groups: Array | None, labels: tuple[str, str], ax: Axes | None
) -> Figure:
    """The points' x is the position of their level. Each component has a strip at each level."""
    ax, k, places = plots.axes(ax), len(curves.names), np.arange(len(curves.x))
    offsets = (np.arange(k) - (k - 1) / 2) * 0.7 / k
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, len(points.x)) / k
    points = points._replace(x=points.x + offsets[points.posterior.argmax(axis=1)] + jitter)
    plots.scatter(ax, points, alpha=0.4)
    for j, (line, name) in enumerate(zip(curves.lines.T, curves.names, strict=True)):
        style: dict[str, Any] = {"color": colour(j), "mec": "black", "ms": 7, "zorder": 4}
        ax.plot(places + offsets[j], line, marker(j), label=plain(name), **style)
    _paths(ax, points, groups)
    seen = ax.get_ylim()
    if curves.limits is not None:
        for j, (low, high) in enumerate(curves.limits.transpose(1, 2, 0)):
            ax.vlines(places + offsets[j], low, high, color="black", lw=1.5, zorder=3)
    _keep_rows_in_view(ax, seen)
    ticks = [plain(level) for level in curves.x]
    tilt: dict[str, Any] = {"rotation": 45, "ha": "right"} if sum(map(len, ticks)) > 50 else {}
    ax.set_xticks(places, ticks, **tilt)
    return plots.finish(ax, plain(labels[0]), plain(labels[1]), framed=True)


def _paths(ax: Axes, points: Points, groups: Array | None) -> None:
    """Join the points of each group, or of a random part of the groups if there are many."""
    if groups is None:
        return
    order = np.argsort(points.x, kind="stable")
    order = order[np.argsort(groups[order], kind="stable")]
    order = order[
        np.random.default_rng(0).permutation(groups.max() + 1)[groups[order]] < MOST_PATHS
    ]
    classes = points.posterior.argmax(axis=1)
    for j in range(points.posterior.shape[1]):
        rows = order[classes[order] == j]
        # One line for each component, broken between its groups.
        firsts = np.flatnonzero(np.diff(groups[rows])) + 1
        x = points.x[np.insert(rows, firsts, rows[firsts])]
        y = np.insert(points.y[rows], firsts, np.nan)
        ax.plot(x, y, color=colour(j), lw=0.6, alpha=0.3, zorder=0.5)


def _keep_rows_in_view(ax: Axes, seen: tuple[float, float]) -> None:
    (low, high), margin = ax.get_ylim(), MOST_MARGIN * (seen[1] - seen[0])
    if low < seen[0] - margin or high > seen[1] + margin:
        ax.set_ylim(max(low, seen[0] - margin), min(high, seen[1] + margin))


def coefs(
    terms: Mapping[str, list[Coefs]], names: list[str], alpha: float, ax: Axes | None
) -> Figure:
    """Terms differ in their units, so each gets its own axis, unless all must share ``ax``."""
    label = f"Coefficient, with its {100 * (1 - alpha):g}% interval"
    if ax is not None:
        _intervals(ax, [one for columns in terms.values() for one in columns], names)
        return plots.finish(ax, label, "")
    heights = [len(columns) * (0.15 + 0.13 * len(names)) for columns in terms.values()]
    figure, panels = plots.plt.subplots(
        len(terms),
        squeeze=False,
        height_ratios=heights,
        figsize=(6.4, 0.8 + sum(heights) + 0.35 * len(terms)),
        layout="constrained",
    )
    legend: dict[str, Any] = {}
    for panel, columns in zip(panels.flat, terms.values(), strict=True):
        _intervals(panel, columns, names)
        handles, labels = panel.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    panels[-1, 0].set_xlabel(label)
    where: dict[str, Any] = {"loc": "outside lower center", "ncols": min(len(legend), 4)}
    figure.legend(legend.values(), legend.keys(), frameon=False, **where)
    return figure


def _intervals(ax: Axes, columns: list[Coefs], names: list[str]) -> None:
    k, drawn = len(names), set()
    ax.axvline(0, color="0.6", lw=1, zorder=0)
    for place, (_, values) in enumerate(columns):
        for j, (estimate, low, high) in enumerate(values):
            y = place + (j - (len(values) - 1) / 2) * 0.7 / k
            name, shade, shape = plain(names[j]), colour(j), marker(j)
            if len(values) < k:
                name, shade, shape = "Common to all", "black", "X"
            ax.plot([low, high], [y, y], color=shade, lw=1.8)
            ax.plot(estimate, y, shape, color=shade, label=None if name in drawn else name)
            drawn.add(name)
    ax.set_yticks(range(len(columns)), [plain(one.name) for one in columns])
    ax.set_ylim(len(columns) - 0.5, -0.5)
