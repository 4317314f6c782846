"""From the best few candidates to one solution and its rivals."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..em import iterate
from ..mixture import Mixture
from ..sample import Sample
from .candidates import GROWTH, ROUND_STEPS, SEARCH_TOL, Candidates, rank
from .finishing import Settings, Solution, finish, quality
from .score import CLEAR_LEAD

# Another optimum fits about as well if it is within one standard error of the best, or within
# this of its log-likelihood: half the 95% point of chi-square(1).
RIVAL_MARGIN = 1.92


def best_finalist(
    mixture: Mixture, sample: Sample, part: Sample, candidates: Candidates, settings: Settings
) -> Solution:
    """The best candidate that converges to an admissible fit, or else the best of all."""
    candidates, part = _compared(mixture, sample, part, candidates)
    tried = []
    for i in range(max(candidates.is_admissible.sum(), 1)):
        solution = finish(mixture, sample, candidates.state[[i]], settings)._replace(
            n_starts=settings.n_starts,
            n_at_optimum=max(int(candidates.n_starts[i]), 1),
            rivals=_rivals(mixture, candidates, i, sample) if part is sample else (),
        )
        tried.append((quality(mixture, sample, solution), solution))
        if tried[-1][0].is_admissible:
            break
    return max(tried, key=lambda pair: pair[0])[1]


def rivals_of_best(
    mixture: Mixture, sample: Sample, candidates: Candidates
) -> tuple[Solution, ...]:
    return _rivals(mixture, _compared(mixture, sample, sample, candidates)[0], 0, sample)


def _compared(
    mixture: Mixture, sample: Sample, part: Sample, candidates: Candidates
) -> tuple[Candidates, Sample]:
    """Give the finalists more rows for as long as those in hand cannot tell them apart."""
    mixture = mixture.rough
    while (close := _close_to_best(candidates, part)).sum() > 1:
        state = mixture.refresh(part, candidates.state, candidates.posterior)
        state[close] = iterate(mixture, part, state[close], SEARCH_TOL, ROUND_STEPS).state
        candidates = rank(mixture, part, state, candidates.n_starts, len(state))
        if part is sample or (close := _close_to_best(candidates, part)).sum() == 1:
            break
        part, candidates = sample.thin(GROWTH * len(part.y)), candidates.pick(close)
        candidates = rank(
            mixture, part, mixture.refresh(part, candidates.state), candidates.n_starts, len(state)
        )
    return candidates, part


def _standard_errors(candidates: Candidates, i: int, sample: Sample) -> Array:
    """Of each score's difference from candidate i's, as in Vuong's (1989) test."""
    counts = sample.counts[0] / sample.duplication
    gaps = candidates.loglikes[i] - candidates.loglikes
    return np.sqrt((gaps - (gaps @ counts / counts.sum())[:, None]) ** 2 @ counts)


def _close_to_best(candidates: Candidates, sample: Sample) -> Array:
    margins = np.fmax(CLEAR_LEAD * _standard_errors(candidates, 0, sample), RIVAL_MARGIN)
    return (candidates.score >= candidates.score[0] - margins) & (
        candidates.is_admissible == candidates.is_admissible[0]
    )


def _rivals(
    mixture: Mixture, candidates: Candidates, i: int, sample: Sample
) -> tuple[Solution, ...]:
    # Scores count copies of a row once, and the intervals that a rival casts doubt on do not.
    gaps = np.abs(candidates.score - candidates.score[i]) * sample.duplication
    close = candidates.is_admissible & (
        gaps < np.fmax(_standard_errors(candidates, i, sample), RIVAL_MARGIN)
    )
    close[i] = False
    return tuple(
        Solution(state, False, 0, mixture.law_name) for state in candidates.state[close, None]
    )
