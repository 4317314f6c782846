"""The step in which a response was recorded.

Ties alone prove nothing, since frequency weights and repeated rows make them too. The sign of
rounding is that the distinct values are evenly spaced.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..core.arrays import Array

# A lattice so fine that its values each hold less than this share of the rows is no rounding.
_RAREST = 1e-4
# A value's neighbours are at least this common beside it. Rarer ones lie between the heaps.
_COMPARABLE = 0.3
# Gaps that differ by less than this ratio are even. Rounding again makes them 0.4 and 0.5.
_EVEN = 1.3
# The quantiles at which gaps are measured: symmetric, and never on the edge between two rows.
_PROBES = 0.5 + np.arange(-23.5, 24) / (45 + np.pi)


def response_steps(
    y: Array, recorded: Array | None, weights: Array | None, rounding: str | float
) -> tuple[float, float]:
    """The step in the units of y, and in those of the variable that y is a transform of."""
    is_stated = not isinstance(rounding, str)
    if recorded is not None and np.isfinite(recorded).all():
        step = float(rounding) if is_stated else detect_step(recorded, weights)
        slopes = _slopes(y, recorded, weights) if step else None
        # A transform that is flat in places, such as np.round, has a lattice of its own.
        if slopes is not None and (is_stated or slopes.all()):
            return _tidy(step * np.median(slopes)), step
    step = float(rounding) if is_stated else detect_step(y, weights)
    return step, step


def detect_step(y: Array, weights: Array | None = None) -> float:
    """The typical gap of the lattice on which most rows lie, or 0 if there is none."""
    values, counts = _distinct(y, weights)
    total = counts.sum()
    common = counts >= _RAREST * total
    values, counts = values[common], counts[common]
    if len(values) < 2 or counts.sum() < total / 2:
        return 0.0
    return _tidy(_dense_step(values, counts) or _sparse_step(values))


def _tidy(step: float) -> float:
    """0.1 for 0.09999999999999787."""
    return float(f"{step:.10g}")


def _tally(y: Array, weights: Array | None) -> tuple[Array, Array, Array]:
    """The sorted distinct values, the weight of each, and each row's place among them."""
    places, values = pd.factorize(y, sort=True)
    return values, np.bincount(places, weights), places


def _distinct(y: Array, weights: Array | None) -> tuple[Array, Array]:
    """Sorted values and their weights, with those that differ only as 0.1 + 0.2 and 0.3 merged."""
    values, counts = (np.sort(y), None) if weights is None else _tally(y, weights)[:2]
    apart = np.diff(values) > 1e-12 * max(-values[0], values[-1])
    edges = np.flatnonzero(np.concatenate([[True], apart, [True]]))
    counts = np.diff(edges) if counts is None else np.add.reduceat(counts, edges[:-1])
    return values[edges[:-1]], counts


def _probes(counts: Array) -> Array:
    """Which values lie at the probed quantiles."""
    cumulative = np.cumsum(counts)
    return np.searchsorted(cumulative, _PROBES * cumulative[-1])


def _dense_step(values: Array, counts: Array) -> float:
    """The median gap from a row's value to its neighbours, if most rows lie midway between them.

    The gaps may change along the axis, as they do after a transform.
    """
    at = _probes(counts)
    offsets = values - values[at, None]
    offsets[counts < _COMPARABLE * counts[at, None]] = 0
    above = np.where(offsets > 0, offsets, np.inf).min(axis=1)
    below = -np.where(offsets < 0, offsets, -np.inf).max(axis=1)
    near, far = np.minimum(above, below), np.maximum(above, below)
    inner = np.isfinite(far)  # not so a pile at a floor
    near, far = near[inner], far[inner]
    even = far < _EVEN * near
    if even.sum() <= len(even) / 2 or len(set(at[inner][even])) < 3:
        return 0.0
    return float(np.median(near[even] + far[even]) / 2)


def _sparse_step(values: Array) -> float:
    """The smallest gap, if nearly all the others are multiples of it."""
    gaps = np.diff(values)
    step = gaps[gaps < _EVEN * gaps.min()].mean()
    multiples = gaps / step
    fits = np.abs(multiples - np.rint(multiples)) < 0.1
    return float(gaps[fits].sum() / np.rint(multiples[fits]).sum()) if fits.mean() > 0.8 else 0.0


def _slopes(y: Array, recorded: Array, weights: Array | None) -> Array | None:
    """How fast y changes with the recorded variable at the probes, if it depends on that alone."""
    values, counts, places = _tally(recorded, weights)
    transformed = np.empty(len(values))
    transformed[places] = y
    if len(values) < 2 or np.abs(transformed[places] - y).max() > 1e-9 * np.ptp(transformed):
        return None
    at = _probes(counts)
    below, above = np.maximum(at - 1, 0), np.minimum(at + 1, len(values) - 1)
    return np.abs(transformed[above] - transformed[below]) / (values[above] - values[below])
