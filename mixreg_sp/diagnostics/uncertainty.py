"""Checks that the estimates are final and their standard errors can be trusted."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .. import exceptions as kinds
from ..core.search.finishing import Settings
from .context import FitContext
from .finding import Finding

FEW_CLUSTERS = 10


def _more_steps(ctx: FitContext) -> dict[str, int]:
    return {"maxiter": max(10 * ctx.fit.settings.maxiter, Settings().maxiter)}


def convergence(ctx: FitContext) -> Iterator[Finding]:
    steps, limit = ctx.fit.solution.iterations, ctx.fit.settings.maxiter
    if not ctx.fit.solution.converged:
        cause = (
            f"within maxiter={limit} steps" if steps >= limit else f"and stopped at step {steps}"
        )
        yield Finding(
            kinds.ConvergenceWarning,
            f"The fit did not converge {cause}, so neither the estimates nor their standard "
            "errors are final.",
            *ctx.advice.use(*[_more_steps(ctx)] * (steps >= limit), ctx.advice.fewer),
        )


def covariance(ctx: FitContext) -> Iterator[Finding]:
    fit, found, size = ctx.fit, ctx.covariance, ctx.fit.mixture.n_regular
    if not np.isfinite(found.matrix[:size, :size]).all():
        yield Finding(
            kinds.CovarianceWarning,
            "The covariance of the estimates is singular, so standard errors are NaN: the data "
            "do not determine some parameter.",
            *ctx.advice.use(ctx.advice.fewer),
            " Fewer terms may help.",
        )
    elif found.n_blocks < min(max(FEW_CLUSTERS, size + 1), fit.sample.nobs[0]):
        yield Finding(
            kinds.CovarianceWarning,
            f"There are only {found.n_blocks:g} groups or clusters for {size} parameters, "
            "so standard errors are rough and tests of several parameters at once may fail.",
        )
    if found.n_failed:
        yield Finding(
            kinds.RefitWarning,
            f"{found.n_failed} of {found.n_refits} {found.cov_type} refits failed "
            "and are left out, so the standard errors may be too small.",
            *ctx.advice.use(_more_steps(ctx)),
        )
