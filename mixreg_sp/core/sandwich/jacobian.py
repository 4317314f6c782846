"""The Jacobian A of the stacked equations.

Unit i adds ``sum_j p_ij T_ij`` to the equations, and the posterior p_ij is a softmax of log
joint densities L_ij. So A is the posterior mean of dT plus the posterior covariance of T
and dL. This is Louis's (1982) formula, with the density's grid among the unknowns.
"""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..laws.kernel import Use
from ..laws.parametric import StudentT
from ..proportions import Logit
from ..sample import Sample
from .chunk import Chunk
from .equations import LOCATION, LOGPDF, OTHERS, POSITION, SCALE, Equations

# A unit whose two posterior probabilities have a smaller product adds nothing to their covariance.
LEAST_OVERLAP = 1e-7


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
        self.system = system
        self.dense = slice(0, system.n_dense)
        self.grid = slice(system.n_dense, None)
        size = system.n_dense + system.n_grid
        # Until `_close`, the grid columns are for the spline of the E step's table.
        self.matrix = np.zeros((size, size))
        self._by_score_table = np.zeros((system.n_dense, system.n_grid))
        for part in sample.chunks():
            self._add(Chunk(system, part))
        self._close()

    def _add(self, chunk: Chunk) -> None:
        mixture, counts = self.system.mixture, chunk.sample.counts[0]
        slopes = self.system.slopes(chunk.sample, chunk.r, chunk.terms)
        parts = [self._add_mean(chunk, j, slopes[:, :, j]) for j in range(mixture.k)]
        # A covariance is a sum over pairs, and only the units in doubt between the two count.
        for a, b in combinations(range(mixture.k), 2):
            overlap = chunk.posterior[a] * chunk.posterior[b]
            units = np.flatnonzero(overlap > LEAST_OVERLAP)
            if len(units):
                self._add_pair(parts[a], parts[b], units, (overlap * counts)[units])
        if mixture.k > 1:
            logits = slice(mixture.layout.size, mixture.n_regular)
            self.matrix[logits, logits] -= Logit.information(chunk.Z, chunk.prior[None], counts)[0]

    def _add_mean(self, chunk: Chunk, j: int, slopes: Array) -> _Component:
        """Add component j's share of the posterior mean of dT."""
        system, layout = self.system, self.system.mixture.layout
        x, r, mass, p = chunk.design(j), chunk.r[0, j], chunk.mass[j], layout.p
        columns = np.concatenate([layout.slots[j], system.nu_slots(j)])
        v = chunk.sample.scale_design
        r_slopes = -np.vstack([x, v * r])

        def weighted_gradient(function: int, weights: Array) -> Array:
            by_line = (weights * slopes[0, function]) @ r_slopes.T
            return np.hstack([by_line, weights @ slopes[1:, function].T])

        terms, rows = chunk.equations(j)
        others = [weighted_gradient(i, mass) for i in range(OTHERS, slopes.shape[1])]
        by_line = [weighted_gradient(LOCATION, x * mass), weighted_gradient(SCALE, v * mass)]
        block = np.vstack(by_line + others)
        block[:p, p : p + len(v)] -= terms[:p] @ (v * mass).T
        self.matrix[np.ix_(rows, columns)] += block
        basis = None
        if system.density is not None:
            basis = chunk.unit_basis(j)
            slope = chunk.terms.points.cells.basis(j, derivative=True).T
            position_slopes = (
                np.vstack([slopes[0, POSITION] * r_slopes, slopes[1:, POSITION]]) * mass
            )
            self.matrix[self.grid, columns] += slope @ position_slopes.T
            if system.scores_density:
                by_psi = np.vstack([x, v * r, np.ones_like(r), r]) * (mass * slopes[0, POSITION])
                self._by_score_table[rows] -= (slope @ by_psi.T).T
        scores = np.vstack([slopes[0, LOGPDF] * r_slopes, slopes[1:, LOGPDF]])
        scores[p : p + len(v)] -= chunk.sample.where_observed(v)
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
        for j, slopes in enumerate(system.penalty_jacobian()):
            np.add.at(
                A, np.ix_(np.array(system.penalised_slots(j)), mixture.layout.scale_slots), slopes
            )
        size = system.n_grid // law.d
        reduced = np.zeros((len(system.unknowns), len(system.unknowns)))
        reduced[:, self.dense] = A[system.unknowns, self.dense]
        for j in range(law.d):
            own = slice(j * size, (j + 1) * size)
            nodes = np.flatnonzero((system.unknowns - system.n_dense) // size == j)
            occupied = system.unknowns[nodes] - system.n_dense - own.start
            by_masses = system.by_masses(A[:, self.grid][system.unknowns, own], j, Use.CLASSIFY)
            if system.scores_density:
                by_masses[self.dense] += system.by_masses(
                    self._by_score_table[:, own], j, Use.SCORE
                )
            reduced[:, nodes] = by_masses[:, occupied]
            reduced[nodes, nodes] -= system.rows[j]
            tuning = system.nu_slots(j)[-3:]
            reduced[np.ix_(tuning, tuning)], reduced[np.ix_(tuning, nodes)] = (
                system.tuning_jacobian(j, occupied)
            )
        self.matrix = reduced
