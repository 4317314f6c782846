"""From the best few candidates to one solution and its rivals."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..em import iterate
from ..mixture import Mixture
from ..sample import Sample
from .candidates import GROWTH, ROUND_STEPS, SEARCH_TOL, Candidates, rank
from .finishing import Settings, Solution, finish, quality

# A finalist drops out when it trails the best by this many standard errors.
CLEARLY_BEHIND = 2.5
# Another optimum fits about as well if it is within one standard error of the best, or within
# this of its log-likelihood: half the 95% point of chi-square(1).
RIVAL_MARGIN = 1.92


def best_finalist(
    mixture: Mixture, sample: Sample, part: Sample, pool: Candidates, settings: Settings
) -> Solution:
    """The best of a pool from ``part`` that converges to a sound fit, or else the best of all."""
    pool, part = _compared(mixture, sample, part, pool)
    tried = []
    for i in range(max(pool.sound.sum(), 1)):
        solution = finish(mixture, sample, pool.state[[i]], settings)._replace(
            n_starts=settings.n_starts,
            n_at_optimum=max(int(pool.n_starts[i]), 1),
            rivals=_rivals(pool, i, sample) if part is sample else (),
        )
        tried.append((quality(mixture, sample, solution), solution))
        if tried[-1][0].is_sound:
            break
    return max(tried, key=lambda pair: pair[0])[1]


def _compared(
    mixture: Mixture, sample: Sample, part: Sample, pool: Candidates
) -> tuple[Candidates, Sample]:
    """Give the finalists more rows for as long as those in hand cannot tell them apart."""
    while (close := _close_to_best(pool, part)).sum() > 1:
        state = mixture.refresh(part, pool.state, pool.posterior)
        state[close] = iterate(mixture, part, state[close], SEARCH_TOL, ROUND_STEPS).state
        pool = rank(mixture, part, state, pool.n_starts, len(state))
        if part is sample or (close := _close_to_best(pool, part)).sum() == 1:
            break
        part, pool = sample.thin(GROWTH * len(part.y)), pool.pick(close)
        pool = rank(mixture, part, mixture.refresh(part, pool.state), pool.n_starts, len(state))
    return pool, part


def _standard_errors(pool: Candidates, i: int, sample: Sample) -> Array:
    """Of each score's difference from candidate i's, as in Vuong's (1989) test."""
    counts = sample.counts[0] / sample.duplication
    gaps = pool.loglikes[i] - pool.loglikes
    return np.sqrt((gaps - (gaps @ counts / counts.sum())[:, None]) ** 2 @ counts)


def _close_to_best(pool: Candidates, sample: Sample) -> Array:
    margins = np.fmax(CLEARLY_BEHIND * _standard_errors(pool, 0, sample), RIVAL_MARGIN)
    return (pool.score >= pool.score[0] - margins) & (pool.sound == pool.sound[0])


def _rivals(pool: Candidates, i: int, sample: Sample) -> tuple[Solution, ...]:
    # Scores count copies of a row once, and the intervals that a rival casts doubt on do not.
    gaps = np.abs(pool.score - pool.score[i]) * sample.duplication
    close = pool.sound & (gaps < np.fmax(_standard_errors(pool, i, sample), RIVAL_MARGIN))
    close[i] = False
    return tuple(Solution(state, False, 0) for state in pool.state[close, None])
