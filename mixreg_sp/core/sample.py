"""The rows that a fit sees."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from . import loops
from .arrays import FEW_COLUMNS, Array, solve_psd

MAX_CACHED_PRODUCTS = 1_000_000
# A design of many columns gets a third of these.
CHUNK_ROWS = 36_864
# With a random intercept, each row is repeated for some twenty nodes.
EFFECT_CHUNK_ROWS = 4096
# A unit with more than this many times the average leverage is rare.
RARE_LEVERAGE = 5.0
# A part of a sample keeps at least this many units of each known component.
KEPT_LABELS = 20


def _part(values: Array | None, which: Any) -> Any:
    """Some of the last axis. A slice gives a view, so chunks take no memory."""
    if values is None:
        return None
    return values[..., which] if isinstance(which, slice) else values.take(which, axis=-1)


class GroupDesign(NamedTuple):
    """Each group's regression of x on the design of the random effects."""

    gram: Array  # (q, q, u)
    coefs: Array  # (q, p, u)
    residuals: Array  # (p, n)


@dataclass(frozen=True)
class Sample:
    """A response and its designs, with rows along the last axis.

    A unit is what belongs to one component. With groups, unit i is the rows from
    ``offsets[i]`` up to ``offsets[i + 1]``; without, it is row i.
    """

    y: Array  # (n,)
    X: Array  # (p, n)
    counts: Array  # (1, u) or (S, u): how often each unit occurs, times its sampling weight
    Z: Array | None = None  # (q, u): concomitant variables
    offsets: Array | None = None  # (u + 1,)
    repeats: Array | None = None  # (n,): how often each row occurs within its group
    V: Array | None = None  # (m, n): covariates of the log scales
    side: Array | None = None  # (n,): -1 or 1 where the response is only known to be beyond y
    known: Array | None = None  # (u,): the component, or -1
    sampling_weights: Array | None = None  # (u,): scaled to add up to the effective sample size
    ties: Array | None = None  # (n,): a code for each value of y that several rows have, or -1
    step: float = 0.0  # in which y was recorded
    duplication: float = 1.0  # rows for each independent one, where rounding cannot explain ties
    W: Array | None = None  # (q, n): the design of the random effects
    gaps: Array | None = None  # (n,): the time since the group's last row, infinite in its first
    has_fixed_effects: bool = False  # whether W is the constant of an effect with no law
    means: Array | None = None  # (1 + p, u): of the user's y and X, which those effects absorbed

    def __getstate__(self) -> dict[str, Any]:
        """Workers get no caches, which can be many times as large as the rows."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def is_dependent(self) -> bool:
        """Whether a group's rows depend on each other, given its component."""
        return self.W is not None or self.gaps is not None

    @property
    def n_units(self) -> int:
        return self.counts.shape[1]

    @cached_property
    def weights(self) -> Array:
        """The weight of each row, (1, n) or (S, n)."""
        return self.spread(self.counts)

    @cached_property
    def nobs(self) -> Array:
        return self.weights.sum(axis=1)

    @property
    def copies(self) -> Array:
        """(u,): how often each unit occurs in the table."""
        weights = self.sampling_weights
        return self.counts[0] if weights is None else np.round(self.counts[0] / weights, 9)

    @property
    def own_weights(self) -> Array:
        """(S, n): what leaves with a row that is left out, in independent rows."""
        if self.duplication > 1:
            return self.weights / self.duplication
        one = 1 if self.sampling_weights is None else self.expand(self.sampling_weights)
        return np.minimum(self.weights, one)

    @cached_property
    def censored(self) -> Array:
        """The positions of the censored rows."""
        return np.empty(0, np.intp) if self.side is None else np.flatnonzero(self.side)

    @cached_property
    def censored_side(self) -> Array:
        assert self.side is not None
        return self.side[self.censored]

    def where_observed(self, values: Array) -> Array:
        """These (..., n) values, with 0 in the censored rows."""
        return values if self.side is None else values * (self.side == 0)

    def total(self, values: Array) -> Array:
        """Add (..., n) values of rows up to (..., u) values of units."""
        if self.offsets is None:
            return values
        is_whole = (
            self._has_no_repeats and values.dtype == float and values.shape[-1] == len(self.y)
        )
        values = values if is_whole else values * self.repeats
        sums = loops.group_sums(values.reshape(-1, len(self.y)), self.offsets)
        return sums.reshape(*values.shape[:-1], self.n_units)

    @cached_property
    def _has_no_repeats(self) -> bool:
        return self.repeats is None or bool((self.repeats == 1).all())

    def expand(self, values: Array) -> Array:
        """Give each row its unit's value."""
        if self.offsets is None:
            return values
        return values.take(self._unit_of_row, axis=-1)

    @cached_property
    def _unit_of_row(self) -> Array:
        assert self.offsets is not None
        return np.repeat(np.arange(self.n_units), np.diff(self.offsets))

    def spread(self, values: Array) -> Array:
        """The transpose of `total`: a unit's weight becomes its rows' weights."""
        rows = self.expand(values)
        return rows if self._has_no_repeats else rows * self.repeats

    @cached_property
    def _is_unweighted(self) -> bool:
        return self.offsets is None and bool((self.counts == 1).all())

    def mass(self, posterior: Array) -> Array:
        """The weight (S, k, n) of each row in each component. It may be ``posterior`` itself."""
        return posterior if self._is_unweighted else self.spread(posterior * self.counts[:, None])

    @property
    def scale_design(self) -> Array:
        """(m + 1, n): the covariates of the log scales, and a constant."""
        ones = np.ones((1, len(self.y)))
        return ones if self.V is None else np.vstack([self.V, ones])

    @cached_property
    def _products(self) -> Array:
        return (self.X[:, None] * self.X[None]).reshape(-1, len(self.y)).T

    def gram(self, mass: Array, columns: int | None = None) -> Array:
        """X'WX for each (..., n) vector of weights, of all columns or of the first few."""
        X = self.X[:columns]
        p, n = X.shape
        flat = mass.reshape(-1, n)
        if (
            p == len(self.X) <= len(flat)
            and p * p * n <= MAX_CACHED_PRODUCTS
            and n < self._chunk_rows / 2
        ):
            grams = flat @ self._products
        else:
            grams = np.array([(X * weights) @ X.T for weights in flat])
        return grams.reshape(*mass.shape[:-1], p, p)

    @cached_property
    def _inverse_grams(self) -> dict[int, Array]:
        return {}

    def inverse_gram(self, first: int) -> Array:
        """Of the columns from this one on, under the largest weight of each row in the batch."""
        if first not in self._inverse_grams:
            gram = np.zeros((len(self.X) - first,) * 2)
            for chunk in self.chunks():
                X = chunk.X[first:] * np.sqrt(chunk.weights.max(axis=0))
                gram += X @ X.T
            self._inverse_grams[first] = solve_psd(gram, np.eye(len(gram)))
        return self._inverse_grams[first]

    def project(self, values: Array) -> Array:
        """X'v for each (..., n) vector."""
        return (values.reshape(-1, len(self.y)) @ self.X.T).reshape(*values.shape[:-1], -1)

    def tiled(self, times: int) -> Sample:
        """Copies of the rows, without their values and groups, to carry a row's nodes."""
        if times not in self._tiled:
            n, side = times * len(self.y), None if self.side is None else np.tile(self.side, times)
            y, counts = np.broadcast_to(np.nan, n), np.broadcast_to(1.0, (1, n))
            self._tiled[times] = Sample(
                y, np.empty((0, n)), counts, side=side, step=self.step, duplication=self.duplication
            )
        return self._tiled[times]

    @cached_property
    def _tiled(self) -> dict[int, Sample]:
        return {}

    @cached_property
    def by_censoring(self) -> list[Sample]:
        """The units that have a censored row, and then any others."""
        has_any = self.total(1 - self.where_observed(np.ones(len(self.y)))) > 0
        if has_any.all() or not has_any.any():
            return [self]
        observed = replace(self.take(np.flatnonzero(~has_any)), side=None)
        return [self.take(np.flatnonzero(has_any)), observed]

    @cached_property
    def by_group(self) -> GroupDesign:
        assert self.W is not None
        gram, cross = self.total(self.W[:, None] * self.W), self.total(self.W[:, None] * self.X)
        inverse = np.linalg.pinv(gram.T, 1e-12, hermitian=True)
        coefs = np.einsum("uab,bpu->apu", inverse, cross)
        left = self.X - (self.W[:, None] * self.expand(coefs)).sum(axis=0)
        return GroupDesign(gram, coefs, left)

    def with_counts(self, counts: Array) -> Sample:
        return replace(self, counts=np.atleast_2d(counts))

    def take(self, units: Array | slice) -> Sample:
        """The sample of these units alone."""
        rows, offsets = units, None
        if self.offsets is not None:
            firsts, sizes = self.offsets[:-1][units], np.diff(self.offsets)[units]
            offsets = np.concatenate([[0], sizes.cumsum()])
            if isinstance(units, slice):
                rows = slice(firsts[0], firsts[0] + offsets[-1])
            else:
                rows = np.arange(offsets[-1]) + np.repeat(firsts - offsets[:-1], sizes)
        by_row = {name: _part(getattr(self, name), rows) for name in _BY_ROW}
        by_unit = {name: _part(getattr(self, name), units) for name in _BY_UNIT}
        return replace(self, offsets=offsets, **by_row, **by_unit)

    @property
    def _chunk_rows(self) -> int:
        if self.is_dependent:
            return EFFECT_CHUNK_ROWS // (1 if self.W is None else min(len(self.W), 2) ** 2)
        return CHUNK_ROWS if len(self.X) <= FEW_COLUMNS else CHUNK_ROWS // 3

    @property
    def is_one_chunk(self) -> bool:
        return len(self.y) <= self._chunk_rows or self.n_units == 1

    def chunks(self, rows: int | None = None) -> list[Sample]:
        """Consecutive parts of whole units, small enough for the processor's cache.

        An E step takes `Mixture.chunks`, which sets ``rows`` by the nodes and the batch.
        """
        parts = min(self.n_units, -(-len(self.y) // (rows or self._chunk_rows)))
        if parts <= 1:
            return [self]
        if parts not in self._chunks:
            edges = np.arange(parts + 1) * self.n_units // parts
            self._chunks[parts] = [self.take(slice(*edges[i : i + 2])) for i in range(parts)]
        return self._chunks[parts]

    @cached_property
    def _chunks(self) -> dict[int, list[Sample]]:
        return {}

    @property
    def leverage(self) -> Array:
        """(u,): the largest mean square of a unit's whitened covariates, which is 1 on average."""
        by_row = np.einsum("ij,ij->j", self.X, self.X) / len(self.X)
        return by_row if self.offsets is None else np.maximum.reduceat(by_row, self.offsets[:-1])

    def spaced_units(self, rows: int) -> Array | slice:
        """Units with about this many distinct rows, spread evenly over the sorted sample.

        Those with rare covariates are picked more often, or a small category would be missed.
        Some with each known component are always among them.
        """
        if len(self.y) <= 1.25 * rows:
            return slice(None)
        size = max(round(self.n_units * rows / len(self.y)), min(self.n_units, 100))
        edges = np.maximum(self.leverage / RARE_LEVERAGE, 1).cumsum()
        # The golden ratio jitters each pick, so that no pattern in the order can repeat.
        places = np.arange(size)
        picks = [edges.searchsorted((places + places * 0.618034 % 1) * (edges[-1] / size))]
        for label in [] if self.known is None else np.unique(self.known[self.known >= 0]):
            labelled = np.flatnonzero(self.known == label)
            picks.append(labelled[:: max(len(labelled) // KEPT_LABELS, 1)])
        return np.unique(np.concatenate(picks))

    def thin(self, rows: int) -> Sample:
        """The sample of those units, or this one if it is not much larger."""
        units = self.spaced_units(rows)
        return self if isinstance(units, slice) else self.take(units)


_BY_ROW = ("y", "X", "repeats", "V", "W", "side", "ties", "gaps")
_BY_UNIT = ("counts", "Z", "known", "sampling_weights", "means")
