"""The kernel density of the residuals, equation (5), at a cost linear in the rows.

The residuals r are first put in a robust frame, ``z = (r - centre) / spread``, then
warped to ``u``, and binned on a grid in u.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property, lru_cache, reduce
from itertools import combinations
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.fft import irfft, rfft

from .. import loops
from ..arrays import TINY, Array, rowdot
from ..sample import Sample
from .bandwidth import KERNELS, Kernel
from .censoring import Redistribution, probability_beyond
from .frame import frame_terms
from .grid import BORDER, Cells
from .kernel_state import KernelState
from .parametric import Law

# A dip divides two peaks if it is this share of the density's height and this many standard errors.
LEAST_DIP, CLEAR_DIP = 0.1, 3.0
ROUNDING_NOISE = 1e-15


class Use(Enum):
    """What a density estimate is for. ``bandwidth="auto"`` smooths each differently."""

    CLASSIFY = auto()  # the E step and the likelihood
    SCORE = auto()  # psi, in the M step
    HOLD_OUT = auto()  # the E step's before `discounted`, from which a row's own kernel is taken


@dataclass
class LocatedResiduals:
    """Residuals in the density's frame."""

    z: Array
    cells: Cells
    frame: Array  # which stays theirs when the density moves on

    @property
    def spread(self) -> Array:
        return np.exp(self.frame[..., -1:])

    @cached_property
    def q(self) -> Array:
        return 1 + self.z * self.z


class Nodes(NamedTuple):
    """What depends on the grid alone. Each is (S, d, nodes), or a stack of such."""

    z: Array
    shares: Array  # of each kernel; 0 on the border
    tail: Array  # one more row, spread as a t(3)
    tail_psi: Array  # its score in z
    speed: Array  # grid steps in one unit of z
    frame_terms: Array


class NodeValues(NamedTuple):
    """A density at the nodes."""

    log_ratio: Array  # to its tail, which is known everywhere; 0 beyond the grid
    smoothed: Array  # the masses without the tail
    total: Array  # of those
    tail: Array
    nodes: Nodes

    @property
    def masses(self) -> Array:
        return self.smoothed + self.tail


@lru_cache(maxsize=4)
def _nodes(density: KernelEstimate, buffer: bytes, shape: tuple[int, ...], size: int) -> Nodes:
    step, origin = np.frombuffer(buffer).reshape(*shape, 2, 1).transpose(2, 0, 1, 3)
    z = density.unwarp((origin + np.arange(size)) * step)
    q = 1 + z * z
    speed = density.warp_slope(q) / step * np.ones(size)
    shares = _inside(density.shares(z) * np.ones_like(z))
    return Nodes(z, shares, (2 / np.pi) / (speed * q * q), 4 * z / q, speed, frame_terms(z))


@lru_cache(maxsize=12)
def _table(density: KernelEstimate, buffer: bytes, shape: tuple[int, ...], use: Use) -> NodeValues:
    eta = np.frombuffer(buffer).reshape(shape)
    nodes = density.nodes(eta)
    bandwidths = density.bandwidths(eta, Use.CLASSIFY if use is Use.HOLD_OUT else use)
    smoothed = np.maximum(density.kernel_sum(eta, nodes, bandwidths) - ROUNDING_NOISE, 0)
    if use is Use.CLASSIFY:
        smoothed = density.discounted(smoothed, eta, nodes, bandwidths)
    return tabulate(smoothed, nodes, eta)


def tabulate(smoothed: Array, nodes: Nodes, eta: Array) -> NodeValues:
    tail = nodes.tail / KernelState(eta).nobs
    log_ratio = loops.log(1 + smoothed / tail)
    return NodeValues(log_ratio, smoothed, smoothed.sum(-1, keepdims=True), tail, nodes)


def _tail_beyond(z: Array) -> Array:
    """The area of the t(3) tail above z. scipy's general routine would take most of an E step."""
    angle = np.arctan2(1, z)
    return np.where(angle < 1e-3, 2 / 3 * angle * angle * angle, angle - z / (1 + z * z)) / np.pi


def _inside(values: Array) -> Array:
    """Clear the border, which holds what lies beyond the grid."""
    values[..., :BORDER] = values[..., -BORDER:] = 0
    return values


@dataclass(frozen=True)
class KernelEstimate(Law):
    """The density that a state's masses and bandwidth give."""

    kernel: Kernel = KERNELS["gaussian"]
    parametric: ClassVar[bool] = False
    is_smooth: ClassVar[bool] = True
    is_symmetric: ClassVar[bool] = False
    is_warped: ClassVar[bool] = False
    label: ClassVar[str] = "kernel-estimated"

    # The warp, which is the identity here.

    def warp(self, z: Array) -> Array:
        return z

    def unwarp(self, u: Array) -> Array:
        return u

    def warp_slope(self, q: Array) -> Array:
        """du/dz, given 1 + z^2."""
        return np.ones((1, 1, 1))

    def warp_bend(self, z: Array, q: Array) -> Array:
        """The derivative of the log of that slope."""
        return np.zeros((1, 1, 1))

    # The bandwidth, in units of u.

    def bandwidth(self, eta: Array, use: Use = Use.CLASSIFY) -> Array:
        return np.exp(KernelState(eta).log_bandwidth)

    def reported_bandwidth(self, eta: Array) -> Array:
        """The E step's bandwidth in standardised residuals, at the centre of the frame."""
        return (self.bandwidth(eta) * np.exp(KernelState(eta).log_spread))[..., 0]

    def width(self, eta: Array) -> Array:
        return np.minimum(np.exp(KernelState(eta).log_spread[..., 0]), 1.0)

    def extra_peaks(self, eta: Array) -> int:
        table, state, count = self.table(eta, Use.SCORE), KernelState(eta), 0
        # The rows within a kernel's reach of each node. The root of a count has an error of 1/2.
        rows = (
            table.masses
            * state.nobs
            * self.bandwidth(eta, Use.SCORE)
            / state.step
            * 2
            * np.sqrt(np.pi)
        )
        for density, near in zip(
            (table.masses / np.gradient(table.nodes.z, axis=-1))[0], rows[0], strict=True
        ):
            # The lower of the highest points on each node's two sides.
            peak = np.minimum(
                np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1]
            )
            is_clear = 2 * np.sqrt(near) * (np.sqrt(peak / density) - 1) > CLEAR_DIP
            in_dip = is_clear & (peak - density > LEAST_DIP * density.max())
            count += int((np.diff(in_dip.astype(int)) == 1).sum())
        return count

    # Evaluating.

    def locate(self, r: Array, eta: Array) -> LocatedResiduals:
        state = KernelState(eta)
        frame = state.frame.copy()
        z, position = loops.locate(r, frame, self.is_warped)
        return LocatedResiduals(z, Cells(position, self.d, state.n_nodes), frame)

    def nodes(self, eta: Array) -> Nodes:
        """A grid stays for many steps, so the last few are remembered."""
        state = KernelState(eta)
        return _nodes(self, state.grid.tobytes(), eta.shape[:2], state.n_nodes)

    def node_residuals(self, eta: Array) -> Array:
        """(S, d, nodes): the standardised residual at each node."""
        state = KernelState(eta)
        return state.centre + np.exp(state.log_spread) * self.nodes(eta).z

    def shares(self, z: Array) -> Array:
        """(kernels, ...): the share of each kernel in smoothing a residual at z."""
        return np.ones((1, 1, 1, 1))

    def bandwidths(self, eta: Array, use: Use) -> Array:
        """(kernels, S, d, 1): of each of those kernels."""
        return self.bandwidth(eta, use)[None]

    def kernel_sum(self, eta: Array, nodes: Nodes, bandwidths: Array) -> Array:
        """Equation (5) at the nodes: ``g(t) = <K_h(r - t)>``."""
        state = KernelState(eta)
        return _inside(self.kernel.smooth(state.masses * nodes.shares, bandwidths / state.step))

    def kernel_sum_transposed(self, eta: Array, bandwidths: Array) -> Callable[[Array], Array]:
        """What multiplies (rows, nodes) values by the matrix of one density's `kernel_sum`."""
        state, shares = KernelState(eta), self.nodes(eta).shares[:, 0]
        spectra = rfft(self.kernel.weights(bandwidths / state.step, state.n_nodes)[:, 0]).real
        spectra = (spectra / spectra[..., :1]).astype(complex)

        def times_matrix(values: Array) -> Array:
            smoothed = irfft(rfft(_inside(values.copy())) * spectra, state.n_nodes)
            smoothed *= shares
            return reduce(np.add, smoothed)

        return times_matrix

    def discounted(self, smoothed: Array, eta: Array, nodes: Nodes, bandwidths: Array) -> Array:
        """The kernel sum as the E step uses it."""
        return smoothed

    def table(self, eta: Array, use: Use) -> NodeValues:
        """Every chunk of rows asks for the same tables, so the last few are remembered."""
        return _table(self, eta.tobytes(), eta.shape, use)

    def _log_tail(self, points: LocatedResiduals, eta: Array, total: Array | float = 1.0) -> Array:
        rows = KernelState(eta).nobs * total + 1
        return loops.log_tail(points.z, 2 / np.pi / (points.spread * rows))

    def logpdf(self, points: LocatedResiduals, eta: Array, use: Use = Use.CLASSIFY) -> Array:
        table = self.table(eta, use)
        logs = points.cells.interpolate(table.log_ratio)
        # What was discounted, or lies beyond the grid, must not leave the total short of 1.
        logs += self._log_tail(points, eta, table.total)
        return logs

    def quantiles(self, eta: Array, j: int, levels: Array) -> Array:
        state = KernelState(eta[0, j % self.d])
        t = state.centre + np.exp(state.log_spread) * np.sinh(np.linspace(-9, 9, 12_001))
        pdf = self.pdf(t, eta)[j % self.d]
        cdf = np.concatenate([[0], np.cumsum((pdf[1:] + pdf[:-1]) * np.diff(t))])
        return np.interp(levels, cdf / cdf[-1], t)

    def log_probability(self, r: Array, side: Array, eta: Array) -> Array:
        points, nobs = self.locate(r, eta), KernelState(eta).nobs
        table = self.table(eta, Use.CLASSIFY)
        kernels = probability_beyond(points.cells, side, table.smoothed)
        tail = _tail_beyond(side * points.z)
        return np.log((nobs * kernels + tail + TINY) / (nobs * table.total + 1))

    def redistribution(self, sample: Sample, r: Array, eta: Array) -> Redistribution:
        """Where the sample's censored rows lie on the grid."""
        state, cells = KernelState(eta), self.locate(r[..., sample.censored], eta).cells
        return Redistribution(cells, sample.censored_side, state.masses, state.nobs)

    def moment_terms(
        self, sample: Sample, r: Array, points: LocatedResiduals, eta: Array
    ) -> list[Array]:
        """psi, psi r, r and r^2 in each row; in a censored one, their conditional means."""
        psi = self.psi(points, eta)
        terms = [psi, psi * r, r, r * r]
        if sample.side is not None:
            terms[2] = r.copy()
            means = self.redistribution(sample, r, eta).means(self.moment_terms_at_nodes(eta))
            for term, mean in zip(terms, means, strict=True):
                term[..., sample.censored] = mean
        return terms

    def moment_terms_at_nodes(self, eta: Array) -> Array:
        """(4, S, d, nodes): psi, psi r, r and r^2 at each node."""
        t = self.node_residuals(eta)
        psi = self.psi(self.locate(t, eta), eta)
        return np.array([psi, psi * t, t, t * t])

    def position_slope(self, points: LocatedResiduals, eta: Array) -> Array:
        """Grid steps in one unit of r."""
        return self.warp_slope(points.q) / (points.spread * KernelState(eta).step)

    def psi(self, points: LocatedResiduals, eta: Array, use: Use = Use.SCORE) -> Array:
        """The score ``-g'/g``."""
        slope = points.cells.interpolate(self.table(eta, use).log_ratio, derivative=1)
        return loops.score(points.z, slope, points.frame, self.is_warped)

    def psi_slope(self, points: LocatedResiduals, eta: Array) -> Array:
        """The derivative of psi in r."""
        z, q, cells, spread = points.z, points.q, points.cells, points.spread
        table, speed = self.table(eta, Use.SCORE).log_ratio, self.position_slope(points, eta)
        bend = cells.interpolate(table, derivative=2) * speed
        bend += cells.interpolate(table, derivative=1) * self.warp_bend(z, q) / spread
        return (2 - q) / (q * q) * (4 / spread**2) - bend * speed

    def information(self, eta: Array) -> Array:
        """(S, d, 2, 2), for a location and a log scale. It only sets the length of a step."""
        state = KernelState(eta)
        table, spread = self.table(eta, Use.SCORE), np.exp(state.log_spread)
        nodes, scores = table.nodes, np.zeros((2, *table.log_ratio.shape))
        np.subtract(table.log_ratio[..., 2:], table.log_ratio[..., :-2], out=scores[0, ..., 1:-1])
        scores[0] = (nodes.tail_psi - scores[0] * nodes.speed / 2) / spread
        scores[1] = scores[0] * (state.centre + spread * nodes.z) - 1
        weighted = scores[..., 1:-1] * table.masses[..., 1:-1]
        return rowdot(weighted[:, None], scores[..., 1:-1]).transpose(2, 3, 0, 1)

    def own_kernels(self, points: LocatedResiduals, share: Array, eta: Array) -> Array:
        """What each row's own kernels add to the sum over rows at its z."""
        u, own = points.cells.position * KernelState(eta).step, np.zeros_like(points.z)
        bandwidths = self.bandwidths(eta, Use.CLASSIFY)
        for part, bandwidth in zip(self.shares(points.z), bandwidths, strict=True):
            # In a shared density, the row's residual from each other line adds a kernel too.
            height = share * part / bandwidth
            own += height * self.kernel.height
            for a, b in combinations(range(u.shape[1] if self.d == 1 else 0), 2):
                kernel = self.kernel.of_square(((u[:, a] - u[:, b]) / bandwidth[:, 0]) ** 2)
                own[:, a] += height[:, b] * kernel
                own[:, b] += height[:, a] * kernel
        return own * self.warp_slope(points.q)

    def held_out_logpdf(self, r: Array, share: Array, eta: Array) -> Array:
        """The density without the row's own kernels."""
        points = self.locate(r, eta)
        own = self.own_kernels(points, share, eta) / (points.spread * (KernelState(eta).nobs + 1))
        rest = loops.exp(self.logpdf(points, eta, Use.HOLD_OUT)) - own
        # Under 2% of a lone row's own kernel is interpolation error, not other rows.
        return np.maximum(
            loops.log(np.where(rest > 0.02 * own, rest, TINY)), self._log_tail(points, eta)
        )

    def is_lone(self, r: Array, share: Array, eta: Array) -> Array:
        """Whether the density at these residuals is no more than their own kernels."""
        return self.held_out_logpdf(r, share, eta) <= self._log_tail(self.locate(r, eta), eta)
