"""`MixtureResults.plot_fit`: the rows and the lines along one covariate."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...exceptions import SpecificationError, listing, suggest
from ...fitting.record import Record
from ...inputs import columns
from ...inputs.new_rows import NewRows
from ...report import plots
from ...report.plots import Points, colour, marker, plain, withStroke
from ..prediction import prediction_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


PATH_POINTS = 200
# A number that the formula codes as more categories than this is drawn on a numeric axis.
MOST_LEVELS = 20

MOST_PATHS = 300
CROWD = 500
# An interval may widen the axis by this share of the rows' range. The rest is cut off.
MOST_MARGIN = 0.25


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

    curves = Curves(along.to_numpy(), lines.predicted_mean, limits, names)
    groups = table.groups
    if not paths or groups is None or column.groupby(groups).nunique().max() < 2:
        groups = None
    if x in covariates.smooth or (x in covariates.numbers and len(along) > MOST_LEVELS):
        points = plots.Points(column.to_numpy(), y, posterior, table.side)
        return along_number(points, curves, groups, (x, label), ax)
    places = columns.drop_unused(columns.to_categorical(column)).codes
    points = plots.Points(np.where(places < 0, np.nan, places), y, posterior, table.side)
    return by_category(points, curves, groups, (x, label), ax)


class Curves(NamedTuple):
    x: Array  # (m,)
    lines: Array  # (m, k)
    limits: Array | None  # (m, k, 2)
    names: list[str]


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
