"""A kernel density with censored rows.

A censored row has the probability of lying beyond its limit. Its mass is handed to the nodes
there in proportion to what they hold, as in Efron's (1967) form of the Kaplan-Meier estimate.
Handing it to the smoothed density would smooth an unseen tail again at every step, without end.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .grid import Cells

# The limit's own node competes with the weight of this many rows. So a row beyond all others
# stays at its limit, and gets there smoothly.
OWN_ROWS = 0.5


def below(values: Array) -> Array:
    """At each node, the sum of the values at the nodes below it and half of its own."""
    return values.cumsum(axis=-1) - values / 2


def above(values: Array) -> Array:
    return below(values[..., ::-1])[..., ::-1]


def tail_areas(density: Array) -> tuple[Array, Array]:
    """The integrals below and above each node of a smooth density, given as masses."""
    # With this correction (Euler-Maclaurin), the sums are exact for cubics.
    slope = np.gradient(density, axis=-1) / 12
    return below(density) - slope, above(density) + slope


def probability_beyond(cells: Cells, side: Array, density: Array) -> Array:
    """The integral beyond each limit."""
    lower, upper = tail_areas(density)
    return np.maximum(np.where(side < 0, cells.interpolate(lower), cells.interpolate(upper)), 0)


class Redistribution:
    """Where the censored rows lie, given the (S, d, nodes) masses of all rows."""

    def __init__(self, cells: Cells, side: Array, masses: Array, nobs: Array) -> None:
        self.cells, self.is_lower, self.masses = cells, side < 0, masses
        self.own = OWN_ROWS / nobs
        self.total = self._sum(np.ones_like(masses))

    def _sum(self, values: Array) -> Array:
        weighted, own = values * self.masses, values * self.own
        lower, upper = (self.cells.average(f(weighted) + own) for f in (below, above))
        return np.where(self.is_lower, lower, upper)

    def mean(self, values: Array) -> Array:
        """(S, k, censored): each row's conditional mean of a function given at the nodes."""
        return self._sum(values) / self.total

    def bin(self, mass: Array) -> Array:
        """The rows' mass on each node."""
        share = mass / self.total
        lower, upper = (self.cells.bin(share * rows) for rows in (self.is_lower, ~self.is_lower))
        return self.masses * (above(lower) + below(upper)) + self.own * (lower + upper)
