"""Whether the data support all of a fit's components, by the score that chooses k."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..em import iterate
from ..laws.parametric import StudentT
from ..mixture import Mixture
from ..sample import Sample
from .candidates import ROUND_STEPS, SEARCH_ROWS, SEARCH_TOL
from .score import bic, evaluate, held_out_loglikes, selection_score
from .starts import TRACE

# So many components are tried for removal, the smallest first.
MOST_REMOVALS = 4
# A gap in the score of this size is strong evidence (Kass and Raftery, 1995).
STRONG_EVIDENCE = 6.0


def is_supported(mixture: Mixture, sample: Sample, state: Array) -> bool:
    """Whether no fit with one of its components removed scores clearly better."""
    part = sample.thin(SEARCH_ROWS)
    # Evidence that is strong in a part of the rows is stronger in all of them.
    if part is not sample and leads_by(
        STRONG_EVIDENCE, mixture, part, mixture.refresh(part, state)
    ):
        return True
    # A fit that makes up for the component by a further peak of its density still has it.
    return leads_by(-STRONG_EVIDENCE, mixture, sample, state, _extra_peaks(mixture, state))


def leads_by(
    margin: float, mixture: Mixture, sample: Sample, state: Array, most_peaks: float = np.inf
) -> bool:
    """Whether the fit scores this much better than those with one of its components removed."""
    mixture, state = with_likelihood(mixture, sample, state)
    posterior = mixture.posterior(sample, state)[0]
    splits, rows = splits_without_one(sample, posterior), replace(sample, known=None)
    if not len(splits):
        return True
    bar = best_score(mixture.resized(mixture.k - 1), rows, splits, most_peaks)
    return any(score + margin < bar for score in _scores(mixture, rows, posterior, state))


def splits_without_one(sample: Sample, posterior: Array) -> Array:
    """From a (1, k, u) posterior, those that lack one of its smallest unlabelled components."""
    labelled, k = np.unique(-1 if sample.known is None else sample.known), posterior.shape[1]
    removable = [j for j in np.argsort(posterior[0] @ sample.counts[0]) if j not in labelled]
    kept = [np.delete(np.arange(k), j) for j in removable[: MOST_REMOVALS if k > 2 else 1]]
    splits = posterior[0, np.array(kept, int).reshape(-1, k - 1)] + TRACE
    return splits / splits.sum(axis=1, keepdims=True)


def best_score(
    mixture: Mixture, sample: Sample, splits: Array, most_peaks: float = np.inf
) -> float:
    """Of the fits that these splits lead to."""
    starts = mixture.from_posterior(sample, splits)
    return min(_scores(mixture, sample, splits, starts, most_peaks), default=np.inf)


def _scores(
    mixture: Mixture, sample: Sample, splits: Array, starts: Array, most_peaks: float = np.inf
) -> Iterator[float]:
    states = iterate(mixture, sample, starts, 10 * SEARCH_TOL, ROUND_STEPS).state
    if len(sample.y) > SEARCH_ROWS:
        # What a rough fit loses of the log-likelihood grows with the rows.
        states = iterate(
            mixture, sample, mixture.refresh(sample, states), SEARCH_TOL, ROUND_STEPS
        ).state
    for state in states[:, None]:
        if _extra_peaks(mixture, state) <= most_peaks:
            yield score_of(mixture, sample, state)
    if not mixture.parametric:
        yield best_score(mixture.as_fitted(is_normal=True), sample, splits)


def with_likelihood(mixture: Mixture, sample: Sample, state: Array) -> tuple[Mixture, Array]:
    """A robust loss has no likelihood, so the t fit that it leads to is scored in its place."""
    if not (mixture.law.parametric and mixture.loss.is_robust):
        return mixture, state
    model, at = mixture.pilot(StudentT()), mixture.split(state)
    start = model.with_new_law(sample, at, evaluate(mixture, sample, state)[0])
    return model, iterate(model, sample, start, SEARCH_TOL, ROUND_STEPS).state


def _extra_peaks(mixture: Mixture, state: Array) -> int:
    return mixture.law.extra_peaks(mixture.split(state).eta)


def score_of(mixture: Mixture, sample: Sample, state: Array) -> float:
    posterior, loglikes = mixture.posterior(sample, state)
    total, df = loglikes[0] @ sample.counts[0], 0.0
    if not mixture.parametric:
        df = max(
            total - held_out_loglikes(mixture, sample, state, posterior)[0] @ sample.counts[0], 0
        )
    peaks, nobs = _extra_peaks(mixture, state), sample.nobs[0]
    score = selection_score(bic(total, df, len(mixture.param_slots), peaks, nobs), mixture.k, df)
    return score if np.isfinite(score) else np.inf
