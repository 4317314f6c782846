"""Checks of the data: ties, piles at a limit, codes for missing values, and weights."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from .. import exceptions as kinds
from ..core.arrays import Array
from ..exceptions import listing
from .case import Case
from .finding import Finding

# A pile at a limit holds at least this share of the rows.
LEAST_PILE = 0.02
# Weights are not counts if they make this many times the copies that rounding can explain.
MOST_COPIES = 10
# A stray value is compared with the range of this many rows.
RANGE_ROWS = 50_000


def check_values(case: Case) -> Iterator[Finding]:
    yield from _response(case)
    yield from _stray_values(case)


def _response(case: Case) -> Iterator[Finding]:
    raw, name = case.tests.covariates.raw, case.design.schema.yname
    seen = slice(None) if raw.side is None else raw.side == 0
    values, which = np.unique(raw.y[seen], return_inverse=True)
    if not len(values):
        return
    counts = np.bincount(which, raw.weights[0, seen])
    share = counts.max() / raw.nobs[0]
    if len(values) <= min(10, counts.sum() / 3):
        yield Finding(
            kinds.DataWarning,
            f"The response {name!r} takes only {len(values)} distinct values, but the model is "
            "for a continuous one, and components may follow the ties. Use a model for counts "
            "or ordered categories.",
        )
        return
    # The weight of one row is no pile, unless rounding can have made its copies.
    rows = counts / case.at.sample.duplication * ((np.bincount(which) > 2) | (raw.step > 0))
    rows = np.maximum(rows, 1)
    ends = [end for end in (0, -1) if _is_pile(rows if end == 0 else rows[::-1])]
    if ends:
        piles = " and ".join(
            f"{counts[end] / raw.nobs[0]:.0%} at its {'highest' if end else 'lowest'} value, "
            + _exact(values[end])
            for end in ends
        )
        yield Finding(
            kinds.DataWarning,
            f"Rows of the response {name!r} are piled up: {piles}. If values beyond were recorded "
            f"as that, pass {_censored(case, {end: values[end] for end in ends})}. If the ties "
            "are real, model those rows apart.",
        )
    elif share > 0.2 and counts.max() >= 5 and counts.max() > 2.5 * np.sort(counts)[-2]:
        yield Finding(
            kinds.DataWarning,
            f"{share:.0%} of the response {name!r} is tied at {values[counts.argmax()] + 0.0:g}, "
            "which a continuous error cannot describe. Model those rows apart, and fit the rest.",
        )


def _is_pile(rows: Array) -> bool:
    """Whether the first value has clearly more rows than rounding gives its neighbours."""
    first, beside = rows[0], rows[1:4].max(initial=1)
    by_chance = special.betainc(first, beside + 1, 0.5)
    return bool(first >= max(LEAST_PILE * rows.sum(), 2 * beside) and by_chance < 0.02)


def _exact(value: float) -> str:
    """A number as text that reads back as the same number."""
    return repr(float(value) + 0.0).removesuffix(".0")


def _censored(case: Case, piles: dict[int, float]) -> str:
    """The argument with limits at these piles, and any that the model has at the other end."""
    given = case.design.schema.limits or (None, None)
    kept = ["..." if limit == "" else repr(limit) for limit in given]
    lower, upper = (_exact(piles[end]) if end in piles else kept[end] for end in (0, -1))
    return f"censored=({lower}, {upper})"


def check_weights(case: Case) -> Iterator[Finding]:
    weights, groups = case.table.weights, case.table.groups
    if weights is None:
        return
    if (weights != weights.round()).any():
        sign = "has fractions"
    elif groups is not None and _are_weights_of_groups(weights, groups):
        sign = "is constant within each group, where it cannot move the proportions"
    elif case.at.sample.duplication > MOST_COPIES:
        sign = "is large on rows that are all distinct"
    else:
        return
    name = case.design.schema.weights_name
    column = repr(name) if name in case.table.frame.columns else "..."
    yield Finding(
        kinds.DataWarning,
        f"weights {sign}. It is read as counts of rows, as if {weights.sum():.10g} had been "
        "observed, so the estimates or their standard errors are wrong for sampling weights. "
        f"Pass those as sampling_weights={column}.",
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
    return low - 20 * (high - low), high + 20 * (high - low)


def _stray_values(case: Case) -> Iterator[Finding]:
    """A few values far beyond all others are usually a code for 'missing'."""
    design, table, whole, part = case.design, case.table, case.rows.raw, case.tests.covariates.raw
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
