"""How one kernel density's splines and tuning depend on its masses and its bandwidth."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..arrays import Array
from ..laws.grid import prefilter
from ..laws.kernel import KernelDensity
from ..laws.kernel_estimate import ROUNDING_NOISE, Use
from ..laws.kernel_state import KernelState
from .equations import STEP

# So many rows of a matrix over the nodes fit in the processor's cache.
BLOCK_ROWS = 32


def in_blocks(rows: int) -> Iterator[slice]:
    return (slice(first, min(first + BLOCK_ROWS, rows)) for first in range(0, rows, BLOCK_ROWS))


class Spline:
    """Turns (equations, nodes) derivatives in a spline's coefficients into those in its causes."""

    def __init__(self, density: KernelDensity, eta: Array, use: Use) -> None:
        table, bandwidths = density.table(eta, use), density.bandwidths(eta, use)
        self.transposed = density.kernel_sum_transposed(eta, bandwidths)
        self.smoothed = smoothed = density.kernel_sum(eta, table.nodes, bandwidths)[0, 0]
        # The slope of the table's masses in the kernel sum.
        self.gain, self.masses = 1.0 * (smoothed > ROUNDING_NOISE), table.masses[0, 0]
        if use is Use.CLASSIFY:
            nudge = STEP * np.maximum(smoothed, ROUNDING_NOISE)
            low, high = (
                density.discounted(np.abs(smoothed) + e, eta, table.nodes, bandwidths)
                for e in (0, nudge)
            )
            self.gain *= (high - low).ravel() / nudge

        wider = KernelState(eta.copy())
        wider.log_bandwidth += STEP
        low, high = (
            t.log_ratio - np.log(wider.nobs * t.total + 1)
            for t in (table, density.table(wider.eta, use))
        )
        self.bandwidth_slope = prefilter((high - low).ravel()) / STEP

    def by_bandwidth(self, by_spline: Array) -> Array:
        """(equations,): in the log bandwidth."""
        return by_spline @ self.bandwidth_slope

    def by_masses(self, by_spline: Array) -> Array:
        """(equations, nodes)"""
        return self.by_masses_from_table(prefilter(by_spline) / self.masses)

    def by_masses_from_table(self, by_table: Array) -> Array:
        """The same from the derivatives in the table's masses, and not in its spline."""
        by_sum = by_table * self.gain
        # The masses are shares, so what one node gains the others lose.
        return self.transposed(by_sum) - (by_sum @ self.smoothed)[:, None]


def tuning_jacobian(
    density: KernelDensity, eta: Array, rounding: Array, occupied: Array
) -> tuple[Array, Array]:
    """How the tuning equations depend on the tuning, and on the masses of these nodes."""
    masses, step = KernelState(eta).masses, STEP / 10

    def equations(masses: Array, eta: Array) -> Array:
        return density.tuning_step(masses, eta, rounding)[:, 0]

    def nudged(changes: Array) -> Array:
        # The masses are shares, so they must still add up to 1.
        changes = changes[:, None] - changes.sum(-1)[:, None, None] * masses
        return equations(masses + step * changes, eta.repeat(len(changes), axis=0))

    moved = eta.repeat(4, axis=0)
    # With the masses held, the centre appears in none of these equations.
    KernelState(moved[1:, 0]).tuning += STEP * np.eye(3)
    base, *others = equations(masses.repeat(4, axis=0), moved)
    directions = density.tuning_directions(eta, occupied)
    along = np.concatenate([nudged(directions[rows]) for rows in in_blocks(len(directions))])
    return (others - base).T / STEP, (along - base).T / step @ directions[:, occupied]
