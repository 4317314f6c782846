"""A random slope in a variable that is far from 0, such as the calendar year."""

from __future__ import annotations

from collections.abc import Iterator

from ..exceptions import Note
from ..inputs.arguments import formula_of
from .context import FitContext
from .finding import Finding

# A variable is far from 0 if that lies more than this many of its ranges outside it.
MOST_RANGES = 2


def findings(ctx: FitContext) -> Iterator[Finding]:
    effects, W = ctx.design.schema.effects, ctx.table.W
    if effects is None or W is None or "Intercept" not in effects.slices:
        return
    far = {}
    for term, (start, stop) in effects.slices.items():
        low, high = W[:, start].min(), W[:, start].max()
        is_far = high > low and max(low, -high) > MOST_RANGES * (high - low)
        if is_far and stop == start + 1 and ":" not in term:
            far[term] = f"{term!r} is 0, far from its values ({low:.6g} to {high:.6g})"
    if far:
        centred = [f"center({term})" if term in far else term for term in effects.slices]
        yield Finding(
            Note,
            "The spread and the correlations of the random intercept are those where "
            f"{' and '.join(far.values())}. Centre it to describe the groups as they were seen.",
            *ctx.advice.use({"re_formula": formula_of(centred)}),
        )
