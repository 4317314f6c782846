"""Facts of the data: ties, codes for missing values, weights and limits. None looks at the fit."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from .. import exceptions as kinds
from ..core.arrays import Array
from ..exceptions import listing
from . import ties
from .context import FitContext
from .finding import Finding, code

# Weights are not counts if they make this many times the copies that rounding can explain.
MOST_COPIES = 10
# A stray value is compared with the range of this many rows.
RANGE_ROWS = 50_000
_CODE = re.compile(r"-?9+[789]|-9|77+|88+")


def check_values(ctx: FitContext) -> Iterator[Finding]:
    yield from ties.findings(ctx)
    yield from _stray_values(ctx)


def check_arguments(ctx: FitContext) -> Iterator[Finding]:
    yield from _weights(ctx)
    if ctx.design.schema.limits is not None and ctx.rows.raw.side is None:
        yield Finding(kinds.Note, "No row is at or beyond a limit, so censored= has no effect.")


def _weights(ctx: FitContext) -> Iterator[Finding]:
    weights, groups = ctx.table.weights, ctx.table.groups
    if weights is None:
        return
    if (weights != weights.round()).any():
        sign = "has fractions"
    elif groups is not None and _are_weights_of_groups(weights, groups):
        sign = "is constant within each group, as survey weights are"
    elif ctx.rows.sample.duplication > MOST_COPIES:
        sign = "has large values, though a continuous response rarely repeats"
    else:
        return
    column = ctx.design.schema.weights_name or code("results.model.weights")
    if ctx.table.sampling_weights is not None:
        column = code("results.model.weights * results.model.sampling_weights")
    yield Finding(
        kinds.DataWarning,
        f"weights {sign}. It is read as counts of rows, as if {weights.sum():.10g} had been "
        "observed, so the estimates or their standard errors are wrong for sampling weights.",
        *ctx.advice.use({"weights": None, "sampling_weights": column}),
    )


def _are_weights_of_groups(weights: Array, groups: Array) -> bool:
    one_each = np.zeros(groups.max() + 1)
    one_each[groups] = weights
    is_constant = len(groups) >= 2 * len(one_each) and (one_each[groups] == weights).all()
    return bool(is_constant and np.ptp(weights) > 0)


def _fences(values: Array) -> tuple[float, float]:
    """Far beyond all but the three most extreme distinct values at each end."""
    seen = np.unique(values)
    if len(seen) < 10:
        return -np.inf, np.inf
    low, high = seen[[3, -4]]
    fences = [low - 20 * (high - low), high + 20 * (high - low)]
    # The usual codes for 'missing' need not lie so far out.
    span = seen[-2] - seen[1]
    for end, (value, neighbour) in enumerate([seen[:2], seen[:-3:-1]]):
        if _CODE.fullmatch(f"{value:.10g}") and abs(value - neighbour) > 2 * span:
            fences[end] = (value + neighbour) / 2
    return fences[0], fences[1]


def _stray_values(ctx: FitContext) -> Iterator[Finding]:
    """A few values far beyond all others are usually a code for 'missing'."""
    design, table, whole, part = ctx.design, ctx.table, ctx.rows.raw, ctx.tests.covariates.raw
    columns = [(design.schema.yname, part.y, whole.y, table.y)]
    for i in np.flatnonzero(((part.X != 0) & (part.X != 1)).any(axis=1)):
        column = design.column_order[i]
        columns.append((design.schema.xnames[column], part.X[i], whole.X[i], table.X[:, column]))
    for name, some, distinct, values in columns:
        low, high = _fences(some)
        if low <= distinct.min() and distinct.max() <= high:
            continue
        low, high = _fences(values[:: 1 + len(values) // RANGE_ROWS])
        far = (values < low) | (values > high)
        if far.any():
            yield Finding(
                kinds.DataWarning,
                f"{name!r} has {far.sum()} outlying value(s) far beyond the rest: "
                f"{listing(np.unique(values[far]), 3)}. If that is a code for a missing value, "
                "replace it with NaN; one such row can move every estimate.",
            )
