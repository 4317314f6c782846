"""A penalty that keeps a thin component from collapsing onto its rows, and fades with n.

It has two terms. The first gives each scale back the degrees of freedom that its coefficients
took. The second draws the scales together.
"""

from __future__ import annotations

from .arrays import Array

# The second term's slope reaches that of this many rows' likelihood, from about this gap between a
# log scale and the mean of all.
PENALTY_ROWS = 4.0
PENALTY_ONSET = 0.6


def _centred(values: Array) -> Array:
    return values - values.sum(axis=1, keepdims=True) / values.shape[1]


def scale_penalty(n_own: int, log_scales: Array) -> Array:
    """(S,): what is subtracted from the log-likelihood."""
    x = _centred(log_scales) / PENALTY_ONSET
    return (PENALTY_ROWS * PENALTY_ONSET * ((1 + x**4) ** 0.25 - 1) - n_own * log_scales).sum(1)


def penalty_score(n_own: int, log_scales: Array) -> Array:
    """(S, k): minus its gradient, the terms of equation (3) that belong to no row."""
    x = _centred(log_scales) / PENALTY_ONSET
    return n_own - PENALTY_ROWS * _centred(x**3 / (1 + x**4) ** 0.75)
