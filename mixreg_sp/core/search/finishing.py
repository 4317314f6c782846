"""From a candidate to a converged fit on all rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..em import Run, converge, iterate
from ..laws.kernel import KernelDensity
from ..laws.quantiles import error_quantiles
from ..mixture import EXACT_SCALE, Mixture
from ..sample import Sample
from ..subsample import subsample
from .candidates import SEARCH_TOL, admissible
from .spare import last_component_pays

TOL = 1e-7
# In a large sample, or along a flat ridge, each digit of a kernel fit costs seconds. So a fit that
# has passed over this many rows stops at steps of this size over the root of n. That is about this
# share of the step that another sample would cause.
MANY_ROWS, COARSE_TOL = 100_000, 0.01
# A fit that needs more steps than this is slow.
PATIENCE = 100
# A large sample is first fitted on its `subsample`, for at most this many steps.
SUBSAMPLE_STEPS = 30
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

    def tolerance(self, mixture: Mixture, sample: Sample, steps: int = 1) -> float:
        """For a fit that has already taken this many steps."""
        if self.tol is not None:
            return self.tol
        if mixture.law.parametric or len(sample.y) * steps < MANY_ROWS:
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
    n_starts: int = 1
    n_at_optimum: int = 1
    rivals: tuple[Array, ...] = ()  # the states of other optima that fit about as well
    smoothed: bool = False  # whether the state is that of `Mixture.smoothed`
    has_membership: bool = False  # whether the search saw proportions that depend on x


def by_size(mixture: Mixture, sample: Sample, state: Array) -> Array:
    """The largest component first, as far as labels and restrictions allow."""
    sizes, order = np.round(mixture.proportions(sample, state)[0], 9), np.arange(mixture.k)
    for a, b in combinations(range(mixture.k), 2):
        swapped = order.copy()
        swapped[[a, b]] = order[[b, a]]
        if sizes[order[b]] > sizes[order[a]] and mixture.may_reorder(sample, swapped):
            order = swapped
    return mixture.reorder(state, order)


def _lone_rows_placed(mixture: Mixture, sample: Sample, state: Array) -> tuple[Array, bool]:
    """The posterior with each row far from every line at the nearest, and whether any moved.

    The density knows nothing there but the row's own kernel, which would hold it in whichever
    component had it first.
    """
    law, (lines, _, eta) = mixture.law, mixture.split(state)
    posterior = mixture.posterior(sample, state)[0]
    if not isinstance(law, KernelDensity) or sample.offsets is not None:
        return posterior, False
    r = mixture.residuals(sample, lines)
    far = sample.where_observed(np.abs(r[0]).min(axis=0) > FAR)
    rows = np.flatnonzero(far if sample.known is None else far & (sample.known < 0))
    if not len(rows):
        return posterior, False
    # Under skewed errors, a row may be near on the long side and far on the short one.
    low, high = np.transpose([error_quantiles(law, eta, j, TAIL_LEVELS) for j in range(law.d)])
    r, holder = r[..., rows], posterior[0][:, rows].argmax(axis=0)
    nearest = np.abs(r[0] / np.where(r[0] < 0, low[:, None], high[:, None])).argmin(axis=0)
    share = np.ones((1, mixture.k, 1)) * sample.own_weights[0, rows]
    misplaced = (holder != nearest) & law.is_lone(r, share, eta)[0, holder, np.arange(len(rows))]
    posterior[0][:, rows[misplaced]] = np.eye(mixture.k)[:, nearest[misplaced]]
    return posterior, bool(misplaced.any())


def for_slow_fit(mixture: Mixture, sample: Sample, state: Array, settings: Settings) -> Settings:
    """The settings for a fit that `PATIENCE` steps have not brought to rest.

    A spare component crawls along a flat ridge, where its last digits mean nothing.
    """
    tol, coarse = (settings.tolerance(mixture, sample, steps) for steps in (1, PATIENCE))
    if tol == coarse or mixture.k == 1 or last_component_pays(mixture, sample, state):
        return settings
    return replace(settings, tol=coarse)


def _converge_patiently(
    mixture: Mixture, sample: Sample, state: Array, settings: Settings, part: Sample
) -> Run:
    tol, coarse = (settings.tolerance(mixture, sample, steps) for steps in (1, PATIENCE))
    if tol == coarse or settings.maxiter <= PATIENCE:
        return converge(mixture, sample, state, tol, settings.maxiter, part)
    run = converge(mixture, sample, state, tol, PATIENCE, part)
    if run.converged[0] or run.iterations[0] < PATIENCE:
        return run
    tol = for_slow_fit(mixture, sample, run.state, settings).tolerance(mixture, sample)
    run = converge(mixture, sample, run.state, tol, settings.maxiter - PATIENCE, part)
    return run._replace(iterations=run.iterations + PATIENCE)


def finish(mixture: Mixture, sample: Sample, state: Array, settings: Settings) -> Solution:
    """Converge from one state, which may come from a part of the rows."""
    part = subsample(mixture, sample, state)
    if part is not sample:
        # Its weights are no copies: the bandwidth must suit the rows that it has.
        weights = part.weights[0]
        rough = replace(part, duplication=float(weights @ weights / weights.sum()))
        state = mixture.refresh(rough, state)
        state = iterate(mixture, rough, state, SEARCH_TOL, SUBSAMPLE_STEPS).state
    posterior, used = _lone_rows_placed(mixture, part, state)[0], 0
    for _ in range(2):
        state = mixture.refresh(part, state, posterior)
        remaining = replace(settings, maxiter=settings.maxiter - used)
        run = _converge_patiently(mixture, sample, state, remaining, part)
        state, used = run.state, used + int(run.iterations[0])
        # A lone row can slip away from its own kernel while the lines still move.
        posterior, has_slipped = _lone_rows_placed(mixture, part, state)
        if not (has_slipped and run.converged[0] and 2 * used < settings.maxiter):
            break
    return Solution(by_size(mixture, sample, state), bool(run.converged[0]), used)


def is_sound(mixture: Mixture, sample: Sample, solution: Solution) -> bool:
    if not solution.converged:
        return False
    part = subsample(mixture, sample, solution.state)
    posterior = mixture.posterior(part, solution.state)[0]
    return bool(admissible(mixture, part, solution.state, posterior).all())


def standing(mixture: Mixture, sample: Sample, solution: Solution) -> tuple[bool, bool]:
    """For fits that may be unsound: a very narrow component is still better than a spike."""
    is_finite = solution.state[0, mixture.layout.scale_slots].min() > np.log(EXACT_SCALE)
    return is_sound(mixture, sample, solution), bool(solution.converged and is_finite)
