"""The kernel density of errors that are seen only through their posterior."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import TINY, Array
from ..laws.adaptive import FLOOR, FLOOR_CAP, REFERENCE_SCALE, AdaptiveDensity
from ..laws.kernel_estimate import Use
from ..laws.kernel_state import KernelState

# Of the normal reference bandwidth. A plug-in rule would feed on itself: the posterior moves the
# residuals to the density's peaks, and sharper peaks ask for a narrower kernel.
BANDWIDTH = 0.6 * 1.06


@dataclass(frozen=True)
class PosteriorDensity(AdaptiveDensity):
    def next_bandwidth(self, masses: Array, eta: Array) -> Array:
        return BANDWIDTH * REFERENCE_SCALE * KernelState(eta).nobs ** -0.2

    def bandwidth(self, eta: Array, use: Use = Use.CLASSIFY) -> Array:
        state = KernelState(eta)
        floor = np.minimum(FLOOR * self.n_fitted / state.nobs, FLOOR_CAP)
        return np.hypot(np.exp(state.log_bandwidth), floor)

    def update(self, sums: Any, eta: Array) -> Array:
        """The residuals would follow a density that moved with its frame, so bin it afresh."""
        old, new = KernelState(eta), KernelState(super().update(sums, eta))
        points = old.centre + np.exp(old.log_spread) * self.nodes(eta).z
        new.root_masses = np.sqrt(self.locate(points, new.eta).cells.bin(new.masses) + TINY)
        return new.eta
