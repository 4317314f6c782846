"""A mixture's optima on a few thousand rows: many short runs, and more steps for the best."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..dependence import INDEPENDENT
from ..em import iterate
from ..laws.parametric import Normal
from ..mixture import Mixture
from ..sample import Sample
from . import moves
from .candidates import (
    FIRST_STEPS,
    GROWTH,
    ROBUST_LAW,
    ROUND_STEPS,
    SEARCH_ROWS,
    SEARCH_TOL,
    Candidates,
    advance,
    rank,
    scored,
)
from .finishing import Settings
from .nested import embedded, one_peaked_laws, scored_laws, special_cases, with_one_fewer
from .score import Scored, bic_penalty, lowest, scored_fit, slope_gaps
from .starts import Starts, decorrelated, first_starts

ROWS_PER_COEFFICIENT = 50
ROUGH_TOL = 10 * SEARCH_TOL
# Lines plainly cross if the gap between them varies by this share of the errors' variance.
PLAIN_CROSSING = 0.25


def at_least(rows: int, mixture: Mixture) -> int:
    """This many rows, or more for a model with many coefficients."""
    return max(rows, ROWS_PER_COEFFICIENT * mixture.layout.n_coefs)


def pilot_of(mixture: Mixture) -> Mixture:
    """The parametric mixture whose optima start the real one."""
    # With dependent rows, only normal errors are quick.
    is_robust = mixture.resists_outliers and mixture.dependence == INDEPENDENT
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


def _equal_scale_and_outlying(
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


class Optima:
    """One model's rough optima on one sample, under each of its laws. Each is found when needed.

    ``earlier`` fits start it too. With a ``start``, every law has that state as its only start.
    """

    def __init__(
        self,
        model: Mixture,
        sample: Sample,
        settings: Settings,
        earlier: tuple[Scored, ...] = (),
        start: Array | None = None,
    ) -> None:
        self.model, self.sample, self.settings = model.rough, sample, settings
        self._earlier, self._start = earlier, start
        self._candidates: dict[str, Candidates] = {}
        self._first_rounds: dict[str, Candidates] = {}
        self._fits: dict[str, Scored] = {}
        self._family: dict[tuple[int, ...], Optima] = {}

    def related(self, model: Mixture, sample: Sample) -> Optima:
        """The optima of a simpler model on the same rows, found once for all that contain it."""
        key = model.k, model.n_free, model.layout.m, sample.Z is None, model.is_numbered(sample)
        if key not in self._family:
            self._family[key] = Optima(model, sample, self.settings)
            self._family[key]._family = self._family
        return self._family[key]

    # Reading.

    def candidates(self, law: str) -> Candidates:
        if law not in self._candidates:
            self._candidates[law] = self._search(self.model.under(law))
        return self._candidates[law]

    def fit(self, law: str) -> Scored:
        """The best candidate, near enough to its optimum for a rough score."""
        if law not in self._fits:
            mixture, found = self.model.under(law), self.candidates(law)
            state = iterate(mixture, self.sample, found.state[:1], ROUGH_TOL, ROUND_STEPS).state
            found.state[0], self._fits[law] = state[0], scored_fit(mixture, self.sample, state)
        return self._fits[law]

    @property
    def found(self) -> tuple[Scored, ...]:
        """The fits that have been needed so far."""
        return tuple(self._fits.values())

    @cached_property
    def best(self) -> Scored:
        return lowest(map(self.fit, scored_laws(self.model, self.sample)))

    @cached_property
    def split(self) -> Scored:
        """The best fit. The skewed t is not tried where the kernel fit's split is plain."""
        model, sample = self.model, self.sample
        if model.k > 1 and "sgt" in one_peaked_laws(model):
            kernel, normal = self.fit("kde"), self.fit("normal")
            is_safe = kernel.clearly_beats(normal, sample) or normal.has_split(
                kernel.posterior, sample
            )
            if is_safe and kernel.score < np.inf and self._needs_no_skewed_t(kernel):
                return lowest([normal, kernel])
        return self.best

    def _needs_no_skewed_t(self, kernel: Scored) -> bool:
        """Whether groups or crossing lines already tell the components apart.

        A kernel density with a second peak must also clearly beat the skewed t's first round.
        """
        model, sample = self.model, self.sample
        if sample.offsets is not None:
            return True
        if not slope_gaps(model, sample, kernel.state, kernel.posterior)[0] > PLAIN_CROSSING:
            return False
        if not model.law.extra_peaks(model.split(kernel.state).eta):
            return True
        if self._start is not None:
            return False
        mixture = model.under("sgt")
        state, posterior, loglikes, *_ = self._first_candidates(mixture).pick(slice(1))
        score = bic_penalty(mixture, sample, state) - 2 * loglikes[0] @ sample.counts[0]
        early = Scored(mixture, state, posterior[0], loglikes[0], score, "sgt")
        return kernel.clearly_beats(early, sample)

    @cached_property
    def best_of_fewer(self) -> Scored | None:
        """The best fit with any smaller k."""
        if (simpler := with_one_fewer(self.model, self.sample)) is None:
            return None
        fewer = self.related(*simpler)
        return lowest(filter(None, (fewer.best_of_fewer, fewer.best)))

    @cached_property
    def is_clearly_supported(self) -> bool:
        """Whether these rows alone show that fewer components will not do."""
        if (bar := self.best_of_fewer) is None or self.split.clearly_beats(bar, self.sample):
            return True
        return self.best.clearly_beats(bar, self.sample)

    # Searching.

    def _search(self, mixture: Mixture) -> Candidates:
        sample, keep, pilot = self.sample, self.settings.breadth, pilot_of(self.model)
        if self._start is not None or mixture.k == 1:
            return scored(mixture, sample, self._only_start(mixture))
        if mixture.hides_shape and mixture.law == pilot.law:
            return self.pilots
        candidates = self._first_candidates(mixture)
        if mixture.loss.may_overshoot:
            # Its shape takes more steps to settle than a kernel density does.
            best = candidates.pick(slice(keep))
            return advance(mixture, sample, best.state, best.n_starts, FIRST_STEPS, keep)
        return candidates

    def _first_candidates(self, mixture: Mixture) -> Candidates:
        """After the first round on a few units, ranked on all."""
        sample, keep, law = self.sample, self.settings.breadth, mixture.law_name
        if law not in self._first_rounds:
            found = _first_round(mixture, *self._starts_of_laws, 2 * keep)
            if self._starts_of_laws[0].n_units < sample.n_units:
                state = mixture.refresh(sample, found.state)
                found = rank(mixture, sample, state, found.n_starts, keep)
            self._first_rounds[law] = found
        return self._first_rounds[law]

    def _only_start(self, mixture: Mixture) -> Array:
        sample, state = self.sample, self._start
        if state is None:
            pilot, posterior = pilot_of(self.model), np.ones((1, 1, sample.n_units))
            state = pilot.from_posterior(sample, posterior)
            at = pilot.split(iterate(pilot, sample, state, SEARCH_TOL, ROUND_STEPS).state)
            return mixture.with_new_law(sample, at, posterior)
        if mixture is self.model:
            return state
        posterior = self.model.posterior(sample, state)[0]
        return mixture.with_new_law(sample, self.model.split(state), posterior)

    @cached_property
    def _units(self) -> Array | slice:
        """Those on which the starts take their first steps."""
        rows = max(len(self.sample.y), SEARCH_ROWS) // GROWTH
        return self.sample.spaced_units(at_least(rows, self.model))

    @cached_property
    def _first_starts(self) -> tuple[Starts, Starts]:
        pilot, settings = pilot_of(self.model), self.settings
        own, outlying = first_starts(
            pilot, decorrelated(self.sample), settings.n_starts, settings.seed
        )
        return Starts.joined([own, *self._nested_starts]).on(self._units), outlying.on(self._units)

    @cached_property
    def pilots(self) -> Candidates:
        pilot, keep = pilot_of(self.model), self.settings.breadth
        found = _first_round(pilot, self.sample.take(self._units), self._first_starts[0], 2 * keep)
        return advance(pilot, self.sample, found.state, found.n_starts, ROUND_STEPS, keep)

    @cached_property
    def _starts_of_laws(self) -> tuple[Sample, Starts]:
        """A few units, and the starts on them that the pilots leave for the other laws."""
        model, pilot, few = self.model, pilot_of(self.model), self.sample.take(self._units)
        best = [
            Starts.joined([_as_starts(pilot, self.pilots), *self._nested_starts]).on(self._units)
        ]
        # Under the pilot's own law, other optima are narrow ones that only a small table has.
        is_like_pilot = model.law == pilot.law and not model.loss.is_robust and not few.is_dependent
        if not is_like_pilot or few.n_units == self.sample.n_units:
            best += _equal_scale_and_outlying(model, decorrelated(few), *self._first_starts)
        return few, Starts.joined(best)

    @cached_property
    def _nested_starts(self) -> list[Starts]:
        """From the best fits of simpler models, so that this one does not end below them."""
        model, sample, pilot = self.model, self.sample, pilot_of(self.model)

        def at(mixture: Mixture, state: Array) -> Starts:
            posterior = np.nan_to_num(mixture.posterior(sample, state)[0])
            return Starts(mixture.split(state).lines, posterior, np.zeros(1, int))

        found = [at(fit.mixture, fit.state) for fit in self._earlier]
        if model.is_numbered(sample):
            split = self.related(
                model.resized(model.k), replace(sample, known=None)
            ).split.posterior
            return [
                *found,
                Starts.of_splits(pilot, sample, moves.renumberings(pilot, sample, split)),
            ]
        for smaller in special_cases(model, sample):
            best = self.related(*smaller).split
            mixture = model.under(best.mixture.law_name)
            found.append(at(mixture, embedded(mixture, sample, best.mixture, best.state)))
        if model.k > 2:
            best, size = (
                self.related(model.resized(model.k - 1), sample).split,
                self.settings.breadth,
            )
            splits = moves.one_more(best.mixture, sample, best.state[0], best.posterior, size)
            found.append(Starts.of_splits(pilot, sample, splits))
        return found
