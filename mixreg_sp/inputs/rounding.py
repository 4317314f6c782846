"""The step in which a response was recorded.

Ties alone do not show rounding, since frequency weights and repeated rows also cause them. The
evidence for rounding is that the distinct values are evenly spaced, on a lattice.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..core.arrays import Array

# Rounding is ignored if it is so fine that each value holds less than this share of the rows.
_RAREST = 1e-4
# A value counts as a neighbour on the lattice if its relative frequency is at least this.
_COMPARABLE = 0.3
# Gaps within this ratio count as equal. Rounding twice can give gaps such as 0.4 and 0.5.
_EVEN = 1.3
# The largest ratio of adjacent gaps after a transform: about that of the roots of 0, 1 and 2.
_STEADY = 2.5
# The quantiles at which gaps are measured: symmetric, and never on the edge between two rows.
_PROBES = 0.5 + np.arange(-23.5, 24) / (45 + np.pi)
# A value within this share of a step from the lattice is on it.
_ON_LATTICE = 0.06

# A point at which the recorded value changes, and the distance between such points.
Edges = tuple[float, float]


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
            return _tidy(step * _median(slopes)), step
    step = float(rounding) if is_stated else detect_step(y, weights)
    return step, step


def lower_edges(y: Array, weights: Array | None, step: float, limits: Array) -> Edges:
    """The edges between the values of y, near its lower limits. No row of y is censored."""
    values, counts = _distinct(y, weights)
    gaps, limit = np.diff(values[:3]), limits[limits < values[0]].max(initial=-np.inf)
    is_even = (np.abs(gaps / step - np.rint(gaps / step)) < _ON_LATTICE).all()
    is_dense = len(gaps) == 2 and counts[:3].min() > 1 and values[0] - limit <= _STEADY * gaps[0]
    if is_dense and not is_even:
        # Under a transform the step changes along the axis, so continue the last two.
        edge = values[0] - gaps[0] ** 2 / gaps[1] / 2
        return float(edge), float(max(2 * (edge - limit), gaps[0]))
    # A value that occurs once may have been imputed.
    return float((values[(counts > 1).argmax()] + step / 2) % step), step


def edge_above(limits: Array, edges: Edges) -> Array:
    """The upper bound of the unrounded response, given that it is recorded at or below a limit."""
    edge, step = edges
    return np.maximum(limits, edge + step * np.floor((limits - edge) / step + 0.5 + _ON_LATTICE))


def detect_step(y: Array, weights: Array | None = None) -> float:
    """The typical gap of the lattice on which most rows lie, or 0 if there is none."""
    if len(y) > 1 / _RAREST and _is_plainly_continuous(y, weights):
        return 0.0
    values, counts = _distinct(y, weights)
    common = _common(counts, _RAREST)
    if len(values) < 2 or common is None:
        return 0.0
    return _tidy(_dense_step(values[common], counts[common]) or _sparse_step(values))


def _common(counts: Array, share: float) -> Array | None:
    """Which counts reach this share of the total, if those hold most of it."""
    total = counts.sum()
    common = np.flatnonzero(counts >= share * total)
    return common if counts[common].sum() >= total / 2 else None


def _is_plainly_continuous(y: Array, weights: Array | None) -> bool:
    """A quick check without sorting: if most rows lie in sparse bins, no value is common."""
    low, high = y.min(), y.max()
    if low == high:
        return False
    bins = ((y - low) * (2**18 / (high - low))).astype(np.intp)
    return _common(np.bincount(bins, weights), _RAREST / 2) is None


def _tidy(step: float) -> float:
    """Round off floating-point noise, so that 0.09999999999999787 becomes 0.1."""
    return float(f"{step:.10g}")


def _tally(y: Array, weights: Array | None) -> tuple[Array, Array, Array]:
    """The sorted distinct values, the weight of each, and each row's place among them."""
    if len(y) < 1000:
        values, places = np.unique(y, return_inverse=True)
    else:
        places, values = pd.factorize(y, sort=True)  # hashing beats sorting where rows tie
    return values, np.bincount(places, weights), places


def _distinct(y: Array, weights: Array | None) -> tuple[Array, Array]:
    """Sorted values and their weights, with those that differ only as 0.1 + 0.2 and 0.3 merged."""
    if weights is None:
        values, counts = np.unique(y, return_counts=True)
    else:
        values, counts, _ = _tally(y, weights)
    quartile = len(values) // 4
    noise = (values[-1 - quartile] - values[quartile]) * min(1e-5, 0.01 / len(values))
    starts = np.flatnonzero(np.concatenate([[True], values[1:] - values[:-1] > noise]))
    return values[starts], np.add.reduceat(counts, starts)


def _median(values: Array) -> float:
    """As np.median, without its overhead, which would be half the time of detecting a step."""
    ordered, middle = np.sort(values), len(values) // 2
    return float(ordered[middle] + ordered[-1 - middle]) / 2


def _probes(counts: Array) -> Array:
    """Which values lie at the probed quantiles."""
    cumulative = np.cumsum(counts)
    return np.searchsorted(cumulative, _PROBES * cumulative[-1])


def _dense_step(values: Array, counts: Array) -> float:
    """The median gap from a row's value to its neighbours, if most rows lie midway between them.

    The gaps may change along the axis, as they do after a transform.
    """
    at = _probes(counts)
    comparable = counts >= _COMPARABLE * counts[at, None]
    offsets = np.arange(len(values)) - at[:, None]
    higher, lower = comparable & (offsets > 0), comparable & (offsets < 0)
    inner = higher.any(axis=1) & lower.any(axis=1)  # excludes ties at a floor or ceiling
    above = (values[higher.argmax(axis=1)] - values[at])[inner]
    below = (values[at] - values[-1 - lower[:, ::-1].argmax(axis=1)])[inner]
    ratios = above / below
    even = (ratios > 1 / _EVEN) & (ratios < _EVEN)
    growing = (ratios > 1 / _EVEN) & (ratios < _STEADY)
    shrinking = (ratios > 1 / _STEADY) & (ratios < _EVEN)
    # The looser patterns arise by chance more easily, so more rows must show them.
    for regular, share in ((even, 0.5), (growing, 0.8), (shrinking, 0.8)):
        if np.count_nonzero(regular) > share * len(ratios) and len(set(at[inner][regular])) > 2:
            return _median((above + below)[regular]) / 2
    return 0.0


def _sparse_step(values: Array) -> float:
    """The step of a sparsely filled lattice: a small gap of which most others are multiples."""
    gaps = np.sort(values[1:] - values[:-1])
    # The very smallest may come from a value off the lattice.
    for least in (gaps[0], gaps[len(gaps) // 3]):
        near = gaps[(gaps > least / _EVEN) & (gaps < least * _EVEN)]
        multiples = gaps * (len(near) / near.sum())
        whole = np.maximum(np.rint(multiples), 1)
        fits = np.abs(multiples - whole) < _ON_LATTICE
        if np.count_nonzero(fits) > 0.7 * len(gaps):
            return float(gaps[fits].sum() / whole[fits].sum())
    return 0.0


def _slopes(y: Array, recorded: Array, weights: Array | None) -> Array | None:
    """The absolute slope of y in the recorded variable, or None if y is not a function of it."""
    values, counts, places = _tally(recorded, weights)
    transformed = np.empty(len(values))
    transformed[places] = y
    if len(values) < 2 or np.abs(transformed[places] - y).max() > 1e-9 * np.ptp(transformed):
        return None
    at = _probes(counts)
    below, above = np.maximum(at - 1, 0), np.minimum(at + 1, len(values) - 1)
    return np.abs(transformed[above] - transformed[below]) / (values[above] - values[below])
