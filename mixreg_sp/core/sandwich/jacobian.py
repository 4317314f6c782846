"""The Jacobian A of the stacked equations, and each unit's influence on the estimate.

Unit i adds ``sum_j p_ij T_ij`` to the equations, and the posterior p_ij is a softmax of log
joint densities L_ij. So A is the posterior mean of dT plus the posterior covariance of T
and dL. This is Louis's (1982) formula, with the density's grid among the unknowns.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import TINY, Array
from ..laws.kernel import Use
from ..laws.kernel_state import KernelState
from ..laws.parametric import StudentT
from ..proportions import Logit
from ..sample import Sample
from .equations import Equations, Terms


class _Chunk:
    """Some units of the sample, with their terms at the estimate."""

    def __init__(self, system: Equations, sample: Sample) -> None:
        self.system, self.sample = system, sample
        self.r = system.residuals(sample)
        self.terms: Terms = system.terms(self.r)
        self.posterior = system.posterior(sample, self.terms)[0]
        self.mass = sample.mass(self.posterior[None])[0]
        mixing = system.mixture.mixing
        self.Z = np.broadcast_to(mixing.design(sample), (mixing.q, sample.n_units))
        prior = np.exp(mixing.log_prior(sample, system.alpha))[0, 1:]
        self.prior = np.broadcast_to(prior, (mixing.k - 1, sample.n_units))

    def design(self, j: int) -> Array:
        return self.sample.X * np.exp(-self.system.lines[0, j, -1])

    def equations(self, j: int) -> tuple[Array, Array]:
        """Component j's terms for each row, and the equations that they belong to."""
        location, *others = (e[j] for e in self.terms.equations)
        slots = np.concatenate(
            [self.system.mixture.layout.slots[j], self.system.nu_slots(j)[: len(others) - 1]]
        )
        return np.vstack([self.design(j) * location, *others]), slots

    def with_mixing(self, j: int, values: Array, slots: Array) -> tuple[Array, Array]:
        """Total the rows by unit, and append what component j adds for the proportions."""
        values = self.sample.total(values)
        if j == 0:
            return values, slots
        first = self.system.mixture.layout.size + (j - 1) * len(self.Z)
        return np.vstack([values, self.Z]), np.concatenate([slots, first + np.arange(len(self.Z))])

    def unit_basis(self, j: int) -> sparse.csr_matrix:
        basis = self.terms.points.cells.basis(j)
        if self.sample.offsets is None:
            return basis
        n = len(self.sample.y)
        return sparse.csr_matrix((self.sample.repeats, np.arange(n), self.sample.offsets)) @ basis


class _Component(NamedTuple):
    """T and dL of one component, by unit. On the grid, both are the binning weights."""

    terms: Array
    rows: Array
    scores: Array
    columns: Array
    basis: sparse.csr_matrix | None


def _difference(
    a: Array, a_slots: Array, b: Array, b_slots: Array, units: Array
) -> tuple[Array, Array]:
    """``a - b`` at these units, where each has only some of the stack's slots."""
    slots = np.union1d(a_slots, b_slots)
    difference = np.zeros((len(slots), len(units)))
    difference[slots.searchsorted(a_slots)] = a.take(units, axis=1)
    difference[slots.searchsorted(b_slots)] -= b.take(units, axis=1)
    return difference, slots


class Jacobian:
    """A, accumulated in chunks of rows so that memory does not grow with the sample."""

    def __init__(self, system: Equations, sample: Sample) -> None:
        self.system, self.sample = system, sample
        self.dense = slice(0, system.n_dense)
        self.grid = slice(system.n_dense, None)
        size = system.n_dense + system.n_grid
        # Until `_close`, the grid columns are for the spline of the E step's table.
        self.matrix = np.zeros((size, size))
        self._by_score_table = np.zeros((system.n_dense, system.n_grid))
        # An empty node is no unknown.
        occupied = np.flatnonzero(KernelState(system.eta).root_masses > 1e-7)
        self.kept = np.concatenate([np.arange(system.n_dense), system.n_dense + occupied])
        self._only_chunk = _Chunk(system, sample) if sample.is_one_chunk else None
        self._grams = np.zeros((system.mixture.k, len(sample.X), len(sample.X)))
        for chunk in self._chunks():
            self._add(chunk)
            self._grams += chunk.sample.gram(chunk.mass)
        self._close()

    def _chunks(self) -> Iterable[_Chunk]:
        if self._only_chunk is not None:
            return [self._only_chunk]
        return (_Chunk(self.system, part) for part in self.sample.chunks())

    def _add(self, chunk: _Chunk) -> None:
        mixture, counts = self.system.mixture, chunk.sample.counts[0]
        slopes = self.system.slopes(chunk.r, chunk.terms)
        parts = [self._add_mean(chunk, j, slopes[:, :, j]) for j in range(mixture.k)]
        # A covariance is a sum over pairs, and only the units in doubt between the two count.
        for a, b in combinations(range(mixture.k), 2):
            overlap = chunk.posterior[a] * chunk.posterior[b]
            units = np.flatnonzero(overlap > 1e-14)
            if len(units):
                self._add_pair(parts[a], parts[b], units, (overlap * counts)[units])
        if mixture.k > 1:
            logits = slice(mixture.layout.size, mixture.n_regular)
            self.matrix[logits, logits] -= Logit.information(chunk.Z, chunk.prior[None], counts)[0]

    def _add_mean(self, chunk: _Chunk, j: int, slopes: Array) -> _Component:
        """Add component j's share of the posterior mean of dT."""
        system, layout = self.system, self.system.mixture.layout
        x, r, mass, p = chunk.design(j), chunk.r[0, j], chunk.mass[j], layout.p
        columns = np.concatenate([layout.slots[j], system.nu_slots(j)])
        r_slopes = -np.vstack([x, r])

        def weighted_gradient(function: int, weights: Array) -> Array:
            by_line = (weights * slopes[0, function]) @ r_slopes.T
            return np.hstack([by_line, weights @ slopes[1:, function].T])

        terms, rows = chunk.equations(j)
        others = [weighted_gradient(i, mass) for i in range(3, slopes.shape[1])]
        block = np.vstack([weighted_gradient(2, x * mass), *others])
        block[:p, p] -= terms[:p] @ mass
        self.matrix[np.ix_(rows, columns)] += block
        basis = None
        if system.density is not None:
            basis = chunk.unit_basis(j)
            slope = chunk.terms.points.cells.basis(j, derivative=True).T
            position_slopes = np.vstack([slopes[0, 1] * r_slopes, slopes[1:, 1]]) * mass
            self.matrix[self.grid, columns] += slope @ position_slopes.T
            if system.scores_density:
                by_psi = np.vstack([x, r, np.ones_like(r), r]) * (mass * slopes[0, 1])
                self._by_score_table[rows] -= (slope @ by_psi.T).T
        scores = np.vstack([slopes[0, 0] * r_slopes, slopes[1:, 0]])
        scores[p] -= 1
        return _Component(
            *chunk.with_mixing(j, terms, rows), *chunk.with_mixing(j, scores, columns), basis
        )

    def _add_pair(self, a: _Component, b: _Component, units: Array, weights: Array) -> None:
        """Add the weighted sum of (T_a - T_b)(dL_a - dL_b)'."""
        terms, rows = _difference(a.terms, a.rows, b.terms, b.rows, units)
        scores, columns = _difference(a.scores, a.columns, b.scores, b.columns, units)
        self.matrix[np.ix_(rows, columns)] += (terms * weights) @ scores.T
        if a.basis is not None and b.basis is not None:
            basis = (a.basis - b.basis)[units]
            weighted = basis.copy()
            weighted.data *= np.repeat(weights, np.diff(basis.indptr))
            self.matrix[rows, self.grid] += (weighted.T @ terms.T).T
            self.matrix[self.grid, columns] += weighted.T @ scores.T
            product = (weighted.T @ basis).tocoo()
            self.matrix[self.grid, self.grid][product.row, product.col] += product.data

    def _close(self) -> None:
        """Add the equations that have no term in any row."""
        system, A = self.system, self.matrix
        mixture, law = system.mixture, system.mixture.law
        logits = np.arange(mixture.layout.size, mixture.n_regular)
        A[logits, logits] -= mixture.mixing.ridge
        if isinstance(law, StudentT):
            held = mixture.n_regular + np.flatnonzero(law.at_bound(system.eta)[0])
            A[held] = A[:, held] = 0
            A[held, held] = -1e30
        if system.density is None:
            return
        if system.scores_density:
            scales = mixture.layout.slots[:, -1]
            for j, slopes in enumerate(system.penalty_jacobian()):
                np.add.at(A, np.ix_([scales[j], system.nu_slots(j)[1]], scales), slopes)
        size = system.n_grid // law.d
        reduced = np.zeros((len(self.kept), len(self.kept)))
        rows = A[self.kept]
        reduced[:, self.dense] = rows[:, self.dense]
        for j in range(law.d):
            own = slice(j * size, (j + 1) * size)
            nodes = np.flatnonzero((self.kept - system.n_dense) // size == j)
            occupied = self.kept[nodes] - system.n_dense - own.start
            reduced[:, nodes] = rows[:, self.grid][:, own] @ system.table_jacobian(
                j, Use.CLASSIFY, occupied
            )
            if system.scores_density:
                reduced[self.dense, nodes] += self._by_score_table[:, own] @ system.table_jacobian(
                    j, Use.SCORE, occupied
                )
            reduced[nodes, nodes] -= KernelState(system.eta[0, j]).nobs
            tuning = system.nu_slots(j)[-3:]
            reduced[np.ix_(tuning, tuning)], reduced[np.ix_(tuning, nodes)] = (
                system.tuning_jacobian(j, occupied)
            )
        self.matrix = reduced

    def inverse(self, wanted: Array) -> Array:
        """These rows of the inverse of -A; NaN if it is singular."""
        scale = 1 / (np.abs(self.matrix).max(axis=1) + TINY)
        picks = np.arange(len(scale))[:, None] == wanted
        inverse = np.zeros((len(wanted), self.system.n_dense + self.system.n_grid))
        try:
            inverse[:, self.kept] = (
                -np.linalg.solve((self.matrix * scale[:, None]).T, picks).T * scale
            )
        except np.linalg.LinAlgError:
            inverse[:] = np.nan
        return inverse

    def influence(self, wanted: Array, leverage_power: float = 0.0) -> Array:
        """(u, wanted): the derivative of the estimate in each unit's count.

        A row's terms are divided by ``(1 - leverage) ** leverage_power``, as in HC2 and HC3.
        """
        system, sample = self.system, self.sample
        mixture = system.mixture
        inverse = self.inverse(wanted)
        own = mixture.layout.n_own
        inverse_grams = np.linalg.pinv(self._grams[:, :own, :own]) if leverage_power else None
        influence = np.zeros((sample.n_units, len(wanted)), order="F")
        by_node, done = np.ascontiguousarray(inverse[:, self.grid].T), 0
        for chunk in self._chunks():
            part = chunk.sample
            by_logit = inverse[:, mixture.layout.size : mixture.n_regular]
            logit_score = (chunk.posterior[1:] - chunk.prior)[:, None] * chunk.Z
            total = by_logit @ logit_score.reshape(mixture.mixing.size, part.n_units)
            for j in range(mixture.k):
                terms, rows = chunk.equations(j)
                effect = inverse[:, rows] @ terms
                if system.density is not None:
                    effect += (chunk.terms.points.cells.basis(j) @ by_node).T
                share = chunk.posterior[j]
                if inverse_grams is not None:
                    X = part.X[:own]
                    hat = part.total(((inverse_grams[j] @ X) * X).sum(axis=0)) * share
                    hat /= 1 if part.offsets is None else max(len(X), 1)
                    share = share * np.maximum(1 - hat, 0.01) ** -leverage_power
                total += part.total(effect) * share
            influence[done : done + part.n_units] = total.T
            done += part.n_units
        return influence
