"""A weighted part of a large sample that stands in for all of it.

It serves where a few digits are enough: to come close to the optimum, and to lay the grid. The
estimate and its covariance use every row: a Jacobian from a tenth of them can be out severalfold
where the density has a sharp edge.
"""

from __future__ import annotations

import numpy as np

from .arrays import Array
from .mixture import Mixture
from .passes import over_chunks
from .sample import Sample

# It has about this share of the rows, and at least this many in all and for each coefficient.
SHARE, LEAST_ROWS, LEAST_PER_COEFFICIENT = 0.05, 50_000, 100


def _importance(mixture: Mixture, lines: Array, chunk: Sample) -> Array:
    """(u,), about 1 on average: high for far residuals and rare covariates, which must not drop."""
    squares = (mixture.residuals(chunk, lines)[0] ** 2).min(axis=0)
    by_row = squares * squares / 3
    if chunk.V is not None:
        by_row += (chunk.V * chunk.V).mean(axis=0)
    by_unit = by_row if chunk.offsets is None else np.maximum.reduceat(by_row, chunk.offsets[:-1])
    if chunk.Z is not None:
        by_unit += (chunk.Z * chunk.Z).mean(axis=0)
    return (1 + chunk.leverage + by_unit) / 3


def subsample_rows(mixture: Mixture, sample: Sample) -> float:
    return max(SHARE * len(sample.y), LEAST_ROWS, LEAST_PER_COEFFICIENT * mixture.layout.n_coefs)


def subsample(mixture: Mixture, sample: Sample, state: Array) -> Sample:
    """Units drawn evenly in proportion to their importance, and weighted by one over that."""
    share = subsample_rows(mixture, sample) / len(sample.y)
    # Groups are drawn whole, so there must be enough of them too.
    share = max(share, min(LEAST_ROWS / 10 / sample.n_units, 1))
    if share > 0.5:
        return sample
    lines, counts = mixture.split(state).lines, sample.counts[0]
    factor = share / counts.mean()

    def chances_in(chunk: Sample) -> Array:
        return np.fmin(_importance(mixture, lines, chunk) * chunk.counts[0] * factor, 1)

    # A unit is drawn where the running sum of the chances passes a whole number.
    drawn, first, running = [], 0, np.array([0.5])
    for chances in over_chunks(chances_in, sample.chunks()):
        running = np.append(running[-1], chances).cumsum()
        passed = np.flatnonzero(np.diff(np.floor(running)) > 0)
        drawn.append((first + passed, chances[passed]))
        first += len(chances)
    units, chances = map(np.concatenate, zip(*drawn, strict=True))
    return sample.take(units).with_counts(counts[units] / chances)
