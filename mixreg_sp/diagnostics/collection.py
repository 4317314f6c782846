"""Checks that how the data were collected does not depend on the component.

The likelihood takes the number of a group's rows, and having a label, to say nothing of
membership. Where they do, the units that are hard to classify get the shares of the others.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .. import exceptions as kinds
from ..core.arrays import TINY, Array
from ..core.proportions import Logit
from .context import FitContext
from .finding import Finding
from .residuals import Residuals
from .scores import CLEAR, Moments
from .terms import side_by_side, stacked

LOGIT_STEPS = 50
# The groups with the most rows get a term of their own if they are more than this share.
LEAST_COMPLETERS = 0.1


def findings(ctx: FitContext) -> Iterator[Finding]:
    sample = ctx.at.sample
    if ctx.at.mixture.k == 1:
        return
    sizes = sample.total(np.ones(len(sample.y)))
    if shift := _bias(ctx, sizes):
        # Under steady dropout the log odds are linear in the rows, with a jump for completers.
        has_completers = np.mean(sizes == sizes.max()) > LEAST_COMPLETERS
        weights = ", results.model.weights" * (ctx.table.weights is not None)
        rows = f"np.bincount(results.model.groups{weights})[results.model.groups]"
        columns = [f"n := {rows}", f"n == {sizes.max():g}"] if has_completers else [rows]
        had = ["results.model.concomitant"] * (sample.Z is not None)
        yield Finding(
            kinds.MisfitWarning,
            "Membership depends on the number of rows in a group, as when one component drops out "
            f"sooner, which biases a proportion by about {shift:.2f}. Let the proportions depend "
            "on that number.",
            *ctx.advice.use({"concomitant": side_by_side(had + columns)}),
        )
    if sample.known is not None and (shift := _bias(ctx, 1.0 * (sample.known >= 0))):
        yield Finding(
            kinds.MisfitWarning,
            "The labels in known= come from some components more than from others, which biases "
            f"a proportion by about {shift:.2f}.",
            *ctx.advice.use({"known": None}),
            " Or give it only labels that were collected without regard to the component.",
        )


def _bias(ctx: FitContext, values: Array) -> float:
    """How far a proportion moves if these (u,) values join the logit.

    It is 0 unless they clearly belong there, and the move exceeds the sampling error of a share.
    """
    at = ctx.at
    if not np.ptp(values):
        return 0.0
    column = (values - values.mean()) / values.std()
    present = stacked([], len(values)) if at.sample.Z is None else at.sample.Z
    surprise = (at.posterior - at.prior)[1:]
    scores = (present[:, None] * surprise).reshape(-1, len(values))
    if not Moments.given(at, surprise * column, scores).test().pvalue < CLEAR:
        return 0.0
    before, after = _shares(at, present), _shares(at, np.vstack([present, column]))
    moves = np.abs(after - before)
    return float(moves.max()) * bool((moves**2 > before * (1 - before) / at.n_independent).any())


def _shares(at: Residuals, Z: Array) -> Array:
    """(k,): the proportions under a logit in Z, by EM with the lines and the density held."""
    mixing, sample = Logit(at.mixture.k, len(Z)), replace(at.sample, Z=Z)
    alpha, likelihood = np.zeros((1, mixing.n_params)), at.posterior / (at.prior + TINY)
    for _ in range(LOGIT_STEPS):
        joint = likelihood * np.exp(mixing.log_prior(sample, alpha))
        posterior = joint / joint.sum(axis=1, keepdims=True)
        alpha = mixing.update(mixing.sums(sample, posterior, alpha), alpha)
    return posterior[0] @ sample.counts[0] / sample.counts.sum()
