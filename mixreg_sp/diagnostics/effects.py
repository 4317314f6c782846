"""Checks that a model with groups has the random effects that it needs, and no more."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .. import exceptions as kinds
from ..core.arrays import Array
from ..core.effects.random_effects import RandomEffects
from ..core.em import iterate
from ..core.laws.parametric import Normal
from ..core.mixture import Mixture
from ..core.sample import Sample
from ..core.search.candidates import ROUND_STEPS, SEARCH_TOL
from ..core.search.score import STRONG_EVIDENCE, scored_fit
from ..core.search.starts import TRACE
from ..exceptions import listing
from .context import FitContext
from .finding import Finding


def _best_score(mixture: Mixture, sample: Sample, splits: Array) -> float:
    """Of the rough fits that these splits lead to."""
    starts = mixture.from_posterior(sample, splits)
    states = iterate(mixture, sample, starts, 10 * SEARCH_TOL, ROUND_STEPS).state
    return min(scored_fit(mixture, sample, state).score for state in states[:, None])


def _without_one(posterior: Array) -> Array:
    """From a (k, u) posterior, the splits that lack one of its components."""
    k = len(posterior)
    splits = posterior[[np.delete(np.arange(k), j) for j in range(k if k > 2 else 1)],] + TRACE
    return splits / splits.sum(axis=1, keepdims=True)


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
    posterior, ones = at.posterior[None], np.ones((1, len(sample.y)))
    constant = {term.name for term in ctx.tests.covariates.unit_terms}
    varying = [
        t for t in ctx.tests.covariates.terms if len(t.values) == 1 and t.name not in constant
    ]
    designs = {"1": ones} | {term.name: np.vstack([ones, term.values]) for term in varying[:1]}

    def with_effects(name: str, error: str) -> float:
        W, fewer = designs[name], mixture.resized(mixture.k - 1)
        law = Mixture.build(fewer.layout, error=error, dependence=RandomEffects(len(W)))
        model, rows = replace(law, mixing=fewer.mixing), replace(sample, W=W)
        return _best_score(model, rows, _without_one(posterior[0]))

    # First under normal errors, which are quick, and only then under the fit's own law.
    scores = {
        name: with_effects(name, "normal")
        for name, W in designs.items()
        if sample.total(ones).max() > len(W)
    }
    bar = _best_score(mixture.pilot(Normal()), sample, posterior)
    if min(scores.values(), default=np.inf) > bar - STRONG_EVIDENCE:
        return
    name = min(scores, key=scores.__getitem__)
    bar = min(bar, scored_fit(mixture, sample, at.state).score)
    if scores[name] > bar - STRONG_EVIDENCE:
        scores[name] = with_effects(name, "t" if mixture.parametric else "kde")
    if scores[name] < bar - STRONG_EVIDENCE:
        yield Finding(
            kinds.MisfitWarning,
            f"Random effects with k={mixture.k - 1} explain the data better than k={mixture.k} "
            f"without them (by {bar - scores[name]:.0f} in the score), so a component may be no "
            f"more than differences between groups. Add re_formula='~ {name}', and choose k again.",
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
            "error. You can leave it out of re_formula.",
        )
    elif any(one.kind == "re_corr" for one in held):
        yield Finding(
            kinds.Note,
            "The covariance of the random effects is singular: one is a linear function of the "
            "others, and their correlations have no standard error. Fewer effects may do.",
        )
