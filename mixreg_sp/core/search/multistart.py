"""The multi-start search: many cheap starts, a few serious ones, one taken to convergence."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..arrays import Array, rowdot
from ..em import converge, iterate
from ..laws.parametric import Normal, StudentT
from ..losses import Squared, StudentLikelihood
from ..mixture import Mixture
from ..sample import Sample
from ..scale_penalty import scale_penalty
from . import starts

MIN_SCALE_RATIO = 0.02
# Enough to show a component of 2%.
SEARCH_ROWS = 2000
# Two candidates have met if no component's posterior weights differ by more than this share.
SAME_OPTIMUM = 0.03
# EM steps of each round: every pilot, the better pilots, the real model, and its contenders.
FIRST_STEPS, PILOT_STEPS, MODEL_STEPS, FINAL_STEPS = 8, 20, 10, 30
# A contender trails the leader by no more than this in log-likelihood.
MARGIN = 15.0
# A likelihood-ratio test at 5% would not reject an optimum that trails by less.
RIVAL_MARGIN = 1.92


@dataclass(frozen=True)
class Settings:
    n_starts: int = 20
    maxiter: int = 1000
    tol: float = 1e-7
    seed: int = 0


class Solution(NamedTuple):
    """One fit, with its components in order of size."""

    state: Array  # (1, ...)
    converged: bool
    iterations: int
    n_starts: int = 1
    n_at_optimum: int = 1
    rivals: tuple[Array, ...] = ()  # the states of other optima that fit about as well


class Candidates(NamedTuple):
    """The distinct candidates that are left, best first."""

    state: Array
    posterior: Array
    score: Array
    n_merged: Array  # how many starts have merged into each


def admissible(mixture: Mixture, sample: Sample, state: Array, posterior: Array) -> Array:
    """(S, k): whether each component is more than a spike in the unbounded likelihood."""
    p = mixture.layout.n_own
    rows = sample.mass(posterior).sum(-1)
    log_scales = mixture.split(state)[0][..., -1]
    ratio = np.exp(log_scales - log_scales.max(axis=1, keepdims=True))
    # Many distinct rows close to one line are a precise component, not an accident.
    distinct = sample.expand(posterior).sum(-1)
    least = np.where(distinct >= 10 * (p + 1), 1e-6, MIN_SCALE_RATIO)
    return (
        (rows >= p + (0 if mixture.loss.penalised else 0.9))
        & (ratio >= least)
        & (log_scales > np.log(1e-10))
    )


def held_out_loglike(mixture: Mixture, sample: Sample, state: Array, posterior: Array) -> Array:
    """The log-likelihood with no row helped by its own kernel."""
    lines, alpha, eta = mixture.split(state)
    total, done = np.zeros(len(state)), 0
    for chunk in sample.chunks():
        own = posterior[..., done : done + chunk.n_units]
        share = chunk.expand(own) * np.minimum(chunk.weights, 1)[:, None]
        logpdf = mixture.law.held_out_logpdf(mixture.residuals(chunk, lines), share, eta)
        total += rowdot(mixture.classify(chunk, logpdf, lines, alpha)[1], chunk.counts)
        done += chunk.n_units
    return total


def match(reference: Array, posterior: Array, counts: Array) -> Array:
    """The order of a (k, u) posterior's components that agrees best with the reference's."""
    return linear_sum_assignment((reference * counts) @ posterior.T, maximize=True)[1]


def _same(a: Array, b: Array, counts: Array) -> bool:
    """Whether every component holds nearly the same units in both posteriors."""
    b = b[match(a, b, counts)]
    return bool((np.abs(a - b) @ counts <= SAME_OPTIMUM * ((a + b) @ counts)).all())


def _rank(mixture: Mixture, sample: Sample, state: Array, n_merged: Array, keep: int) -> Candidates:
    """Score the candidates, merge those that have met, and keep the best."""
    posterior, loglike = mixture.posterior(sample, state)
    if mixture.law.parametric:
        score = rowdot(loglike, sample.counts)
    else:
        score = held_out_loglike(mixture, sample, state, posterior)
    if mixture.loss.penalised:
        score -= scale_penalty(mixture.split(state)[0][..., -1])
    passed = admissible(mixture, sample, state, posterior).all(axis=1)
    score = np.where(np.isfinite(score), score, -np.inf)
    posterior, n_merged = np.nan_to_num(posterior), n_merged.copy()
    kept: list[int] = []
    for i in np.lexsort((-np.round(score, 6), ~passed, ~np.isfinite(score))):
        twin = next((j for j in kept if _same(posterior[j], posterior[i], sample.counts[0])), None)
        if twin is not None:
            n_merged[twin] += n_merged[i]
        elif len(kept) < keep and (not kept or np.isfinite(score[i])):
            kept.append(i)
    return Candidates(
        state[kept], posterior[kept], np.where(passed, score, -np.inf)[kept], n_merged[kept]
    )


def _round(
    mixture: Mixture, sample: Sample, state: Array, n_merged: Array, steps: int, keep: int
) -> Candidates:
    """A few steps for each candidate, and the best go on."""
    state = iterate(mixture, sample, state, 1e-3, steps).state
    return _rank(mixture, sample, state, n_merged, keep)


def _pilot(mixture: Mixture) -> Mixture:
    """The parametric mixture whose optima start the real one."""
    if mixture.loss.resists_outliers:
        return replace(mixture, law=StudentT(bounds=(3.0, 3.0)), loss=StudentLikelihood())
    return replace(mixture, law=Normal(), loss=Squared(penalised=mixture.loss.penalised))


def _screened(
    mixture: Mixture, sample: Sample, n_starts: int, rng: np.random.Generator
) -> Candidates:
    layout, pilot = mixture.layout, _pilot(mixture)
    splits = starts.planned_splits(sample, layout)[: (n_starts + 1) // 2]
    n_random = (n_starts - len(splits)) // 3
    n_elemental = n_starts - len(splits) - n_random
    if n_random:
        splits = np.concatenate([splits, starts.random_splits(sample, layout.k, n_random, rng)])
    state, first_splits = pilot.from_posterior(sample, splits), splits
    if n_elemental:
        lines, nearest = starts.elemental_lines(sample, layout, n_elemental, rng)
        state = np.concatenate([state, pilot.from_lines(sample, lines, nearest)])
        first_splits = np.concatenate([splits, nearest])

    breadth = max(n_starts // 5, 2)
    pool = _round(pilot, sample, state, np.ones(n_starts, int), FIRST_STEPS, 2 * breadth)
    pool = _round(pilot, sample, pool.state, pool.n_merged, PILOT_STEPS, breadth)
    if pilot != mixture:
        # The pilot can lead every start away from the right split, or take a small component
        # for the tail of a skewed law. So some starts bypass it.
        direct = list(range(len(splits), min(len(splits) + 3, n_starts)))
        if len(splits) > starts.FARTHEST_FEW:
            direct.append(starts.FARTHEST_FEW)
        pilot_lines, alpha, _ = pilot.split(np.concatenate([pool.state, state[direct]]))
        posterior = np.concatenate([pool.posterior, first_splits[direct]])
        n_merged = np.concatenate([pool.n_merged, np.zeros(len(direct), int)])
        state = mixture.from_lines(sample, pilot_lines, posterior, alpha)
        pool = _round(mixture, sample, state, n_merged, MODEL_STEPS, breadth)
    return pool


def _contenders(pool: Candidates) -> Candidates:
    close = pool.score >= pool.score[0] - MARGIN
    return Candidates(*(part[close] for part in pool))


def finish(mixture: Mixture, sample: Sample, state: Array, settings: Settings) -> Solution:
    """Converge from one state and put the largest component first."""
    run = converge(mixture, sample, state, settings.tol, settings.maxiter)
    order = np.argsort(-np.round(mixture.proportions(sample, run.state)[0], 9), kind="stable")
    return Solution(
        mixture.reorder(run.state, order), bool(run.converged[0]), int(run.iterations[0])
    )


def _grown(mixture: Mixture, sample: Sample, state: Array, rng: np.random.Generator) -> Array:
    """Carry a state from the search's rows to all; in a large sample, by way of a tenth."""
    if len(sample.y) >= 25 * SEARCH_ROWS:
        tenth = sample.thin(max(len(sample.y) // 10, 100 * mixture.layout.n_coefs), rng)
        state = iterate(mixture, tenth, mixture.refresh(tenth, state), 1e-3, 30).state
    return mixture.refresh(sample, state)


def search(mixture: Mixture, sample: Sample, settings: Settings) -> Solution:
    """The best admissible optimum found, or the best of all if none is admissible."""
    rng = np.random.default_rng(settings.seed)
    rows = max(SEARCH_ROWS, 50 * mixture.layout.n_coefs)
    part = sample.thin(rows, rng)
    if mixture.k == 1:
        pilot, everything = _pilot(mixture), np.ones((1, 1, part.n_units))
        state = iterate(
            pilot, part, pilot.from_posterior(part, everything), 1e-3, FINAL_STEPS
        ).state
        state = mixture.from_lines(part, pilot.split(state)[0], everything)
        return finish(mixture, sample, _grown(mixture, sample, state, rng), settings)

    pool = _contenders(_screened(mixture, part, settings.n_starts, rng))
    if len(pool.state) > 1:
        state = mixture.refresh(part, pool.state, pool.posterior)
        pool = _round(mixture, part, state, pool.n_merged, FINAL_STEPS, 3)
    best = None
    for i, (state, n_merged) in enumerate(zip(pool.state, pool.n_merged, strict=True)):
        solution = finish(mixture, sample, _grown(mixture, sample, state[None], rng), settings)
        # Scores on a part of the rows say little about all of them.
        close = (pool.score[i + 1 :] > pool.score[i] - RIVAL_MARGIN) & (part is sample)
        solution = solution._replace(
            n_starts=settings.n_starts,
            n_at_optimum=max(int(n_merged), 1),
            rivals=tuple(pool.state[i + 1 :][close, None]),
        )
        if len(pool.state) == 1:
            return solution
        posterior = mixture.posterior(sample, solution.state)[0]
        if solution.converged and admissible(mixture, sample, solution.state, posterior).all():
            return solution
        best = best or solution
    assert best is not None
    return best
