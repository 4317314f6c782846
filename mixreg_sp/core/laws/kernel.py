"""The kernel density of the residuals, equation (5), at a cost linear in the rows.

The residuals r are first put in a robust frame, ``z = (r - centre) / spread``, then
warped to ``u``, and binned on a grid in u. The frame and the bandwidth solve equations of
their own within the EM loop, so an estimate does not depend on the path that led to it.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache, reduce
from itertools import combinations
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special
from scipy.fft import next_fast_len

from .. import loops
from ..arrays import TINY, Array, pool, rowdot, weighted_quantiles
from ..expectation import Expectation
from ..sample import Sample
from .bandwidth import KERNELS, Kernel, reference_scale, sheather_jones_step, silverman
from .censoring import Redistribution, probability_beyond
from .grid import BORDER, Cells
from .kernel_state import KernelState
from .parametric import Law

MAX_NODES = 2048
# A dip of less than this share of the density's height is noise, and divides no two peaks.
LEAST_DIP = 0.1
# In u. Residuals that are tied by an exact fit would otherwise drive the bandwidth to 0.
BANDWIDTH_RANGE = 1e-3, 1e3
# The frame is the location and scale of a t law with these degrees of freedom, and the
# spread is this many of its scales: about two standard deviations of normal errors.
FRAME_DF = 2.0
FRAME_SCALES = 2.5
ROUNDING_NOISE = 1e-15
# A first bandwidth in u, times n^-1/5: about the best one for normal errors.
REFERENCE_BANDWIDTH = 0.4
# An empty component's density must stay finite.
FEWEST_ROWS = 2.0
# The rule's bandwidth is at least this many steps of a rounded response, or its ties would show.
LEAST_BANDWIDTH_IN_STEPS = 0.75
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


class DensitySums(NamedTuple):
    """Sums over each density's rows."""

    masses: Array  # (S, d, nodes)
    squared_steps: Array  # (S, d, 1): of the recorded response, in standardised residuals
    independent_rows: Array  # (S, d, 1)

    @property
    def rounding_step(self) -> Array:
        """The root mean square of those steps."""
        return np.sqrt(self.squared_steps / (self.masses.sum(-1, keepdims=True) + TINY))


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
    return Table(
        loops.log(1 + smoothed / tail), smoothed + tail, z, smoothed.sum(-1, keepdims=True)
    )


def _inside(values: Array) -> Array:
    """Clear the border, which holds what lies beyond the grid."""
    values[..., :BORDER] = values[..., -BORDER:] = 0
    return values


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
    follows_residuals: ClassVar[bool] = True

    # The warp, which is the identity here.

    def warp(self, z: Array) -> Array:
        return z.copy()

    def unwarp(self, u: Array) -> Array:
        return u

    def warp_slope(self, q: Array) -> Array:
        """du/dz, given 1 + z^2."""
        return np.ones((1, 1, 1))

    def warp_bend(self, z: Array, q: Array) -> Array:
        """The derivative of the log of that slope."""
        return np.zeros((1, 1, 1))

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

    def extra_peaks(self, eta: Array) -> int:
        table, count = self.table(eta, Use.COMPARE), 0
        for density in (table.masses / np.gradient(table.z, axis=-1))[0]:
            # How far each node lies below the lower of the highest points on its two sides.
            left, right = np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1]
            in_dip = np.minimum(left, right) - density > LEAST_DIP * density.max()
            count += int((np.diff(in_dip.astype(int)) == 1).sum())
        return count

    def metric(self, eta: Array) -> Array:
        state, factors = KernelState(eta), KernelState(np.ones_like(eta))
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
            if isinstance(self.rule, str) and self.follows_residuals:
                new.log_bandwidth += 0.2 * np.log(old.nobs / new.nobs)
            return self._lay_grid(r, mass, new.header)
        new.tuning = self._first_tuning(r, mass, new.nobs)
        new = KernelState(self._lay_grid(r, mass, new.header))
        rounding = np.sqrt(self._squared_steps(at) / (rows + TINY))
        for _ in range(3):
            new.log_bandwidth = self._next_log_bandwidth(new.masses, new.eta, rounding)
        return self._lay_grid(r, mass, new.header)

    def _first_tuning(self, r: Array, mass: Array, nobs: Array) -> Array:
        stride = 1 + r.shape[-1] // 20_000
        r, mass = (a[..., ::stride].reshape(len(r), self.d, -1) for a in (r, mass))
        lower, centre, upper = weighted_quantiles(r, mass, (0.25, 0.5, 0.75))[..., None]
        log_spread = np.log(np.maximum(upper - lower, 1e-8))
        for _ in range(2):
            shift, stretch = _frame_step((r - centre) * np.exp(-log_spread), mass, self.d)
            centre, log_spread = centre + shift * np.exp(log_spread), log_spread + stretch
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

    def is_current(self, at: Expectation, eta: Array) -> bool:
        state = KernelState(eta)
        low, high = self._extent(at.r, at.mass, eta, margin=0.85)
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

    def shares(self, z: Array) -> Array:
        """(kernels, ...): the share of each kernel in smoothing a residual at z."""
        return np.ones((1, 1, 1, 1))

    def bandwidths(self, eta: Array, use: Use) -> list[Array]:
        """Of each of those kernels."""
        return [self.bandwidth(eta, use)]

    def _spectra(self, eta: Array, use: Use) -> Array:
        """(kernels, S, d, frequencies): the kernels' Fourier transforms."""
        state, bandwidths = KernelState(eta), np.array(self.bandwidths(eta, use))
        return self.kernel.spectrum(bandwidths / state.step, state.n_nodes)

    def kernel_sum(self, eta: Array, z: Array, use: Use) -> Array:
        """Equation (5) at the nodes: ``g(t) = <K_h(r - t)>``."""
        transforms = np.fft.rfft(_inside(KernelState(eta).masses) * self.shares(z))
        products = (transforms * self._spectra(eta, use)).sum(axis=0)
        return _inside(np.fft.irfft(products, z.shape[-1]))

    def kernel_sum_transposed(self, values: Array, eta: Array, use: Use) -> Array:
        """(rows, nodes) values times the matrix of `kernel_sum`, for one density."""
        transforms, total = np.fft.rfft(_inside(values.copy())), np.zeros_like(values)
        spectra = self._spectra(eta, use)
        for share, spectrum in zip(self.shares(self.nodes(eta)), spectra, strict=True):
            total += np.fft.irfft(transforms * spectrum[0], values.shape[-1]) * share[0]
        return _inside(total)

    def discounted(self, smoothed: Array, z: Array, eta: Array, use: Use) -> Array:
        """The kernel sum, less what cannot be trusted."""
        return smoothed

    def table(self, eta: Array, use: Use) -> Table:
        """Every chunk of rows asks for the same tables, so the last few are remembered."""
        return _table(self, eta.tobytes(), eta.shape, use)

    def _log_tail(self, points: Points, eta: Array, total: Array | float = 1.0) -> Array:
        logs = loops.log(points.q)
        logs *= -2
        logs += np.log(2 / np.pi / (points.spread * (KernelState(eta).nobs * total + 1)))
        return logs

    def logpdf(self, points: Points, eta: Array, use: Use = Use.CLASSIFY) -> Array:
        table = self.table(eta, use)
        logs = points.cells.interpolate(table.log_ratio)
        # What was discounted, or lies beyond the grid, must not leave the total short of 1.
        logs += self._log_tail(points, eta, table.total if use is Use.CLASSIFY else 1.0)
        return logs

    def log_probability(self, r: Array, side: Array, eta: Array, use: Use = Use.CLASSIFY) -> Array:
        points, table, nobs = self.locate(r, eta), self.table(eta, use), KernelState(eta).nobs
        kernels = probability_beyond(
            points.cells, side, table.masses - self.tail_masses(eta, table.z)
        )
        tail = special.stdtr(3, -side * np.sqrt(3) * points.z)
        return np.log((nobs * kernels + tail + TINY) / (nobs * table.total + 1))

    def redistribution(self, sample: Sample, r: Array, eta: Array) -> Redistribution:
        """Where the sample's censored rows lie on the grid."""
        state, cells = KernelState(eta), self.locate(r[..., sample.censored], eta).cells
        return Redistribution(cells, sample.censored_side, state.masses, state.nobs)

    def moment_terms(self, sample: Sample, r: Array, points: Points, eta: Array) -> list[Array]:
        """psi, psi r, r and r^2 in each row; in a censored one, their conditional means."""
        psi = self.psi(points, eta)
        terms = [psi, psi * r, r, r * r]
        if sample.side is not None:
            state, terms[2] = KernelState(eta), r.copy()
            t = state.centre + np.exp(state.log_spread) * self.nodes(eta)
            psi, beyond = self.psi(self.locate(t, eta), eta), self.redistribution(sample, r, eta)
            for term, at_nodes in zip(terms, (psi, psi * t, t, t * t), strict=True):
                term[..., sample.censored] = beyond.mean(at_nodes)
        return terms

    def position_slope(self, points: Points, eta: Array) -> Array:
        """Grid steps in one unit of r."""
        return self.warp_slope(points.q) / (points.spread * KernelState(eta).step)

    def psi(self, points: Points, eta: Array, use: Use = Use.SCORE) -> Array:
        """The score ``-g'/g``."""
        slope = points.cells.interpolate(self.table(eta, use).log_ratio, derivative=1)
        slope *= self.position_slope(points, eta)
        psi = points.z / points.q
        psi *= 4 / points.spread
        psi -= slope
        return psi

    def psi_slope(self, points: Points, eta: Array) -> Array:
        """The derivative of psi in r."""
        z, q, cells, spread = points
        table, speed = self.table(eta, Use.SCORE).log_ratio, self.position_slope(points, eta)
        bend = cells.interpolate(table, derivative=2) * speed
        bend += cells.interpolate(table, derivative=1) * self.warp_bend(z, q) / spread
        return (2 - q) / (q * q) * (4 / spread**2) - bend * speed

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

    def own_kernels(self, points: Points, share: Array, eta: Array) -> Array:
        """What each row's own kernels add to the sum over rows at its z."""
        u, own = self.warp(points.z), np.zeros_like(points.z)
        bandwidths = self.bandwidths(eta, Use.COMPARE)
        for part, bandwidth in zip(self.shares(points.z), bandwidths, strict=True):
            # In a shared density, the row's residual from each other line adds a kernel too.
            height = share * part / bandwidth
            own += height * self.kernel.of_square(np.zeros(1))
            for a, b in combinations(range(u.shape[1] if self.d == 1 else 0), 2):
                kernel = self.kernel.of_square(((u[:, a] - u[:, b]) / bandwidth[:, 0]) ** 2)
                own[:, a] += height[:, b] * kernel
                own[:, b] += height[:, a] * kernel
        return own * self.warp_slope(points.q)

    def held_out_logpdf(self, r: Array, share: Array, eta: Array) -> Array:
        """The density at the wider bandwidth, without the row's own kernels."""
        points = self.locate(r, eta)
        own = self.own_kernels(points, share, eta) / (points.spread * (KernelState(eta).nobs + 1))
        rest = loops.exp(self.logpdf(points, eta, Use.COMPARE)) - own
        # Under 2% of a lone row's own kernel is interpolation error, not other rows.
        return np.maximum(
            loops.log(np.where(rest > 0.02 * own, rest, TINY)), self._log_tail(points, eta)
        )

    def is_lone(self, r: Array, share: Array, eta: Array) -> Array:
        """Whether the density at these residuals is no more than their own kernels."""
        return self.held_out_logpdf(r, share, eta) <= self._log_tail(self.locate(r, eta), eta)

    # Updating.

    def tuning_step(self, masses: Array, eta: Array, rounding: Array) -> Array:
        """The next change in the centre, the log spread and the log bandwidth."""
        state = KernelState(eta)
        shift, stretch = _frame_step(self.nodes(eta), masses, self.d)
        change = self._next_log_bandwidth(masses, eta, rounding) - state.log_bandwidth
        if self.hold_bandwidth:
            change[:] = 0
        moves = np.empty((*shift.shape[:2], 3))
        moves[..., :1], moves[..., 1:2], moves[..., 2:] = shift, stretch, change
        moves = np.minimum(np.maximum(moves, -LONGEST_TUNING_STEP), LONGEST_TUNING_STEP)
        moves[..., :1] *= np.exp(state.log_spread)
        return moves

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
        rows = masses.sum(-1, keepdims=True) / sample.duplication
        return DensitySums(masses, self._squared_steps(at), rows)

    def update(self, sums: Any, eta: Array) -> Array:
        masses = sums.masses / (sums.masses.sum(-1, keepdims=True) + TINY)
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
