"""From a candidate to a converged fit on all rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..em import converge, iterate
from ..mixture import EXACT_SCALE, Mixture
from ..sample import Sample
from ..subsample import subsample
from .candidates import ROUND_STEPS, SEARCH_TOL, admissible

TOL = 1e-7
# Each digit of a kernel or skewed t fit takes seconds from this many rows, or along a flat ridge.
# Such a fit stops at steps of this size over the root of n: about this share of a standard error.
MANY_ROWS, COARSE_TOL = 100_000, 0.01
# Only a row this many scales from every line is asked whether it has neighbours.
FAR = 3.0
# Its distances are measured in these quantiles of the error.
TAIL_LEVELS = np.array([0.01, 0.99])


@dataclass(frozen=True)
class Settings:
    n_starts: int = 20
    maxiter: int = 1000
    tol: float | None = None
    seed: int = 0

    def tolerance(self, mixture: Mixture, sample: Sample, is_slow: bool = False) -> float:
        if self.tol is not None:
            return self.tol
        is_costly = not mixture.parametric or mixture.loss.may_overshoot
        if not (is_costly and (is_slow or len(sample.y) >= MANY_ROWS)):
            return TOL
        return COARSE_TOL / np.sqrt(sample.nobs[0])

    @property
    def breadth(self) -> int:
        """How many distinct candidates go on from a round."""
        return max(self.n_starts // 5, 2)


class Solution(NamedTuple):
    """One fit, with its components in order of size unless their numbers mean something."""

    state: Array  # (1, ...)
    converged: bool
    iterations: int
    law: str  # the error law whose state it is
    n_starts: int = 1
    n_at_optimum: int = 1
    lead: float = np.nan  # `Comparison.lead`, if it is known
    is_close_call: bool = False  # whether a few other rows might have led to another law
    rivals: tuple[Solution, ...] = ()  # other optima that fit about as well


def by_size(mixture: Mixture, sample: Sample, state: Array) -> Array:
    """The largest component first, as far as labels and restrictions allow."""
    sizes, order = np.round(mixture.proportions(sample, state)[0], 9), np.arange(mixture.k)
    for a, b in combinations(range(mixture.k), 2):
        swapped = order.copy()
        swapped[[a, b]] = order[[b, a]]
        if sizes[order[b]] > sizes[order[a]] and mixture.may_reorder(sample, swapped):
            order = swapped
    return mixture.reorder(state, order)


def _lone_rows_placed(mixture: Mixture, sample: Sample, state: Array) -> Array:
    """The posterior, with each row that is far from every line at the nearest.

    The density knows nothing there but the row's own kernel, which would hold it in whichever
    component had it first.
    """
    law, (lines, *_, eta) = mixture.density, mixture.split(state)
    posterior = mixture.posterior(sample, state)[0]
    if law is None or sample.offsets is not None:
        return posterior
    r = mixture.residuals(sample, lines)
    far = sample.where_observed(np.abs(r[0]).min(axis=0) > FAR)
    rows = np.flatnonzero(far if sample.known is None else far & (sample.known < 0))
    if not len(rows):
        return posterior
    # Under skewed errors, a row may be near on the long side and far on the short one.
    low, high = np.transpose([law.quantiles(eta, j, TAIL_LEVELS) for j in range(law.d)])
    r, holder = r[..., rows], posterior[0][:, rows].argmax(axis=0)
    nearest = np.abs(r[0] / np.where(r[0] < 0, low[:, None], high[:, None])).argmin(axis=0)
    share = np.ones((1, mixture.k, 1)) * sample.own_weights[0, rows]
    misplaced = (holder != nearest) & law.is_lone(r, share, eta)[0, holder, np.arange(len(rows))]
    posterior[0][:, rows[misplaced]] = np.eye(mixture.k)[:, nearest[misplaced]]
    return posterior


def finish(mixture: Mixture, sample: Sample, state: Array, settings: Settings) -> Solution:
    """Converge from one state, which may come from a part of the rows."""
    part = subsample(mixture, sample, state)
    if part is not sample:
        # These are sampling weights, so choose the bandwidth for the effective sample size.
        weights = part.weights[0]
        rough = replace(part, duplication=float(weights @ weights / weights.sum()))
        state = mixture.refresh(rough, state)
        state = iterate(mixture, rough, state, SEARCH_TOL, ROUND_STEPS).state
    state = mixture.refresh(part, state, _lone_rows_placed(mixture, part, state))
    tol, slow_tol = (settings.tolerance(mixture, sample, is_slow) for is_slow in (False, True))
    run = converge(mixture, sample, state, tol, slow_tol, settings.maxiter, part)
    state = by_size(mixture, sample, run.state)
    return Solution(state, bool(run.converged[0]), int(run.iterations[0]), mixture.law_name)


class Quality(NamedTuple):
    """Of two solutions, the one with the larger quality is the better to return."""

    is_admissible: bool
    is_stable: bool  # it converged, and not to an exact fit


def quality(mixture: Mixture, sample: Sample, solution: Solution) -> Quality:
    if not solution.converged:
        return Quality(False, False)
    part, state = subsample(mixture, sample, solution.state), solution.state
    is_admissible = admissible(mixture, part, state, mixture.posterior(part, state)[0]).all()
    least_scale = np.exp(state[0, mixture.layout.scale_slots].min())
    return Quality(bool(is_admissible), bool(least_scale > EXACT_SCALE))
