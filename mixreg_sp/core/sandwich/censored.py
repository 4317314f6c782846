"""How the equations of censored rows without groups depend on a kernel density's masses.

A censored row's terms are means over the nodes beyond its limit, and its posterior rests on the
density's area there. It reads both from sums over the grid, with its binning weights B. So the rows
enter through sparse products, and the chain rule runs on the grid alone.
"""

from __future__ import annotations

from functools import reduce
from operator import add

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..laws.censoring import area_beyond, beyond, sides_in
from ..laws.grid import prefilter
from ..laws.kernel import KernelDensity
from ..laws.kernel_estimate import Use
from ..laws.kernel_state import KernelState
from ..sample import Sample
from .chunk import Chunk
from .density import Spline
from .equations import Equations

# How the four kinds of equation in `RowTerms` hold the means of psi, psi r, r and r^2.
IN_EQUATIONS = np.array([[1, 0, 1, 0], [0, 1, 0, 1], [0, 0, -1, 0], [0, 0, 0, -1]])


def by_masses(system: Equations, density: KernelDensity, sample: Sample) -> Array:
    """(equations, n_grid): the derivatives of these rows' terms, which are all censored."""
    parts = []
    for side in sides_in(sample.censored_side):
        rows = _OneSide(system, density, sample.take(np.flatnonzero(sample.side == side)), side)
        parts.append(rows.by_masses())
    return np.sum(parts, axis=0)


class _OneSide:
    """Rows that are censored on one side. A derivative is (equations, d, nodes) here.

    A row adds to the grid's equations through its weight at its limit. So those are first
    differentiated at the few nodes near a limit, and then redistributed to the nodes beyond.
    """

    def __init__(self, system: Equations, density: KernelDensity, sample: Sample, side: int):
        self.system, self.density, self.side, self.eta = system, density, side, system.eta
        self.chunk = chunk = Chunk(system, sample)
        self.redistribution = density.redistribution(sample, chunk.r, self.eta)
        self.masses, self.totals = self.redistribution.masses[0], self.redistribution.total[0]
        self.shares = chunk.mass / self.totals
        self.bases = [chunk.basis(j).matrix() for j in range(system.mixture.k)]
        self.stacked = sparse.vstack(self.bases, "csr")
        self.limits = np.unique(self.stacked.indices)

    def by_masses(self) -> Array:
        n_dense, of_means = self.system.n_dense, self._through_means()
        total = self._through_posterior()
        total[:n_dense] += of_means
        total[n_dense:] += self._through_totals()

        total, nodes = total.reshape(len(total), -1), np.arange(self.system.n_grid)
        targets = self.redistribution.from_limits(
            self._grids(self.limits[:, None] == nodes), self.side
        )
        of_grid = targets.reshape(len(targets), -1).T @ total[n_dense:]
        # A node also receives in proportion to its own mass.
        at_limits = self.shares.ravel() @ self.stacked
        of_grid[nodes, nodes] += beyond(self._grids(at_limits), -self.side).ravel()
        total = self._grids(np.vstack([total[:n_dense], of_grid]))
        # The masses are shares, so what one node gains the others lose.
        total -= (total * self.masses).sum(axis=-1, keepdims=True)
        return total.reshape(len(total), -1)

    def _grids(self, values: Array) -> Array:
        return np.reshape(values, (-1, *self.masses.shape)).astype(float, copy=False)

    def _splines(self, use: Use) -> list[Spline]:
        return [Spline(self.density, self.eta[:, [j]], use) for j in range(self.density.d)]

    def _through_means(self) -> Array:
        """The dense equations, with the posterior held."""
        system, chunk, density = self.system, self.chunk, self.density
        functions = density.moment_terms_at_nodes(self.eta)
        means = self.redistribution.means(functions)[:, 0]
        # In each function's sum beyond the limit, and in the sum of the masses that divides it.
        by_sums = np.zeros((len(functions), system.n_dense, system.n_grid))
        by_total = np.zeros(by_sums.shape[1:])
        for j, basis in enumerate(self.bases):
            slots = chunk.equations(j)[1]
            for by_sum, mean, signs in zip(by_sums, means, IN_EQUATIONS, strict=True):
                ones = [np.full(chunk.mass.shape, sign) for sign in signs]
                weights = chunk.stacked(j, ones) * self.shares[j]
                by_sum[slots] += weights @ basis
                by_total[slots] -= weights * mean[j] @ basis
        by_sums = by_sums.reshape(len(functions), -1, *self.masses.shape)
        total = (beyond(by_sums, -self.side) * functions).sum(axis=0)
        total += beyond(self._grids(by_total), -self.side)

        # Two of the functions hold psi, which is the slope of a spline.
        t = density.node_residuals(self.eta)
        points = density.locate(t, self.eta)
        by_psi = self.redistribution.from_limits(by_sums[0], self.side)
        by_psi += self.redistribution.from_limits(by_sums[1], self.side) * t
        by_slope = -by_psi * density.position_slope(points, self.eta)
        for j, spline in enumerate(self._splines(Use.SCORE)):
            by_spline = self._grids(points.cells.basis(j).at_nodes(by_slope[:, j], slope=True))
            total[:, j] += spline.by_masses(by_spline[:, j])
        return total

    def _through_totals(self) -> Array:
        """The weights at the limits, each of which is divided by the mass beyond it."""
        weights = sparse.diags((self.shares / self.totals).ravel())
        by_total = self.stacked.T[self.limits] @ weights @ self.stacked
        return -beyond(self._grids(by_total.toarray()), -self.side)

    def _through_posterior(self) -> Array:
        """The dense equations and the weights at the limits, with each row's terms held."""
        chunk, density = self.chunk, self.density
        table, nobs = density.table(self.eta, Use.CLASSIFY), KernelState(self.eta).nobs[0]
        areas = prefilter(area_beyond(table.smoothed, self.side)).ravel()
        # The probability beyond a limit is (nobs * area + tail) / (nobs * total + 1).
        factors = nobs / (nobs * table.total[0] + 1)
        terms = [self._terms(j) for j in range(len(self.bases))]
        mean = reduce(add, (t.multiply(p) for t, p in zip(terms, chunk.posterior, strict=True)))
        by_areas, by_table = np.zeros((2, mean.shape[0], *self.masses.shape))
        for j, basis in enumerate(self.bases):
            by_log, own = (terms[j] - mean).multiply(chunk.mass[j]).tocsr(), j % density.d
            gain = factors[own] * np.exp(-chunk.terms.logpdf[j]) * (basis @ areas > 0)
            by_areas += self._grids((by_log @ sparse.diags(gain) @ basis).toarray())
            by_table[:, own] -= factors[own] * np.asarray(by_log.sum(axis=1))
        by_table += area_beyond(prefilter(by_areas), -self.side)
        splines = enumerate(self._splines(Use.CLASSIFY))
        return np.stack([s.by_masses_from_table(by_table[:, j]) for j, s in splines], axis=1)

    def _terms(self, j: int) -> sparse.csr_matrix:
        """What each row would add in component j: to the dense equations, then at the limits."""
        dense = np.zeros((self.system.n_dense, self.chunk.sample.n_units))
        values, slots = self.chunk.with_mixing(j, *self.chunk.equations(j))
        dense[slots] = values
        at_limits = self.bases[j].T[self.limits] @ sparse.diags(1 / self.totals[j])
        return sparse.vstack([dense, at_limits], "csr")
