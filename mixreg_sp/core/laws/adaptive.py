"""``bandwidth="auto"``: a kernel density that adapts to long tails and to small samples.

The constants were chosen on simulated samples other than those that the docs report.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .. import loops
from ..arrays import TINY, Array
from .bandwidth import SheatherJones
from .kernel import KernelDensity
from .kernel_estimate import Nodes, Use
from .kernel_state import KernelState

# The standard deviation of u under normal errors. The frame holds it near this for any law.
REFERENCE_SCALE = 0.41
# Multiples of the Sheather-Jones bandwidth. Smoothing biases the classification, and
# undersmoothing makes the score noisy.
FACTORS = {Use.CLASSIFY: 0.45, Use.SCORE: 1.05}
# The score's factor grows by up to this much as the density looks more normal.
NORMAL_BONUS = 1.5
# The floor is this times the parameters per row, up to the cap.
FLOOR, FLOOR_CAP = 1.5, 0.45
# Beyond this z, rows are too sparse for the bandwidth of the bulk. They get these, times n^-1/5.
TAIL_START = 1.8
TAIL_FACTORS = {Use.CLASSIFY: 0.45, Use.SCORE: 1.8}


@dataclass(frozen=True)
class AdaptiveDensity(KernelDensity):
    """Smooths ``u = asinh z``, so that the kernel widens with the distance from the centre."""

    n_fitted: int = 0
    is_warped: ClassVar[bool] = True

    def warp(self, z: Array) -> Array:
        return np.arcsinh(z)

    def unwarp(self, u: Array) -> Array:
        growth = loops.exp(np.minimum(np.maximum(u, -50), 50))
        return (growth - 1 / growth) / 2

    def warp_slope(self, q: Array) -> Array:
        return 1 / np.sqrt(q)

    def warp_bend(self, z: Array, q: Array) -> Array:
        return -z / q

    def _sheather_jones(self, masses: Array, state: KernelState) -> SheatherJones:
        current = np.exp(state.log_bandwidth) / state.step
        return SheatherJones(masses, state.nobs, REFERENCE_SCALE / state.step, current)

    def next_bandwidth(self, masses: Array, eta: Array) -> Array:
        state = KernelState(eta)
        return state.step * self._sheather_jones(masses, state).bandwidth

    def tuning_directions(self, eta: Array, occupied: Array) -> Array:
        state = KernelState(eta)
        of_bandwidth = self._sheather_jones(state.masses, state).roughness_gradients()
        of_frame = self.nodes(eta).frame_terms[:, 0, 0]
        return np.linalg.qr(np.vstack([np.ones(state.n_nodes), of_frame, of_bandwidth]).T)[0].T

    def bandwidth(self, eta: Array, use: Use = Use.CLASSIFY) -> Array:
        state = KernelState(eta)
        nobs, chosen = state.nobs, np.exp(state.log_bandwidth)
        factor: Array | float = FACTORS[use]
        if use is Use.SCORE:
            normality = (chosen / (1.06 * REFERENCE_SCALE) * nobs**0.2) ** 4
            factor = factor + NORMAL_BONUS * normality / (1 + normality)
        return self._floored(factor * chosen, nobs)

    def _floored(self, bandwidth: Array, nobs: Array) -> Array:
        return np.hypot(bandwidth, np.minimum(FLOOR * self.n_fitted / nobs, FLOOR_CAP))

    def extra_steps(self, eta: Array) -> Array:
        # Few rows make a rougher density, and the floor brings the score's bandwidth down to it.
        nobs = KernelState(eta).nobs
        return np.where(nobs < 20 * self.n_fitted, 3.0, np.minimum(250 / nobs, 0.6))

    def shares(self, z: Array) -> Array:
        square, shares = z * z / TAIL_START**2, np.empty((2, *z.shape))
        np.divide(1, 1 + square * square * square, out=shares[0])
        np.subtract(1, shares[0], out=shares[1])
        return shares

    def bandwidths(self, eta: Array, use: Use) -> Array:
        bulk = self.bandwidth(eta, use)
        return np.array([bulk, np.hypot(bulk, TAIL_FACTORS[use] * KernelState(eta).nobs ** -0.2)])

    def discounted(self, smoothed: Array, eta: Array, nodes: Nodes, bandwidths: Array) -> Array:
        """In the tails, a lone row's own kernel would draw it into the largest component."""
        state = KernelState(eta)
        lone = nodes.shares[1] * (self.kernel.height * state.step / (bandwidths[1] * state.nobs))
        return smoothed * smoothed / (smoothed + lone + TINY)
