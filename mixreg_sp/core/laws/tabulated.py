"""A fitted kernel density as a table of values, which no later rule for smoothing can change."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from .adaptive import AdaptiveDensity
from .kernel import KernelDensity
from .kernel_estimate import NodeValues, Use, tabulate
from .kernel_state import KernelState


@dataclass(frozen=True)
class _Tabulated(KernelDensity):
    """Its ``eta`` holds the roots of masses that are already smoothed."""

    def table(self, eta: Array, use: Use) -> NodeValues:
        return tabulate(KernelState(eta).masses, self.nodes(eta), eta)


@dataclass(frozen=True)
class _WarpedTabulated(_Tabulated, AdaptiveDensity):
    pass


@dataclass(frozen=True)
class FittedDensity:
    """All that classification and prediction need of the d densities of one fit."""

    eta: Array  # (1, d, ...), for `law`
    is_warped: bool
    bandwidths: Array  # (d,), in standardised residuals

    @classmethod
    def of(cls, law: KernelDensity, eta: Array) -> FittedDensity:
        state = KernelState(eta.copy())
        state.root_masses = np.sqrt(law.table(eta, Use.CLASSIFY).smoothed)
        return cls(state.eta, law.is_warped, law.reported_bandwidth(eta)[0])

    @property
    def law(self) -> KernelDensity:
        return (_WarpedTabulated if self.is_warped else _Tabulated)(len(self.bandwidths))

    def reorder(self, order: Array) -> FittedDensity:
        if len(self.bandwidths) == 1:
            return self
        return replace(self, eta=self.eta[:, order], bandwidths=self.bandwidths[order])
