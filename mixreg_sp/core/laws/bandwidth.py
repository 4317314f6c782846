"""Kernels and bandwidth rules. Lengths are in grid steps, and data are masses on a grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .. import loops
from ..arrays import TINY, Array

# Cubic binning spreads each point with this variance.
BINNING_VARIANCE = 1 / 3


@dataclass(frozen=True)
class Kernel:
    """A kernel of variance 1."""

    of_square: Callable[[Array], Array]  # its density at t, given t^2
    reach: float  # where it vanishes, or nearly
    resolution: float  # grid steps needed in one bandwidth

    def spectrum(self, bandwidth: Array, size: int) -> Array:
        """The transfer function on a circular grid, less the smoothing that binning did."""
        variance = np.maximum(bandwidth * bandwidth - BINNING_VARIANCE, 0.3)
        weights = self.of_square(_squared_lags(size) / variance)
        spectrum = np.fft.rfft(weights).real
        return spectrum / spectrum[..., :1]


def _gaussian(square: Array) -> Array:
    return loops.exp(-0.5 * np.minimum(square, 200.0)) / np.sqrt(2 * np.pi)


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
def _squared_lags(size: int) -> Array:
    lags = np.arange(size, dtype=float)
    return np.minimum(lags, size - lags) ** 2


@lru_cache(maxsize=64)
def _squared_frequencies(size: int) -> Array:
    return (2 * np.pi * np.fft.rfftfreq(size)) ** 2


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


def sheather_jones_step(masses: Array, nobs: Array, scale: Array, bandwidth: Array) -> Array:
    """One pass of equation (12) of Sheather and Jones (1991), whose root is their bandwidth.

    The integrals of the density's squared derivatives come from its power spectrum.
    """
    size = masses.shape[-1]
    omega2 = _squared_frequencies(size)
    transform = np.fft.rfft(masses)
    second = (transform.real**2 + transform.imag**2) * (omega2 * omega2 * (2 / size))

    def roughness(power: Array, pilot: Array) -> Array:
        variance = np.maximum(pilot * pilot - 2 * BINNING_VARIANCE, 0.3)
        damping = loops.exp(np.maximum(-0.5 * variance * omega2, -200.0))
        return (power * damping).sum(-1, keepdims=True) + TINY

    ratio = roughness(second, 1.241 * scale * nobs ** (-1 / 7)) / roughness(
        second * omega2, 1.230 * scale * nobs ** (-1 / 9)
    )
    pilot = 1.357 * ratio ** (1 / 7) * bandwidth ** (5 / 7)
    return (2 * np.sqrt(np.pi) * nobs * roughness(second, pilot)) ** -0.2
