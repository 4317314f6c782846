"""Kernels and bandwidth rules. Lengths are in grid steps, and data are masses on a grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from .. import loops
from ..arrays import TINY, Array
from .parametric import LOG_ROOT_TWO_PI

# Cubic binning spreads each point with this variance.
BINNING_VARIANCE = 1 / 3


@dataclass(frozen=True)
class Kernel:
    """A kernel of variance 1."""

    of_square: Callable[[Array], Array]  # its density at t, given t^2
    reach: float  # where it vanishes, or nearly
    resolution: float  # grid steps needed in one bandwidth

    @cached_property
    def height(self) -> float:
        return float(self.of_square(np.zeros(1))[0])

    def weights(self, bandwidths: Array, size: int) -> Array:
        """At each lag on a circular grid, up to a factor."""
        return self.of_square(loops.plain.squared_lags(size) / _variances(bandwidths))

    def smooth(self, masses: Array, bandwidths: Array) -> Array:
        """The sum of (kernels, S, d, nodes) masses, each smoothed by its own bandwidth."""
        if self.of_square is _gaussian:
            return loops.smooth(masses, _variances(bandwidths))
        return loops.plain.convolve(masses, self.weights(bandwidths, masses.shape[-1]))


def _variances(bandwidths: Array) -> Array:
    """Less the smoothing that binning did."""
    return np.maximum(bandwidths * bandwidths - BINNING_VARIANCE, 0.3)


def _gaussian(square: Array) -> Array:
    return loops.exp(-0.5 * np.minimum(square, 200.0) - LOG_ROOT_TWO_PI)


def _epanechnikov(square: Array) -> Array:
    return np.maximum(1 - square / 5, 0) * (0.75 / np.sqrt(5))


def _biweight(square: Array) -> Array:
    return np.maximum(1 - square / 7, 0) ** 2 * (15 / 16 / np.sqrt(7))


KERNELS = {
    "gaussian": Kernel(_gaussian, 4.5, 1.5),
    "epanechnikov": Kernel(_epanechnikov, np.sqrt(5), 4.0),
    "biweight": Kernel(_biweight, np.sqrt(7), 3.0),
}


@lru_cache(maxsize=64)
def _frequencies(size: int) -> tuple[Array, Array]:
    """Their squares, and what turns a power spectrum into that of the second derivative."""
    squares = (2 * np.pi * np.fft.rfftfreq(size)) ** 2
    return squares, squares * squares * (2 / size)


def reference_scale(masses: Array) -> Array:
    """The smaller of the standard deviation and the interquartile range over 1.349."""
    nodes = np.arange(masses.shape[-1])
    centred = nodes - (masses * nodes).sum(-1, keepdims=True)
    variance = (masses * centred**2).sum(-1, keepdims=True) - BINNING_VARIANCE
    below = masses.cumsum(-1) - masses
    lower, upper = (
        np.clip((level - below) / (masses + 1e-30), 0, 1).sum(-1, keepdims=True)
        for level in (0.25, 0.75)
    )
    return np.minimum(np.sqrt(np.maximum(variance, 0.1)), (upper - lower) / 1.349)


def silverman(masses: Array, nobs: Array) -> Array:
    """Silverman's (1986) rule of thumb."""
    return 0.9 * reference_scale(masses) * nobs**-0.2


def _pilot_variance(pilot: Array) -> Array:
    return np.maximum(pilot * pilot - 2 * BINNING_VARIANCE, 0.3)


class SheatherJones:
    """One pass of equation (12) of Sheather and Jones (1991), whose root is their bandwidth.

    The integrals of the density's squared derivatives come from its power spectrum.
    """

    def __init__(self, masses: Array, nobs: Array, scale: Array, bandwidth: Array) -> None:
        self.size, self.transform = masses.shape[-1], np.fft.rfft(masses)
        self.squares, to_second = _frequencies(self.size)
        second = (self.transform * self.transform.conj()).real * to_second
        a, b = 1.241 * scale * nobs ** (-1 / 7), 1.230 * scale * nobs ** (-1 / 9)
        ratio = self._roughness(second, a) / self._roughness(second * self.squares, b)
        pilot = 1.357 * ratio ** (1 / 7) * bandwidth ** (5 / 7)
        self.pilots = a, b, pilot
        self.bandwidth = (2 * np.sqrt(np.pi) * nobs * self._roughness(second, pilot)) ** -0.2

    def _roughness(self, power: Array, pilot: Array) -> Array:
        return loops.damped_sum(power, self.squares, _pilot_variance(pilot)) + TINY

    def roughness_gradients(self) -> Array:
        """(3, nodes), for one density: of the three integrals in the masses, up to a factor."""
        variances = _pilot_variance(np.concatenate(self.pilots)[:, 0])
        filters = self.squares ** np.c_[[2, 3, 2]] * np.exp(-0.5 * variances * self.squares)
        return np.fft.irfft(self.transform[0] * filters, self.size)


def sheather_jones(masses: Array, nobs: Array, passes: int) -> float:
    """Their bandwidth for one (nodes,) density, after this many passes."""
    masses = masses[None, None]
    scale = reference_scale(masses)
    bandwidth = scale * nobs**-0.2
    for _ in range(passes):
        bandwidth = SheatherJones(masses, nobs, scale, bandwidth).bandwidth
    return float(bandwidth.item())
