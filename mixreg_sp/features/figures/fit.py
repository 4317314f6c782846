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
from ...inputs.options import check_flag
from ...report import plots
from ...report.names import Names, component_names
from ...report.plots import ConciseDateFormatter, Points, colour, marker, plain, withStroke
from ..classes import Members
from ..original_scale import OriginalScale
from ..prediction import Prediction, prediction_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


PATH_POINTS = 200
# A number that the formula codes as more categories than this is drawn on a numeric axis.
MOST_DRAWN_LEVELS = 20
MOST_PATHS = 300
MOST_ACROSS = 3
CROWD = 500
# An interval may widen the axis by this share of the rows' range. The rest is cut off.
MOST_MARGIN = 0.25
# Observed means are at each value of x, or in at most this many bins of at least this many rows.
MOST_BINS, LEAST_IN_BIN = 12, 8


class _FittedRows:
    """The fitted rows in the form that `predict` takes."""

    def __init__(self, record: Record, with_spreads: bool) -> None:
        schema, table = record.design.schema, record.problem.table
        terms, self.design, self.table = schema.design, record.design, table
        self.frame, self.transform = pd.DataFrame(table.X, columns=schema.xnames), False
        coded: set[str] = set()
        if terms is not None and set(terms.variables) <= set(table.frame.columns):
            self.frame = table.frame[terms.variables].iloc[table.rows].reset_index(drop=True)
            factors = [factor for factor in terms.factors.values() if factor.levels is not None]
            coded, self.transform = {name for f in factors for name in f.variables}, True
        self.choices, self.with_spreads = list(self.frame), with_spreads
        for other in filter(None, (schema.scale, schema.effects) if with_spreads else ()):
            coded |= {
                v for f in other.factors.values() if f.levels is not None for v in f.variables
            }
            added = {v: table.extra(v, v).array for v in other.variables if v not in self.frame}
            self.frame = self.frame.assign(**added)
        self.numbers = [
            c for c, v in self.frame.items() if columns.kind_of(v) in ("number", "time")
        ]
        self.smooth = [name for name in self.numbers if name not in coded]

    def chosen(self, x: str | None) -> str:
        varying = [name for name in self.choices if self.frame[name].nunique() > 1]
        varying.sort(key=lambda name: name not in self.smooth)
        if not varying or (x is not None and x not in varying):
            raise SpecificationError(
                f"x must be a covariate that varies.{suggest(x, varying)} "
                f"The model has {listing(varying) or 'none'}."
            )
        return varying[0] if x is None else x

    def along(self, x: str, rows: Array | slice = slice(None)) -> pd.Series:
        """The values of x at which a line through these rows is drawn."""
        column = self.frame[x].iloc[rows]
        if x not in self.smooth or column.empty:
            levels, firsts = np.unique(_level_codes(column), return_index=True)
            return column.iloc[firsts[levels >= 0]].reset_index(drop=True)
        low, high = column.min(), column.max()
        shares = np.linspace(0, 1, PATH_POINTS)[:-1]
        return pd.Series([low + (high - low) * share for share in shares] + [high])

    def held(self, x: str, values: pd.Series) -> tuple[Array, Array | None, Array | None]:
        """X, V and W at these values of x, with the others at their means or commonest levels."""
        rows = self.frame.iloc[np.zeros(len(values), int)].reset_index(drop=True)
        for name, column in self.frame.items():
            rows[name] = column.mean() if name in self.smooth else column.mode().iloc[0]
        rows[x] = values
        new, schema, V = (
            NewRows(self.design, rows, self.transform),
            self.design.schema,
            self.table.V,
        )
        if not self.with_spreads:
            return new.X, None, None
        if V is not None and schema.scale is None:
            means = pd.DataFrame(dict(zip(schema.vnames, V.mean(axis=0), strict=True)), rows.index)
            means.update(rows)
            return new.X, means.to_numpy(), new.effects()
        return new.X, new.scale(None), new.effects()


class _Curve(NamedTuple):
    """One component's line, or its mean at each level, where the component has rows."""

    x: Array
    y: Array
    limits: Array | None  # (points, 2)


def plot_fit(
    record: Record,
    x: str | None,
    ax: Any,
    names: Names,
    alpha: float | None,
    paths: bool,
    facet: bool,
    original_scale: bool | str,
    use_t: bool,
) -> Figure:
    k, table, estimates = record.design.options.k, record.problem.table, record.estimates
    called, paths = component_names(names, k), check_flag("paths", paths)
    scale, facet = OriginalScale.asked(record, original_scale), check_flag("facet", facet)
    covariates = _FittedRows(record, scale is not None)
    x = covariates.chosen(x)
    column, classes = covariates.frame[x], record.posterior.argmax(axis=1)
    n_levels = len(covariates.along(x))
    is_number = x in covariates.smooth or (x in covariates.numbers and n_levels > MOST_DRAWN_LEVELS)

    # (n, k): where each point would be in each component, with other covariates held fixed.
    y, label = np.tile(table.y[:, None], k), record.design.schema.yname
    is_held = (covariates.frame[covariates.choices].nunique() > 1).sum() > 1
    if is_held:
        y += estimates.components(covariates.held(x, column)[0]) - estimates.components(table.X)
    if scale is not None:
        y, label = scale.transform.inverse(y), scale.transform.column
    label = plain(label + " (other covariates held fixed)" * bool(is_held))
    # Use its likeliest line's shift. An average of two would leave it far from both lines.
    points = Points(column.to_numpy(), y[np.arange(len(y)), classes], record.posterior, table.side)
    codes, offsets = np.empty(0), (np.arange(k) - (k - 1) / 2) * 0.7 / k * (not facet)
    if not is_number:
        codes = _level_codes(column)
        jitter = np.random.default_rng(0).uniform(-0.25, 0.25, len(y)) / (1 if facet else k)
        points = points._replace(x=np.where(codes < 0, np.nan, codes) + offsets[classes] + jitter)

    grids = [covariates.along(x, classes == j) for j in range(k)]
    along = pd.concat([grid for grid in grids if len(grid)], ignore_index=True)
    lines = prediction_at(record, *covariates.held(x, along), along.index, use_t, scale)
    places = [
        grid.to_numpy()
        if is_number
        else np.unique(codes[(classes == j) & (codes >= 0)]) + offsets[j]
        for j, grid in enumerate(grids)
    ]
    curves = _curves(lines, places, alpha)

    panels = _panels(ax, k) if facet else [plots.axes(ax)] * k
    groups = table.groups
    if not (paths and groups is not None and column.groupby(groups).nunique().max() > 1):
        groups = None
    statistic = "median" if scale is not None and scale.is_median else "mean"
    if facet:
        members, weights = Members.of(record), table.counts
        weights = weights if table.sampling_weights is None else weights * table.sampling_weights
        for j, panel in enumerate(panels):
            _line(panel, curves[j], j, f"Fitted {statistic}", is_number, True)
            at = column if is_number else pd.Series(codes).where(codes >= 0)
            seen = _observed(at, y[:, j], weights * record.posterior[:, j], classes == j, statistic)
            style: dict[str, Any] = {"mfc": "white", "mec": "black", "ms": 5, "zorder": 5}
            panel.plot(*seen, "o", label=f"Observed {statistic}", **style)
            _rows(panel, points, groups, classes == j, 0.2)
            count = members.copies @ (members.posterior.argmax(axis=1) == j)
            panel.set_title(f"{plain(called[j])} (n = {count:,.10g})")
    else:
        for j, curve in enumerate(curves):
            _line(panels[0], curve, j, plain(called[j]), is_number, len(y) > CROWD)
        _rows(panels[0], points, groups, classes >= 0, 0.75 if is_number else 0.4)

    for panel in dict.fromkeys(panels):
        panel.autoscale_view()
        if is_number and points.x.dtype.kind == "M":
            panel.xaxis.set_major_formatter(ConciseDateFormatter(panel.xaxis.get_major_locator()))
    if scale is not None:
        label += _cut_far_points(panels, points.y, curves)
    views = [panel.get_ylim() for panel in panels]
    for j, (panel, curve) in enumerate(zip(panels, curves, strict=True)):
        _band(panel, curve, j, is_number)
    for j, panel in enumerate(dict.fromkeys(panels)):
        _keep_rows_in_view(panel, views[j])
        if not is_number:
            ticks = [plain(level) for level in covariates.along(x).to_numpy()]
            tilt: dict[str, Any] = (
                {"rotation": 45, "ha": "right"} if sum(map(len, ticks)) > 50 else {}
            )
            panel.set_xticks(range(len(ticks)), ticks, **tilt)
        is_first = ax is not None or j % MOST_ACROSS == 0
        figure = plots.finish(panel, plain(x), label * is_first, framed=facet or not is_number)
    return figure


def _curves(lines: Prediction, places: list[Array], alpha: float | None) -> list[_Curve]:
    """From the lines at each component's places, one after another."""
    limits, first, curves = None if alpha is None else lines.conf_int(alpha=alpha), 0, []
    for j, x in enumerate(places):
        own = slice(first, first := first + len(x)), j
        curves.append(_Curve(x, lines.predicted_mean[own], None if limits is None else limits[own]))
    return curves


def _panels(ax: Any, k: int) -> list[Axes]:
    if ax is not None:
        if np.size(ax) != k:
            raise SpecificationError(f"With facet=True, ax must be a list of {k} axes, or None.")
        return list(np.ravel(ax))
    down, across = -(-k // MOST_ACROSS), min(k, MOST_ACROSS)
    size = 1 + 3.4 * across, 3.8 * down
    grid = plots.plt.subplots(
        down, across, sharex=True, sharey=True, squeeze=False, figsize=size, layout="constrained"
    )[1].ravel()
    for panel in grid:
        panel.tick_params(labelbottom=True)
    for spare in grid[k:]:
        spare.remove()
    return list(grid[:k])


def _rows(ax: Axes, points: Points, groups: Array | None, shown: Array, alpha: float) -> None:
    part = Points(*(None if values is None else values[shown] for values in points))  # type: ignore[arg-type]
    plots.scatter(ax, part, alpha=alpha)
    if groups is not None and shown.any():
        _paths(ax, part, np.unique(groups[shown], return_inverse=True)[1], min(alpha, 0.3))


def _line(ax: Axes, curve: _Curve, j: int, label: str, is_number: bool, crowded: bool) -> None:
    style: dict[str, Any] = {"mec": "black", "ms": 8, "zorder": 4}
    if is_number:
        # A white edge keeps a line visible in a crowd of its own points, but would hide a few.
        style = {"lw": 2, "path_effects": [withStroke(linewidth=4, foreground="white")] * crowded}
    shape = plots.LINES[j % 4] if is_number else marker(j)
    ax.plot(curve.x, curve.y, shape, color=colour(j), label=label, **style)


def _band(ax: Axes, curve: _Curve, j: int, is_number: bool) -> None:
    if curve.limits is None or not len(curve.x):
        return
    x, (low, high) = curve.x, curve.limits.T
    if is_number:
        outline = np.concatenate([x, x[::-1]]), np.append(low, high[::-1])
        ax.fill(*outline, color=colour(j), alpha=0.22, lw=0, zorder=0)
    else:
        ax.vlines(x, low, high, color="black", lw=1.5, zorder=3)


def _observed(
    x: pd.Series, y: Array, weights: Array, own: Array, statistic: str
) -> tuple[Array, Array]:
    """Weighted means or medians of y along x, over the range of the component's ``own`` rows."""
    rows = pd.DataFrame({"x": x, "y": y, "weight": weights}).dropna()
    rows = rows[rows["x"].between(x[own].min(), x[own].max()) & (rows["weight"] > 0)]
    rows = rows.sort_values("x")
    bins = rows["x"]
    if bins.nunique() > MOST_DRAWN_LEVELS:
        shares = (rows["weight"].cumsum() / rows["weight"].sum()).groupby(bins).transform("max")
        bins = np.ceil(shares * np.clip(own.sum() // LEAST_IN_BIN, 1, MOST_BINS) - 1e-9)
    places, centres = [], []
    for _, part in rows.groupby(bins):
        first, part = part["x"].iloc[0], part.sort_values("y")
        shares = part["weight"] / part["weight"].sum()
        places.append(first + ((part["x"] - first) * shares).sum())
        median = part["y"].iloc[shares.cumsum().searchsorted(0.5)]
        centres.append(median if statistic == "median" else shares @ part["y"])
    return pd.Series(places, dtype=None if places else float).to_numpy(), np.array(centres)


def _level_codes(column: pd.Series) -> Array:
    return columns.drop_unused(columns.to_categorical(column)).codes


def _paths(ax: Axes, points: Points, groups: Array, alpha: float) -> None:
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
        ax.plot(x, y, color=colour(j), lw=0.6, alpha=alpha, zorder=0.5)


def _cut_far_points(panels: list[Axes], y: Array, curves: list[_Curve]) -> str:
    """One huge value would flatten the lines. Returns what the axis must then say."""
    low, high = y.min(), np.concatenate([np.quantile(y, [0.995]), *(c.y for c in curves)]).max()
    if y.max() - low < 2 * (high - low):
        return ""
    top = high + 0.2 * (high - low)
    for panel in panels:
        panel.set_ylim(low - 0.05 * (top - low), top)
    return f"\n{(y > top).sum()} of the points lie above {top:,.4g}"


def _keep_rows_in_view(ax: Axes, seen: tuple[float, float]) -> None:
    (low, high), margin = ax.get_ylim(), MOST_MARGIN * (seen[1] - seen[0])
    if low < seen[0] - margin or high > seen[1] + margin:
        ax.set_ylim(max(low, seen[0] - margin), min(high, seen[1] + margin))
