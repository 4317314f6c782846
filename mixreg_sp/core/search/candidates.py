"""Comparing fits: which are admissible, which are the same, and which is best."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..arrays import Array, rowdot
from ..em import iterate
from ..laws.parametric import StudentT
from ..mixture import EXACT_SCALE, Mixture
from ..passes import over_chunks
from ..sample import Sample

# The law that stands in for a robust loss, and guides the starts past outliers.
ROBUST_LAW = StudentT(bounds=(2.0, 2.0))
# A scale this small beside another is an accident, unless it has this many rows per parameter.
MIN_SCALE_RATIO, ROWS_PER_PARAMETER = 0.02, 10
# A component with this share of its rows on one value of the response is a spike on the ties.
MOST_TIED = 0.8
# The standard deviation of rounding, in steps. A line that fits better runs along the ties.
ROUNDING_SCALE = 12**-0.5
# Two candidates have met if no component's posterior weights differ by more than this share.
SAME_OPTIMUM = 0.03
# A candidate that moves less in one step is close enough to its optimum to be compared.
SEARCH_TOL = 1e-3
# Two fits are quite different splits if they disagree on more than this share of the units.
OTHER_SPLIT = 0.1
# Optima are first compared on about this many rows. A further round has this many times as many.
SEARCH_ROWS, GROWTH = 2000, 3
# EM steps for every start, and in each round after that.
FIRST_STEPS, ROUND_STEPS = 8, 20


class Candidates(NamedTuple):
    """Distinct fits, the admissible ones first and then by score."""

    state: Array
    posterior: Array
    loglikes: Array  # of each unit
    score: Array  # their sum, less any penalty
    is_admissible: Array
    n_starts: Array  # how many starts have led to each

    def pick(self, which: Array | slice) -> Candidates:
        return Candidates(*(part[which] for part in self))


def held_out_loglikes(mixture: Mixture, sample: Sample, state: Array, posterior: Array) -> Array:
    """(S, u): each unit's log-likelihood, with no row helped by its own kernel."""
    at, chunks = mixture.split(state), mixture.chunks(sample, len(state))
    ends = np.cumsum([chunk.n_units for chunk in chunks])
    parts = dict(zip(map(id, chunks), np.split(posterior, ends[:-1], axis=-1), strict=True))

    def of_chunk(chunk: Sample) -> Array:
        return mixture.dependence.held_out(mixture, chunk, at, parts[id(chunk)])

    return np.concatenate(list(over_chunks(of_chunk, chunks)), axis=-1)


def evaluate(mixture: Mixture, sample: Sample, state: Array) -> tuple[Array, Array]:
    """The posterior (S, k, u), and each unit's log-likelihood for comparing optima."""
    posterior, loglikes = mixture.posterior(sample, state)
    if not mixture.parametric:
        return posterior, held_out_loglikes(mixture, sample, state, posterior)
    if mixture.loss.is_robust:
        # The normal likelihood would prefer a line through the outliers.
        log_df = np.full((len(state), 1), np.log(ROBUST_LAW.bounds[0]))
        robust = replace(mixture, law=ROBUST_LAW)
        loglikes = robust.posterior(sample, np.hstack([state, log_df]))[1]
    return posterior, loglikes


def _largest_tie(sample: Sample, mass: Array) -> Array:
    """(S, k): the most weight that a component has on one value of the response."""
    if sample.ties is None:
        return np.zeros(mass.shape[:2])
    tied = np.flatnonzero(sample.ties >= 0)
    codes = sample.ties[tied]
    return np.array([[np.bincount(codes, m, 1).max() for m in one] for one in mass[..., tied]])


def admissible(mixture: Mixture, sample: Sample, state: Array, posterior: Array) -> Array:
    """(S, k): whether each component is more than a spike in the unbounded likelihood."""
    p, mass = mixture.layout.n_own + mixture.layout.m, sample.mass(posterior)
    rows = sample.where_observed(mass).sum(-1)
    distinct = sample.where_observed(sample.expand(posterior)).sum(-1)
    logs = mixture.log_scales(sample, mixture.split(state).lines)
    typical, has_spike = logs[..., 0], np.zeros(rows.shape, bool)
    if sample.V is not None:
        # A scale that varies can shrink to nothing on a few rows, while its average does not.
        typical = rowdot(mass, logs) / mass.sum(-1)
        narrow = rowdot(
            sample.expand(posterior), 1.0 * (logs < typical[..., None] + np.log(MIN_SCALE_RATIO))
        )
        has_spike = (narrow > 0.5) & (narrow < ROWS_PER_PARAMETER * (p + 1))
    scales = np.exp(typical)
    if (scales < EXACT_SCALE).any():
        # A t law or a robust loss can shrink onto some of its rows, and call the rest outliers.
        r = sample.where_observed(mixture.residuals(sample, mixture.split(state).lines))
        strays = rowdot(mass, 1.0 * (np.abs(r) * scales[..., None] > 10 * EXACT_SCALE))
        has_spike |= (scales < EXACT_SCALE) & (strays > 0.5)
    is_wide = scales >= np.maximum(MIN_SCALE_RATIO * scales.max(axis=1, keepdims=True), EXACT_SCALE)
    is_precise = distinct >= ROWS_PER_PARAMETER * (p + 1)
    is_exact = (scales < EXACT_SCALE).all(axis=1, keepdims=True) & (distinct > p + 1.5)
    return (
        # The penalty gives a scale back the rows that its coefficients took.
        (rows >= p + (0 if mixture.is_penalised else 0.9))
        & ~has_spike
        & (_largest_tie(sample, mass) <= MOST_TIED * rows)
        & (is_exact | ((is_wide | is_precise) & (scales >= 0.9 * ROUNDING_SCALE * sample.step)))
    )


def match(reference: Array, posterior: Array, counts: Array) -> Array:
    """The order of a (k, u) posterior's components that agrees best with the reference's."""
    return linear_sum_assignment((reference * counts) @ posterior.T, maximize=True)[1]


def share_moved(a: Array, b: Array, counts: Array) -> float:
    """The share of the units that two (k, u) posteriors put in different components."""
    b = b[match(a, b, counts)]
    return float((a.argmax(axis=0) != b.argmax(axis=0)) @ counts / counts.sum())


def _same(mixture: Mixture, sample: Sample, a: Array, b: Array) -> bool:
    """Whether every component holds nearly the same units in both posteriors."""
    counts = sample.counts[0]
    order = match(a, b, counts)
    if mixture.is_numbered(sample) and not mixture.may_reorder(sample, order):
        return False
    b = b[order]
    return bool((np.abs(a - b) @ counts <= SAME_OPTIMUM * ((a + b) @ counts)).all())


def rank(mixture: Mixture, sample: Sample, state: Array, n_starts: Array, keep: int) -> Candidates:
    """Score the candidates, merge those that have met, and keep the best."""
    posterior, loglikes = evaluate(mixture, sample, state)
    score = rowdot(loglikes, sample.counts) / sample.duplication
    score -= mixture.penalty.value(mixture.layout, state[:, mixture.layout.scale_slots])
    finite = np.isfinite(score)
    if not finite.all():
        score[~finite], posterior = -np.inf, np.nan_to_num(posterior)
    is_admissible = admissible(mixture, sample, state, posterior).all(axis=1) & finite
    kept: list[int] = []
    n_starts, sizes = n_starts.copy(), np.sort(posterior @ sample.counts[0])
    # Only fits whose components are alike in size can be the same.
    alike = (np.abs(sizes - sizes[:, None]) <= SAME_OPTIMUM * (sizes + sizes[:, None])).all(-1)
    for i in np.lexsort((-np.round(score, 6), ~is_admissible)):
        twins = (j for j in kept if alike[i, j] and _same(mixture, sample, *posterior[[j, i]]))
        twin = next(twins, None)
        if twin is not None:
            n_starts[twin] += n_starts[i]
        elif len(kept) < keep and (not kept or finite[i]):
            kept.append(i)
    return Candidates(state, posterior, loglikes, score, is_admissible, n_starts).pick(
        np.array(kept)
    )


def scored(mixture: Mixture, sample: Sample, state: Array) -> Candidates:
    """The best of these states, as a candidate."""
    return rank(mixture, sample, state, np.ones(len(state), int), 1)


def advance(
    mixture: Mixture, sample: Sample, state: Array, n_starts: Array, steps: int, keep: int
) -> Candidates:
    """A few EM steps for each candidate, after which the best are kept."""
    return rank(
        mixture, sample, iterate(mixture, sample, state, SEARCH_TOL, steps).state, n_starts, keep
    )
