"""Checks that a model with groups has the random effects that it needs, and no more."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .. import exceptions as kinds
from ..core.effects.random_effects import RandomEffects
from ..core.laws.parametric import Normal
from ..core.search.support import best_score, splits_without_one
from ..exceptions import listing
from .context import FitContext
from .finding import Finding


def in_place_of_a_component(ctx: FitContext) -> Iterator[Finding]:
    """Without a random intercept, differences between groups come out as components."""
    fit, at = ctx.fit, ctx.at
    sample, mixture = at.sample, at.mixture
    if sample.offsets is None or fit.sample.W is not None or sample.V is not None:
        return
    if mixture.k == 1 or sample.known is not None or not ctx.is_regular:
        return
    if not np.ptp(sample.total(sample.y)) or np.diff(sample.offsets).max() < 2:
        return
    # Both under normal laws, which are quick.
    normal, posterior = mixture.pilot(Normal()), at.posterior[None]
    fewer = replace(normal.resized(mixture.k - 1), dependence=RandomEffects())
    with_intercept = replace(sample, W=np.ones((1, len(sample.y))))
    gain = best_score(normal, sample, posterior) - best_score(
        fewer, with_intercept, splits_without_one(sample, posterior)
    )
    if gain > 0:
        yield Finding(
            kinds.MisfitWarning,
            f"A random intercept with k={mixture.k - 1} explains the data better than "
            f"k={mixture.k} without one (by {gain:.0f} in BIC), so some components may be no more "
            "than differences between groups. Add re_formula='~ 1', and choose k again.",
        )


def at_boundary(ctx: FitContext) -> Iterator[Finding]:
    held = [
        one
        for one, is_held in zip(ctx.design.parameters, ctx.fit.is_at_bound, strict=True)
        if is_held
    ]
    if zero := [one.term for one in held if one.kind == "re_sd"]:
        yield Finding(
            kinds.Note,
            f"The variance of the random effect {listing(zero)} is 0, so it has no standard "
            "error. The other estimates are those of the model without it.",
        )
    elif any(one.kind == "re_corr" for one in held):
        yield Finding(
            kinds.Note,
            "The covariance of the random effects is singular: one is a linear function of the "
            "others, and their correlations have no standard error. Fewer effects may do.",
        )
