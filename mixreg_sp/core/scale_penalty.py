"""What keeps a thin component from collapsing onto its rows, and fades as they grow in number."""

from __future__ import annotations

from scipy import special

from .arrays import Array

# The pull reaches the force of this many rows, from about this gap in the log scale.
PULL_ROWS = 4.0
PULL_ONSET = 0.6


def _gaps(log_scales: Array) -> Array:
    return log_scales - log_scales.mean(axis=1, keepdims=True)


def scale_pull(n_own: int, log_scales: Array) -> Array:
    """(S, k) terms of equation (3) that belong to no row.

    The first gives back the degrees of freedom that the coefficients took, and lets go of
    a scale far above the others. The second draws the scales together, with at most the
    force of a few rows.
    """
    gaps = _gaps(log_scales)
    x = gaps / PULL_ONSET
    return n_own * special.expit(4 * (1.5 - gaps)) - PULL_ROWS * x**3 / (1 + x**4) ** 0.75


def scale_penalty(log_scales: Array) -> Array:
    """What a candidate pays for unequal scales when starts are compared: the pull's integral."""
    return (
        PULL_ROWS * PULL_ONSET * ((1 + (_gaps(log_scales) / PULL_ONSET) ** 4) ** 0.25).sum(axis=1)
    )
