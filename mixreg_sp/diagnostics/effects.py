"""Checks that a model with groups has the random effects that it needs, and no more."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .. import exceptions as kinds
from ..core.effects.random_effects import RandomEffects
from ..core.laws.parametric import Normal
from ..core.search.support import STRONG_EVIDENCE, best_score, splits_without_one
from ..exceptions import listing
from .context import FitContext
from .finding import Finding


def in_place_of_a_component(ctx: FitContext) -> Iterator[Finding]:
    """Without random effects, differences between groups come out as components."""
    fit, at = ctx.fit, ctx.at
    sample, mixture = at.sample, at.mixture
    if sample.offsets is None or fit.sample.W is not None or sample.V is not None:
        return
    if mixture.k == 1 or sample.known is not None or not ctx.is_regular:
        return
    # Copies of one row agree whatever the model, so each distinct row counts once.
    sample = replace(sample, repeats=np.ones(len(sample.y)))
    # Both under normal laws, which are quick.
    normal, posterior = mixture.pilot(Normal()), at.posterior[None]
    splits, ones = splits_without_one(sample, posterior), np.ones((1, len(sample.y)))
    constant = {term.name for term in ctx.tests.covariates.unit_terms}
    varying = [
        t for t in ctx.tests.covariates.terms if len(t.values) == 1 and t.name not in constant
    ]
    designs = {"1": ones} | {term.name: np.vstack([ones, term.values]) for term in varying[:1]}
    bar, scores = best_score(normal, sample, posterior), {}
    for name, W in designs.items():
        if sample.total(ones).max() > len(W):
            fewer = replace(normal.resized(mixture.k - 1), dependence=RandomEffects(len(W)))
            scores[name] = best_score(fewer, replace(sample, W=W), splits)
    if min(scores.values(), default=np.inf) < bar - STRONG_EVIDENCE:
        name = min(scores, key=scores.__getitem__)
        yield Finding(
            kinds.MisfitWarning,
            f"Random effects with k={mixture.k - 1} explain the data better than k={mixture.k} "
            f"without them (by {bar - scores[name]:.0f} in BIC), so a component may be no more "
            f"than differences between groups. Add re_formula='~ {name}', and choose k again.",
            ' Without them, the intervals are too short unless cov_type="cluster".'
            * (ctx.covariance.cov_type == "nonrobust"),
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
