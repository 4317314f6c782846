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
from ..inputs.arguments import formula_of
from .context import FitContext
from .finding import Changes, Finding, parameter
from .scores import CLEAR

# Correlation within groups matters if it multiplies a variance by this.
DESIGN_EFFECT = 1.5


def _best_score(mixture: Mixture, sample: Sample, splits: Array) -> float:
    """Of the rough fits that these splits lead to."""
    starts = mixture.from_posterior(sample, splits)
    states = iterate(mixture.rough, sample, starts, 10 * SEARCH_TOL, ROUND_STEPS).state
    return min(scored_fit(mixture, sample, state).score for state in states[:, None])


def _without_one(posterior: Array) -> Array:
    """From a (k, u) posterior, the splits that lack one of its components."""
    k = len(posterior)
    splits = posterior[[np.delete(np.arange(k), j) for j in range(k if k > 2 else 1)],] + TRACE
    return splits / splits.sum(axis=1, keepdims=True)


def lacking(ctx: FitContext) -> Iterator[Finding]:
    """Groups differ more than the model allows: in its errors, or else in a false component."""
    offsets, k = ctx.fit.sample.offsets, ctx.fit.mixture.k
    if offsets is None or not ctx.is_regular:
        return
    # Every other covariance takes whole groups as its units.
    is_robust, has_effects = ctx.covariance.cov_type != "nonrobust", ctx.fit.sample.is_dependent
    clusters = {} if is_robust else {"cov_type": "cluster"}
    if found := _in_place_of_a_component(ctx):
        gain, remedy = found
        yield Finding(
            kinds.MisfitWarning,
            f"Random effects with k={k - 1} explain the data better than k={k} without them (by "
            f"{gain:.0f} in the score), so a component may be no more than differences between "
            "groups. Choose k again with them.",
            *ctx.advice.use({**remedy, "k": k - 1}),
            *ctx.advice.compare(clusters),
        )
        return
    # Fixed effects leave nothing for random ones.
    if ctx.is_unsupported or ctx.design.options.entity_effects:
        return
    verdict, sizes = ctx.tests.within_groups(), np.diff(offsets)
    design_effect = 1 + (sizes @ sizes / sizes.sum() - 1) * verdict.effect
    if not (verdict.pvalue < CLEAR and design_effect >= DESIGN_EFFECT):
        return
    if verdict.terms:
        fault = f"The slope in {listing(verdict.names)} varies between the groups of a component"
    else:
        fault = f"Errors within a group are correlated by about {verdict.effect:.2f}"
    yield Finding(
        kinds.Note if is_robust and not has_effects else kinds.MisfitWarning,
        f"{fault} ({verdict.p}), so the posterior is too sure and BIC favours too large a k. ",
        "The standard errors allow for that." if is_robust else "The intervals are too short.",
        *ctx.advice.use(*verdict.remedies, clusters),
    )


def mimicked_by_tails(ctx: FitContext) -> Iterator[Finding]:
    """Wild rows can take a component, and the true ones then pass for effects within another."""
    at, sample, mixture = ctx.at, ctx.at.sample, ctx.at.mixture
    is_plain = sample.gaps is None and sample.side is None and not sample.has_fixed_effects
    is_normal = mixture.law == Normal() and not mixture.resists_outliers
    if sample.W is None or not (is_plain and is_normal and at.allows_kernel):
        return
    if not ctx.tests.shape().pvalue < CLEAR:
        return

    def model(error: str, q: int) -> Mixture:
        law = Mixture.build(mixture.layout, error=error, dependence=RandomEffects(q))
        return replace(law, mixing=mixture.mixing)

    # A missing slope also makes tails, so each remedy is fitted. From this split t would not move.
    terms, heavy = ctx.tests.within_groups().terms, model("t", len(sample.W))
    W = np.vstack([sample.W, terms[0].values]) if terms else sample.W
    W = W if terms or at.has_random_intercept else np.vstack([np.ones(len(sample.y)), W])
    level = sample.total(sample.y) / sample.total(np.ones(len(sample.y)))
    bands = level.argsort().argsort() * mixture.k // len(level) == np.arange(mixture.k)[:, None]
    splits = np.array([at.posterior, (bands + TRACE) / (1 + mixture.k * TRACE)])
    bar = _best_score(model("normal", len(W)), replace(sample, W=W), splits)
    if (gain := bar - _best_score(heavy, sample, splits)) > STRONG_EVIDENCE:
        yield Finding(
            kinds.HeavyTailWarning,
            "The errors have heavy tails, which can mislead the split and pass for differences "
            "between groups. Student's t explains the data better than another random effect (by "
            f"{gain:.0f} in the score).",
            *ctx.advice.use({"error": "t"}, {"error": "kde"}),
        )


def _in_place_of_a_component(ctx: FitContext) -> tuple[float, Changes] | None:
    """What random effects and one component fewer gain in the score, if it is strong evidence."""
    at, sample, mixture = ctx.at, ctx.at.sample, ctx.at.mixture
    if mixture.k == 1 or any(part is not None for part in (sample.W, sample.gaps, sample.known)):
        return None
    # Copies of one row agree whatever the model, so each distinct row counts once.
    sample = replace(sample, repeats=np.ones(len(sample.y)))
    posterior, ones = at.posterior[None], np.ones((1, len(sample.y)))
    constant = {term.name for term in ctx.tests.covariates.unit_terms}
    varying = [
        t for t in ctx.tests.covariates.terms if len(t.values) == 1 and t.name not in constant
    ]
    designs = {"1": ones} | {
        ctx.tests.covariates.in_formula(term): np.vstack([ones, term.values])
        for term in varying[:1]
    }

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
        return None
    name = min(scores, key=scores.__getitem__)
    bar = min(bar, scored_fit(mixture, sample, at.state).score)
    if scores[name] > bar - STRONG_EVIDENCE:
        scores[name] = with_effects(name, "t" if mixture.parametric else "kde")
    gain = bar - scores[name]
    return (gain, {"re_formula": f"~ {name}"}) if gain > STRONG_EVIDENCE else None


def at_boundary(ctx: FitContext) -> Iterator[Finding]:
    held = [
        one
        for one, is_held in zip(ctx.design.parameters, ctx.fit.is_at_bound, strict=True)
        if is_held
    ]
    for one in (one for one in held if one.kind == "rho"):
        gaps = ctx.rows.raw.gaps
        assert gaps is not None
        if ctx.fit.params[ctx.design.parameters.index(one)] ** gaps.min() > 0.5:
            yield Finding(
                kinds.MisfitWarning,
                "The serial correlation is at 1, so the errors wander like a random walk. sigma "
                "and the intercepts then mean nothing, though the slopes hold. Fit the "
                "differences between a group's successive rows, without ar=.",
            )
        else:
            yield Finding(
                kinds.Note,
                "The serial correlation is at 0, so rho has no standard error.",
                *ctx.advice.compare({"ar": None}),
            )
    if own := [one for one in held if one.kind == "re_sd" and one.component is not None]:
        yield Finding(
            kinds.Note,
            "A standard deviation of the random effects, ",
            *parameter(own[0]),
            ", is 0, so it has no standard error.",
        )
    elif zero := [one.term for one in held if one.kind == "re_sd"]:
        effects = ctx.design.schema.effects
        terms = list(effects.slices if effects else ())
        kept = [term for term in terms if term not in zero]
        remedy = {"re_formula": formula_of(kept) if kept else None}
        yield Finding(
            kinds.Note,
            f"The variance of the random effect {listing(zero)} is 0, so it has no standard error.",
            # One column of a wider term cannot be left out.
            *(ctx.advice.use(remedy) if kept != terms else ()),
        )
    elif any(one.kind == "re_corr" for one in held):
        yield Finding(
            kinds.Note,
            "The covariance of the random effects is singular: one is a linear function of the "
            "others, and their correlations have no standard error. Fewer effects may do.",
        )
