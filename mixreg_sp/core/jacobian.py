"""The Jacobian A of the stacked equations, and each unit's influence on the estimate.

Unit i adds ``sum_j p_ij T_ij`` to the equations, and the posterior p_ij is a softmax of log
joint densities L_ij. So A is the posterior mean of dT plus the posterior covariance of T
and dL. This is Louis's (1982) formula, with the density's grid among the unknowns.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from .arrays import TINY, Array
from .density import NOBS, ROOTS, Use
from .equations import Equations, Terms
from .laws import StudentT
from .mixing import Logit
from .sample import Sample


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


def _scale_rows(matrix: sparse.csr_matrix, factors: Array) -> sparse.csr_matrix:
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_matrix((data, matrix.indices, matrix.indptr), shape=matrix.shape)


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
        occupied = np.flatnonzero(system.eta[..., ROOTS] > 1e-7)
        self.kept = np.concatenate([np.arange(system.n_dense), system.n_dense + occupied])
        self._only_chunk = _Chunk(system, sample) if sample.is_one_chunk else None
        for chunk in self._chunks():
            self._add(chunk)
        self._close()

    def _chunks(self) -> Iterable[_Chunk]:
        if self._only_chunk is not None:
            return [self._only_chunk]
        return (_Chunk(self.system, part) for part in self.sample.chunks())

    def _add(self, chunk: _Chunk) -> None:
        system, sample, A = self.system, chunk.sample, self.matrix
        mixture, counts = system.mixture, sample.counts[0]
        p = mixture.layout.p
        slopes = system.slopes(chunk.r, chunk.terms)
        mean_terms, mean_scores = np.zeros((2, system.n_dense, sample.n_units))
        mean_basis = None
        for j in range(mixture.k):
            x, r, mass = chunk.design(j), chunk.r[0, j], chunk.mass[j]
            columns = np.concatenate([mixture.layout.slots[j], system.nu_slots(j)])
            lever = -np.vstack([x, r])
            score, position, location, *others = (
                np.vstack([slope[0] * lever, slope[1:]]) for slope in slopes[:, :, j].swapaxes(0, 1)
            )
            score[p] -= 1
            terms, rows = chunk.equations(j)

            block = np.vstack([(x * mass) @ location.T, *(other @ mass for other in others)])
            block[:p, p] -= terms[:p] @ mass
            A[np.ix_(rows, columns)] += block
            if system.density is not None:
                slope = chunk.terms.points.cells.basis(j, derivative=True).T
                A[self.grid, columns] += slope @ (position * mass).T
                if system.scores_density:
                    by_psi = np.vstack([x, r, np.ones_like(r), r]) * (mass * slopes[0, 1, j])
                    self._by_score_table[rows] -= (slope @ by_psi.T).T

            terms, rows = chunk.with_mixing(j, terms, rows)
            score, columns = chunk.with_mixing(j, score, columns)
            share = chunk.posterior[j]
            mean_terms[rows] += terms * share
            mean_scores[columns] += score * share
            basis = None
            if system.density is not None:
                basis = chunk.unit_basis(j)
                shared = _scale_rows(basis, share)
                mean_basis = shared if mean_basis is None else mean_basis + shared
            self._add_products(terms, rows, score, columns, basis, share * counts)
        everything = np.arange(system.n_dense)
        self._add_products(mean_terms, everything, mean_scores, everything, mean_basis, -counts)
        if mixture.k > 1:
            logits = slice(mixture.layout.size, mixture.n_regular)
            A[logits, logits] -= Logit.information(chunk.Z, chunk.prior[None], counts)[0]

    def _add_products(
        self,
        terms: Array,
        rows: Array,
        scores: Array,
        columns: Array,
        basis: sparse.csr_matrix | None,
        weights: Array,
    ) -> None:
        """Add the weighted sum of T dL'. On the grid, both T and dL are the binning weights."""
        self.matrix[np.ix_(rows, columns)] += (terms * weights) @ scores.T
        if basis is not None:
            weighted = _scale_rows(basis, weights).T
            self.matrix[rows, self.grid] += (weighted @ terms.T).T
            self.matrix[self.grid, columns] += weighted @ scores.T
            self.matrix[self.grid, self.grid] += (weighted @ basis).toarray()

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
            for j, slopes in enumerate(system.pull_jacobian()):
                np.add.at(A, np.ix_([scales[j], system.nu_slots(j)[1]], scales), slopes)
        size = system.n_grid // law.d
        reduced = np.zeros((len(self.kept), len(self.kept)))
        rows = A[self.kept]
        reduced[:, self.dense] = rows[:, self.dense]
        for j in range(law.d):
            own = slice(j * size, (j + 1) * size)
            nodes = np.flatnonzero((self.kept - system.n_dense) // size == j)
            occupied = self.kept[nodes] - system.n_dense - own.start
            reduced[:, nodes] = rows[:, self.grid][:, own] @ system.table_jacobian(j, Use.CLASSIFY, occupied)
            if system.scores_density:
                reduced[self.dense, nodes] += self._by_score_table[:, own] @ system.table_jacobian(j, Use.SCORE, occupied)
            reduced[nodes, nodes] -= system.eta[0, j, NOBS]
            tuning = system.nu_slots(j)[-3:]
            reduced[np.ix_(tuning, tuning)], reduced[np.ix_(tuning, nodes)] = system.tuning_jacobian(j, occupied)
        self.matrix = reduced

    def inverse(self, wanted: Array) -> Array:
        """These rows of the inverse of -A; NaN if it is singular."""
        scale = 1 / (np.abs(self.matrix).max(axis=1) + TINY)
        picks = np.arange(len(scale))[:, None] == wanted
        inverse = np.zeros((len(wanted), self.system.n_dense + self.system.n_grid))
        try:
            inverse[:, self.kept] = -np.linalg.solve((self.matrix * scale[:, None]).T, picks).T * scale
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
        inverse_grams = self._inverse_grams() if leverage_power else None
        influence = np.zeros((sample.n_units, len(wanted)))
        done = 0
        for chunk in self._chunks():
            part = chunk.sample
            by_logit = inverse[:, mixture.layout.size : mixture.n_regular]
            surprise = (chunk.posterior[1:] - chunk.prior)[:, None] * chunk.Z
            total = by_logit @ surprise.reshape(mixture.mixing.size, part.n_units)
            for j in range(mixture.k):
                terms, rows = chunk.equations(j)
                effect = inverse[:, rows] @ terms
                if system.density is not None:
                    effect += (chunk.terms.points.cells.basis(j) @ inverse[:, self.grid].T).T
                share = chunk.posterior[j]
                if inverse_grams is not None:
                    X = part.X[: mixture.layout.n_own]
                    hat = part.total(((inverse_grams[j] @ X) * X).sum(axis=0)) * share
                    hat /= 1 if part.offsets is None else max(len(X), 1)
                    share = share * np.maximum(1 - hat, 0.01) ** -leverage_power
                total += part.total(effect) * share
            influence[done : done + part.n_units] = total.T
            done += part.n_units
        return influence

    def _inverse_grams(self) -> Array:
        own = self.system.mixture.layout.n_own
        grams = sum(chunk.sample.gram(chunk.mass) for chunk in self._chunks())
        return np.linalg.pinv(np.asarray(grams)[:, :own, :own])
