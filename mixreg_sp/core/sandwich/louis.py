"""What a chunk of rows adds to the Jacobian A of the stacked equations.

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
from ..laws.grid import Basis
from ..proportions import Logit
from ..sample import Sample
from .chunk import Chunk
from .equations import Equations

# A unit whose two posterior probabilities have a smaller product adds nothing to their covariance.
LEAST_OVERLAP = 1e-7


class JacobianBlocks(NamedTuple):
    """A, but for the block of the nodes with each other, and for the bandwidth's column.

    The density enters through the coefficients of two splines, and not yet through its masses.
    """

    dense: Array  # (dense, dense)
    of_nodes: Array  # (dense, nodes): the nodes' equations, transposed
    by_classifier: Array  # (dense, nodes): in the spline of the E step
    by_score: Array  # (dense, nodes): in the spline of psi

    @classmethod
    def zeros(cls, system: Equations) -> JacobianBlocks:
        dense = np.zeros((system.n_dense, system.n_dense))
        return cls(dense, *np.zeros((3, system.n_dense, system.n_grid)))


class Overlap(NamedTuple):
    """The units in doubt between two components, and their binning weights in each."""

    a: Basis
    b: Basis
    weights: Array
    groups: sparse.csr_matrix | None  # (units, rows), if a unit has several rows

    def at_nodes(self, by_unit: Array) -> Array:
        """(functions, nodes): the weighted sum of these functions times ``B_a - B_b``."""
        by_row = by_unit * self.weights
        if self.groups is not None:
            by_row = by_row @ self.groups
        return self.a.at_nodes(by_row) - self.b.at_nodes(by_row)

    def add_half_square(self, total: Array) -> None:
        """Add what, with its transpose, is the weighted sum of ``(B_a - B_b)' (B_a - B_b)``."""
        a, b, weights, groups = self
        if groups is None:
            a.add_product(a, weights / 2, total)
            b.add_product(b, weights / 2, total)
            a.add_product(b, -weights, total)
            return
        difference = groups @ (a.matrix() - b.matrix())
        product = (difference.T @ sparse.diags(weights / 2) @ difference).tocoo()
        total[product.row, product.col] += product.data


class _Stacked(NamedTuple):
    """(slots, units) values that belong in these slots of the stack."""

    values: Array
    slots: Array

    def minus(self, other: _Stacked, units: Array) -> _Stacked:
        slots = np.union1d(self.slots, other.slots)
        difference = np.zeros((len(slots), len(units)))
        difference[slots.searchsorted(self.slots)] = self.values.take(units, axis=1)
        for slot, values in zip(slots.searchsorted(other.slots), other.values, strict=True):
            difference[slot] -= values.take(units)
        return _Stacked(difference, slots)


class _Component(NamedTuple):
    """T and dL of one component, by unit. On the grid, both are the binning weights."""

    terms: _Stacked
    scores: _Stacked
    basis: Basis | None


class ChunkJacobian:
    """One chunk's `JacobianBlocks`, and its `Overlap` for each pair of components."""

    def __init__(self, system: Equations, sample: Sample) -> None:
        self.system, self.chunk = system, (chunk := Chunk(system, sample))
        self.slopes = system.slopes(sample, chunk.r, chunk.terms)
        if system.density is not None:
            slope = system.density.position_slope(chunk.terms.points, system.eta)
            self.position_slope = np.broadcast_to(slope[0], chunk.mass.shape)
        self.law_slopes = system.law_slopes(sample, chunk.r, chunk.terms)
        self.blocks, self.overlaps = JacobianBlocks.zeros(system), list[Overlap]()

        mixture, counts = system.mixture, sample.counts[0]
        parts = [self._add_mean(j) for j in range(mixture.k)]
        # A covariance is a sum over pairs, and only the units in doubt between the two count.
        for a, b in combinations(range(mixture.k), 2):
            overlap = chunk.posterior[a] * chunk.posterior[b]
            units = np.flatnonzero(overlap > LEAST_OVERLAP)
            if len(units):
                self._add_pair(parts[a], parts[b], units, (overlap * counts)[units])
        if mixture.k > 1:
            logits = slice(mixture.layout.size, mixture.n_regular)
            information = Logit.information(chunk.Z, chunk.prior[None], counts)
            self.blocks.dense[logits, logits] -= information[0]

    def _add_mean(self, j: int) -> _Component:
        """Add component j's share of the posterior mean of dT."""
        system, chunk, layout = self.system, self.chunk, self.system.mixture.layout
        x, v, r, mass = chunk.design(j), chunk.sample.scale_design, chunk.r[0, j], chunk.mass[j]
        terms, rows = chunk.equations(j)
        line, nu, basis = layout.slots[j], system.nu_slots(j), None
        p, length = layout.p, len(line)

        # Minus the derivative of r in each of the line's parameters. The last two rows are for a
        # shift of the density's frame, and for a stretch about 0.
        residual_jacobian = np.vstack(
            [x, v * r] + [np.ones_like(r), r] * (system.density is not None)
        )
        weighted = residual_jacobian * mass
        block = chunk.stacked(j, self.slopes.equations) @ weighted[:length].T
        # The scale also divides x.
        block[:p, p:] += terms[:p] @ (v * mass).T
        self.blocks.dense[np.ix_(rows, line)] -= block

        scores, columns = residual_jacobian * -self.slopes.logpdf[j], line
        scores[p:length] -= chunk.sample.where_observed(v)
        if system.density is not None:
            basis, columns = chunk.basis(j), np.append(line, nu[-3:-1])
            scores[-1] -= 1
            self._add_density(j, basis, weighted, rows, columns)
        for slot, slopes in zip(nu, self.law_slopes, strict=False):
            self.blocks.dense[rows, slot] += chunk.stacked(j, slopes.equations) @ mass
            scores, columns = np.vstack([scores, slopes.logpdf[j]]), np.append(columns, slot)
        return _Component(
            _Stacked(*chunk.with_mixing(j, terms, rows)),
            _Stacked(*chunk.with_mixing(j, scores, columns)),
            basis,
        )

    def _add_density(
        self, j: int, basis: Basis, weighted: Array, rows: Array, columns: Array
    ) -> None:
        """Add how the rows move along the grid, and how psi depends on the density."""
        system, chunk, dense = self.system, self.chunk, self.blocks.dense
        moved = basis.at_nodes(weighted * self.position_slope[j], slope=True)
        self.blocks.of_nodes[columns] -= moved
        if not system.scores_density:
            return
        # Each equation is psi, which is minus the spline's slope, times a row of that Jacobian.
        self.blocks.by_score[rows] -= moved
        psi_slope, psi = (
            self.slopes.equations[0][j],
            chunk.terms.equations[0][j] + system.nu[j % len(system.nu), 0],
        )
        dense[rows, columns[-2]] -= weighted @ psi_slope
        dense[rows, columns[-1]] -= weighted @ (psi_slope * chunk.r[0, j] + psi)
        # The multiplier a is subtracted in the equations of location, and b in those of scale.
        (a, b), p = rows[-2:], system.mixture.layout.p
        dense[np.append(rows[:p], a), a] -= np.append(weighted[:p].sum(-1), weighted[-2].sum())
        v_sums = chunk.sample.scale_design @ chunk.mass[j]
        dense[np.append(rows[p:-2], b), b] -= np.append(v_sums, v_sums[-1])

    def _add_pair(self, a: _Component, b: _Component, units: Array, weights: Array) -> None:
        """Add the weighted sum of (T_a - T_b)(dL_a - dL_b)'."""
        terms, rows = a.terms.minus(b.terms, units)
        scores, columns = a.scores.minus(b.scores, units)
        self.blocks.dense[np.ix_(rows, columns)] += (terms * weights) @ scores.T
        if a.basis is None or b.basis is None:
            return
        sample = self.chunk.sample
        if sample.offsets is None:
            overlap = Overlap(a.basis.take(units), b.basis.take(units), weights, None)
        else:
            groups = sparse.csr_matrix((sample.repeats, np.arange(len(sample.y)), sample.offsets))
            overlap = Overlap(a.basis, b.basis, weights, groups[units])
        self.blocks.by_classifier[rows] += overlap.at_nodes(terms)
        self.blocks.of_nodes[columns] += overlap.at_nodes(scores)
        self.overlaps.append(overlap)
