"""What is subtracted from the log-likelihood."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .layout import Layout

# The pull between scales reaches that of this many rows' likelihood, from about this gap between
# a log scale and the mean of all.
PENALTY_ROWS = 4.0
PENALTY_ONSET = 0.6


@dataclass(frozen=True)
class Penalty:
    """A function of the (S, k) log scales. This one is 0."""

    def value(self, layout: Layout, log_scales: Array) -> Array:
        return np.zeros(len(log_scales))

    def score(self, layout: Layout, log_scales: Array) -> Array:
        """(S, k): minus its gradient, the terms of equation (3) that belong to no row."""
        return np.zeros_like(log_scales)


NO_PENALTY = Penalty()


def _centred(values: Array) -> Array:
    return values - values.sum(axis=1, keepdims=True) / values.shape[1]


@dataclass(frozen=True)
class ScalePenalty(Penalty):
    """Keeps a thin component from collapsing onto its rows, and fades with n.

    One term gives each scale back the degrees of freedom that its coefficients took. The other
    draws the scales together.
    """

    def value(self, layout: Layout, log_scales: Array) -> Array:
        x = _centred(log_scales) / PENALTY_ONSET
        pull = PENALTY_ROWS * PENALTY_ONSET * ((1 + x**4) ** 0.25 - 1)
        return (pull - layout.n_own * log_scales).sum(1)

    def score(self, layout: Layout, log_scales: Array) -> Array:
        x = _centred(log_scales) / PENALTY_ONSET
        return layout.n_own - PENALTY_ROWS * _centred(x**3 / (1 + x**4) ** 0.75)
