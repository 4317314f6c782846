"""One model fitted under each of its error laws, and scored.

The fit that users get, its warning about k, `select_k` and `select_model` all read this. Each part
is computed when it is first needed, and rough fits to a part of the rows settle what is clear.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..em import SLOW_STEPS, iterate
from ..mixture import Mixture
from ..sample import Sample
from ..subsample import subsample_rows
from .candidates import GROWTH, ROUND_STEPS, SEARCH_ROWS, evaluate
from .finalists import RIVAL_MARGIN, best_finalist, rivals_of_best
from .finishing import COARSE_TOL, Settings, Solution, finish, quality
from .nested import embedded, one_peaked_laws, scored_laws, special_cases, with_one_fewer
from .optima import Optima, at_least, pilot_of, unguided_optima
from .score import MOST_MISPLACED, STRONG_EVIDENCE, Scored, lowest, scored_fit


class Comparison:
    """With a ``start``, every law's fit runs from that state of the model alone."""

    def __init__(
        self, model: Mixture, sample: Sample, settings: Settings, start: Array | None = None
    ) -> None:
        self.model, self.sample, self.settings, self._start = model, sample, settings, start
        part = sample if start is not None else sample.thin(at_least(SEARCH_ROWS, model))
        self._first = Optima(model, part, settings, start=start)
        self._fits: dict[str, Scored] = {}

    def related(self, model: Mixture, sample: Sample) -> Comparison:
        """The comparison of a simpler model, which reuses the optima that started this one."""
        simpler = Comparison(model, sample, self.settings)
        if (part := simpler._first.sample).n_units == self._first.sample.n_units:
            simpler._first = self._first.related(model, part)
        return simpler

    # What is read.

    @cached_property
    def best(self) -> Scored:
        """The fit with the lowest score. Of two equal ones, it has the simpler law."""
        laws = scored_laws(self.model, self.sample)
        # The law of the solution is scored as it is returned.
        if self.model.law_name in laws:
            self._fits[self.solution.law] = self._scored(self.solution)
        fits = [self.fit(law) for law in laws]
        if self.model.law_name != "sgt" and "sgt" in laws:
            fits += self._as_t(self.fit("sgt"))
        return lowest(fits)

    def _as_t(self, sgt: Scored) -> list[Scored]:
        """The same split under t errors, whose tails cost less than a wide normal component."""
        if sgt.score == np.inf:
            return []
        mixture, sample = self.model.under("t"), self.sample
        start = mixture.with_new_law(sample, sgt.mixture.split(sgt.state), sgt.posterior[None])
        tol = COARSE_TOL / np.sqrt(sample.nobs[0])
        state = iterate(mixture, sample, start, tol, ROUND_STEPS).state
        return [scored_fit(mixture, sample, state)]

    def fit(self, law: str) -> Scored:
        """On all rows. A law other than the model's own converges only as far as a score needs."""
        if law == self.model.law_name and law not in self._fits:
            self._fits[law] = self._scored(self._own)
        elif law not in self._fits:
            mixture, tol = self.model.under(law), COARSE_TOL / np.sqrt(self.sample.nobs[0])
            start = self._optima.fit(law).state
            # One line is quick, and if it stopped short a further one would seem to pay.
            steps = SLOW_STEPS if mixture.k == 1 else 2 * ROUND_STEPS
            state = iterate(mixture, self.sample, start, tol, steps).state
            self._fits[law] = scored_fit(mixture, self.sample, state)
        return self._fits[law]

    @cached_property
    def lead(self) -> float:
        """How much lower the best score is than any with fewer components; infinite if clear."""
        if self._optima.is_clearly_supported:
            return np.inf
        bar, fewer = np.inf, self
        while (simpler := with_one_fewer(fewer.model, fewer.sample)) is not None:
            fewer = fewer.related(*simpler)
            bar = min(bar, fewer.best.score)
            if fewer._optima.is_clearly_supported:
                break
        return bar - self.best.score if np.isfinite(bar) else np.inf

    @cached_property
    def solution(self) -> Solution:
        """That under the model's own law, unless the default's kernel fit has a worse split."""
        solution = self._own
        if self._may_fall_back:
            if not self._keeps_split(solution):
                solution = self._searched(self._best_one_peaked.mixture.law_name)
            is_close_call = not self._is_plain(solution)
            solution = solution._replace(rivals=self._rivals(solution), is_close_call=is_close_call)
        if self._start is None:
            for model, sample in special_cases(self.model, self.sample):
                solution = self._not_below(solution, self.related(model, sample))
        return solution

    # Each law's fit.

    @cached_property
    def _optima(self) -> Optima:
        """A rare component does not show in a few rows, so take more until all k are supported."""
        optima, sample = self._first, self.sample
        while (rows := len(optima.sample.y)) < min(
            len(sample.y), subsample_rows(self.model, sample)
        ):
            if optima.is_clearly_supported:
                break
            optima = Optima(self.model, sample.thin(GROWTH * rows), self.settings, optima.found)
        return optima

    def _scored(self, solution: Solution) -> Scored:
        return scored_fit(self.model.under(solution.law), self.sample, solution.state)

    @cached_property
    def _own(self) -> Solution:
        return self._kernel_fit() if self._may_fall_back else self._searched(self.model.law_name)

    def _searched(self, law: str) -> Solution:
        """The best admissible optimum found under one law, or the best of all if none is."""
        mixture, sample, settings, optima = (
            self.model.under(law),
            self.sample,
            self.settings,
            self._optima,
        )
        part = optima.sample
        if mixture.k == 1 or self._start is not None:
            return finish(mixture, sample, optima.candidates(law).state, settings)
        solution = best_finalist(mixture, sample, part, optima.candidates(law), settings)
        if mixture.is_penalised or quality(mixture, sample, solution).is_admissible:
            return solution
        # Without the penalty, the optima near the pilot's can all be spikes.
        other = best_finalist(
            mixture, sample, part, unguided_optima(mixture, part, settings), settings
        )
        if quality(mixture, sample, other).is_admissible:
            return other
        # Among spikes the likelihood means nothing, so take the one that the pilot leads to.
        pilots = optima.pilots.pick(slice(1))
        start = mixture.with_new_law(part, pilot_of(mixture).split(pilots.state), pilots.posterior)
        guided = finish(mixture, sample, start, settings)._replace(n_starts=settings.n_starts)
        return guided if guided.converged else solution

    # The default's choice.

    @property
    def _may_fall_back(self) -> bool:
        """Whether it is the default estimator, and has a split to keep."""
        return self.model.loss.uses_density and self.model.is_penalised and self.model.k > 1

    @property
    def _best_one_peaked(self) -> Scored:
        return lowest(map(self.fit, one_peaked_laws(self.model)))

    def _kernel_fit(self) -> Solution:
        """From the kernel's own optimum if that has the best split, or else from that split."""
        optima, model, settings = self._optima, self.model, self.settings
        split, own, part = optima.split, optima.fit("kde"), optima.sample
        if split.score == np.inf or split.has_split(own.posterior, part):
            searched = self._searched("kde")
            if self._keeps_split(searched):
                return searched
        split = lowest(map(optima.fit, one_peaked_laws(model)))
        start = model.with_new_law(part, split.mixture.split(split.state), split.posterior[None])
        # A fit that is drifting away can take very long to arrive, so it is checked on the way.
        steps = min(settings.maxiter, SLOW_STEPS)
        solution = finish(model, self.sample, start, replace(settings, maxiter=steps))
        if not solution.converged and steps < settings.maxiter and self._is_at_split(solution):
            rest = replace(settings, maxiter=settings.maxiter - steps)
            solution = finish(model, self.sample, solution.state, rest)
            solution = solution._replace(iterations=steps + solution.iterations)
        # The kernel's own optimum is a rival if it competes, and scores about as well.
        is_rival = part is self.sample and abs(own.score - split.score) < 2 * RIVAL_MARGIN
        source = optima.candidates(split.mixture.law_name)
        return solution._replace(
            n_starts=settings.n_starts if self._start is None else 1,
            n_at_optimum=max(int(source.n_starts[0]), 1),
            rivals=(Solution(own.state, False, 0, "kde"),) * is_rival,
        )

    def _is_at_split(self, kernel: Solution) -> bool:
        """Whether a kernel fit has the best fit's split, or scores better."""
        part = self._optima.sample
        if self._optima.split.has_split(self.model.posterior(part, kernel.state)[0][0], part):
            return True
        best, own = self._best_one_peaked, self._scored(kernel)
        return own.score <= best.score or best.has_split(own.posterior, self.sample)

    def _keeps_split(self, kernel: Solution) -> bool:
        """Whether to return this kernel fit. An unconverged one needs the best score."""
        if all(quality(self.model, self.sample, kernel)):
            return self._is_at_split(kernel)
        if self.model.has_collapsed(self.sample, kernel.state)[0]:
            return self._best_one_peaked.score == np.inf
        return self._scored(kernel).score <= self._best_one_peaked.score

    def _rivals(self, solution: Solution) -> tuple[Solution, ...]:
        """Other optima that fit about as well: under its law, and under that of the best split."""
        optima, law = self._optima, self._optima.split.mixture.law_name
        rivals = tuple(rival for rival in solution.rivals if self._scored(rival).score < np.inf)
        if law != solution.law and optima.sample is self.sample:
            rivals += rivals_of_best(optima.split.mixture, self.sample, optima.candidates(law))
        return rivals

    def _is_plain(self, solution: Solution) -> bool:
        """Whether a few other rows would give a kernel fit too.

        Every other law must either score clearly worse, or have very nearly the same split.
        """
        optima, own = self._optima, self._optima.fit("kde")
        return solution.law == "kde" and all(
            own.score + STRONG_EVIDENCE < fit.score
            or (
                own.score < np.inf
                and fit.has_split(own.posterior, optima.sample, MOST_MISPLACED / 2)
            )
            for fit in optima.found
        )

    def _not_below(self, solution: Solution, smaller: Comparison) -> Solution:
        """The solution, unless it is below a model that it contains. Then that one's is resumed."""
        reached, nested = self._loglike(solution), smaller.solution
        if reached >= smaller._loglike(nested):
            return solution
        mixture = self.model.under(nested.law)
        start = embedded(mixture, self.sample, smaller.model.under(nested.law), nested.state)
        resumed = finish(mixture, self.sample, start, self.settings)
        if self._loglike(resumed) <= reached:
            return solution
        return resumed._replace(n_starts=solution.n_starts, is_close_call=True)

    def _loglike(self, solution: Solution) -> float:
        mixture = self.model.under(solution.law)
        if not quality(mixture, self.sample, solution).is_admissible:
            return -np.inf
        return float(evaluate(mixture, self.sample, solution.state)[1][0] @ self.sample.counts[0])
