"""From the Jacobian A to each unit's influence on the estimate, ``-A^-1 T_i``."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from ..arrays import TINY, Array
from ..fit import Fit
from ..passes import over_chunks
from ..sample import Sample
from .by_differences import MOST_LEVERAGE, OfFixedPoint, OfLikelihood
from .chunk import Chunk
from .edges import edge_of
from .equations import Equations
from .jacobian import jacobian, with_bounds_and_penalties
from .numerical import censored_jacobian


def linearised(fit: Fit) -> Linearisation | OfLikelihood | OfFixedPoint:
    """The derivatives by hand are for rows that are independent given their component."""
    if not fit.sample.is_dependent:
        return Linearisation(fit)
    return OfLikelihood(fit) if fit.mixture.maximises_likelihood else OfFixedPoint(fit)


class Linearisation:
    """How a fit's estimates, in the core's units, respond to its units."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.system = fit, Equations(fit.mixture, fit.sample, fit.state)
        has_edge = fit.mixture.loss.may_overshoot and edge_of(fit).is_sharp
        self.inverse = inverse_jacobian(self.system, fit.sample, len(fit.params), has_edge)

    def influences(self, by_leverage: bool) -> Iterator[Array]:
        grams = self.fit.on_subsample.own_grams if by_leverage else None
        return influences(self.system, self.fit.sample, self.inverse, grams)


def _by_outer_products(system: Equations, sample: Sample) -> Array:
    """A as the information equality gives it, where second derivatives would rest on a few rows."""
    parts = zip(
        influences(system, sample, np.eye(system.n_dense), None), sample.chunks(), strict=True
    )
    matrix = -sum((terms * chunk.counts) @ terms.T for terms, chunk in parts)
    return with_bounds_and_penalties(system, np.asarray(matrix))


def inverse_jacobian(system: Equations, sample: Sample, size: int, has_edge: bool = False) -> Array:
    """The first rows of ``-A^-1``, with a column for every equation; NaN if A is singular."""
    if has_edge:
        matrix = _by_outer_products(system, sample)
    elif system.density is not None and sample.side is not None:
        matrix = censored_jacobian(system, sample)
    else:
        matrix = jacobian(system, sample)
    picks, restrictions = np.eye(len(matrix), size), system.mixture.layout.restrictions
    if restrictions is not None:
        free = restrictions.free_directions(len(matrix))
        matrix, picks = free.T @ matrix @ free, free.T @ picks
    scale = 1 / (np.maximum(matrix.max(axis=1), -matrix.min(axis=1)) + TINY)
    matrix *= scale[:, None]
    # LAPACK's own routine works in place, and this matrix can be large.
    *_, solution, is_singular = lapack.dgesv(matrix.T, picks, overwrite_a=True)
    inverse, rows = np.zeros((size, system.n_dense + system.n_grid)), -solution.T * scale
    if is_singular:
        return inverse + np.nan
    inverse[:, system.unknowns] = rows if restrictions is None else rows @ free.T
    return inverse


def influences(
    system: Equations, sample: Sample, inverse: Array, grams: Array | None
) -> Iterator[Array]:
    """For each chunk, (estimates, units): their derivative in each unit's count.

    Given each component's Gram matrix of its own columns, a unit's terms are divided by one
    less its leverage there (HC3).
    """
    mixture = system.mixture
    by_logit = inverse[:, mixture.layout.size : mixture.n_regular]
    by_node = np.ascontiguousarray(inverse[:, system.n_dense :])
    inverse_grams = None if grams is None else np.linalg.pinv(grams, hermitian=True)

    def influence(part: Sample) -> Array:
        chunk = Chunk(system, part)
        total = by_logit @ chunk.logit_score()
        for j, share in enumerate(chunk.posterior):
            terms, rows = chunk.equations(j)
            effect = inverse[:, rows] @ terms
            if system.density is not None:
                effect += chunk.on_grid(j, by_node)
            if inverse_grams is not None:
                share = share / (1 - _leverage(chunk, j, inverse_grams[j]))
            effect = part.total(effect)
            effect *= share
            total += effect
        return total

    return over_chunks(influence, sample.chunks())


def _leverage(chunk: Chunk, j: int, inverse_gram: Array) -> Array:
    sample = chunk.sample
    X = sample.X[: len(inverse_gram)] * chunk.precision[j]
    leverage = sample.total(((inverse_gram @ X) * X).sum(axis=0)) * chunk.posterior[j]
    if sample.offsets is not None:
        leverage /= max(len(X), 1)
    if sample.sampling_weights is not None:
        leverage *= sample.sampling_weights
    return np.minimum(leverage, MOST_LEVERAGE)
