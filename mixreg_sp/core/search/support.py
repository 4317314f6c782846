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
    fewer = mixture.resized(mixture.k - 1)
    posterior = mixture.posterior(sample, state)[0]
    labelled = np.unique(-1 if sample.known is None else sample.known)
    removable = [j for j in np.argsort(posterior[0] @ sample.counts[0]) if j not in labelled]
    if not removable:
        return True
    removable = removable[: MOST_REMOVALS if fewer.k > 1 else 1]
    splits = np.array([np.delete(posterior[0], j, axis=0) for j in removable]) + TRACE
    splits /= splits.sum(axis=1, keepdims=True)
    rows = replace(sample, known=None)

    def scores(model: Mixture, splits: Array, starts: Array) -> Iterator[float]:
        states = iterate(model, rows, starts, 10 * SEARCH_TOL, ROUND_STEPS).state
        if len(rows.y) > SEARCH_ROWS:
            # What a rough fit loses of the log-likelihood grows with the rows.
            states = iterate(
                model, rows, model.refresh(rows, states), SEARCH_TOL, ROUND_STEPS
            ).state
        for fitted in states[:, None]:
            if model is mixture or _extra_peaks(model, fitted) <= most_peaks:
                yield _score(model, rows, fitted)
        if not model.parametric:
            normal = model.as_fitted(is_normal=True)
            yield from scores(normal, splits, normal.from_posterior(rows, splits))

    bar = min(scores(fewer, splits, fewer.from_posterior(rows, splits)), default=np.inf)
    return any(score + margin < bar for score in scores(mixture, posterior, state))


def with_likelihood(mixture: Mixture, sample: Sample, state: Array) -> tuple[Mixture, Array]:
    """A robust loss has no likelihood, so the t fit that it leads to is scored in its place."""
    if not (mixture.law.parametric and mixture.loss.is_robust):
        return mixture, state
    model, at = mixture.pilot(StudentT()), mixture.split(state)
    start = model.with_new_law(sample, at, evaluate(mixture, sample, state)[0])
    return model, iterate(model, sample, start, SEARCH_TOL, ROUND_STEPS).state


def _extra_peaks(mixture: Mixture, state: Array) -> int:
    return mixture.law.extra_peaks(mixture.split(state).eta)


def _score(mixture: Mixture, sample: Sample, state: Array) -> float:
    posterior, loglikes = mixture.posterior(sample, state)
    total, df = loglikes[0] @ sample.counts[0], 0.0
    if not mixture.parametric:
        df = max(
            total - held_out_loglikes(mixture, sample, state, posterior)[0] @ sample.counts[0], 0
        )
    peaks, nobs = _extra_peaks(mixture, state), sample.nobs[0]
    score = selection_score(bic(total, df, len(mixture.param_slots), peaks, nobs), mixture.k, df)
    return score if np.isfinite(score) else np.inf
