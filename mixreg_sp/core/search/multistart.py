"""The search as a whole."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..em import iterate
from ..mixture import Mixture
from ..sample import Sample
from ..subsample import subsample_rows
from .candidates import GROWTH, ROUND_STEPS, SEARCH_ROWS, SEARCH_TOL
from .finalists import best_finalist
from .finishing import Settings, Solution, finish, quality
from .normal_errors import is_preferred, kernel_or_normal, margin_for, may_use_normal_errors
from .optima import Optima, OptimaFinder, at_least, pilot_of, unguided_optima
from .support import STRONG_EVIDENCE, leads_by

__all__ = ["Settings", "Solution", "search", "search_from"]


def search(mixture: Mixture, sample: Sample, settings: Settings) -> Solution:
    """The best admissible optimum found, or the best of all if none is."""
    pilot, part = pilot_of(mixture), sample.thin(at_least(SEARCH_ROWS, mixture))
    if mixture.k == 1:
        everything = np.ones((1, 1, part.n_units))
        state = pilot.from_posterior(part, everything)
        at = pilot.split(iterate(pilot, part, state, SEARCH_TOL, ROUND_STEPS).state)
        return finish(mixture, sample, mixture.with_new_law(part, at, everything), settings)

    (candidates, pilots), part = _on_enough_rows(mixture, sample, part, settings)
    solution, margin = (
        best_finalist(mixture, sample, part, candidates, settings),
        margin_for(sample),
    )
    if not mixture.is_penalised and not quality(mixture, sample, solution).is_admissible:
        # Without the penalty, the optima near the pilot's can all be spikes.
        other = best_finalist(
            mixture, sample, part, unguided_optima(mixture, part, settings), settings
        )
        if quality(mixture, sample, other).is_admissible:
            return other
        # Among spikes the likelihood means nothing, so take the one that the pilot leads to.
        start = mixture.with_new_law(part, pilot.split(pilots.state[:1]), pilots.posterior[:1])
        guided = finish(mixture, sample, start, settings)._replace(n_starts=settings.n_starts)
        return guided if guided.converged else solution
    if not may_use_normal_errors(mixture) or is_preferred(mixture, part, solution, pilots, margin):
        return solution
    normal = best_finalist(pilot, sample, part, pilots, settings)
    return kernel_or_normal(mixture, sample, solution, normal, settings, margin)


def _on_enough_rows(
    mixture: Mixture, sample: Sample, part: Sample, settings: Settings
) -> tuple[Optima, Sample]:
    """A rare component does not show in a few rows, so take more until all k are supported."""
    found = OptimaFinder(settings).find(mixture, part)
    while part is not sample and len(part.y) < subsample_rows(mixture, sample):
        candidates = found.of_model
        if candidates.is_admissible[0] and leads_by(
            STRONG_EVIDENCE, mixture, part, candidates.state[:1]
        ):
            break
        part = sample.thin(GROWTH * len(part.y))
        found = OptimaFinder(settings).find(mixture, part, earlier=candidates.state)
    return found, part


def search_from(mixture: Mixture, sample: Sample, state: Array, settings: Settings) -> Solution:
    """The optimum that this one state leads to. Normal errors get no margin here."""
    solution = finish(mixture, sample, state, settings)
    if not may_use_normal_errors(mixture) or mixture.k == 1:
        return solution
    pilot = pilot_of(mixture)
    normal = finish(pilot, sample, state[:, : pilot.eta_start], settings)
    return kernel_or_normal(mixture, sample, solution, normal, settings, margin=0.0)
