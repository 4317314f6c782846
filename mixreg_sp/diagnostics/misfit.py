"""Which failures of the assumptions are clear, and large enough to matter."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .. import exceptions as kinds
from ..exceptions import listing
from . import collection
from .assumptions import ARGUMENTS
from .context import FitContext
from .finding import Finding
from .scores import CLEAR, SUSPECT

# Cohen's (1988) small, medium and large values of f^2, which `Verdict.effect` is.
SMALL, MEDIUM, LARGE = 0.02, 0.15, 0.35
# Each failure, the effect from which it is a warning, and its message. Wrong proportions harm
# the lines only by moving rows, which `other_split` looks for.
FAILURES = {
    "spread": (
        MEDIUM,
        "The spread of the errors changes with {terms} ({p}), which can bias the slopes and "
        "shorten their intervals.",
    ),
    "curvature": (
        MEDIUM,
        "The response is curved in {terms} ({p}), so straight lines misplace rows.",
    ),
    "membership": (
        LARGE,
        "Membership depends on {terms} ({p}), but the proportions do not.",
    ),
}


def findings(ctx: FitContext, but_spread: bool = False) -> Iterator[Finding]:
    if not ctx.is_regular:
        return
    names = [name for name in ARGUMENTS if not (but_spread and name == "spread")]
    found = {name: finding for name in names if (finding := _in_covariates(ctx, name))}
    # A fan or a curve would also gain from other proportions.
    if all(finding.category is kinds.Note for finding in found.values()):
        for finding in other_split(ctx):
            found["membership"] = finding
    yield from found.values()
    yield from collection.findings(ctx)


def is_suspect(ctx: FitContext) -> bool:
    """Whether any test in the covariates clearly fails, however slightly."""
    return ctx.is_regular and any(v.pvalue < CLEAR for v in ctx.tests.verdicts.values())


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
        message.format(terms=listing(verdict.names), p=verdict.p),
        *ctx.advice.use(*verdict.remedies),
    )


def _direct_effect(ctx: FitContext, name: str) -> Finding | None:
    """The logit takes up most of such an effect, so even a small remainder matters."""
    concomitant = [term for term in ctx.tests.lacking[name] if term.is_concomitant]
    if not concomitant:
        return None
    verdict = ctx.tests.freed.verdicts[name]
    shifting = [term for term in concomitant if term.name in verdict.names]
    if not (shifting and verdict.pvalue < CLEAR):
        return None
    return Finding(
        kinds.MisfitWarning,
        f"The concomitant {listing(term.name for term in shifting)} also shifts the response "
        f"within the components ({verdict.p}), which the logit mistakes for an effect on "
        "membership.",
        *ctx.advice.use(ctx.tests.covariates.adding("exog", shifting)),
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
            f"Membership depends on {listing(verdict.names)}: a model that allows it fits better "
            f"by BIC, and moves {verdict.effect:.0%} of the rows to another component.",
            *ctx.advice.use(*verdict.remedies),
        )
