"""Checks that each component rests on enough rows of its own."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .. import exceptions as kinds
from ..core.arrays import Array
from ..core.fit import Fit
from ..inputs.design import Design
from ..inputs.table import Table
from .context import AMPLE_ROWS, CHECKED_ROWS, FitContext
from .finding import Finding

THIN_ROWS_PER_PARAMETER = 5


def findings(ctx: FitContext) -> Iterator[Finding]:
    yield from _sizes(ctx)
    if ctx.is_regular:
        yield from close_to_fewer(ctx.fit)
    yield from _categories(ctx)
    yield from _censoring(ctx)


def _sizes(ctx: FitContext) -> Iterator[Finding]:
    fit, layout = ctx.fit, ctx.fit.mixture.layout
    if layout.k == 1 and fit.mixture.law.parametric and not ctx.at.is_exact.any():
        return
    exact = ctx.at.is_exact & fit.admissible
    if exact.all():
        yield Finding(
            kinds.Note,
            "This is an exact fit: every row lies on its line, so there is no error to model. "
            "The scales, the likelihood and the coefficients' standard errors are rounding noise.",
        )
        return
    for j, size in enumerate(ctx.sizes):
        if not fit.admissible[j]:
            fate = "is empty" if size < 0.5 else "has collapsed onto a few rows or tied values"
            yield Finding(
                kinds.ComponentWarning,
                "Component ",
                j,
                f" {fate} ({size:.1f} effective rows), and no start did better. Its "
                "estimates mean nothing.",
                *ctx.advice.use(ctx.advice.fewer),
                " Look for outliers and ties too.",
            )
        elif exact[j]:
            yield Finding(
                kinds.Note,
                "Component ",
                j,
                f" is an exact fit: its {size:.0f} rows lie on its line. Its scale "
                "and its standard errors are rounding noise, and the likelihood means nothing.",
            )
        elif size < THIN_ROWS_PER_PARAMETER * (layout.n_own + 1):
            yield Finding(
                kinds.ThinComponentWarning,
                "Component ",
                j,
                f" is thin: {size:.1f} effective rows for {layout.n_own} "
                "coefficients and a scale. Its intervals may cover less than they state, unless "
                "you use fewer terms.",
                *ctx.advice.compare({"cov_type": "jackknife"}),
            )


def unsupported(ctx: FitContext) -> Finding:
    k = ctx.design.options.k
    fewer = "one regression fits" if k == 2 else "fewer components fit"
    return Finding(
        kinds.ComponentWarning,
        f"The data do not support k={k}: {fewer} as well, so the split into components and its "
        "intervals mean little.",
        *ctx.advice.use(ctx.advice.fewer),
        " select_k shows the scores.",
    )


def close_to_fewer(fit: Fit) -> Iterator[Finding]:
    if fit.lead <= 0:
        yield Finding(
            kinds.Note,
            f"A smaller k scores better than k={fit.mixture.k}, though only by "
            f"{abs(fit.lead):.1f}, which is weak evidence. select_k shows the scores.",
        )


def _cells(design: Design, table: Table) -> Iterator[tuple[str, str, Array]]:
    """The term, name and rows of each category, in the terms with only a few patterns."""
    schema, common = design.schema, set(design.common_columns)
    constant = schema.term_columns.get("Intercept")
    for term, columns in schema.term_columns.items():
        if not common.isdisjoint(columns):
            continue
        fingerprint = np.sqrt(np.arange(2, len(columns) + 2) + np.pi)
        some = table.X[:: 1 + len(table.y) // 200, columns]
        if len(pd.unique(some @ fingerprint)) > len(columns) + 1 or columns == constant:
            continue
        block = table.X[:, columns]
        codes, patterns = pd.factorize(block @ fingerprint)
        if not 1 < len(patterns) <= len(columns) + 1:
            continue
        for code in range(len(patterns)):
            members = codes == code
            pattern = block[members.argmax()]
            if np.count_nonzero(pattern) == 1:
                name = f"the category {schema.xnames[columns[np.flatnonzero(pattern)[0]]]!r}"
            else:
                name = f"{'a' if pattern.any() else 'the reference'} category of {term!r}"
            yield term, name, members


def _categories(ctx: FitContext) -> Iterator[Finding]:
    design, table, rows, fit = ctx.design, ctx.table, ctx.rows, ctx.fit
    if design.options.k == 1 or not ctx.is_regular:
        return
    lines, n_own = ctx.at.lines, fit.mixture.layout.n_own
    shares = ctx.sizes / ctx.sizes.sum()

    def gaps(members: Array) -> Array:
        """(k, k): the typical distance between two lines, in the larger of their scales."""
        places = rows.places[np.flatnonzero(members)[:CHECKED_ROWS]]
        fitted = lines[:, :n_own] @ fit.sample.X[:n_own, places]
        scales = np.exp(np.maximum.outer(lines[:, -1], lines[:, -1]))
        return np.array([np.abs(fitted - line).mean(axis=1) for line in fitted]) / scales

    unseen: dict[int, list[str]] = {}
    common = dict.fromkeys(design.options.common)
    for term, name, members in _cells(design, table):
        copies = np.ones(members.sum()) if table.weights is None else table.weights[members]
        seen = fit.posterior.take(rows.units[members], axis=1) @ copies
        expected = shares * seen.sum()
        scarce = seen < np.maximum(np.clip(0.4 * expected, 2.5, 10), 0.1 * expected)
        # A component with no rows of its own there shares another's line instead.
        inside = gaps(members)
        borrowed = ((inside < 2) & (inside < gaps(~members) / 3)).any(axis=1)
        # With ample rows, lines that meet there are the truth.
        borrowed &= expected < AMPLE_ROWS / 10
        # So they are if a group's rows in other categories tell its component.
        if table.groups is not None and borrowed.any():
            borrowed &= not np.isin(table.groups[members], table.groups[~members]).any()
        for j in np.flatnonzero(scarce | borrowed):
            unseen.setdefault(int(j), []).append(name)
            common[term] = None
    for component, names in sorted(unseen.items()):
        yield Finding(
            kinds.ThinComponentWarning,
            "Component ",
            component,
            f" has almost no rows of its own in {' or '.join(names[:3])}"
            f"{' and others' * (len(names) > 3)}, so its coefficient there is arbitrary.",
            *ctx.advice.use({"common": list(common)}),
            " Or merge categories.",
        )


def _censoring(ctx: FitContext) -> Iterator[Finding]:
    at = ctx.at
    if not len(at.sample.censored) or not ctx.is_regular:
        return
    seen = at.sample.where_observed(at.mass)
    for j, share in enumerate(1 - seen.sum(axis=1) / at.mass.sum(axis=1)):
        if share > 0.5:
            yield Finding(
                kinds.ThinComponentWarning,
                "Component ",
                j,
                f" is mostly unseen: {share:.0%} of its rows are censored, so its "
                "line there is extrapolated.",
                *ctx.advice.compare({"error": "normal"}, {"error": "t"}, ctx.advice.fewer),
            )
