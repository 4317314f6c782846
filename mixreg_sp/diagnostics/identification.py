"""Checks that the data tell this split of the rows from others."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special

from .. import exceptions as kinds
from ..core.arrays import Array
from ..core.proportions import Logit
from ..core.sample import Sample
from ..core.search.candidates import OTHER_SPLIT, share_moved
from .context import AMPLE_ROWS, HEAVY_OVERLAP, FitContext
from .finding import Finding, parameter


def findings(ctx: FitContext, is_misfit: bool) -> Iterator[Finding]:
    if ctx.fit.mixture.k == 1:
        return
    yield from _covariates(ctx)
    if ctx.is_regular:
        yield from _overlap(ctx, is_misfit)
        yield from _rivals(ctx)
    yield from _separation(ctx)


def _covariates(ctx: FitContext) -> Iterator[Finding]:
    """Theorem 1 asks for a continuous covariate and distinct slopes. Groups and labels do not."""
    kernel = ctx.design.options.error == "kde"
    yield from parallel(ctx)
    if ctx.table.groups is not None or ctx.fit.sample.known is not None:
        return
    own = ctx.tests.covariates.raw.X[: ctx.fit.mixture.layout.n_own]
    most = max((len(pd.unique(column)) for column in own), default=1)
    # Levels that lie apart need no covariate. Those of a few categories can be paired otherwise.
    if (most <= 4 if kernel else most == 2) and (most > 1 or ctx.overlaps):
        yield Finding(
            kinds.IdentificationWarning,
            "No continuous covariate differs between the components, so Theorem 1 of Ma et al. "
            "does not identify the model, and other splits may fit as well. "
            "Only such a covariate, or groups=, would mend that.",
        )


def parallel(ctx: FitContext) -> Iterator[Finding]:
    """A free density, of the errors or the random intercepts, can stand in for a second level."""
    model, has_groups = ctx.fit.model, ctx.table.groups is not None
    is_free = (
        bool(model.effects and model.effects.intercepts.size)
        if has_groups
        else not model.law.parametric
    )
    if not (is_free and ctx.is_regular) or ctx.fit.sample.known is not None:
        return
    pvalues = _slope_pvalues(ctx)
    a, b = np.unravel_index(pvalues.argmax(), pvalues.shape)
    if pvalues[a, b] > 0.05:
        argument, of = ("re_density", "random intercepts") if has_groups else ("error", "errors")
        # Parallel groups that lie apart are plain to see, and the search keeps them apart.
        yield Finding(
            kinds.IdentificationWarning if ctx.overlaps or ctx.is_unsupported else kinds.Note,
            "Components ",
            int(a),
            " and ",
            int(b),
            f" differ only in level (p = {pvalues[a, b]:.2f} for equal slopes). One component "
            f"whose {of} are skewed or have two peaks would look the same.",
            *ctx.advice.compare({argument: "normal"}),
        )


def _slope_pvalues(ctx: FitContext) -> Array:
    """Above the diagonal, Wald tests that two components have the same slopes."""
    fit, covariance, layout = ctx.fit, ctx.covariance, ctx.fit.mixture.layout
    pvalues = np.zeros((layout.k, layout.k))
    if not np.isfinite(covariance.whitened).all():
        return pvalues
    # Slopes are the directions of the whitened coefficients that vary over the rows.
    X = ctx.at.sample.X[: layout.n_own]
    centred = X - X.mean(axis=1, keepdims=True)
    spread, directions = np.linalg.eigh(centred @ centred.T / X.shape[1])
    slopes = directions[:, spread > 1e-9].T
    for a, b in combinations(range(layout.k), 2):
        contrast = np.zeros((len(slopes), layout.n_coefs))
        contrast[:, layout.slots[a, : layout.n_own]] = slopes
        contrast[:, layout.slots[b, : layout.n_own]] = -slopes
        gap = contrast @ fit.state[0, : layout.n_coefs]
        variance = contrast @ covariance.whitened @ contrast.T
        statistic = gap @ np.linalg.pinv(variance, hermitian=True) @ gap
        pvalues[a, b] = special.chdtrc(len(slopes), statistic) if len(slopes) else 1
    return pvalues


def _overlap(ctx: FitContext, is_misfit: bool) -> Iterator[Finding]:
    """Where components overlap, it is the model and not the data that splits the rows."""
    certainty, kernel = ctx.at.certainty, ctx.design.options.error == "kde"
    if not (is_misfit or ctx.fit.mixture.hides_shape):
        certainty = np.where(kernel & (ctx.sizes < AMPLE_ROWS), certainty, 1)
    j = int(certainty.argmin())
    if certainty[j] < HEAVY_OVERLAP:
        other = "normal" if kernel else "kde"
        unused = [name for name in ("groups", "concomitant") if ctx.advice.lacks(name)]
        yield Finding(
            kinds.IdentificationWarning,
            "Component ",
            j,
            f" overlaps the rest heavily: its rows belong to it with an average "
            f"probability of {certainty[j]:.2f}. The data can then hardly tell it from a skewed "
            "error, and the intervals may be too short.",
            *ctx.advice.compare({"error": other}),
            f" If you have data for {'= or '.join(unused)}=, they would help." * bool(unused),
        )


def _rivals(ctx: FitContext) -> Iterator[Finding]:
    """Standard errors describe one optimum, and know nothing of another."""
    fit, covariance = ctx.fit, ctx.covariance
    size = fit.mixture.n_regular + fit.mixture.dependence.n_params
    if not fit.solution.rivals:
        return
    margins = np.sqrt(np.diag(covariance.matrix)) * special.stdtrit(covariance.df, 0.975)
    rivals = []
    for rival in fit.rivals():
        distances = np.abs(rival.params - fit.params)[:size] / margins[:size]
        distances[~np.isfinite(distances)] = 0
        moved = share_moved(fit.posterior, rival.posterior, fit.sample.counts[0])
        if distances.max() > 1 or moved > OTHER_SPLIT:
            rivals.append((moved, distances[: fit.mixture.layout.size].argmax(), rival))
    if not rivals:
        return
    moved, i, rival = max(rivals, key=lambda found: found[0])
    ours, theirs = fit.proportions(fit.state)[0], rival.proportions(rival.state)[0]
    j = np.abs(ours - theirs)[:-1].argmax()
    yield Finding(
        kinds.IdentificationWarning if moved > OTHER_SPLIT or ctx.overlaps else kinds.Note,
        f"Another split of the rows fits about as well. It moves {moved:.0%} of them, with ",
        *parameter(ctx.design.parameters[i]),
        f" near {rival.params[i]:.3g} instead of {fit.params[i]:.3g}, and a share of "
        f"{theirs[j]:.2f} instead of {ours[j]:.2f} in component ",
        j,
        ". The intervals do not count that doubt. Report it, and compare fits from other "
        "start_params.",
    )


def _separation(ctx: FitContext) -> Iterator[Finding]:
    fit, mixing = ctx.fit, ctx.fit.mixture.mixing
    if not isinstance(mixing, Logit) or mixing.k == 1 or not fit.admissible.all():
        return
    alpha = fit.mixture.split(fit.state).alpha

    def is_flat(sample: Sample) -> bool:
        prior = np.exp(mixing.log_prior(sample, alpha))[:, 1:]
        information = mixing.information(mixing.design(sample), prior, sample.counts[0])
        return bool(np.linalg.eigvalsh(information[0])[0] < 0.02)

    # The whole table has at least the information of a part of it.
    if is_flat(ctx.at.sample) and is_flat(fit.sample):
        yield Finding(
            kinds.SeparationWarning,
            "Perfect separation: the concomitant variables decide membership for some or all "
            "rows, so their coefficients are unbounded and their standard errors mean nothing. "
            "Drop or coarsen the variable that separates.",
        )
