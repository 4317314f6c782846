"""The kernel density of the errors beside random effects.

The effects are unknown, so each row has a posterior distribution of its error, not one residual.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import TINY, Array
from ..laws.adaptive import REFERENCE_SCALE, AdaptiveDensity
from ..laws.bandwidth import SheatherJones
from ..laws.grid import Cells
from ..laws.kernel_estimate import Nodes, Use
from ..laws.kernel_state import KernelState


@dataclass(frozen=True)
class PosteriorDensity(AdaptiveDensity):
    def next_bandwidth(self, masses: Array, eta: Array) -> Array:
        """One Sheather-Jones step from the normal reference.

        Iterating would shrink the bandwidth without end: the posterior moves the residuals to the
        density's peaks, and sharper peaks then give a narrower kernel.
        """
        state = KernelState(eta)
        scale = REFERENCE_SCALE / state.step
        first = 1.06 * scale * state.nobs**-0.2
        return state.step * SheatherJones(masses, state.nobs, scale, first).bandwidth

    def bandwidth(self, eta: Array, use: Use = Use.CLASSIFY) -> Array:
        """The same for every use. A narrower one in the E step shrinks the random effects."""
        state = KernelState(eta)
        return self._floored(np.exp(state.log_bandwidth), state.nobs)

    def kernel_sum(self, eta: Array, nodes: Nodes, bandwidths: Array) -> Array:
        """The kernel estimate, rescaled to the residuals' own mean and variance.

        Smoothing adds variance to the errors, which would bias that of the random effects down.
        """
        state, smoothed, z = KernelState(eta), super().kernel_sum(eta, nodes, bandwidths), nodes.z
        both = np.array([state.masses * nodes.shares.sum(axis=0), smoothed])
        both /= both.sum(axis=-1, keepdims=True)
        means = (both * z).sum(axis=-1, keepdims=True)
        variances = (both * (z - means) ** 2).sum(axis=-1, keepdims=True)
        stretch = np.sqrt(variances[1] / variances[0])
        source = means[1] + stretch * (z - means[0])
        cells = Cells(self.warp(source) / state.step - state.origin, self.d, state.n_nodes)
        slope = stretch * np.sqrt((1 + z * z) / (1 + source * source))
        return np.maximum(cells.interpolate(smoothed), 0) * slope * nodes.shares.sum(axis=0)

    def discounted(self, smoothed: Array, eta: Array, nodes: Nodes, bandwidths: Array) -> Array:
        """None is needed: a group's other rows decide its class, not one outlier's kernel."""
        return smoothed

    def update(self, sums: Any, eta: Array) -> Array:
        """Bins the masses again in the new frame, so that the density itself stays in place."""
        points, new = self.node_residuals(eta), KernelState(super().update(sums, eta))
        new.root_masses = np.sqrt(self.locate(points, new.eta).cells.bin(new.masses) + TINY)
        return new.eta
