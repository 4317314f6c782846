"""Ties that a continuous error cannot describe: few values, a baseline, a pile or a spike.

They are facts of the data, so nothing here looks at the user's fit. Every row is read: equal ones
are merged, so a part of them could miss a whole pile.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from .. import exceptions as kinds
from ..core.arrays import Array
from ..core.fit import Fit
from ..core.layout import Layout
from ..core.mixture import Mixture
from ..core.sample import Sample
from ..core.search.finishing import Settings
from .context import FitContext
from .finding import Finding, Part, code
from .residuals import Residuals
from .scores import CLEAR, SUSPECT
from .terms import MOST_COLUMNS

# A tie counts from this many rows, and from this share of them.
LEAST_ROWS, LEAST_SHARE = 5, 0.02
# A spike has this many times the rows of any other value.
SPIKE_RATIO = 2.5


def findings(ctx: FitContext) -> Iterator[Finding]:
    if parts := _of_values(ctx) or _copied_covariate(ctx):
        yield Finding(kinds.DataWarning, *parts)


def _of_values(ctx: FitContext) -> list[Part]:
    raw, name = ctx.rows.raw, ctx.design.schema.yname
    if raw.ties is None and raw.weights.max() <= 1:
        return []
    seen = slice(None) if raw.side is None else raw.side == 0
    values, which = np.unique(raw.y[seen], return_inverse=True)
    counts = np.bincount(which, raw.weights[0, seen])
    n_values = len(values) + len(pd.unique(raw.y[raw.censored]))
    if n_values <= min(10, raw.nobs[0] / 3):
        return [
            f"The response {name!r} takes only {n_values} distinct values, but the model is "
            "for a continuous one, and the components may just be those values. Use a model "
            "for counts or ordered categories."
        ]
    # The weight of one row is no pile, unless rounding can have made its copies.
    rows = counts / ctx.rows.sample.duplication * ((np.bincount(which) > 2) | (raw.step > 0))
    top = counts.argmax()
    # At either end, a baseline must be most of the pile. Otherwise that is one at a limit.
    least = counts[top] / 2 if top in (0, len(values) - 1) else 0
    return (
        _baseline(ctx, raw.y == values[top], f"is exactly {values[top] + 0.0:g}", least)
        or _piles(ctx, values, counts, np.maximum(rows, 1))
        or _spike(ctx, values, counts)
    )


def _copied_covariate(ctx: FitContext) -> list[Part]:
    """A first visit whose response is also a covariate."""
    raw, schema = ctx.rows.raw, ctx.design.schema
    for x, i in zip(raw.X, ctx.design.column_order, strict=True):
        tied = raw.where_observed(raw.y == x)
        if raw.weights[0] @ tied < max(LEAST_ROWS, LEAST_SHARE * raw.nobs[0]):
            continue
        fact = f"equals {schema.xnames[i]!r}"
        if parts := _baseline(ctx, tied, fact):
            return parts
        # Only in a response that is not rounded can that not be chance.
        if not raw.step and len(pd.unique(x[tied])) >= max(LEAST_ROWS, tied.sum() / 2):
            others = f"results.model.endog != results.model.exog[:, {i}]"
            return _without_error(ctx, f"{fact} in some rows", tied, others)
    return []


def _baseline(ctx: FitContext, tied: Array, fact: str, least: float = 0.0) -> list[Part]:
    """One value of a term at which every row is among the tied ones."""
    design, raw, weights = ctx.design, ctx.rows.raw, ctx.rows.raw.weights[0]
    least, places = max(least, LEAST_ROWS, LEAST_SHARE * raw.nobs[0]), design.column_order.argsort()
    if weights @ tied < least:
        return []
    for term, columns in design.schema.term_columns.items():
        if len(columns) > MOST_COLUMNS:
            continue
        pattern = np.asarray(sum(np.sqrt(i + np.pi) * raw.X[places[i]] for i in columns))
        codes = pd.factorize(pattern[tied])[0]
        first = np.flatnonzero(tied)[(codes == np.bincount(codes, weights[tied]).argmax()).argmax()]
        fixed = pattern == pattern[first]
        size = weights @ fixed
        if size < least or not tied[fixed].all():
            continue
        by_chance = len(raw.y) * (weights @ tied / raw.nobs[0]) ** (size - 1)
        if by_chance < CLEAR and size > SPIKE_RATIO * weights[~fixed].max():
            level = (raw.X[places[columns], first] + 0.0).tolist()
            others = f"results.model.exog[:, {columns[0]}] != {level[0]}"
            if len(columns) > 1:
                others = f"(results.model.exog[:, {columns}] != {level}).any(axis=1)"
            is_plain = design.schema.xnames[columns[0]] == term and len(columns) == 1
            where = f"{level[0]:g}" if is_plain else "at one of its values"
            fact += f" in every row where {term!r} is {where}"
            return _without_error(ctx, fact, fixed, others)
    return []


def _without_error(ctx: FitContext, fact: str, rows: Array, others: str) -> list[Part]:
    raw = ctx.rows.raw
    return [
        f"The response {ctx.design.schema.yname!r} {fact} "
        f"({raw.weights[0] @ rows / raw.nobs[0]:.0%} of the rows), as at a baseline visit. Those "
        "rows have no error, so the estimates and intervals are wrong. Leave them out.",
        *ctx.advice.use({"subset": code(others)}),
    ]


def _piles(ctx: FitContext, values: Array, counts: Array, rows: Array) -> list[Part]:
    """The last value at either end, if it has clearly more rows than a tail would give it."""
    raw, piles = ctx.rows.raw, []
    given = ctx.design.schema.limits or (None, None)
    limits = [code(f"results.model.censored[{i}]") if v == "" else v for i, v in enumerate(given)]
    for end, inwards in ((0, 1), (-1, -1)):
        # The step next to a censored one may well be the commonest that is seen.
        is_censored = raw.side is not None and -inwards in raw.side
        if (is_censored and raw.step) or counts[end] < LEAST_SHARE * counts.sum():
            continue
        first, beside = rows[end], rows[::inwards][1:4].max(initial=1)
        stands_out = first >= 2 * beside and special.betainc(first, beside + 1, 0.5) < SUSPECT
        if stands_out or (raw.step and _is_cut_off(ctx, values[::inwards], rows[::inwards])):
            limits[end] = float(values[end])
            place = f"{'highest' if end else 'lowest'} value, {values[end] + 0.0:.10g}"
            piles.append(f"{counts[end] / raw.nobs[0]:.0%} at its {place}")
    if not piles:
        return []
    return [
        f"Rows of the response {ctx.design.schema.yname!r} are piled up: {' and '.join(piles)}. "
        "Values beyond may have been recorded as that.",
        *ctx.advice.use({"censored": tuple(limits)}),
        " If they really are equal, analyse those rows separately.",
    ]


def _is_cut_off(ctx: FitContext, values: Array, rows: Array) -> bool:
    """Whether the errors of other rows would take many rows past the first value, where none is.

    In coarse steps the neighbours of a pile hold many rows too, so it need not stand out.
    """
    # A density that rises linearly from an edge fills its first steps as 1 : 3 : 5 : 7.
    if special.betainc(rows[0], rows[1:4].sum() + 1, 1 / 16) > SUSPECT:
        return False
    # The errors are those of two lines, whatever the user's k. More could model the pile itself.
    raw, layout = ctx.tests.covariates.raw, ctx.design.mixture.layout
    raw = Sample(raw.y, raw.X, raw.weights, side=raw.side, step=raw.step)
    mixture = Mixture.build(Layout(2, layout.p, layout.n_common, True), error="normal")
    fit = Fit.search(mixture, raw, Settings(n_starts=5))
    at, sign = Residuals(fit.mixture, fit.sample, fit.state), np.sign(values[0] - values[1])
    edge = values[0] + (values[0] - values[1]) / 2
    needed = sign * (at.recorded + (edge - raw.y) / (at.scales * fit.scaling.y_scale))
    expected = 0.0
    points = zip(sign * at.errors.values, at.error_mass, needed, at.mass, strict=True)
    for errors, weights, least, mass in points:
        order = errors.argsort()
        beyond = 1 - np.append(0, weights[order].cumsum()) / mass.sum()
        expected += mass @ beyond[errors[order].searchsorted(least)]
    # The Poisson probability that none of those rows appears.
    return bool(np.exp(-expected / at.mass.sum() * at.n_effective_rows) < CLEAR)


def _spike(ctx: FitContext, values: Array, counts: Array) -> list[Part]:
    raw, top = ctx.rows.raw, counts.argmax()
    if counts[top] < max(LEAST_ROWS, SPIKE_RATIO * np.delete(counts, top).max(initial=0)):
        return []
    share = counts[top] / raw.nobs[0]
    # A baseline need not be at one value of a covariate.
    in_each_group = raw.offsets is not None and raw.total(raw.y == values[top]).all()
    if share <= 0.2 and not in_each_group:
        return []
    return [
        f"{share:.0%} of the response {ctx.design.schema.yname!r} is tied at "
        f"{values[top] + 0.0:g}, which a continuous error cannot describe. Analyse those rows "
        "separately, and fit the rest.",
        *ctx.advice.use({"subset": code(f"results.model.endog != {values[top] + 0.0}")}),
    ]
