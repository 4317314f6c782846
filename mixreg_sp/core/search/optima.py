"""A mixture's optima on a few thousand rows: many short runs, and more steps for the best."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..dependence import INDEPENDENT
from ..em import iterate
from ..laws.parametric import Normal
from ..mixture import Mixture
from ..proportions import Proportions
from ..sample import Sample
from . import moves
from .candidates import (
    FIRST_STEPS,
    GROWTH,
    ROUND_STEPS,
    SEARCH_ROWS,
    SEARCH_TOL,
    Candidates,
    advance,
    rank,
)
from .finishing import Settings
from .score import ROBUST_LAW
from .starts import Starts, decorrelated, first_starts

ROWS_PER_COEFFICIENT = 50


class Optima(NamedTuple):
    of_model: Candidates
    of_pilot: Candidates


def at_least(rows: int, mixture: Mixture) -> int:
    """This many rows, or more for a model with many coefficients."""
    return max(rows, ROWS_PER_COEFFICIENT * mixture.layout.n_coefs)


def pilot_of(mixture: Mixture) -> Mixture:
    """The parametric mixture whose optima start the real one."""
    # With random effects, only normal errors are quick.
    is_robust = mixture.resists_outliers and mixture.effects is None
    return mixture.pilot(ROBUST_LAW if is_robust else Normal())


def equal_scale_pilot(mixture: Mixture) -> Mixture:
    """It cannot take a skewed error for a narrow and a wide component, nor outliers for a line."""
    layout = replace(mixture.layout, equal_scale=bool(mixture.layout.n_own))
    return replace(mixture, layout=layout, dependence=INDEPENDENT).pilot(ROBUST_LAW)


def _as_starts(mixture: Mixture, candidates: Candidates) -> Starts:
    return Starts(mixture.split(candidates.state).lines, candidates.posterior, candidates.n_starts)


def _first_steps(mixture: Mixture, sample: Sample, starts: Starts) -> Array:
    lines, scales = starts.lines.copy(), slice(mixture.layout.p, None)
    if mixture.layout.equal_scale:
        lines[..., scales] = lines[..., scales].mean(axis=1, keepdims=True)
    state = mixture.from_lines(sample, lines, starts.posterior)
    return iterate(mixture, sample, state, SEARCH_TOL, FIRST_STEPS).state


def _first_round(mixture: Mixture, sample: Sample, starts: Starts, keep: int) -> Candidates:
    return rank(mixture, sample, _first_steps(mixture, sample, starts), starts.n_starts, keep)


def _past_the_pilot(
    mixture: Mixture, sample: Sample, starts: Starts, outlying: Starts
) -> list[Starts]:
    """The best equal-scale fits, and the starts that set a few rows apart, before and after them.

    A rare component gains too little under a wrong law to be among the best.
    """
    equal, size = equal_scale_pilot(mixture), len(starts.lines)
    state = _first_steps(equal, sample, Starts.joined([starts, outlying]))
    found = [
        rank(equal, sample, part, np.zeros(len(part), int), keep)
        for part, keep in ((state[:size], 2), (state[size:], len(outlying.lines)))
    ]
    return [outlying, *(_as_starts(equal, candidates) for candidates in found)]


def unguided_optima(mixture: Mixture, sample: Sample, settings: Settings) -> Candidates:
    """Where more starts lead without a pilot."""
    starts, _ = first_starts(
        mixture, decorrelated(sample), GROWTH * settings.n_starts, settings.seed
    )
    candidates = _first_round(mixture, sample, starts, settings.n_starts)
    return advance(
        mixture, sample, candidates.state, candidates.n_starts, ROUND_STEPS, settings.breadth
    )


class OptimaFinder:
    """Finds the optima of one model on one sample, and on the way those of models nested in it."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._nested: dict[tuple[int, bool], Candidates] = {}

    def find(self, mixture: Mixture, sample: Sample, earlier: Array | None = None) -> Optima:
        """The best candidates of the model and of its pilot. ``earlier`` states start it too."""
        pilot, settings, keep = pilot_of(mixture), self.settings, self.settings.breadth
        own, outlying = first_starts(pilot, decorrelated(sample), settings.n_starts, settings.seed)
        nested = self._nested_starts(mixture, sample)
        if earlier is not None:
            splits = mixture.posterior(sample, earlier)[0]
            nested.append(Starts(mixture.split(earlier).lines, splits, np.zeros(len(splits), int)))
        units = sample.spaced_units(at_least(max(len(sample.y), SEARCH_ROWS) // GROWTH, mixture))
        few, starts = sample.take(units), Starts.joined([own, *nested]).on(units)

        pilots = _first_round(pilot, few, starts, 2 * keep)
        pilots = advance(pilot, sample, pilots.state, pilots.n_starts, ROUND_STEPS, keep)
        best = [Starts.joined([_as_starts(pilot, pilots), *nested]).on(units)]
        # Under the pilot's own law, other optima are narrow ones that only a small table has.
        is_like_pilot = mixture.law == pilot.law and not mixture.loss.is_robust and sample.W is None
        if not is_like_pilot or few.n_units == sample.n_units:
            best += _past_the_pilot(mixture, decorrelated(few), starts, outlying.on(units))
        candidates = _first_round(mixture, few, Starts.joined(best), 2 * keep)
        if few.n_units < sample.n_units:
            candidates = rank(
                mixture,
                sample,
                mixture.refresh(sample, candidates.state),
                candidates.n_starts,
                keep,
            )
        return Optima(candidates, pilots)

    def _nested_starts(self, mixture: Mixture, sample: Sample) -> list[Starts]:
        """From the best fits of simpler models, so that this one does not end below them."""
        pilot = pilot_of(mixture)
        if mixture.is_numbered(sample):
            free = mixture.resized(mixture.k)
            split = self._best(free, replace(sample, known=None)).posterior[0]
            return [Starts.of_splits(pilot, sample, moves.renumberings(pilot, sample, split))]
        found = []
        if sample.Z is not None:
            constant = replace(mixture, mixing=Proportions(mixture.k))
            best = self._best(constant, replace(sample, Z=None))
            found.append(_as_starts(constant, best).uncounted())
        if mixture.k > 2:
            fewer = mixture.resized(mixture.k - 1)
            best, size = self._best(fewer, sample), self.settings.breadth
            splits = moves.one_more(fewer, sample, best.state[0], best.posterior[0], size)
            found.append(Starts.of_splits(pilot, sample, splits))
        return found

    def _best(self, mixture: Mixture, sample: Sample) -> Candidates:
        key = mixture.k, sample.Z is None
        if key not in self._nested:
            candidates = self.find(mixture, sample).of_model
            self._nested[key] = advance(
                mixture, sample, candidates.state, candidates.n_starts, ROUND_STEPS, 1
            )
        return self._nested[key]
