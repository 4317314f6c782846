"""Checks that the estimates are final and their standard errors can be trusted."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from .. import exceptions as kinds
from ..core.arrays import weighted_quantiles
from ..core.fit import Fit
from .context import CLEAR, FitContext
from .finding import Finding

FEW_CLUSTERS = 10
HEAVY_KURTOSIS = 9.0
# A tail is long if this quantile lies beyond the normal's.
TAIL_LEVEL = 0.99
# It is seen to its end if a component could have shown this many times the largest error.
AMPLE_ROOM = 3


def findings(ctx: FitContext) -> Iterator[Finding]:
    if not ctx.at.is_exact.any():
        yield from _tails(ctx)
        yield from _censored_tail(ctx)
    if not (ctx.at.is_exact & ctx.fit.admissible).any():
        yield from _covariance(ctx)


def convergence(fit: Fit) -> Iterator[Finding]:
    if not fit.solution.converged:
        steps, limit = fit.solution.iterations, fit.settings.maxiter
        cause = (
            f"within maxiter={limit} steps" if steps >= limit else f"and stopped at step {steps}"
        )
        yield Finding(
            kinds.ConvergenceWarning,
            f"The fit did not converge {cause}, so neither the estimates nor their standard "
            "errors are final. Raise maxiter, or use a smaller k.",
        )


def _tails(ctx: FitContext) -> Iterator[Finding]:
    at = ctx.at
    if at.mixture.resists_outliers:
        return
    squares = at.errors.values**2
    # A trace of posterior weight in a far component would dominate a fourth moment.
    weighted = at.errors.weights(at.mass * (at.row_posterior > 0.02)) * squares
    kurtosis = np.vdot(weighted, squares) * at.mass.sum() / weighted.sum() ** 2
    if kurtosis > HEAVY_KURTOSIS:
        # A free density's slopes lose nothing to heavy tails. Least squares' do.
        is_free = at.mixture.loss.uses_density
        affected = "scales and intercepts" if is_free else "every parameter"
        schema = ctx.design.schema
        robust = "error='t'" if schema.limits or schema.wnames else "loss='huber'"
        yield Finding(
            kinds.Note if is_free else kinds.HeavyTailWarning,
            f"The errors have heavy tails (kurtosis {kurtosis:.0f}; the normal has 3), so the "
            f"intervals for {affected} are doubtful and may be too short. Transform the "
            f"response, or use {robust}.",
        )


def _censored_tail(ctx: FitContext) -> Iterator[Finding]:
    """A kernel density ends where the errors are last seen, but a long tail goes on."""
    at, side = ctx.at, ctx.at.sample.side
    if side is None or at.mixture.law.parametric or not ctx.is_regular:
        return
    for sign, name, level in ((-1, "lower", 1 - TAIL_LEVEL), (1, "upper", TAIL_LEVEL)):
        if at.sample.weights[0] @ (side == sign) <= (1 - TAIL_LEVEL) * at.sample.nobs[0]:
            continue
        errors = sign * at.recorded
        largest = errors[(at.row_posterior > 0.5) & (side == 0)].max(initial=0)
        is_seen = np.median(errors[:, side == sign], axis=1).max() > AMPLE_ROOM * largest
        far = weighted_quantiles(at.errors.values.ravel(), at.error_mass.ravel(), (level,))[0]
        is_long = sign * far > special.ndtri(TAIL_LEVEL)
        if is_long and not is_seen and ctx.tests.shape().pvalue < CLEAR:
            yield Finding(
                kinds.IdentificationWarning,
                f"The errors have a long {name} tail, and censoring hides its end. The scales "
                "are then too small, and the intervals of scales and intercepts miss the truth too "
                "often. Rely on the slopes, and read each scale as a lower bound.",
            )


def singular(ctx: FitContext) -> Iterator[Finding]:
    size = ctx.fit.mixture.n_regular
    if not np.isfinite(ctx.covariance.matrix[:size, :size]).all():
        yield Finding(
            kinds.CovarianceWarning,
            "The covariance of the estimates is singular, so standard errors are NaN: the data "
            "do not determine some parameter. Use a smaller k or fewer terms.",
        )


def _covariance(ctx: FitContext) -> Iterator[Finding]:
    fit, covariance = ctx.fit, ctx.covariance
    law, size = fit.mixture.law, fit.mixture.n_regular
    if found := list(singular(ctx)):
        yield from found
    elif covariance.n_blocks < min(max(FEW_CLUSTERS, size + 1), fit.sample.nobs[0]):
        yield Finding(
            kinds.CovarianceWarning,
            f"There are only {covariance.n_blocks:g} groups or clusters for {size} parameters, "
            "so standard errors are rough and tests of several parameters at once may fail.",
        )
    for remark, is_grave in law.remarks(fit.mixture.split(fit.state).eta):
        yield Finding(kinds.CovarianceWarning if is_grave else kinds.Note, remark)
    if covariance.n_failed:
        yield Finding(
            kinds.RefitWarning,
            f"{covariance.n_failed} of {covariance.n_refits} {covariance.cov_type} refits failed "
            "and are left out, so the standard errors may be too small. Raise maxiter.",
        )
