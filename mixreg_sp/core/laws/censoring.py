"""A kernel density with censored rows.

A censored row has the probability of lying beyond its limit. Its mass is handed to the nodes
there in proportion to what they hold, as in Efron's (1967) form of the Kaplan-Meier estimate.
Handing it to the smoothed density would smooth an unseen tail again at every step, without end.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce

import numpy as np

from ..arrays import Array
from .grid import Cells

# The limit's own node competes with the weight of this many rows. So a row beyond all others
# stays at its limit, and gets there smoothly.
OWN_ROWS = 0.5


def sides_in(side: Array) -> list[int]:
    """The sides that occur. Most tables have only one, which halves the work."""
    return [one for one in (-1, 1) if (side == one).any()] or [1]


def _by_side(side: Array, of_side: Callable[[int], Array]) -> Array:
    """In each row, the value for its own side."""
    first, *other = map(of_side, sides_in(side))
    return np.where(side < 0, first, other[0]) if other else first


def beyond(values: Array, side: int) -> Array:
    """At each node, the sum of the values on that side of it, and half of its own.

    As a matrix, its transpose is the sum for the other side. So is that of `area_beyond`.
    """
    return values[..., ::-side].cumsum(axis=-1)[..., ::-side] - values / 2


def area_beyond(density: Array, side: int) -> Array:
    """The integral on that side of each node, of a smooth density that is given as masses."""
    # With this correction (Euler-Maclaurin), the sums are exact for cubics.
    return beyond(density, side) + side * np.gradient(density, axis=-1) / 12


def probability_beyond(cells: Cells, side: Array, density: Array) -> Array:
    """The integral beyond each limit."""
    return np.maximum(_by_side(side, lambda one: cells.interpolate(area_beyond(density, one))), 0)


class Redistribution:
    """Where the censored rows lie, given the (S, d, nodes) masses of all rows."""

    def __init__(self, cells: Cells, side: Array, masses: Array, nobs: Array) -> None:
        self.cells, self.side, self.masses = cells, side, masses
        self.own = OWN_ROWS / nobs
        self.total = self._sums(np.ones((1, *masses.shape)))[0]

    def _sums(self, values: Array) -> Array:
        weighted, own = values * self.masses, values * self.own
        return _by_side(self.side, lambda one: self.cells.averages(beyond(weighted, one) + own))

    def means(self, values: Array) -> Array:
        """(F, S, k, censored): each row's conditional means of (F, S, d, nodes) functions."""
        return self._sums(values) / self.total

    def from_limits(self, at_limits: Array, side: int) -> Array:
        """Redistribute (..., d, nodes) weights at limits on this side to the nodes beyond."""
        return self.masses * beyond(at_limits, -side) + self.own * at_limits

    def bin(self, mass: Array) -> Array:
        """The rows' mass on each node."""
        share, sides = mass / self.total, sides_in(self.side)
        parts = (self.from_limits(self.cells.bin(share * (self.side == one)), one) for one in sides)
        return reduce(np.add, parts)
