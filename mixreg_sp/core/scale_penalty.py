"""A penalty that keeps a thin component from collapsing onto its rows, and fades with n."""

from __future__ import annotations

from .arrays import Array

# The penalty's slope reaches that of this many rows' likelihood, from about this gap between a
# log scale and the mean of all.
PENALTY_ROWS = 4.0
PENALTY_ONSET = 0.6


def _gaps(log_scales: Array) -> Array:
    return log_scales - log_scales.sum(axis=1, keepdims=True) / log_scales.shape[1]


def penalty_score(n_own: int, log_scales: Array) -> Array:
    """(S, k) terms of equation (3) that belong to no row.

    The first gives back the degrees of freedom that the coefficients took. The second draws
    the scales together.
    """
    x = _gaps(log_scales) / PENALTY_ONSET
    return n_own - PENALTY_ROWS * x**3 / (1 + x**4) ** 0.75


def scale_penalty(log_scales: Array) -> Array:
    """(S,): what a candidate pays for unequal scales, the integral of that second term."""
    x = _gaps(log_scales) / PENALTY_ONSET
    return PENALTY_ROWS * PENALTY_ONSET * ((1 + x**4) ** 0.25).sum(axis=1)
