"""Checks that each component rests on enough rows of its own."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .. import exceptions as kinds
from ..core.arrays import Array, weighted_quantiles
from ..core.fit import Fit
from ..inputs.design import Design
from ..inputs.table import Table
from .context import AMPLE_ROWS, CHECKED_ROWS, FitContext
from .finding import Finding

THIN_ROWS_PER_PARAMETER = 5
# A kernel density's tail is unseen if this share of the errors lies beyond the observed ones.
UNSEEN_TAIL = 0.1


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
                "estimates mean nothing. Use a smaller k, or look for outliers and ties.",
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
                "coefficients and a scale. Its intervals may cover less than they state. "
                "Compare cov_type='jackknife', or use fewer terms.",
            )


def unsupported(k: int) -> Finding:
    fewer = "one regression fits" if k == 2 else f"{k - 1} components fit"
    return Finding(
        kinds.ComponentWarning,
        f"The data do not support k={k}: {fewer} as well, so the split into components and its "
        f"intervals mean little. Use k={k - 1}, or compare them with select_k.",
    )


def close_to_fewer(fit: Fit) -> Iterator[Finding]:
    if fit.lead <= 0:
        yield Finding(
            kinds.Note,
            f"k={fit.mixture.k - 1} scores better than k={fit.mixture.k}, though only by "
            f"{abs(fit.lead):.1f}, which is weak evidence. select_k shows the scores.",
        )


def _cells(design: Design, table: Table) -> Iterator[tuple[str, Array]]:
    """The rows of each category, for the terms whose columns hold only a few patterns."""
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
                yield (
                    f"the category {schema.xnames[columns[np.flatnonzero(pattern)[0]]]!r}",
                    members,
                )
            else:
                yield f"{'a' if pattern.any() else 'the reference'} category of {term!r}", members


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
    for name, members in _cells(design, table):
        copies = np.ones(members.sum()) if table.weights is None else table.weights[members]
        seen = fit.posterior.take(rows.units[members], axis=1) @ copies
        expected = shares * seen.sum()
        scarce = seen < np.maximum(np.clip(0.4 * expected, 2.5, 10), 0.1 * expected)
        # A component with no rows of its own there shares another's line instead.
        inside = gaps(members)
        borrowed = ((inside < 2) & (inside < gaps(~members) / 3)).any(axis=1)
        # With ample rows, lines that meet there are the truth.
        borrowed &= expected < AMPLE_ROWS / 10
        for j in np.flatnonzero(scarce | borrowed):
            unseen.setdefault(int(j), []).append(name)
    for component, names in sorted(unseen.items()):
        yield Finding(
            kinds.ThinComponentWarning,
            "Component ",
            component,
            f" has almost no rows of its own in {' or '.join(names[:3])}"
            f"{' and others' * (len(names) > 3)}, so its coefficient there is arbitrary. Merge "
            "categories, or list the term in common=.",
        )


def _censoring(ctx: FitContext) -> Iterator[Finding]:
    if ctx.design.schema.limits is None:
        return
    at = ctx.at
    if ctx.fit.sample.side is None:
        yield Finding(kinds.Note, "No row is at or beyond a limit, so censored= has no effect.")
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
                "line there is extrapolated. Compare other error laws, or use a smaller k.",
            )
    if at.mixture.law.parametric:
        return
    low, high = weighted_quantiles(at.recorded.ravel(), seen.ravel(), (0.005, 0.995))
    for tail, beyond in (("lower", at.errors.values <= low), ("upper", at.errors.values >= high)):
        share = np.vdot(at.errors.weights(at.mass - seen), beyond) / at.mass.sum()
        if share > UNSEEN_TAIL:
            yield Finding(
                kinds.IdentificationWarning,
                f"The {tail} tail of the error density is mostly unseen: {share:.0%} of the errors "
                "are censored beyond the observed ones. The intercepts and scales depend on that "
                "tail, and the slopes much less. Compare error='normal' or error='t'.",
            )
