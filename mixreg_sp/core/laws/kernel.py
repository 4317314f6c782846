"""Estimating the kernel density within the EM loop: its grid, its frame and its bandwidth.

The frame and the bandwidth solve equations of their own, so an estimate does not depend on the
path that led to it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from ..arrays import TINY, Array, pool
from ..expectation import Expectation
from .bandwidth import SheatherJones, reference_scale, silverman
from .frame import first_frame, frame_step
from .grid import BORDER
from .kernel_estimate import KernelEstimate, Use
from .kernel_state import KernelState

MAX_NODES = 2048
# In u. Residuals that are tied by an exact fit would otherwise drive the bandwidth to 0.
BANDWIDTH_RANGE = 1e-3, 1e3
# A first bandwidth in u, times n^-1/5: about the best one for normal errors.
REFERENCE_BANDWIDTH = 0.4
# An empty component's density must stay finite.
FEWEST_ROWS = 2.0
# The rule's bandwidth is at least this many steps of a rounded response, or its ties would show.
LEAST_BANDWIDTH_IN_STEPS = 0.75
# The frame and the log bandwidth move by at most this in one step, so the grid still suits them.
LONGEST_TUNING_STEP = 0.3


class DensitySums(NamedTuple):
    """Sums over each density's rows."""

    masses: Array  # (S, d, nodes)
    rows: Array  # (S, d, 1)
    squared_steps: Array  # (S, d, 1): of the recorded response, in standardised residuals
    independent_rows: Array  # (S, d, 1)

    @property
    def rounding_step(self) -> Array:
        """The root mean square of those steps."""
        return np.sqrt(self.squared_steps / (self.rows + TINY))


@dataclass(frozen=True)
class KernelDensity(KernelEstimate):
    """A kernel density with one bandwidth for all residuals: the paper's."""

    rule: str | float = "sj"
    hold_bandwidth: bool = False
    # Finer or shifted grids must give the same answer; the tests set these to check.
    refine: float = 1.0
    phase: float = 0.0

    def next_bandwidth(self, masses: Array, eta: Array) -> Array:
        state = KernelState(eta)
        step, nobs = state.step, state.nobs
        if not isinstance(self.rule, str):
            return self.rule * np.exp(-state.log_spread)
        if self.rule == "silverman":
            return step * silverman(masses, nobs)
        current = np.exp(state.log_bandwidth) / step
        return step * SheatherJones(masses, nobs, reference_scale(masses), current).bandwidth

    def metric(self, eta: Array) -> Array:
        state, factors = KernelState(eta), KernelState(np.ones(eta.shape))
        factors.nobs = 1 / state.nobs
        factors.centre = np.exp(-state.log_spread)
        return factors.eta

    # Laying the grid.

    def start(self, at: Expectation, eta: Array | None = None) -> Array:
        r, mass = at.r, at.mass
        rows = pool(mass.sum(-1), self.d)[..., None]
        new = KernelState(np.zeros((len(r), self.d, KernelState.HEADER_SIZE)))
        new.nobs = np.maximum(rows / at.sample.duplication, FEWEST_ROWS)
        if eta is not None:
            old = KernelState(eta)
            new.tuning = old.tuning
            if isinstance(self.rule, str):
                new.log_bandwidth += 0.2 * np.log(old.nobs / new.nobs)
            return self._lay_grid(r, mass, new.header)
        new.tuning = self._first_tuning(r, mass, new.nobs)
        new = KernelState(self._lay_grid(r, mass, new.header))
        rounding = np.sqrt(self._squared_steps(at) / (rows + TINY))
        for _ in range(3):
            new.log_bandwidth = self._next_log_bandwidth(new.masses, new.eta, rounding)
        return self._lay_grid(r, mass, new.header)

    def _first_tuning(self, r: Array, mass: Array, nobs: Array) -> Array:
        centre, log_spread = first_frame(r, mass, self.d)
        return np.concatenate([centre, log_spread, np.log(REFERENCE_BANDWIDTH * nobs**-0.2)], -1)

    def _next_log_bandwidth(self, masses: Array, eta: Array, rounding: Array) -> Array:
        """By the rule, but never so narrow that the ties of a rounded response show."""
        bandwidth = self.next_bandwidth(masses, eta)
        if isinstance(self.rule, str):
            least = LEAST_BANDWIDTH_IN_STEPS * rounding / np.exp(KernelState(eta).log_spread)
            bandwidth = np.maximum(bandwidth, least)
        return np.log(np.minimum(np.maximum(bandwidth, BANDWIDTH_RANGE[0]), BANDWIDTH_RANGE[1]))

    def extra_steps(self, eta: Array) -> Array | float:
        """The slope of psi needs a finer grid than the density, where they share a bandwidth."""
        return 3.0

    def _grid_step(self, eta: Array) -> Array:
        """The step comes from a fixed ladder, so that nearby fits share their grid."""
        wanted = self.bandwidth(eta) / (self.kernel.resolution + self.extra_steps(eta))
        return 2.0 ** (np.floor(2 * np.log2(wanted)) / 2) / self.refine

    def _extent(self, r: Array, mass: Array, eta: Array, margin: float) -> tuple[Array, Array]:
        """The first and last node needed, counted from u = 0."""
        state = KernelState(eta)
        centre, spread, step = state.centre, np.exp(state.log_spread), state.step
        held = np.where(mass > 1e-3 * np.minimum(mass.sum(1, keepdims=True), 1), r, centre)
        held = held.reshape(len(r), self.d, -1)
        z = (np.stack([held.min(-1), held.max(-1)], axis=-1) - centre) / spread
        # A kernel that has only a small share of the outermost rows may be cut shorter.
        reaches = [
            b * np.minimum(self.kernel.reach, 1.5 + 3 * share)
            for share, b in zip(self.shares(z), self.bandwidths(eta, Use.SCORE), strict=True)
        ]
        pad = margin * reduce(np.maximum, reaches) / step + BORDER
        ends = np.nan_to_num(self.warp(z) / step + pad * [-1, 1])
        low, high = ends[..., :1], ends[..., 1:]
        # Beyond the largest grid, a far outlier is left to the tail and coarsens nothing.
        low = np.maximum(low, np.minimum(-MAX_NODES / 2, high - MAX_NODES + 2))
        return low, np.minimum(high, low + MAX_NODES - 2)

    def _lay_grid(self, r: Array, mass: Array, header: Array) -> Array:
        state = KernelState(header)
        state.step = self._grid_step(header)
        low, high = self._extent(r, mass, header, margin=1.1)
        size = next_fast_len(int((high - low).max()) + 2, real=True)
        state.origin = np.round((low + high - size) / 2) + self.phase
        state = KernelState(np.concatenate([header, np.zeros((*header.shape[:2], size))], axis=-1))
        masses = self.locate(r, state.eta).cells.bin(mass)
        state.root_masses = np.sqrt(masses / (masses.sum(-1, keepdims=True) + TINY))
        return state.eta

    def is_current(self, at: Expectation, eta: Array) -> bool:
        state = KernelState(eta)
        low, high = self._extent(at.r, at.mass, eta, margin=0.85)
        size = state.n_nodes
        covered = (low >= state.origin) & (high <= state.origin + size)
        same_step = (np.abs(self._grid_step(eta) / state.step - 1) < 1e-5).all()
        return bool(same_step and (size >= MAX_NODES or covered.all()))

    # Updating.

    def tuning_step(self, masses: Array, eta: Array, rounding: Array) -> Array:
        """The next change in the centre, the log spread and the log bandwidth."""
        state = KernelState(eta)
        shift, stretch = frame_step(self.nodes(eta).frame_terms, masses)
        change = self._next_log_bandwidth(masses, eta, rounding) - state.log_bandwidth
        if self.hold_bandwidth:
            change[:] = 0
        moves = np.concatenate([shift, stretch, change], axis=-1)
        moves = np.minimum(np.maximum(moves, -LONGEST_TUNING_STEP), LONGEST_TUNING_STEP)
        moves[..., :1] *= np.exp(state.log_spread)
        return moves

    def tuning_directions(self, eta: Array, occupied: Array) -> Array:
        """Orthonormal changes of one density's masses, which span all that `tuning_step` feels."""
        return 1.0 * (occupied[:, None] == np.arange(KernelState(eta).n_nodes))

    def _squared_steps(self, at: Expectation) -> Array:
        if not at.sample.step:
            return np.zeros((len(at.r), self.d, 1))
        squares = (at.mass * (at.sample.step * at.precision) ** 2).sum(-1, keepdims=True)
        return pool(squares, self.d)

    def sums(self, at: Expectation, eta: Array) -> DensitySums:
        sample = at.sample
        masses = at.points.cells.bin(sample.where_observed(at.mass))
        if sample.side is not None:
            masses += self.redistribution(sample, at.r, eta).bin(at.mass[..., sample.censored])
        rows = masses.sum(-1, keepdims=True)
        return DensitySums(masses, rows, self._squared_steps(at), rows / sample.duplication)

    def update(self, sums: Any, eta: Array) -> Array:
        masses = sums.masses / (sums.rows + TINY)
        new = KernelState(eta.copy())
        new.nobs = np.maximum(sums.independent_rows, FEWEST_ROWS)
        new.tuning += self.tuning_step(masses, new.eta, sums.rounding_step)
        new.root_masses = np.sqrt(masses)
        return new.eta

    def follow(self, eta: Array, shift: Array, stretch: Array) -> Array:
        state = KernelState(eta)
        state.centre = (state.centre - shift[..., None]) / stretch[..., None]
        state.log_spread -= np.log(stretch[..., None])
        return eta
