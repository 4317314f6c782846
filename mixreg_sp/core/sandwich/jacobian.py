"""The Jacobian A of the stacked equations, from the rows' shares and what belongs to no row."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..arrays import Array
from ..laws.kernel import KernelDensity
from ..laws.kernel_estimate import Use
from ..passes import over_chunks
from ..sample import Sample
from .density import Spline, in_blocks, tuning_jacobian
from .equations import Equations
from .louis import ChunkJacobian, JacobianBlocks, Overlap


def jacobian(system: Equations, sample: Sample) -> Array:
    """The derivative of the equations in the unknowns, both restricted to ``system.unknowns``."""

    def of_chunk(chunk: Sample) -> tuple[JacobianBlocks, list[Overlap]]:
        share = ChunkJacobian(system, chunk)
        return share.blocks, share.overlaps

    blocks, half = JacobianBlocks.zeros(system), np.zeros((system.n_grid, system.n_grid))
    for parts, overlaps in over_chunks(of_chunk, sample.chunks()):
        for total, part in zip(blocks, parts, strict=True):
            total += part
        for overlap in overlaps:
            overlap.add_half_square(half)

    with_bounds_and_penalties(system, blocks.dense)
    if system.density is None:
        return blocks.dense
    return _with_masses(system, system.density, blocks, half)


def with_bounds_and_penalties(system: Equations, dense: Array) -> Array:
    """Add what belongs to no row, in place."""
    mixture, law = system.mixture, system.mixture.law
    logits = np.arange(mixture.layout.size, mixture.n_regular)
    dense[logits, logits] -= mixture.mixing.ridge
    held = mixture.n_regular + np.flatnonzero(law.at_bound(system.eta))
    dense[held] = dense[:, held] = 0
    dense[held, held] = -1e30
    for j, slopes in enumerate(system.penalty_jacobian()):
        slots = np.ix_(np.array(system.penalised_slots(j)), mixture.layout.scale_slots)
        np.add.at(dense, slots, slopes)
    return dense


def _by_splines(
    system: Equations, blocks: JacobianBlocks, half: Array, grid: slice
) -> Iterator[tuple[slice, Use, Array]]:
    """Some rows of A, a spline on this grid, and the derivatives in its coefficients."""
    dense, occupied = slice(system.n_dense), system.occupied
    yield dense, Use.CLASSIFY, blocks.by_classifier[:, grid]
    if system.scores_density:
        yield dense, Use.SCORE, blocks.by_score[:, grid]
    for block in in_blocks(len(occupied)):
        nodes = occupied[block]
        # A slice of columns is copied much faster than a choice of them.
        columns = half[grid, nodes[0] : nodes[-1] + 1].T[nodes - nodes[0]]
        rows = slice(system.n_dense + block.start, system.n_dense + block.stop)
        yield rows, Use.CLASSIFY, half[nodes, grid] + columns


def _with_masses(
    system: Equations, density: KernelDensity, blocks: JacobianBlocks, half: Array
) -> Array:
    """Carry the derivatives in the splines on to the masses and the bandwidths that make them."""
    n_dense, occupied, size = system.n_dense, system.occupied, system.n_grid // density.d
    A = np.zeros((len(system.unknowns), len(system.unknowns)))
    A[:, :n_dense] = np.vstack([blocks.dense, blocks.of_nodes.T[occupied]])
    for j in range(density.d):
        grid, tuning = slice(j * size, (j + 1) * size), system.nu_slots(j)[-3:]
        first, last = occupied.searchsorted([grid.start, grid.stop])
        nodes, masses = occupied[first:last] - grid.start, slice(n_dense + first, n_dense + last)
        eta, rounding = system.eta[:, [j]], system.rounding[:, [j]]
        splines = {use: Spline(density, eta, use) for use in (Use.CLASSIFY, Use.SCORE)}
        for rows, use, by_spline in _by_splines(system, blocks, half, grid):
            A[rows, masses] += splines[use].by_masses(by_spline).take(nodes, axis=1)
            A[rows, tuning[-1]] += splines[use].by_bandwidth(by_spline)
        np.einsum("ii->i", A[masses, masses])[:] -= system.rows[j]
        A[np.ix_(tuning, tuning)], A[tuning, masses] = tuning_jacobian(
            density, eta, rounding, nodes
        )
    return A
