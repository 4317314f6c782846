"""A kernel density so wide that it is nearly normal, for data that do not pay for more.

The residuals are drawn towards 0 before they are smoothed, so that the density keeps its
variance of 1 (Jones, 1991). It has one peak, and cannot take two groups for one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np

from ..arrays import Array
from .bandwidth import Kernel
from .frame import FRAME_SCALES
from .grid import BORDER
from .kernel import KernelDensity, Nodes, Points
from .kernel_state import KernelState

# In standardised residuals. It leaves the density a tenth of the residuals' skewness.
BANDWIDTH = 0.89
SHRINKAGE = np.sqrt(1 - BANDWIDTH**2)
# Residuals that least squares has standardised need no frame of their own.
TUNING = np.array([0.0, np.log(FRAME_SCALES), np.log(BANDWIDTH / FRAME_SCALES)])


def _kernels(kernel: Kernel, at: Array, sources: Array) -> Array:
    gaps = (at - SHRINKAGE * sources) * (FRAME_SCALES / BANDWIDTH)
    return kernel.of_square(gaps * gaps) * (FRAME_SCALES / BANDWIDTH)


@lru_cache(maxsize=8)
def _smoother(kernel: Kernel, size: int, step: float, origin: float) -> Array:
    z = (origin + np.arange(size)) * step
    matrix = _kernels(kernel, z[:, None], z) * step
    matrix[:BORDER] = matrix[-BORDER:] = matrix[:, :BORDER] = matrix[:, -BORDER:] = 0
    return matrix


@dataclass(frozen=True)
class WideDensity(KernelDensity):
    follows_residuals: ClassVar[bool] = False

    def _first_tuning(self, r: Array, mass: Array, nobs: Array) -> Array:
        return TUNING

    def _next_log_bandwidth(self, masses: Array, eta: Array, rounding: Array) -> Array:
        return TUNING[2:]

    def tuning_step(self, masses: Array, eta: Array, rounding: Array) -> Array:
        return TUNING - KernelState(eta).tuning + np.zeros_like(masses[..., :1])

    def extra_steps(self, eta: Array) -> float:
        return 2.0

    def _matrix(self, eta: Array) -> Array:
        state = KernelState(eta.ravel())
        # The step is on a ladder and the origin is whole, whatever extrapolation has added.
        return _smoother(self.kernel, state.n_nodes, round(state.step[0], 12), state.origin[0])

    def kernel_sum(self, eta: Array, nodes: Nodes, bandwidths: Array) -> Array:
        sums = [self._matrix(one) @ KernelState(one).masses for fit in eta for one in fit]
        return np.reshape(sums, nodes.z.shape)

    def kernel_sum_transposed(self, eta: Array, bandwidths: Array) -> Callable[[Array], Array]:
        return lambda values: values @ self._matrix(eta)

    def own_kernels(self, points: Points, share: Array, eta: Array) -> Array:
        z, lags = points.z, range(share.shape[1] if self.d == 1 else 1)
        kernels = [np.roll(share, i, 1) * _kernels(self.kernel, z, np.roll(z, i, 1)) for i in lags]
        return np.sum(kernels, axis=0)
