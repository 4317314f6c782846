"""Starting points. Each is a split of the units, or a set of lines."""

from __future__ import annotations

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ..arrays import Array, solve_psd, weighted_quantiles
from ..layout import Layout
from ..loops import softmax
from ..mixture import Mixture
from ..sample import Sample

# The weight that a split leaves in the other components, which keeps each of their fits regular.
TRACE = 1e-9
# Planned starts make a component of the rows farthest from one line: this share, or root n of them.
FARTHEST_SHARE = 0.2


def _split(labels: Array, k: int) -> Array:
    """(S, k, u) weights from (S, u) labels."""
    return np.where(labels[:, None] == np.arange(k)[:, None], 1.0, TRACE)


def _ranks(values: Array, counts: Array) -> Array:
    """Each unit's place in the weighted order of the values, between 0 and 1."""
    # Rounding makes ties exact, so that units and row order cannot break them differently.
    order = np.round(values, 9).argsort(kind="stable")
    ranks = np.empty(len(values))
    ranks[order] = (counts[order].cumsum() - counts[order] / 2) / counts.sum()
    return ranks + 1e-9


def _robust_residuals(sample: Sample) -> Array:
    """Residuals from one line with the least absolute deviations, roughly."""
    r, weights = sample.y, sample.weights[0]
    floor = 0.1 * np.median(np.abs(r - np.median(r))) + 1e-12
    for _ in range(8):
        mass = weights / np.maximum(np.abs(r), floor)
        r = r - solve_psd(sample.gram(mass), sample.project(mass * r)[:, None])[:, 0] @ sample.X
    return r


def decorrelated(sample: Sample) -> Sample:
    """Of dependent rows, others that are roughly independent and have the same lines.

    Each loses the share of its group's mean that suits an intercept as variable as the errors.
    """
    if not sample.is_dependent:
        return sample
    sizes = sample.total(np.ones_like(sample.y))
    y, X = (
        v - sample.expand(sample.total(v) * (1 - (1 + sizes) ** -0.5) / sizes)
        for v in (sample.y, sample.X)
    )
    return replace(
        sample, y=y, X=X, W=None, gaps=None, has_fixed_effects=False, side=None, ties=None
    )


def planned_splits(sample: Sample, layout: Layout) -> Array:
    """Bands of residuals from one line, and splits that set its farthest rows apart."""
    k, counts = layout.k, sample.counts[0]
    r = _robust_residuals(sample)
    sizes = sample.total(np.ones_like(r))
    signed = _ranks(sample.total(r) / sizes, counts)
    distance = _ranks(sample.total(np.abs(r)) / sizes, counts)
    labels = [signed * k, distance * k]
    fewest = (layout.p + 2) / sample.nobs[0]
    shares = FARTHEST_SHARE, sample.n_units**-0.5
    for share, ranks in product(shares, (distance, signed, 1 - signed)):
        apart = ranks > 1 - min(max(share, fewest), 0.5)
        labels.append(np.where(apart, k - 1, signed * (k - 1)))
    return _split(np.minimum(np.array(labels).astype(int), k - 1), k)


def bands_of_x(sample: Sample, k: int) -> Array:
    """A split along each of the first two concomitant variables after the constant."""
    assert sample.Z is not None
    labels = [(_ranks(z, sample.counts[0]) * k).astype(int) for z in sample.Z[1:3]]
    return _split(np.minimum(np.reshape(labels, (-1, sample.n_units)), k - 1), k)


def random_splits(sample: Sample, k: int, size: int, rng: np.random.Generator) -> Array:
    """Splits along which lines cross: by the residual's sign times a random covariate's."""
    sizes = sample.total(np.ones_like(sample.y))
    bounded = np.tanh(sample.y / (np.median(np.abs(sample.y)) + 1e-12))
    scores = sample.total(sample.X * bounded) / sizes
    return _split((rng.standard_normal((size, k, len(scores))) @ scores).argmax(axis=1), k)


def elemental_lines(
    sample: Sample, layout: Layout, size: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Sets of lines through a few random rows each, and their splits."""
    k, p, n = layout.k, layout.p, len(sample.y)
    rows = rng.integers(n, size=(size, k, p))
    X = sample.X.T[rows]
    grams = X.transpose(0, 1, 3, 2) @ X + 1e-6 * np.eye(p)
    coefs = replace(layout, restrictions=None).least_squares(
        grams, (sample.y[rows][:, :, None] @ X)[:, :, 0]
    )

    distance = np.abs(sample.y - coefs @ sample.X)
    scale = 1.5 * weighted_quantiles(distance.min(axis=1), sample.weights, (0.6,))[0] + 1e-6
    logs = -2.5 * np.log1p((distance / scale[:, None, None]) ** 2 / 4)
    log_scales = np.broadcast_to(np.log(scale)[:, None, None], (size, k, 1))
    lines = np.concatenate([coefs, np.zeros((size, k, layout.m)), log_scales], axis=-1)
    return layout.restricted(lines), softmax(sample.total(logs))[0]


class Starts(NamedTuple):
    """What a mixture with any error law can start from."""

    lines: Array
    posterior: Array
    n_starts: Array  # how many of the search's starts each stands for

    @classmethod
    def of_splits(cls, mixture: Mixture, sample: Sample, splits: Array) -> Starts:
        lines = mixture.least_squares(sample, splits)
        return cls(lines, splits, np.zeros(len(splits), int))

    @classmethod
    def joined(cls, parts: list[Starts]) -> Starts:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def on(self, units: Array | slice) -> Starts:
        return self._replace(posterior=self.posterior[..., units])

    def uncounted(self) -> Starts:
        return self._replace(n_starts=0 * self.n_starts)


def _with_known(sample: Sample, splits: Array) -> Array:
    """The splits with every known unit in its own component."""
    if sample.known is None:
        return splits
    return np.where(sample.known >= 0, _split(sample.known[None], splits.shape[1]), splits)


def first_starts(mixture: Mixture, sample: Sample, size: int, seed: int) -> tuple[Starts, Starts]:
    """All starts, and the three among them that set the fewest rows apart.

    Up to half are planned splits. A third of the others are random splits, and the rest lines.
    """
    layout, rng = mixture.layout, np.random.default_rng(seed)
    # Many common terms have no say in the starts.
    fitted = layout.own_part if layout.has_many_common else layout
    narrow = replace(sample, X=sample.X[: fitted.p])
    splits = planned_splits(narrow, fitted)
    outlying = Starts.of_splits(mixture, sample, _with_known(sample, splits[-3:]))
    if sample.known is not None:
        # With next to no weight on the other units, this is the fit to the known ones.
        splits = np.concatenate([np.full_like(splits[:1], np.sqrt(TRACE)), splits])
    splits = splits[: (size + 1) // 2]
    n_random = (size - len(splits)) // 3
    n_elemental = size - len(splits) - n_random
    if sample.Z is not None:
        bands = bands_of_x(sample, layout.k)[: n_elemental // 2]
        splits, n_elemental = np.concatenate([splits, bands]), n_elemental - len(bands)
    if n_random:
        splits = np.concatenate([splits, random_splits(narrow, layout.k, n_random, rng)])
    starts = Starts.of_splits(mixture, sample, _with_known(sample, splits))
    if n_elemental:
        lines, nearest = elemental_lines(narrow, fitted, n_elemental, rng)
        lines = np.insert(lines, [fitted.p] * (layout.p - fitted.p), 0, axis=-1)
        starts = Starts.joined([starts, Starts(lines, nearest, np.zeros(n_elemental, int))])
    return starts._replace(n_starts=np.ones(size, int)), outlying
