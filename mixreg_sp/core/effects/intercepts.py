"""The law of the standardised random intercept, which has mean 0 and variance 1.

Its kernel density shares the errors' loops, but not their `KernelState`. A variable that is
already standardised needs no frame, so its grid is fixed, and stored files hold the masses on it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from .. import loops
from ..arrays import TINY, Array, Sums, rowdot
from ..laws.parametric import LOG_ROOT_TWO_PI
from .integration import own_kernel

# The density is kept at these values of asinh(u), so its kernel widens in the tails.
GRID_STEP = 0.1
GRID = GRID_STEP * np.arange(-32, 33)
VALUES = np.sinh(GRID)
# Linear weights for the loops that bin and interpolate the errors' density too. Those loops need
# one spare node before the grid and two after it.
LINEAR = np.array([[0.0, 1, 0, 0], [0, -1, 1, 0], [0, 0, 0, 0], [0, 0, 0, 0]])
N_PADDED, UNPADDED = len(GRID) + 3, slice(1, -2)
# The bandwidth is this times the standard deviation times n^-1/5. That is 0.8 of Silverman's,
# since each group adds its whole posterior, which is smooth already.
BANDWIDTH = 0.8 * 0.9


@dataclass(frozen=True)
class NormalIntercepts:
    """In the methods, ``values`` is the law's (S, size) part of the state, and u is (S, ...)."""

    size: ClassVar[int] = 0

    def start(self, n_groups: float) -> Array:
        return np.empty(0)

    def logpdf(self, u: Array, values: Array) -> Array:
        return -0.5 * u * u - LOG_ROOT_TWO_PI

    def held_out_logpdf(self, u: Array, weights: Array, share: Array, values: Array) -> Array:
        """The log density without what each group adds: its ``weights`` on (S, k, Q, u) nodes."""
        return self.logpdf(u, values)

    def quantiles(self, values: Array, levels: Array) -> Array:
        return special.ndtri(levels)

    def sums(self, u: Array, mass: Array) -> Sums:
        return ()

    def update(self, sums: Sums, values: Array) -> Array:
        return values


def _position(u: Array) -> Array:
    """(S, 1, points), in steps from the first node of the padded grid."""
    return ((np.arcsinh(u) - GRID[0]) / GRID_STEP + UNPADDED.start).reshape(len(u), 1, -1)


def _density(masses: Array, u: Array) -> Array:
    padded = np.zeros((1, len(masses), 1, N_PADDED))
    padded[0, :, 0, UNPADDED] = masses
    return loops.gather(LINEAR, _position(u), padded).reshape(u.shape) / (
        GRID_STEP * np.sqrt(1 + u * u)
    )


def _tail(u: Array) -> Array:
    """The t(3) density with variance 1, which is added with the weight of one group."""
    return (2 / np.pi) / (1 + u * u) ** 2


def _moments(masses: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation, each (S, 1)."""
    mean = masses @ VALUES
    return mean[:, None], np.sqrt(masses @ VALUES**2 - mean**2)[:, None]


def _bandwidth(masses: Array, n_groups: Array) -> Array:
    return BANDWIDTH * np.sqrt(masses @ GRID**2 - (masses @ GRID) ** 2) * n_groups**-0.2


@dataclass(frozen=True)
class KernelIntercepts(NormalIntercepts):
    """Its values are the log of the number of groups, and the roots of the masses on the grid."""

    size: ClassVar[int] = 1 + len(GRID)

    def start(self, n_groups: float) -> Array:
        masses = np.exp(-(VALUES**2) / 2) * np.cosh(GRID)
        return np.append(np.log(n_groups), np.sqrt(masses / masses.sum()))

    def _parts(self, values: Array) -> tuple[Array, Array]:
        masses = values[:, 1:] ** 2
        masses /= masses.sum(axis=1, keepdims=True)
        masses[:, [0, -1]] = 0
        return masses, np.exp(values[:, 0, None, None, None])

    def logpdf(self, u: Array, values: Array) -> Array:
        masses, n = self._parts(values)
        return np.log((n * _density(masses, u) + _tail(u)) / (n + 1))

    def held_out_logpdf(self, u: Array, weights: Array, share: Array, values: Array) -> Array:
        masses, n = self._parts(values)
        bandwidth = _bandwidth(masses, n.ravel()).reshape(n.shape)
        own = share * own_kernel(u, weights, lambda mean: bandwidth * np.hypot(1, mean))
        return np.log((np.maximum(n * _density(masses, u) - own, 0) + _tail(u)) / n)

    def quantiles(self, values: Array, levels: Array) -> Array:
        masses = self._parts(values)[0][0]
        return np.sinh(np.interp(levels, masses.cumsum(), GRID + GRID_STEP / 2))

    def sums(self, u: Array, mass: Array) -> Sums:
        position = _position(u)
        masses = loops.scatter(LINEAR, position, mass.reshape(1, *position.shape), 1, N_PADDED)
        return (masses[0, :, 0, UNPADDED],)

    def _wanted(self, masses: Array) -> tuple[Array | float, Array | float]:
        """The mean and the standard deviation that the smoothed density is given."""
        return 0.0, 1.0

    def update(self, sums: Sums, values: Array) -> Array:
        """The groups' posteriors, smoothed and then standardised."""
        n = sums[0].sum(axis=1)
        masses = seen = sums[0] / n[:, None]
        gaps = (GRID - GRID[:, None]) / _bandwidth(masses, n)[:, None, None]
        masses = rowdot(np.exp(-np.minimum(gaps * gaps, 200) / 2), masses[:, None])
        masses /= masses.sum(axis=1, keepdims=True)
        (mean, sd), (wanted_mean, wanted_sd) = _moments(masses), self._wanted(seen)
        points = mean + sd * (VALUES - wanted_mean) / wanted_sd
        masses = _density(masses, points) * np.cosh(GRID) + TINY
        return np.column_stack([np.log(n), np.sqrt(masses / masses.sum(axis=1, keepdims=True))])


@dataclass(frozen=True)
class KernelFirstErrors(KernelIntercepts):
    """The same for the serial errors that are no innovations. It keeps their own two moments."""

    def _wanted(self, masses: Array) -> tuple[Array, Array]:
        mean, sd = _moments(masses)
        return mean, np.maximum(sd, GRID_STEP)

    def variance(self, values: Array) -> Array:
        """(S, 1, 1)"""
        return _moments(self._parts(values)[0])[1][..., None] ** 2
