"""The kernel density of the residuals, equation (5), at a cost linear in the rows.

The residuals r are first put in a robust frame, ``z = (r - centre) / spread``, then
warped to ``u``, and binned on a grid in u. The frame and the bandwidth solve equations of
their own within the EM loop, so an estimate does not depend on the path that led to it.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache, reduce
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.fft import next_fast_len
from scipy.linalg import circulant

from ..arrays import TINY, Array, Sums, pool, rowdot, weighted_quantiles
from .bandwidth import KERNELS, Kernel, reference_scale, sheather_jones_step, silverman
from .grid import BORDER, Cells
from .kernel_state import KernelState
from .parametric import Law

MAX_NODES = 2048
# The frame is the location and scale of a t law with these degrees of freedom, and the
# spread is this many of its scales: about two standard deviations of normal errors.
FRAME_DF = 2.0
FRAME_SCALES = 2.5
ROUNDING_NOISE = 1e-15
# A first bandwidth in u, times n^-1/5: about the best one for normal errors.
REFERENCE_BANDWIDTH = 0.4
# An empty component's density must stay finite.
FEWEST_ROWS = 2.0
# The frame and the log bandwidth move by at most this in one step, so the grid still suits them.
LONGEST_TUNING_STEP = 0.3


class Use(Enum):
    """What a density estimate is for. ``bandwidth="auto"`` smooths each differently."""

    CLASSIFY = auto()  # the E step and the likelihood
    SCORE = auto()  # psi, in the M step
    COMPARE = auto()  # the held-out likelihood


class Points(NamedTuple):
    """Residuals in the density's frame."""

    z: Array
    q: Array  # 1 + z^2
    cells: Cells
    spread: Array


class Table(NamedTuple):
    """A density at the nodes."""

    log_ratio: Array  # to its tail, which is known everywhere; 0 beyond the grid
    masses: Array
    z: Array
    total: Array  # of the masses, without the tail


@lru_cache(maxsize=12)
def _table(density: KernelDensity, buffer: bytes, shape: tuple[int, ...], use: Use) -> Table:
    eta = np.frombuffer(buffer).reshape(shape)
    z = density.nodes(eta)
    tail = density.tail_masses(eta, z)
    smoothed = np.maximum(density.kernel_sum(eta, z, use) - ROUNDING_NOISE, 0)
    smoothed = density.discounted(smoothed, z, eta, use)
    return Table(np.log1p(smoothed / tail), smoothed + tail, z, smoothed.sum(-1, keepdims=True))


def _frame_step(z: Array, mass: Array, d: int) -> tuple[Array, Array]:
    """The shift and the log stretch of z that one reweighting step of the frame asks for."""
    weight = mass * (FRAME_DF + 1) / (FRAME_DF + (FRAME_SCALES * z) ** 2)
    moment = weight * z
    total = pool(weight.sum(-1), d) + TINY
    shift = pool(moment.sum(-1), d) / total
    variance = FRAME_SCALES**2 * pool(rowdot(moment, z), d) / total
    return shift[..., None], 0.5 * np.log(variance + 1e-4)[..., None]


@dataclass(frozen=True)
class KernelDensity(Law):
    """A kernel density with one bandwidth for all residuals: the paper's."""

    kernel: Kernel = KERNELS["gaussian"]
    rule: str | float = "sj"
    hold_bandwidth: bool = False
    # Finer or shifted grids must give the same answer; the tests set these to check.
    refine: float = 1.0
    phase: float = 0.0
    parametric: ClassVar[bool] = False

    # The warp, which is the identity here.

    def warp(self, z: Array) -> Array:
        return z.copy()

    def unwarp(self, u: Array) -> Array:
        return u

    def warp_slope(self, q: Array) -> Array:
        """du/dz, given 1 + z^2."""
        return np.ones((1, 1, 1))

    # The bandwidth, in units of u.

    def next_bandwidth(self, masses: Array, eta: Array) -> Array:
        state = KernelState(eta)
        step, nobs = state.step, state.nobs
        if not isinstance(self.rule, str):
            return self.rule * np.exp(-state.log_spread)
        if self.rule == "silverman":
            return step * silverman(masses, nobs)
        current = np.exp(state.log_bandwidth) / step
        return step * sheather_jones_step(masses, nobs, reference_scale(masses), current)

    def bandwidth(self, eta: Array, use: Use = Use.CLASSIFY) -> Array:
        return np.exp(KernelState(eta).log_bandwidth)

    def reported_bandwidth(self, eta: Array) -> Array:
        """The E step's bandwidth in standardised residuals, at the centre of the frame."""
        return (self.bandwidth(eta) * np.exp(KernelState(eta).log_spread))[..., 0]

    def width(self, eta: Array) -> Array:
        return np.minimum(np.exp(KernelState(eta).log_spread[..., 0]), 1.0)

    def metric(self, eta: Array) -> Array:
        state, factors = KernelState(eta), KernelState(np.ones_like(eta))
        factors.nobs = 1 / state.nobs
        factors.centre = np.exp(-state.log_spread)
        return factors.eta

    # Laying the grid.

    def start(self, r: Array, mass: Array, eta: Array | None = None) -> Array:
        new = KernelState(np.zeros((len(r), self.d, KernelState.HEADER_SIZE)))
        new.nobs = np.maximum(pool(mass.sum(-1), self.d), FEWEST_ROWS)[..., None]
        if eta is not None:
            old = KernelState(eta)
            new.tuning = old.tuning
            if isinstance(self.rule, str):
                new.log_bandwidth += 0.2 * np.log(old.nobs / new.nobs)
            return self._lay_grid(r, mass, new.header)
        new.centre, new.log_spread = self._first_frame(r, mass)
        new.log_bandwidth = np.log(REFERENCE_BANDWIDTH * new.nobs**-0.2)
        new = KernelState(self._lay_grid(r, mass, new.header))
        for _ in range(3):
            new.log_bandwidth = self._bounded(self.next_bandwidth(new.masses, new.eta))
        return self._lay_grid(r, mass, new.header)

    def _first_frame(self, r: Array, mass: Array) -> tuple[Array, Array]:
        stride = 1 + r.shape[-1] // 20_000
        r, mass = (a[..., ::stride].reshape(len(r), self.d, -1) for a in (r, mass))
        lower, centre, upper = weighted_quantiles(r, mass, (0.25, 0.5, 0.75))[..., None]
        log_spread = np.log(np.maximum(upper - lower, 1e-8))
        for _ in range(2):
            shift, stretch = _frame_step((r - centre) * np.exp(-log_spread), mass, self.d)
            centre, log_spread = centre + shift * np.exp(log_spread), log_spread + stretch
        return centre, log_spread

    @staticmethod
    def _bounded(bandwidth: Array) -> Array:
        """The log bandwidth. Tied residuals would otherwise drive it to 0."""
        return np.log(np.clip(bandwidth, 1e-3, 1e3))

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
            for share, b in self.blend(z, eta, Use.SCORE)
        ]
        pad = margin * reduce(np.maximum, reaches) / step + BORDER
        low, high = np.split(self.warp(z) / step + pad * [-1, 1], 2, axis=-1)
        # Beyond the largest grid, a far outlier is left to the tail and coarsens nothing.
        low, high = np.nan_to_num(low), np.nan_to_num(high)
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

    def is_current(self, r: Array, mass: Array, eta: Array) -> bool:
        state = KernelState(eta)
        low, high = self._extent(r, mass, eta, margin=0.85)
        size = state.n_nodes
        covered = (low >= state.origin) & (high <= state.origin + size)
        same_step = np.allclose(self._grid_step(eta), state.step)
        return bool(same_step and (size >= MAX_NODES or covered.all()))

    # Evaluating.

    def locate(self, r: Array, eta: Array) -> Points:
        state = KernelState(eta)
        spread = np.exp(state.log_spread)
        z = r - state.centre
        z *= 1 / spread
        position = self.warp(z)
        position *= 1 / state.step
        position -= state.origin
        q = z * z
        q += 1
        return Points(z, q, Cells(position, self.d, state.n_nodes), spread)

    def nodes(self, eta: Array) -> Array:
        """z at the nodes."""
        state = KernelState(eta)
        return self.unwarp((state.origin + np.arange(state.n_nodes)) * state.step)

    def tail_masses(self, eta: Array, z: Array) -> Array:
        """The tail at the nodes, on the scale of the masses: one more row, spread as a t(3)."""
        state = KernelState(eta)
        q = 1 + z * z
        return (2 / np.pi) * state.step / (state.nobs * self.warp_slope(q) * q * q)

    def blend(self, z: Array, eta: Array, use: Use) -> list[tuple[Array | float, Array]]:
        """The kernels that smooth a residual at z: each one's share, and its bandwidth."""
        return [(1.0, self.bandwidth(eta, use))]

    def kernel_sum(self, eta: Array, z: Array, use: Use) -> Array:
        """Equation (5) at the nodes: ``g(t) = <K_h(r - t)>``. The border is left out."""
        state = KernelState(eta)
        masses = state.masses
        size = masses.shape[-1]
        masses[..., :BORDER] = masses[..., -BORDER:] = 0
        shares, bandwidths = zip(*self.blend(z, eta, use), strict=True)
        spectra = self.kernel.spectrum(np.array(bandwidths) / state.step, size)
        transforms = np.fft.rfft([masses * share for share in shares])
        smoothed = np.fft.irfft((transforms * spectra).sum(axis=0), size)
        smoothed[..., :BORDER] = smoothed[..., -BORDER:] = 0
        return smoothed

    def smoother(self, eta: Array, use: Use) -> Array:
        """`kernel_sum` as a matrix, for one density."""
        state = KernelState(eta)
        size = state.n_nodes
        matrix = np.zeros((size, size))
        for share, bandwidth in self.blend(self.nodes(eta), eta, use):
            spectrum = self.kernel.spectrum(bandwidth / state.step, size)
            matrix += circulant(np.fft.irfft(spectrum[0, 0], size)) * np.ravel(share)
        matrix[:BORDER] = matrix[-BORDER:] = matrix[:, :BORDER] = matrix[:, -BORDER:] = 0
        return matrix

    def discounted(self, smoothed: Array, z: Array, eta: Array, use: Use) -> Array:
        """The kernel sum, less what cannot be trusted."""
        return smoothed

    def table(self, eta: Array, use: Use) -> Table:
        """Every chunk of rows asks for the same tables, so the last few are remembered."""
        return _table(self, eta.tobytes(), eta.shape, use)

    def _log_tail(self, points: Points, eta: Array, total: Array | float = 1.0) -> Array:
        logs = np.log(points.q)
        logs *= -2
        logs += np.log(2 / np.pi / (points.spread * (KernelState(eta).nobs * total + 1)))
        return logs

    def logpdf(self, points: Points, eta: Array, use: Use = Use.CLASSIFY) -> Array:
        table = self.table(eta, use)
        logs = points.cells.interpolate(table.log_ratio)
        # What was discounted, or lies beyond the grid, must not leave the total short of 1.
        logs += self._log_tail(points, eta, table.total if use is Use.CLASSIFY else 1.0)
        return logs

    def position_slope(self, points: Points, eta: Array) -> Array:
        """Grid steps in one unit of r."""
        return self.warp_slope(points.q) / (points.spread * KernelState(eta).step)

    def psi(self, points: Points, eta: Array) -> Array:
        """The score ``-g'/g``."""
        slope = points.cells.interpolate(self.table(eta, Use.SCORE).log_ratio, derivative=True)
        slope *= self.position_slope(points, eta)
        psi = points.z / points.q
        psi *= 4 / points.spread
        psi -= slope
        return psi

    def information(self, eta: Array) -> Array:
        """(S, d, 2, 2), for a location and a log scale. It only sets the length of a step."""
        state = KernelState(eta)
        log_ratio, masses, z, _ = self.table(eta, Use.SCORE)
        z, masses, spread = z[..., 1:-1], masses[..., 1:-1], np.exp(state.log_spread)
        q = 1 + z * z
        slope = (log_ratio[..., 2:] - log_ratio[..., :-2]) * self.warp_slope(q) / (2 * state.step)
        scores = np.empty((*z.shape[:2], 2, z.shape[2]))
        scores[:, :, 0] = (4 * z / q - slope) / spread
        scores[:, :, 1] = scores[:, :, 0] * (state.centre + spread * z) - 1
        return (scores * masses[:, :, None]) @ scores.transpose(0, 1, 3, 2)

    def held_out_logpdf(self, r: Array, share: Array, eta: Array) -> Array:
        """The density at the wider bandwidth, without the row's own kernels."""
        points = self.locate(r, eta)
        u, own = self.warp(points.z), np.zeros_like(r)
        for part, bandwidth in self.blend(points.z, eta, Use.COMPARE):
            # In a shared density, the row's residual from each other line adds a kernel too.
            for lag in range(r.shape[1] if self.d == 1 else 1):
                gap = (u - np.roll(u, lag, 1)) / bandwidth
                own += np.roll(share * part, lag, 1) * self.kernel.of_square(gap * gap) / bandwidth
        own *= self.warp_slope(points.q) / (points.spread * (KernelState(eta).nobs + 1))
        rest = np.exp(self.logpdf(points, eta, Use.COMPARE)) - own
        # Under 2% of a lone row's own kernel is interpolation error, not other rows.
        return np.maximum(
            np.log(np.where(rest > 0.02 * own, rest, TINY)), self._log_tail(points, eta)
        )

    # Updating.

    def tuning_step(self, masses: Array, eta: Array) -> Array:
        """The next change in the centre, the log spread and the log bandwidth."""
        state = KernelState(eta)
        shift, stretch = _frame_step(self.nodes(eta), masses, self.d)
        change = self._bounded(self.next_bandwidth(masses, eta)) - state.log_bandwidth
        if self.hold_bandwidth:
            change[:] = 0
        moves = np.concatenate(np.broadcast_arrays(shift, stretch, change), -1)
        moves = np.clip(moves, -LONGEST_TUNING_STEP, LONGEST_TUNING_STEP)
        moves[..., :1] *= np.exp(state.log_spread)
        return moves

    def sums(self, points: Points, mass: Array, eta: Array) -> Sums:
        return (points.cells.bin(mass),)

    def update(self, sums: Sums, eta: Array) -> Array:
        total = sums[0].sum(-1, keepdims=True)
        masses, new = sums[0] / (total + TINY), eta.copy()
        KernelState(new).nobs = np.maximum(total, FEWEST_ROWS)
        KernelState(new).tuning += self.tuning_step(masses, new)
        KernelState(new).root_masses = np.sqrt(masses)
        return new

    def follow(self, eta: Array, shift: Array, stretch: Array) -> Array:
        state = KernelState(eta)
        state.centre = (state.centre - shift[..., None]) / stretch[..., None]
        state.log_spread -= np.log(stretch[..., None])
        return eta
