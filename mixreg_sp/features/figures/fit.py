"""`MixtureResults.plot_fit`: the rows and the lines along one covariate."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...exceptions import SpecificationError, listing, suggest
from ...fitting.record import Record
from ...inputs import columns
from ...inputs.new_rows import NewRows
from ...inputs.options import check_flag
from ...report import plots
from ...report.names import Names, component_names
from ...report.plots import Points, colour, marker, plain, withStroke
from ..prediction import prediction_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


PATH_POINTS = 200
# A number that the formula codes as more categories than this is drawn on a numeric axis.
MOST_DRAWN_LEVELS = 20
MOST_PATHS = 300
CROWD = 500
# An interval may widen the axis by this share of the rows' range. The rest is cut off.
MOST_MARGIN = 0.25


class _FittedRows:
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
            levels, firsts = np.unique(_level_codes(column), return_index=True)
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


def plot_fit(
    record: Record,
    x: str | None,
    ax: Axes | None,
    names: Names,
    alpha: float | None,
    paths: bool,
    use_t: bool,
) -> Figure:
    called, paths = component_names(names, record.design.options.k), check_flag("paths", paths)
    table, estimates, covariates = record.problem.table, record.estimates, _FittedRows(record)
    x = covariates.chosen(x)
    column, along = covariates.frame[x], covariates.along(x)
    X = covariates.held(x, along)
    lines = prediction_at(record, X, None, None, along.index, use_t)
    limits = None if alpha is None else lines.conf_int(alpha=alpha)

    # With other covariates, move each point to where it would be with those held fixed.
    posterior, y, label = record.posterior, table.y, record.design.schema.yname
    if (covariates.frame.nunique() > 1).sum() > 1:
        shift = estimates.components(covariates.held(x, column)) - estimates.components(table.X)
        # Use its likeliest line's shift. An average of two would leave it far from both lines.
        y = y + shift[np.arange(len(y)), posterior.argmax(axis=1)]
        label += " (other covariates held fixed)"

    ax = plots.axes(ax)
    points = Points(column.to_numpy(), y, posterior, table.side)
    is_number = x in covariates.smooth or (
        x in covariates.numbers and len(along) > MOST_DRAWN_LEVELS
    )
    if is_number:
        places = along.to_numpy()
        _lines(ax, points, places, lines.predicted_mean, called)
    else:
        points, places = _in_strips(points, column, len(along))
        _means(ax, points, places, lines.predicted_mean, called)
    groups = table.groups
    if paths and groups is not None and column.groupby(groups).nunique().max() > 1:
        _paths(ax, points, groups)
    seen = ax.get_ylim()
    for j, (low, high) in enumerate(() if limits is None else limits.transpose(1, 2, 0)):
        if is_number:
            outline = np.concatenate([places, places[::-1]]), np.append(low, high[::-1])
            ax.fill(*outline, color=colour(j), alpha=0.22, lw=0, zorder=0)
        else:
            ax.vlines(places[j], low, high, color="black", lw=1.5, zorder=3)
    _keep_rows_in_view(ax, seen)
    if not is_number:
        ticks = [plain(level) for level in along.to_numpy()]
        tilt: dict[str, Any] = {"rotation": 45, "ha": "right"} if sum(map(len, ticks)) > 50 else {}
        ax.set_xticks(range(len(ticks)), ticks, **tilt)
    return plots.finish(ax, plain(x), plain(label), framed=not is_number)


def _lines(ax: Axes, points: Points, x: Array, lines: Array, names: list[str]) -> None:
    plots.scatter(ax, points)
    # A white edge keeps a line visible in a crowd of its own points, but would hide a few.
    edge = [withStroke(linewidth=4, foreground="white")] * (len(points.y) > CROWD)
    style: dict[str, Any] = {"lw": 2, "path_effects": edge}
    for j, (line, name) in enumerate(zip(lines.T, names, strict=True)):
        ax.plot(x, line, plots.LINES[j % 4], color=colour(j), label=plain(name), **style)


def _in_strips(points: Points, column: pd.Series, n_levels: int) -> tuple[Points, Array]:
    """The points in a strip for each component at each level, and the (k, levels) strips' x."""
    k, codes = points.posterior.shape[1], _level_codes(column)
    offsets = (np.arange(k) - (k - 1) / 2) * 0.7 / k
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, len(codes)) / k
    x = np.where(codes < 0, np.nan, codes) + offsets[points.posterior.argmax(axis=1)] + jitter
    return points._replace(x=x), np.arange(n_levels) + offsets[:, None]


def _level_codes(column: pd.Series) -> Array:
    return columns.drop_unused(columns.to_categorical(column)).codes


def _means(ax: Axes, points: Points, places: Array, means: Array, names: list[str]) -> None:
    plots.scatter(ax, points, alpha=0.4)
    for j, (mean, name) in enumerate(zip(means.T, names, strict=True)):
        style: dict[str, Any] = {"color": colour(j), "mec": "black", "ms": 7, "zorder": 4}
        ax.plot(places[j], mean, marker(j), label=plain(name), **style)


def _paths(ax: Axes, points: Points, groups: Array) -> None:
    """Join the points of each group, or of a random part of the groups if there are many."""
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
