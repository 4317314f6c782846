"""Which failures of the assumptions are clear, and large enough to matter."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .. import exceptions as kinds
from ..exceptions import listing
from . import collection
from .assumptions import ARGUMENTS, Verdict
from .context import CLEAR, SUSPECT, FitContext
from .finding import Finding

# Cohen's (1988) small, medium and large values of f^2, which `Verdict.effect` is.
SMALL, MEDIUM, LARGE = 0.02, 0.15, 0.35
# Correlation within groups matters if it multiplies a variance by this.
DESIGN_EFFECT = 1.5
# With classes this certain, a wrong error law only loses precision.
SURE = 0.95
# Each failure, the effect from which it is a warning, and its message. Wrong proportions harm
# the lines only by moving rows, which `other_split` looks for.
FAILURES = {
    "spread": (
        MEDIUM,
        "The spread of the errors changes with {terms} ({p}), which can bias the slopes and "
        "shorten their intervals. Add {remedy}.",
    ),
    "curvature": (
        MEDIUM,
        "The response is curved in {terms} ({p}), so straight lines misplace rows. Add {remedy}.",
    ),
    "membership": (
        LARGE,
        "Membership depends on {terms} ({p}), but the proportions do not. Add {remedy}.",
    ),
}


def findings(ctx: FitContext) -> Iterator[Finding]:
    if not ctx.is_regular:
        return
    found = {name: finding for name in ARGUMENTS if (finding := _in_covariates(ctx, name))}
    # A fan or a curve would also gain from other proportions, and look like another shape.
    if all(finding.category is kinds.Note for finding in found.values()):
        for finding in other_split(ctx):
            found["membership"] = finding
        yield from _shape(ctx)
    yield from found.values()
    yield from collection.findings(ctx)


def is_suspect(ctx: FitContext) -> bool:
    """Whether any test in the covariates clearly fails, however slightly."""
    return ctx.is_regular and any(v.pvalue < CLEAR for v in ctx.tests.verdicts.values())


def _p(verdict: Verdict) -> str:
    return f"p = {verdict.pvalue:.0e}" if verdict.pvalue > 1e-10 else "p < 1e-10"


def _in_covariates(ctx: FitContext, name: str) -> Finding | None:
    quick = ctx.tests.verdicts[name]
    if quick.pvalue < SUSPECT and (finding := _direct_effect(ctx, name)):
        return finding
    if not (quick.pvalue < SUSPECT and quick.effect >= SMALL):
        return None
    verdict, (matters, message) = ctx.tests.freed.verdicts[name], FAILURES[name]
    if not (verdict.pvalue < CLEAR and verdict.effect >= SMALL):
        return None
    return Finding(
        kinds.MisfitWarning if verdict.effect >= matters else kinds.Note,
        message.format(terms=listing(verdict.terms), p=_p(verdict), remedy=verdict.remedy),
    )


def _direct_effect(ctx: FitContext, name: str) -> Finding | None:
    """The logit takes up most of such an effect, so even a small remainder matters."""
    concomitant = [term for term in ctx.tests.lacking[name] if term.is_concomitant]
    if not concomitant:
        return None
    verdict = ctx.tests.freed.verdicts[name]
    shifting = [term for term in concomitant if term.name in verdict.terms]
    if not (shifting and verdict.pvalue < CLEAR):
        return None
    return Finding(
        kinds.MisfitWarning,
        f"The concomitant {listing(term.name for term in shifting)} also shifts the response "
        f"within the components ({_p(verdict)}), which the logit mistakes for an effect on "
        f"membership. Add {ctx.tests.covariates.remedy('exog', shifting)} to the lines, and keep "
        "concomitant= as it is.",
    )


def other_split(ctx: FitContext, against_fewer: bool = False) -> Iterator[Finding]:
    """A score test looks only near the fitted split, which may be the wrong one altogether."""
    solution = ctx.fit.solution
    is_doubtful = ctx.overlaps or ctx.fit.mixture.hides_shape or is_suspect(ctx)
    if not (is_doubtful or ctx.tests.verdicts["membership"].pvalue < SUSPECT):
        return
    verdict = ctx.tests.other_split
    # To beat a fit with one component fewer too, BIC asks for a line, a scale and a logit more.
    layout = ctx.fit.mixture.layout
    least = against_fewer * (layout.n_own + 1 + layout.p) * np.log(ctx.at.n_independent)
    # From a user's start, any better split would pass for this fault.
    if (
        verdict is not None
        and verdict.statistic > least
        and (solution.n_starts > 1 or not against_fewer)
    ):
        yield Finding(
            kinds.MisfitWarning,
            f"Membership depends on {listing(verdict.terms)}: a model that allows it fits better "
            f"by BIC, and moves {verdict.effect:.0%} of the rows to another component. "
            f"Add {verdict.remedy}.",
        )


def _shape(ctx: FitContext) -> Iterator[Finding]:
    """A wrong law biases the lines only through uncertain classes and censored rows."""
    at = ctx.at
    is_censored = at.sample.side is not None
    if not at.mixture.maximises_likelihood or not (at.mixture.k > 1 or is_censored):
        return
    verdict = ctx.tests.shape()
    if verdict.remedy and verdict.pvalue < CLEAR and verdict.effect >= MEDIUM:
        matters = is_censored or at.certainty.min() < SURE
        fault = "skewed" if at.mixture.law.n_params else "far from normal"
        yield Finding(
            kinds.MisfitWarning if matters else kinds.Note,
            f"The errors are {fault} ({_p(verdict)}), which loses precision and can bias the "
            f"estimates. Use {verdict.remedy}.",
        )


def within_groups(ctx: FitContext) -> Iterator[Finding]:
    offsets = ctx.fit.sample.offsets
    if offsets is None or not ctx.is_regular:
        return
    verdict, sizes = ctx.tests.within_groups(ctx.covariance.cov_type), np.diff(offsets)
    design_effect = 1 + (sizes @ sizes / sizes.sum() - 1) * verdict.effect
    if not (verdict.pvalue < CLEAR and design_effect >= DESIGN_EFFECT):
        return
    if verdict.terms:
        yield Finding(
            kinds.MisfitWarning,
            f"The slope in {listing(verdict.terms)} varies between the groups of a component "
            f"({_p(verdict)}), which can pass for a further component. Use {verdict.remedy}.",
        )
        return
    cause = (
        f"Errors within a group are correlated (by about {verdict.effect:.2f}; {_p(verdict)}), so "
        "the posterior is too sure and BIC favours too large a k. Add a random intercept, as in "
        "re_formula='~ 1'. "
    )
    if verdict.remedy:
        advice = f"Without one, the intervals are too short: use fit({verdict.remedy})."
        yield Finding(kinds.MisfitWarning, cause + advice)
    else:
        yield Finding(kinds.Note, cause + "The standard errors allow for the correlation.")
