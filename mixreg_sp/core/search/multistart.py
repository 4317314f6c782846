"""The search as a whole."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..em import iterate
from ..mixture import Mixture
from ..profile import first_posterior
from ..sample import Sample
from .candidates import SEARCH_TOL, Candidates, advance, rank
from .finishing import PATIENCE, Settings, Solution, finish, for_slow_fit, is_sound, standing
from .reference import Reference
from .rounds import (
    PILOT_STEPS,
    RIVAL_MARGIN,
    finalists,
    model_optima,
    pilot_of,
    pilot_optima,
    search_rows,
)
from .starts import Starts, first_states

__all__ = ["Settings", "Solution", "search", "search_from"]

# How many kernel fits may turn out not to pay, before the wide kernel is taken.
FREE_ATTEMPTS = 2


def search(mixture: Mixture, sample: Sample, settings: Settings) -> Solution:
    """The best sound optimum found, or the best of all if none is sound."""
    pilot, part = pilot_of(mixture), search_rows(mixture, sample)
    if mixture.k == 1:
        everything = np.ones((1, 1, part.n_units))
        state = pilot.from_posterior(part, everything)
        lines = pilot.split(iterate(pilot, part, state, SEARCH_TOL, PILOT_STEPS).state).lines
        return finish(mixture, sample, mixture.from_lines(part, lines, everything), settings)

    starts = first_states(pilot, part, settings.n_starts, settings.seed)
    if mixture.law.parametric:
        return _parametric(mixture, sample, part, starts, settings)
    # A start that runs both ways counts where the real model takes it.
    pilots = pilot_optima(pilot, part, starts.state, 1 - starts.is_direct, settings)
    direct = starts.pick(starts.is_direct)
    if mixture.smoothed is None:
        pool = finalists(mixture, part, model_optima(mixture, part, pilots, direct, settings))
        return _best_of(mixture, sample, pool, settings)
    reference = Reference.find(pilot, part, pilots)
    if reference.has_membership:
        split = reference.posterior[None]
        further = Starts(pilot.from_posterior(part, split), split, np.zeros(1, bool))
        direct = Starts(*map(np.concatenate, zip(direct, further, strict=True)))
    pool = model_optima(mixture, part, pilots, direct, settings)
    solution = _free_or_smoothed(mixture, sample, part, reference, pool, settings)
    return solution._replace(has_membership=reference.has_membership)


def _parametric(
    mixture: Mixture, sample: Sample, part: Sample, starts: Starts, settings: Settings
) -> Solution:
    """The search under a normal or t law, whose scales have no penalty."""
    pilot, direct = pilot_of(mixture), starts.pick(starts.is_direct)
    if pilot == mixture:
        pool = pilot_optima(pilot, part, starts.state, np.ones(settings.n_starts, int), settings)
    else:
        pilots = pilot_optima(pilot, part, starts.state, 1 - starts.is_direct, settings)
        pool = model_optima(mixture, part, pilots, direct, settings)
    solution = _best_of(mixture, sample, finalists(mixture, part, pool), settings)
    if is_sound(mixture, sample, solution):
        return solution
    # Spikes have drawn the starts away. Under the penalty there are none, so start from its optima.
    penalised = replace(pilot, loss=replace(pilot.loss, penalised=True))
    pool = pilot_optima(penalised, part, starts.state, np.ones(settings.n_starts, int), settings)
    lines, alpha, _ = pilot.split(pool.state)
    pool = pool._replace(state=mixture.from_lines(part, lines, pool.posterior, alpha))
    other = _best_of(mixture, sample, pool, settings)
    return max(solution, other, key=lambda found: standing(mixture, sample, found))


def search_from(mixture: Mixture, sample: Sample, state: Array, settings: Settings) -> Solution:
    """The optimum that this one state leads to."""
    if mixture.smoothed is None or mixture.k == 1:
        return finish(mixture, sample, state, settings)
    pilot, part = pilot_of(mixture), search_rows(mixture, sample)
    one, (lines, alpha, _) = np.ones(1, int), mixture.split(state)
    start = pilot.from_lines(part, lines, first_posterior(pilot, part, lines, alpha), alpha)
    pilots = advance(pilot, part, start, one, PATIENCE, 1)
    pool = rank(mixture, part, state, one, 1)
    return _free_or_smoothed(
        mixture,
        sample,
        part,
        Reference.find(pilot, part, pilots),
        pool,
        replace(settings, n_starts=1),
    )


def _described(
    solution: Solution, pool: Candidates, i: int, sample: Sample, settings: Settings
) -> Solution:
    """With the count of the starts that led to candidate i, and its rivals."""
    # Scores count copies of a row once, and the intervals that a rival casts doubt on do not.
    close = pool.sound & (np.abs(pool.score - pool.score[i]) * sample.duplication < RIVAL_MARGIN)
    close[i] = False
    # Scores on a part of the rows say little about all of them.
    close &= pool.posterior.shape[-1] == sample.n_units
    return solution._replace(
        n_starts=settings.n_starts,
        n_at_optimum=max(int(pool.n_starts[i]), 1),
        rivals=tuple(pool.state[close, None]),
    )


def _best_of(mixture: Mixture, sample: Sample, pool: Candidates, settings: Settings) -> Solution:
    """The first candidate that converges to a sound fit, or else the first."""
    tried = []
    for i in range(max(pool.sound.sum(), 1)):
        solution = finish(mixture, sample, pool.state[[i]], settings)
        tried.append(_described(solution, pool, i, sample, settings))
        if is_sound(mixture, sample, solution):
            return tried[-1]
    return max(tried, key=lambda found: standing(mixture, sample, found))


def _free_or_smoothed(
    mixture: Mixture,
    sample: Sample,
    part: Sample,
    reference: Reference,
    pool: Candidates,
    settings: Settings,
) -> Solution:
    """The best fit whose free density pays for its split. Or else the one with a wide kernel."""
    pool, first = finalists(mixture, part, pool), None
    pays = reference.pays(pool)
    for i in np.argsort(-reference.net_scores(pool), kind="stable")[:FREE_ATTEMPTS]:
        # A single start, such as the user's, is judged only where it ends.
        if not pays[i] and settings.n_starts > 1:
            continue
        solution, is_taken = _finish_free(
            mixture, sample, part, reference, pool.state[[i]], settings
        )
        solution = _described(solution, pool, i, sample, settings)
        if is_taken:
            return solution
        first = first or solution

    pilot, smoothed = pilot_of(mixture), mixture.as_fitted(smoothed=True)
    pool = (
        reference.pilots if reference.has_membership else finalists(pilot, part, reference.pilots)
    )
    lines, alpha, _ = pilot.split(pool.state)
    pool = pool._replace(state=smoothed.from_lines(part, lines, pool.posterior, alpha))
    solution = _best_of(smoothed, sample, pool, settings)._replace(smoothed=True)
    return solution if first is None or is_sound(smoothed, sample, solution) else first


def _finish_free(
    mixture: Mixture,
    sample: Sample,
    part: Sample,
    reference: Reference,
    state: Array,
    settings: Settings,
) -> tuple[Solution, bool]:
    """The finished fit, and whether to take it: on its way it may drift to another split.

    A slow one goes on only if it beats the normal fit. It is then taken even if it runs out of
    steps: the user is told of that, and not handed a worse fit in silence.
    """
    used = 0
    for maxiter in (min(PATIENCE, settings.maxiter), settings.maxiter):
        solution = finish(mixture, sample, state, replace(settings, maxiter=maxiter - used))
        state, used = solution.state, used + solution.iterations
        found = rank(mixture, part, state, np.ones(1, int), 1)
        gains = reference.net_scores(found)[0] > reference.normal_score
        if solution.converged or not gains or used >= settings.maxiter:
            break
        settings = for_slow_fit(mixture, sample, state, settings)
    is_taken = reference.pays(found)[0] and (solution.converged or gains)
    return solution._replace(iterations=used), bool(is_taken)
