"""The frame of the residuals: a centre and a spread that outliers cannot move."""

from __future__ import annotations

import numpy as np

from ..arrays import TINY, Array, rowdot, weighted_quantiles

# The frame is the location and scale of a t law with these degrees of freedom, and the
# spread is this many of its scales: about two standard deviations of normal errors.
FRAME_DF = 2.0
FRAME_SCALES = 2.5


def frame_terms(z: Array) -> Array:
    """(3, ...): the t law's weight at z, times 1, z and z^2."""
    weight = (FRAME_DF + 1) / (FRAME_DF + (FRAME_SCALES * z) ** 2)
    moment = weight * z
    return np.array([weight, moment, moment * z])


def frame_step(terms: Array, mass: Array) -> tuple[Array, Array]:
    """The shift and the log stretch of z, each (S, d, 1), that one reweighting asks for."""
    sums = rowdot(terms, mass)[..., None]
    shift, variance = sums[1:] / (sums[0] + TINY)
    return shift, 0.5 * np.log(FRAME_SCALES**2 * variance + 1e-4)


def first_frame(r: Array, mass: Array, d: int) -> tuple[Array, Array]:
    """A rough centre and log spread, from the quartiles of at most about 20,000 rows."""
    stride = 1 + r.shape[-1] // 20_000
    r, mass = (a[..., ::stride].reshape(len(r), d, -1) for a in (r, mass))
    lower, centre, upper = weighted_quantiles(r, mass, (0.25, 0.5, 0.75))[..., None]
    log_spread = np.log(np.maximum(upper - lower, 1e-8))
    for _ in range(2):
        shift, stretch = frame_step(frame_terms((r - centre) * np.exp(-log_spread)), mass)
        centre, log_spread = centre + shift * np.exp(log_spread), log_spread + stretch
    return centre, log_spread
