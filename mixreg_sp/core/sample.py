"""The rows that a fit sees."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Array

MAX_CACHED_PRODUCTS = 1_000_000
CHUNK_ROWS = 24_576


@dataclass(frozen=True)
class Sample:
    """A response and its designs, with rows along the last axis.

    A unit is what belongs to one component. With groups, unit i is the rows from
    ``offsets[i]`` up to ``offsets[i + 1]``; without, it is row i.
    """

    y: Array  # (n,)
    X: Array  # (p, n)
    counts: Array  # (1, u) or (S, u): how often each unit occurs
    Z: Array | None = None  # (q, u): concomitant variables
    offsets: Array | None = None  # (u + 1,)
    repeats: Array | None = None  # (n,): how often each row occurs within its group

    @property
    def n_units(self) -> int:
        return self.counts.shape[1]

    @cached_property
    def weights(self) -> Array:
        """How often each row occurs, (1, n) or (S, n)."""
        return self.spread(self.counts)

    @cached_property
    def nobs(self) -> Array:
        return self.weights.sum(axis=1)

    def total(self, values: Array) -> Array:
        """Add (..., n) values of rows up to (..., u) values of units."""
        if self.offsets is None:
            return values
        return np.add.reduceat(values * self.repeats, self.offsets[:-1], axis=-1)

    def expand(self, values: Array) -> Array:
        """Give each row its unit's value."""
        if self.offsets is None:
            return values
        return np.repeat(values, np.diff(self.offsets), axis=-1)

    def spread(self, values: Array) -> Array:
        """The transpose of `total`: a unit's weight becomes its rows' weights."""
        return values if self.offsets is None else self.expand(values) * self.repeats

    def mass(self, posterior: Array) -> Array:
        """The weight (S, k, n) of each row in each component."""
        return self.spread(posterior * self.counts[:, None])

    @cached_property
    def _products(self) -> Array:
        return (self.X[:, None] * self.X[None]).reshape(-1, len(self.y)).T

    def gram(self, mass: Array) -> Array:
        """X'WX for each (..., n) vector of weights."""
        p, n = self.X.shape
        flat = mass.reshape(-1, n)
        if p * p * n <= MAX_CACHED_PRODUCTS and len(flat) >= p:
            grams = flat @ self._products
        else:
            grams = np.array([(self.X * weights) @ self.X.T for weights in flat])
        return grams.reshape(*mass.shape[:-1], p, p)

    def project(self, values: Array) -> Array:
        """X'v for each (..., n) vector."""
        return (values.reshape(-1, len(self.y)) @ self.X.T).reshape(*values.shape[:-1], -1)

    def with_counts(self, counts: Array) -> Sample:
        return replace(self, counts=np.atleast_2d(counts))

    def take(self, units: Array) -> Sample:
        """The sample of these units alone."""
        rows, offsets, repeats = units, None, None
        if self.offsets is not None and self.repeats is not None:
            sizes = np.diff(self.offsets)[units]
            offsets = np.concatenate([[0], sizes.cumsum()])
            rows = np.arange(offsets[-1]) + np.repeat(self.offsets[units] - offsets[:-1], sizes)
            repeats = self.repeats[rows]
        Z = None if self.Z is None else self.Z.take(units, axis=1)
        counts = self.counts.take(units, axis=1)
        return Sample(self.y[rows], self.X.take(rows, axis=1), counts, Z, offsets, repeats)

    @property
    def is_one_chunk(self) -> bool:
        return len(self.y) <= CHUNK_ROWS or self.n_units == 1

    def chunks(self) -> list[Sample]:
        """Consecutive parts of whole units, small enough for the processor's cache."""
        return [self] if self.is_one_chunk else self._chunks

    @cached_property
    def _chunks(self) -> list[Sample]:
        parts = min(self.n_units, -(-len(self.y) // CHUNK_ROWS))
        return [self.take(units) for units in np.array_split(np.arange(self.n_units), parts)]

    def thin(self, rows: int, rng: np.random.Generator) -> Sample:
        """A random subsample of whole units with about this many distinct rows."""
        if len(self.y) <= 1.25 * rows:
            return self
        size = max(round(self.n_units * rows / len(self.y)), min(self.n_units, 100))
        return self.take(np.sort(rng.choice(self.n_units, size, replace=False)))


def distinct_rows(
    y: Array, X: Array, weights: Array, Z: Array | None, groups: Array | None
) -> tuple[Sample, Array]:
    """The sample in a canonical order with equal rows merged, and where each row went.

    So the order of the table cannot matter, and weights are exactly repeated rows.
    """
    order = y.argsort()
    first = np.ones(len(y), bool)
    if groups is not None or not np.diff(y[order]).all():
        keys = [*(() if Z is None else Z), *X, y, *(() if groups is None else [groups])]
        order = np.lexsort(keys)
        first[1:] = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    places = np.empty(len(y), np.intp)
    places[order] = first.cumsum() - 1
    rows, totals = order[first], np.bincount(places, weights).astype(float)
    leaders, counts, offsets, repeats = rows, totals, None, None
    if groups is not None:
        offsets = np.flatnonzero(np.diff(groups[rows], prepend=-1, append=-1))
        leaders, counts, repeats = rows[offsets[:-1]], np.ones(len(offsets) - 1), totals
    Z = None if Z is None else Z.take(leaders, axis=1)
    return Sample(y[rows], X.take(rows, axis=1), counts[None], Z, offsets, repeats), places
