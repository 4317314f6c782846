"""The score by which fits are compared, across error laws and numbers of components."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..arrays import TINY, Array
from ..em import iterate
from ..laws.parametric import StudentT
from ..mixture import Mixture
from ..sample import Sample
from .candidates import (
    ROUND_STEPS,
    ROWS_PER_PARAMETER,
    SEARCH_TOL,
    admissible,
    evaluate,
    held_out_loglikes,
    match,
)
from .one_peaked import under_one_peak

# A further peak of the density does the work of a parallel line, so BIC counts it as one: a
# location, a scale and a proportion.
PEAK_PARAMETERS = 3
# A gap in the score of this size is strong evidence (Kass and Raftery, 1995).
STRONG_EVIDENCE = 6.0
# A lead is clear from this many standard errors.
CLEAR_LEAD = 2.5
# A fit has left a split if it is expected to misplace this share of the units more.
MOST_MISPLACED = 0.015
ONE_PEAKED = "one-peaked"


class Scored(NamedTuple):
    """One state of a mixture, on one sample."""

    mixture: Mixture
    state: Array
    posterior: Array  # (k, u)
    loglikes: Array  # (u,), with no row helped by its own kernel
    score: float  # in the core's units; infinite if the fit does not compete
    law: str  # under which it has this score

    def clearly_beats(self, other: Scored, sample: Sample) -> bool:
        """Whether its lead is strong evidence even after Vuong's (1989) margin for sampling."""
        gaps, counts = self.loglikes - other.loglikes, sample.counts[0]
        variance = (gaps - gaps @ counts / counts.sum()) ** 2 @ counts * sample.duplication
        return bool(self.score + STRONG_EVIDENCE + 2 * CLEAR_LEAD * np.sqrt(variance) < other.score)

    def has_split(self, other: Array, sample: Sample, share: float = MOST_MISPLACED) -> bool:
        """Whether the classes of another posterior are about as good as its own.

        This fit's probabilities judge both, so units in doubt may change sides at little cost.
        """
        counts, other = sample.counts[0], np.nan_to_num(other)
        theirs = other[match(self.posterior, other, counts)].argmax(axis=0)
        lost = self.posterior.max(axis=0) - np.take_along_axis(self.posterior, theirs[None], 0)[0]
        return bool(lost @ counts <= share * counts.sum())


def lowest(fits: Iterable[Scored]) -> Scored:
    """Of equal scores, the first."""
    return min(fits, key=lambda fit: fit.score)


def bic_penalty(mixture: Mixture, sample: Sample, state: Array) -> float:
    peaks = mixture.law.extra_peaks(mixture.split(state).eta)
    return float((mixture.n_free + PEAK_PARAMETERS * peaks) * np.log(sample.nobs[0]))


def scored_fit(mixture: Mixture, sample: Sample, state: Array) -> Scored:
    """The score is BIC, from a log-likelihood in which no row is helped by its own kernel."""
    posterior, loglikes = mixture.posterior(sample, state)
    is_finite, counts = np.isfinite(loglikes).all(), sample.counts[0]
    if not (is_finite and admissible(mixture, sample, state, posterior).all()):
        return Scored(mixture, state, np.nan_to_num(posterior[0]), 0 * counts, np.inf, "")
    model, its_state = _with_likelihood(mixture, sample, state)
    law, penalty = model.law_name, bic_penalty(model, sample, its_state)
    if model is not mixture:
        loglikes = model.posterior(sample, its_state)[1]
    elif not model.parametric:
        fitted, loglikes = loglikes, held_out_loglikes(model, sample, state, posterior)
        if sample.is_dependent:
            # No law here follows a sharp edge, so a further line could pay by sharpening one.
            penalty += (model.k - 1) * max((fitted - loglikes)[0] @ counts, 0)
        penalty += 0 if _may_have_peaks(model, sample, state, posterior[0]) else np.inf
    elif model.hides_shape:
        # Enough lines imitate any density, and avoid a kernel's cost, which grows at this rate.
        penalty += max(model.k - 2, 0) * sample.nobs[0] ** 0.2
        freed = under_one_peak(model, sample, state) if law == "sgt" else None
        # Of a rounded response it has the exact probabilities, which ties cannot inflate.
        if freed and (sample.step or (freed[1] - loglikes)[0] @ counts > 0):
            (posterior, loglikes), law = freed, ONE_PEAKED
    score = float(penalty - 2 * loglikes[0] @ counts)
    return Scored(mixture, state, posterior[0], loglikes[0], score, law)


def _may_have_peaks(mixture: Mixture, sample: Sample, state: Array, posterior: Array) -> bool:
    """Whether groups, or the slopes by BIC, already tell the components apart.

    Elsewhere a kernel density does not compete, as a second peak could hide a parallel line.
    """
    if mixture.law.parametric or sample.offsets is not None:
        return True
    cost = max(mixture.layout.n_own - 1, 1) * np.log(sample.nobs[0])
    # A line through a few stray rows says nothing of whether the others' error has two peaks.
    is_ample = (posterior @ sample.counts[0]).min() >= ROWS_PER_PARAMETER * (
        mixture.layout.n_own + 1
    )
    return mixture.k > 1 and is_ample and slope_gaps(mixture, sample, state, posterior)[1] > cost


def slope_gaps(
    mixture: Mixture, sample: Sample, state: Array, posterior: Array
) -> tuple[float, float]:
    """How far the two most nearly parallel lines are from parallel.

    That is the variance of the gap between them over that of the errors, and then the Wald
    statistic that least squares would give it.
    """
    p, mass = mixture.layout.n_own, sample.mass(posterior[None])[0]
    lines, sizes = mixture.split(state).lines[0], mass.sum(axis=1) + TINY
    means = mass @ sample.X[:p].T / sizes[:, None]
    spreads = sample.gram(mass, p) / sizes[:, None, None] - means[:, None] * means[..., None]
    variances, found = np.exp(2 * lines[:, -1]), [(np.inf, np.inf)]
    for pair in map(list, combinations(range(mixture.k), 2)):
        gap = np.subtract(*lines[pair, :p])
        noise = variances[pair] / np.maximum(gap @ spreads[pair] @ gap, 1e-100)
        found.append((1 / noise.mean(), 1 / (noise / sizes[pair]).sum()))
    effect, statistic = np.min(found, axis=0)
    return effect, statistic


def _with_likelihood(mixture: Mixture, sample: Sample, state: Array) -> tuple[Mixture, Array]:
    """A robust loss has no likelihood, so the t fit that it leads to is scored in its place."""
    if not (mixture.law.parametric and mixture.loss.is_robust):
        return mixture, state
    model, at = mixture.pilot(StudentT()), mixture.split(state)
    start = model.with_new_law(sample, at, evaluate(mixture, sample, state)[0])
    return model, iterate(model, sample, start, SEARCH_TOL, ROUND_STEPS).state
