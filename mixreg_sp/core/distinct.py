"""From a table's rows to a sample: sorted, with equal rows merged.

So the order of the table cannot matter, and frequency weights are exactly repeated rows.
"""

from __future__ import annotations

import numpy as np

from .arrays import Array
from .sample import Sample


def _rough_order(y: Array) -> tuple[Array, Array]:
    """The order by y's leading bits, and those bits. It takes a fraction of argsort's time."""
    index_bits = len(y).bit_length()
    # Adding 0 turns -0.0 into 0.0. Negative floats sort backwards as integers, unless flipped.
    packed = np.add(y, 0.0, dtype=float).view(np.int64)
    np.bitwise_xor(packed, np.iinfo(np.int64).max, out=packed, where=packed < 0)
    packed &= -1 << index_bits
    packed |= np.arange(len(y))
    packed.sort()
    order = packed & ((1 << index_bits) - 1)
    packed >>= index_bits
    return order, packed


def _sorted_rows(y: Array, keys: list[Array], groups: Array | None) -> tuple[Array, Array]:
    """The order by group, y and the keys, and which rows there differ from the one before."""
    order, leading = _rough_order(y)
    first = np.ones(len(y), bool)
    if groups is not None:
        by_group = groups[order].argsort(kind="stable")
        order, leading = order[by_group], leading[by_group]
    first[1:] = leading[1:] != leading[:-1]
    if groups is not None:
        first[1:] |= np.diff(groups[order]) != 0
    # Each further key only has to sort the rows that are still tied.
    for key in [y, *keys]:
        tied = np.flatnonzero(~(first & np.append(first[1:], True)))
        if not len(tied):
            break
        values = key[order[tied]]
        if not (np.diff(values) != 0)[~first[tied[1:]]].any():
            continue
        within = np.lexsort([values, first[tied].cumsum()])
        order[tied] = order[tied[within]]
        first[tied[1:]] |= np.diff(values[within]) != 0
    return order, first


def distinct_rows(
    y: Array,
    X: Array,
    weights: Array,
    Z: Array | None,
    groups: Array | None,
    *,
    V: Array | None = None,
    W: Array | None = None,
    side: Array | None = None,
    known: Array | None = None,
    sampling_weights: Array | None = None,
    step: float = 0.0,
    times: Array | None = None,
    has_fixed_effects: bool = False,
) -> tuple[Sample, Array]:
    """The sample, and where each row went. Every argument has rows along its last axis.

    With ``times``, which must differ within a group, its rows are in their order.
    """
    W = np.ones((1, len(y))) if has_fixed_effects else W
    columns = [sampling_weights, known, side, W, V, Z, X]
    keys = [key for column in columns if column is not None for key in np.atleast_2d(column)]
    order, first = _sorted_rows(y if times is None else times, keys[::-1], groups)
    places = np.empty(len(y), np.intp)
    places[order] = first.cumsum() - 1
    rows, totals = order[first], np.bincount(places, weights).astype(float, copy=False)
    leaders, counts, offsets, repeats = rows, totals, None, None
    if groups is not None:
        offsets = np.flatnonzero(np.diff(groups[rows], prepend=-1, append=-1))
        leaders, counts, repeats = rows[offsets[:-1]], np.ones(len(offsets) - 1), totals

    def pick(values: Array | None, which: Array) -> Array | None:
        return None if values is None else values.take(which, axis=-1)

    if sampling_weights is not None:
        sampling_weights = _effective(sampling_weights[leaders], counts)
        counts = counts * sampling_weights
    y, gaps = y[rows], None
    if times is not None and offsets is not None:
        gaps = np.diff(times[rows], prepend=0)
        gaps[offsets[:-1]] = np.inf
    sample = Sample(
        y,
        X.take(rows, axis=1),
        counts[None],
        pick(Z, leaders),
        offsets,
        repeats,
        V=pick(V, rows),
        W=pick(W, rows),
        side=pick(side, rows) if side is not None and side.any() else None,
        known=pick(known, leaders) if known is not None and (known >= 0).any() else None,
        sampling_weights=sampling_weights,
        ties=_ties(y, None if side is None else side[rows]),
        step=step,
        gaps=gaps,
        has_fixed_effects=has_fixed_effects,
    )
    return sample, places


def _ties(y: Array, side: Array | None) -> Array | None:
    if (y[1:] > y[:-1]).all():
        return None
    _, codes, sizes = np.unique(y, return_inverse=True, return_counts=True)
    tied = (sizes[codes] > 1) & (True if side is None else side == 0)
    return np.where(tied, codes, -1) if tied.any() else None


def _effective(weights: Array, copies: Array) -> Array:
    """The weights, scaled to add up to Kish's effective sample size."""
    weights = weights / weights.max()
    return weights * (copies @ weights) / (copies @ weights**2)


def duplication(sample: Sample) -> float:
    """How many rows stand for each independent one, given y in units of its spread.

    Rows with the same covariates tie by chance with a probability of about one step at most.
    Ties beyond that are copies, as under large frequency weights, and would pass for spikes.
    """
    counts = sample.where_observed(sample.copies if sample.repeats is None else sample.repeats)
    # One pile of equal rows, such as a cluster of outliers, says nothing of the others.
    if len(counts) > 1 and counts.max() > 1:
        counts = np.minimum(counts, np.partition(counts, -2)[-2])
    if counts.max() <= 1:
        return 1.0
    by_chance = 1.0
    if sample.step:
        fingerprint = np.round(np.sqrt(np.arange(2, len(sample.X) + 2)) @ sample.X, 9)
        peers = np.bincount(np.unique(fingerprint, return_inverse=True)[1], counts)
        by_chance += min(sample.step, 1) * (peers @ peers) / counts.sum()
    return max(float(counts @ counts / counts.sum() / by_chance), 1.0)
