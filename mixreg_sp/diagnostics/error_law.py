"""Checks that the error law suits the errors, and that censoring leaves enough of them to see."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from .. import exceptions as kinds
from ..core.arrays import weighted_quantiles
from .context import FitContext
from .finding import Finding
from .misfit import MEDIUM
from .residuals import Residuals
from .scores import CLEAR

HEAVY_KURTOSIS = 9.0
# With classes this certain, a wrong error law only loses precision.
SURE = 0.95
# A tail begins with this share of the errors. It is long if that lies beyond the normal's.
TAIL = 0.01
# A tail is mostly unseen if this share of the errors lies beyond the observed ones.
UNSEEN_TAIL = 0.1
# It is seen to its end if a component could have shown this many times the largest error.
AMPLE_ROOM = 3


def _kurtosis(at: Residuals) -> float:
    squares = at.errors.values**2
    # A trace of posterior weight in a far component would dominate a fourth moment.
    weighted = at.errors.weights(at.mass * (at.row_posterior > 0.02)) * squares
    return float(np.vdot(weighted, squares) * at.mass.sum() / weighted.sum() ** 2)


def wrong_law(ctx: FitContext) -> Iterator[Finding]:
    """Heavy tails harm any fit that squares the errors.

    Another wrong shape biases the lines only through uncertain classes and censored rows.
    """
    at, is_censored = ctx.at, ctx.at.sample.side is not None
    if not ctx.is_regular:
        return
    if not at.mixture.resists_outliers and (kurtosis := _kurtosis(at)) > HEAVY_KURTOSIS:
        # A free density's slopes lose nothing to heavy tails. Least squares' do.
        is_free = at.mixture.loss.uses_density
        yield Finding(
            kinds.Note if is_free else kinds.HeavyTailWarning,
            f"The errors have heavy tails (kurtosis {kurtosis:.0f}; the normal has 3), so the "
            f"intervals for {'scales and intercepts' if is_free else 'every parameter'} are "
            "doubtful and may be too short.",
            *(
                ctx.advice.compare({"error": "t"}, {"error": "sgt"})
                if is_free
                else ctx.advice.use({"error": "kde", "loss": "likelihood"}, {"error": "t"})
            ),
            " A transform of the response may also help.",
        )
    elif at.mixture.maximises_likelihood and (at.mixture.k > 1 or is_censored):
        verdict = ctx.tests.shape()
        if verdict.remedies and verdict.pvalue < CLEAR and verdict.effect >= MEDIUM:
            fault = "far from normal"
            if at.mixture.law.is_heavy_tailed:
                fault, verdict = "skewed", ctx.tests.skewness._replace(remedies=verdict.remedies)
            yield Finding(
                kinds.MisfitWarning if is_censored or at.certainty.min() < SURE else kinds.Note,
                f"The errors are {fault} ({verdict.p}), which loses precision and can bias the "
                "estimates.",
                *ctx.advice.use(*verdict.remedies),
            )


def hidden_tails(ctx: FitContext) -> Iterator[Finding]:
    """A kernel density ends where the errors are last seen, but their tail may go on."""
    at, side = ctx.at, ctx.at.sample.side
    if side is None or at.mixture.law.parametric or not ctx.is_regular:
        return
    seen = at.sample.where_observed(at.mass)
    for sign, name in ((-1, "lower"), (1, "upper")):
        if at.sample.weights[0] @ (side == sign) <= TAIL * at.sample.nobs[0]:
            continue
        errors, recorded = sign * at.errors.values, sign * at.recorded
        last = weighted_quantiles(recorded.ravel(), seen.ravel(), (1 - TAIL / 2,))[0]
        unseen = np.vdot(at.errors.weights(at.mass - seen), errors >= last) / at.mass.sum()
        start = weighted_quantiles(errors.ravel(), at.error_mass.ravel(), (1 - TAIL,))[0]
        largest = recorded[(at.row_posterior > 0.5) & (side == 0)].max(initial=0)
        is_seen = np.median(recorded[:, side == sign], axis=1).max() > AMPLE_ROOM * largest
        is_long = start > special.ndtri(1 - TAIL) and not is_seen
        is_long = is_long and ctx.tests.shape().pvalue < CLEAR
        if is_long or unseen > UNSEEN_TAIL:
            yield Finding(
                kinds.IdentificationWarning,
                f"The errors have a {'long ' * bool(is_long)}{name} tail, and censoring hides its "
                f"end: {unseen:.0%} of them lie beyond the observed ones. The scales may be too "
                "small, and the intervals of scales and intercepts miss the truth too often. Rely "
                "on the slopes.",
                *ctx.advice.compare({"error": "sgt"}),
            )


def at_limits(ctx: FitContext) -> Iterator[Finding]:
    """What the law itself has to say of its parameters."""
    mixture = ctx.fit.mixture
    for text, is_grave, other in mixture.law.remarks(mixture.split(ctx.fit.state).eta):
        advice = ctx.advice.compare({"error": other}) if other else []
        yield Finding(kinds.CovarianceWarning if is_grave else kinds.Note, text, *advice)
