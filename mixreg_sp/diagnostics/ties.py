"""Ties that a continuous error cannot describe: few values, a baseline, a pile or a spike."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from .. import exceptions as kinds
from ..core.arrays import Array
from .context import CLEAR, FitContext
from .finding import Finding
from .terms import MOST_COLUMNS

# A pile holds at least this share of the rows, and is less likely than this by chance.
LEAST_PILE, PILE_ALPHA = 0.02, 0.02
# A spike has at least this many rows, and this many times those of any other value.
LEAST_SPIKE, SPIKE_RATIO = 5, 2.5


def findings(ctx: FitContext) -> Iterator[Finding]:
    """On all rows: equal ones are merged, so a part of them could miss a whole pile."""
    raw, name = ctx.rows.raw, ctx.design.schema.yname
    if raw.ties is None and raw.weights.max() <= 1:
        return
    seen = slice(None) if raw.side is None else raw.side == 0
    values, which = np.unique(raw.y[seen], return_inverse=True)
    counts = np.bincount(which, raw.weights[0, seen])
    n_values = len(values) + len(pd.unique(raw.y[raw.censored]))
    if n_values <= min(10, raw.nobs[0] / 3):
        message = (
            f"The response {name!r} takes only {n_values} distinct values, but the model is "
            "for a continuous one, and the components may just be those values. Use a model "
            "for counts or ordered categories."
        )
    else:
        # The weight of one row is no pile, unless rounding can have made its copies.
        rows = counts / ctx.at.sample.duplication * ((np.bincount(which) > 2) | (raw.step > 0))
        message = (
            _baseline(ctx, values, counts)
            or _piles(ctx, values, counts, np.maximum(rows, 1))
            or _spike(ctx, values, counts)
        )
    if message:
        yield Finding(kinds.DataWarning, message)


def _baseline(ctx: FitContext, values: Array, counts: Array) -> str:
    """One value of a term at which the response never varies, as in change from baseline."""
    design, raw, top = ctx.design, ctx.rows.raw, counts.argmax()
    least, weights = max(LEAST_SPIKE, LEAST_PILE * raw.nobs[0]), raw.weights[0]
    if top in (0, len(values) - 1):
        # Otherwise they are part of a pile at a limit.
        least = max(least, counts[top] / 2)
    if counts[top] < least:
        return ""
    tied, places = raw.y == values[top], np.argsort(design.column_order)
    for term, columns in design.schema.term_columns.items():
        if len(columns) > MOST_COLUMNS:
            continue
        pattern = sum(np.sqrt(i + np.pi) * raw.X[places[i]] for i in columns)
        codes = pd.factorize(np.asarray(pattern)[tied])[0]
        first = np.flatnonzero(tied)[(codes == np.bincount(codes, weights[tied]).argmax()).argmax()]
        fixed = pattern == np.asarray(pattern)[first]
        size = weights @ fixed
        if size < least or not tied[fixed].all():
            continue
        by_chance = len(raw.y) * (counts[top] / raw.nobs[0]) ** (size - 1)
        if by_chance < CLEAR and size > SPIKE_RATIO * weights[~fixed].max():
            level = f"{raw.X[places[columns[0]], first] + 0.0:g}"
            if design.schema.xnames[columns[0]] != term or len(columns) > 1:
                level = "at one of its values"
            return (
                f"The response {design.schema.yname!r} is exactly {values[top] + 0.0:g} in every "
                f"row where {term!r} is {level} ({size / raw.nobs[0]:.0%} of the rows), as in a "
                "change from baseline. Those rows have no error, so the scales and intervals are "
                "wrong. Leave them out, as with subset=."
            )
    return ""


def _piles(ctx: FitContext, values: Array, counts: Array, rows: Array) -> str:
    raw, ends = ctx.rows.raw, []
    for end, inwards in ((0, 1), (-1, -1)):
        # The step next to a censored one may well be the commonest that is seen.
        is_censored = raw.step and raw.side is not None and -inwards in raw.side
        if is_censored or counts[end] < LEAST_PILE * counts.sum():
            continue
        if _stands_out(rows[::inwards]) or _is_cut_off(ctx, values[::inwards][:2]):
            ends.append(end)
    if not ends:
        return ""
    piles = " and ".join(
        f"{counts[end] / raw.nobs[0]:.0%} at its {'highest' if end else 'lowest'} "
        f"value, {_exact(values[end])}"
        for end in ends
    )
    return (
        f"Rows of the response {ctx.design.schema.yname!r} are piled up: {piles}. If values "
        f"beyond were recorded as that, pass {_censored(ctx, {end: values[end] for end in ends})}"
        ". If they really are equal, analyse those rows separately."
    )


def _stands_out(rows: Array) -> bool:
    """Whether the first value has clearly more rows than rounding gives its neighbours."""
    first, beside = rows[0], rows[1:4].max(initial=1)
    return bool(first >= 2 * beside and special.betainc(first, beside + 1, 0.5) < PILE_ALPHA)


def _is_cut_off(ctx: FitContext, outermost: Array) -> bool:
    """Whether the errors of other rows would take many rows past the last value, where none is.

    In coarse steps the neighbours of a pile hold many rows too, so it need not stand out.
    """
    at, raw = ctx.at, ctx.tests.covariates.raw
    sign = np.sign(outermost[0] - outermost[-1])
    if not raw.step or not ctx.is_regular:
        return False
    edge = outermost[0] + (outermost[0] - outermost[-1]) / 2
    needed = sign * (at.recorded + (edge - raw.y) / (at.scales * ctx.fit.scaling.y_scale))
    expected = 0.0
    points = zip(sign * at.errors.values, at.error_mass, needed, at.mass, strict=True)
    for errors, weights, least, mass in points:
        order = errors.argsort()
        beyond = 1 - np.append(0, weights[order].cumsum()) / mass.sum()
        expected += mass @ beyond[errors[order].searchsorted(least)]
    # About half of a pile would have been recorded at that value anyway.
    share = expected / at.mass.sum()
    return bool(share > LEAST_PILE / 2 and np.exp(-share * at.n_effective_rows) < PILE_ALPHA)


def _spike(ctx: FitContext, values: Array, counts: Array) -> str:
    raw, top = ctx.rows.raw, counts.argmax()
    if counts[top] < max(LEAST_SPIKE, SPIKE_RATIO * np.delete(counts, top).max(initial=0)):
        return ""
    share = counts[top] / raw.nobs[0]
    # A baseline need not be at one value of a covariate.
    in_each_group = raw.offsets is not None and raw.total(raw.y == values[top]).all()
    if share <= 0.2 and not in_each_group:
        return ""
    return (
        f"{share:.0%} of the response {ctx.design.schema.yname!r} is tied at "
        f"{values[top] + 0.0:g}, which a continuous error cannot describe. Analyse those rows "
        "separately, and fit the rest."
    )


def _exact(value: float) -> str:
    """A number as text that reads back as the same number."""
    return repr(float(value) + 0.0).removesuffix(".0")


def _censored(ctx: FitContext, piles: dict[int, float]) -> str:
    """The argument with limits at these piles, and any that the model has at the other end."""
    given = ctx.design.schema.limits or (None, None)
    kept = ["..." if limit == "" else repr(limit) for limit in given]
    lower, upper = (_exact(piles[end]) if end in piles else kept[end] for end in (0, -1))
    return f"censored=({lower}, {upper})"
