"""How the terms of censored rows depend on a kernel density's masses.

A censored row reads a few running sums over the grid at its limit, with the binning weights B. So
only those sums need differences, and the rows enter through sparse products. Each running sum has
a lower and an upper half, for the two sides on which a row can be censored.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..laws.censoring import OWN_ROWS, above, below, tail_areas
from ..laws.grid import prefilter
from ..laws.kernel import KernelDensity
from ..laws.kernel_estimate import Use
from ..laws.kernel_state import KernelState
from ..sample import Sample
from .chunk import Chunk
from .equations import Equations

# How the four kinds of equation in `RowTerms` hold the means of psi, psi r, r and r^2.
IN_EQUATIONS = np.array([[1, 0, 1, 0], [0, 1, 0, 1], [0, 0, -1, 0], [0, 0, 0, -1]])


def running_sums(density: KernelDensity, eta: Array) -> Array:
    """(S, ...): six running sums of ``2 * n_grid`` values each, and each density's log total.

    Five are of the masses times 1, psi, psi r, r and r^2. The last is of the smoothed density.
    """
    state, table = KernelState(eta), density.table(eta, Use.CLASSIFY)
    t = density.node_residuals(eta)
    psi, parts = density.psi(density.locate(t, eta), eta), []
    for values in (np.ones_like(t), psi, psi * t, t, t * t):
        weighted, own = values * state.masses, values * OWN_ROWS / state.nobs
        lower = below(weighted)
        parts += [lower + own, weighted.sum(axis=-1, keepdims=True) - lower + own]
    parts += [*map(prefilter, tail_areas(table.smoothed)), np.log(state.nobs * table.total + 1)]
    return np.hstack([part.reshape(len(eta), -1) for part in parts])


def response(system: Equations, sample: Sample) -> Callable[[Array, Array], Array]:
    """From (S, ...) changes in `running_sums` and in the masses to those in the rows' totals."""
    density, eta, chunk = system.density, system.eta, Chunk(system, sample)
    assert density is not None
    state, n, k, size = KernelState(eta), sample.n_units, system.mixture.k, system.n_grid
    sums, is_lower = running_sums(density, eta)[0], sample.censored_side < 0
    halves = [sparse.diags(1.0 * is_side) for is_side in (is_lower, ~is_lower)]
    bases = [
        sparse.hstack([half @ chunk.basis(j).matrix() for half in halves], "csr") for j in range(k)
    ]

    of_logs = []
    for j, basis in enumerate(bases):
        own = j % density.d
        gain = state.nobs[0, own] * np.exp(-chunk.terms.logpdf[j] - sums[12 * size + own])
        gain = gain * (basis @ sums[10 * size : 12 * size] > 0)
        of_total = -np.ones((n, 1)) * (np.arange(density.d) == own)
        of_logs.append(sparse.hstack([sparse.diags(gain) @ basis, of_total], "csr"))
    of_likelihood = sum(
        sparse.diags(p) @ logs for p, logs in zip(chunk.posterior, of_logs, strict=True)
    )

    # Rows: the dense equations, and then the rows' weights, binned at their limits.
    shape = system.n_dense + 2 * size
    by_logs, by_weights = (
        sparse.csr_matrix((shape, 2 * size + density.d)),
        sparse.csr_matrix((2 * size, 2 * size)),
    )
    by_sums, binned = np.zeros((system.n_dense, 5, 2 * size)), np.zeros(2 * size)
    for j, basis in enumerate(bases):
        total, (terms, slots) = basis @ sums[: 2 * size], chunk.equations(j)
        share = chunk.mass[j] / total
        for i, signs in enumerate(IN_EQUATIONS, 1):
            weights = chunk.stacked(j, [np.full((k, n), sign) for sign in signs]) * share
            mean = basis @ sums[2 * i * size : 2 * (i + 1) * size] / total
            by_sums[slots, i] += weights @ basis
            by_sums[slots, 0] -= weights * mean @ basis
        binned += share @ basis
        by_weights -= basis.T @ sparse.diags(share / total) @ basis
        dense, (terms, slots) = np.zeros((system.n_dense, n)), chunk.with_mixing(j, terms, slots)
        dense[slots] = terms
        outputs = sparse.vstack([dense, basis.T @ sparse.diags(1 / total)], "csr")
        by_logs += outputs @ sparse.diags(chunk.mass[j]) @ (of_logs[j] - of_likelihood)

    def spread(halves: Array) -> tuple[Array, Array]:
        lower, upper = np.moveaxis(halves.reshape(-1, 2, *state.masses.shape[1:]), 1, 0)
        return above(lower) + below(upper), lower + upper

    per_mass = spread(binned)[0]

    def changes(in_sums: Array, in_masses: Array) -> Array:
        dense, in_binned = np.split((by_logs @ in_sums[:, 10 * size :].T).T, [system.n_dense], 1)
        dense += in_sums[:, : 10 * size] @ by_sums.reshape(system.n_dense, -1).T
        beyond, at_limit = spread(in_binned + (by_weights @ in_sums[:, : 2 * size].T).T)
        grid = in_masses * per_mass + state.masses * beyond + OWN_ROWS / state.nobs * at_limit
        return np.hstack([dense, grid.reshape(len(dense), -1)])

    return changes
