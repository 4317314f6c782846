"""The rounds of the search: many cheap starts, and more steps for the few that lead."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..em import iterate
from ..laws.parametric import Normal, StudentT
from ..losses import Squared, StudentLikelihood
from ..mixture import Mixture
from ..sample import Sample
from . import moves
from .candidates import SEARCH_ROWS, SEARCH_TOL, Candidates, advance, rank
from .finishing import Settings
from .starts import Starts, first_states

# EM steps of each round: every start, the better ones, and the real model.
FIRST_STEPS, PILOT_STEPS, MODEL_STEPS = 8, 20, 6
# Starts take their first steps on this many rows, which is enough to show a component of 2%.
FIRST_ROWS = 700
# No round of the search has fewer rows than this for each coefficient.
ROWS_PER_COEFFICIENT = 50
# Then those within each margin of the leader's log-likelihood take this many more.
FINAL_ROUNDS = (15.0, 5), (4.0, 15)
# A likelihood-ratio test at 5% would not reject an optimum that trails by less.
RIVAL_MARGIN = 1.92


def search_rows(mixture: Mixture, sample: Sample) -> Sample:
    return sample.thin(max(SEARCH_ROWS, ROWS_PER_COEFFICIENT * mixture.layout.n_coefs))


def first_units(mixture: Mixture, sample: Sample) -> Array | slice:
    return sample.spaced_units(max(FIRST_ROWS, ROWS_PER_COEFFICIENT * mixture.layout.n_coefs))


def pilot_of(mixture: Mixture) -> Mixture:
    """The parametric mixture whose optima start the real one."""
    if mixture.loss.resists_outliers:
        return replace(mixture, law=StudentT(bounds=(3.0, 3.0)), loss=StudentLikelihood())
    return replace(mixture, law=Normal(), loss=Squared(penalised=mixture.loss.penalised))


def improved(pilot: Mixture, sample: Sample, pool: Candidates, splits: Array) -> Candidates:
    """The pool together with what these further splits lead to. They count as no start."""
    state, none = pilot.from_posterior(sample, splits), np.zeros(len(splits), int)
    new = advance(pilot, sample, state, none, FIRST_STEPS, 2)
    state = np.concatenate(
        [pool.state, iterate(pilot, sample, new.state, SEARCH_TOL, PILOT_STEPS).state]
    )
    return rank(pilot, sample, state, np.append(pool.n_starts, new.n_starts), len(pool.state) + 1)


def pilot_optima(
    pilot: Mixture, sample: Sample, state: Array, n_starts: Array, settings: Settings
) -> Candidates:
    """The best distinct optima that these states lead to."""
    keep = settings.breadth
    few = sample.take(first_units(pilot, sample))
    pool = advance(pilot, few, state, n_starts, FIRST_STEPS, 2 * keep)
    pool = advance(pilot, sample, pool.state, pool.n_starts, PILOT_STEPS, keep)
    if pilot.is_numbered(sample):
        # Which group takes which number is a search of its own.
        plain = replace(pilot, layout=replace(pilot.layout, restrictions=None))
        unnamed = replace(sample, known=None)
        starts = first_states(plain, unnamed, settings.n_starts, settings.seed)
        best = pilot_optima(plain, unnamed, starts.state, n_starts, settings).posterior[0]
        pool = improved(pilot, sample, pool, moves.renumberings(pilot, sample, best))
    for _ in range(pilot.k if pilot.k > 2 else 0):
        before = pool.sound[0], pool.score[0] + RIVAL_MARGIN
        splits = moves.split_and_merge(pilot, sample, pool.state[0], pool.posterior[0], keep)
        pool = improved(pilot, sample, pool, splits)
        if (pool.sound[0], pool.score[0]) <= before:
            break
    return pool


def model_optima(
    mixture: Mixture, sample: Sample, pilots: Candidates, direct: Starts, settings: Settings
) -> Candidates:
    """The real model's optima, from the pilot's and from starts that bypass the pilot."""
    lines, alpha, _ = pilot_of(mixture).split(np.concatenate([pilots.state, direct.state]))
    posterior = np.concatenate([pilots.posterior, direct.posterior])
    n_starts = np.append(pilots.n_starts, direct.is_direct)
    units = first_units(mixture, sample)
    few = sample.take(units)
    state = mixture.from_lines(few, lines, posterior[..., units], alpha)
    pool = advance(mixture, few, state, n_starts, MODEL_STEPS, settings.breadth)
    if few.n_units == sample.n_units:
        return pool
    return rank(
        mixture, sample, mixture.refresh(sample, pool.state), pool.n_starts, len(pool.state)
    )


def finalists(mixture: Mixture, sample: Sample, pool: Candidates) -> Candidates:
    """More steps for those close to the leader. The rest stay in reserve, in case these fail."""
    for margin, steps in FINAL_ROUNDS:
        close = (pool.score >= pool.score[0] - margin) & (pool.sound == pool.sound[0])
        if close.sum() < 2:
            break
        state = mixture.refresh(sample, pool.state, pool.posterior)
        state[close] = iterate(mixture, sample, state[close], SEARCH_TOL, steps).state
        pool = rank(mixture, sample, state, pool.n_starts, len(state))
    return pool
