"""The Jacobian A of the stacked equations, from the rows' shares and what belongs to no row."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..laws.kernel import Use
from ..laws.parametric import StudentT
from ..passes import over_chunks
from ..sample import Sample
from .equations import Equations
from .louis import Blocks, Overlap, Share


def jacobian(system: Equations, sample: Sample) -> Array:
    """The derivative of the equations in the unknowns, both restricted to ``system.unknowns``."""

    def of_chunk(chunk: Sample) -> tuple[Blocks, list[Overlap]]:
        share = Share(system, chunk)
        return share.blocks, share.overlaps

    blocks, half = Blocks.zeros(system), np.zeros((system.n_grid, system.n_grid))
    for parts, overlaps in over_chunks(of_chunk, sample):
        for total, part in zip(blocks, parts, strict=True):
            total += part
        for overlap in overlaps:
            overlap.add_half_square(half)

    mixture, law, dense = system.mixture, system.mixture.law, blocks.dense
    logits = np.arange(mixture.layout.size, mixture.n_regular)
    dense[logits, logits] -= mixture.mixing.ridge
    if isinstance(law, StudentT):
        held = mixture.n_regular + np.flatnonzero(law.at_bound(system.eta)[0])
        dense[held] = dense[:, held] = 0
        dense[held, held] = -1e30
    if system.density is None:
        return dense
    for j, slopes in enumerate(system.penalty_jacobian()):
        slots = np.ix_(np.array(system.penalised_slots(j)), mixture.layout.scale_slots)
        np.add.at(dense, slots, slopes)
    return _with_masses(system, blocks, half)


def _with_masses(system: Equations, blocks: Blocks, half: Array) -> Array:
    """Carry the derivatives in the splines on to the masses and the bandwidths that make them."""
    dense, d = slice(system.n_dense), system.mixture.law.d
    occupied, size = system.unknowns[system.n_dense :] - system.n_dense, system.n_grid // d
    A = np.zeros((len(system.unknowns), len(system.unknowns)))
    A[:, dense] = np.vstack([blocks.dense, blocks.of_nodes.T[occupied]])
    for j in range(d):
        grid, tuning = slice(j * size, (j + 1) * size), system.nu_slots(j)[-3:]
        first, last = occupied.searchsorted([grid.start, grid.stop])
        nodes, masses = (
            occupied[first:last] - grid.start,
            slice(*system.n_dense + np.r_[first, last]),
        )
        of_nodes = half[occupied, grid] + half[grid, occupied].T
        by_splines = {Use.CLASSIFY: np.vstack([blocks.by_classifier[:, grid], of_nodes])}
        if system.scores_density:
            by_splines[Use.SCORE] = blocks.by_score[:, grid]
        for use, by_spline in by_splines.items():
            A[: len(by_spline), masses] += system.by_masses(by_spline, j, use, nodes)
            A[: len(by_spline), tuning[-1]] += system.by_bandwidth(by_spline, j, use)
        np.einsum("ii->i", A[masses, masses])[:] -= system.rows[j]
        A[np.ix_(tuning, tuning)], A[tuning, masses] = system.tuning_jacobian(j, nodes)
    return A
