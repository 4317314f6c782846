"""The likelihood under an error density that has one peak and is otherwise free.

A kernel smooths a sharp edge away, and two components of a parametric law would then fit one line
better than it does. So this density smooths the residuals' quantiles under a fitted law, which
follows the edge already. Any dip is then filled, so that a second line cannot hide in it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import TINY, Array
from ..mixture import Mixture
from ..sample import Sample

# The residuals are binned by their normal score under the fitted law.
SCORES = np.linspace(-6, 6, 161)
LEVELS = special.ndtr(SCORES)
EXPECTED = np.diff(LEVELS) / (LEVELS[-1] - LEVELS[0])
# Cross-validation chooses a bandwidth in normal scores, and the weight left to the fitted law.
BANDWIDTHS = np.geomspace(0.075, 0.9, 8)
WEIGHTS = np.array([0.01, 0.1, 0.3, 0.6, 1.0])
# EM steps of the density and the posterior, with the lines held.
STEPS = 3
# A tail of the fitted law is cut off if it lacks this many rows that it should hold.
EMPTY_TAIL = 10
POSITIONS = np.arange(len(SCORES))


@cache
def _kernels() -> Array:
    """(bandwidths, to, from). Each is shrunk towards 0, and so keeps the fitted law as it is."""
    z, h = (SCORES[1:] + SCORES[:-1]) / 2, BANDWIDTHS[:, None, None]
    kernels = np.exp(-np.minimum(((z[:, None] - np.sqrt(1 - h * h) * z) / h) ** 2 / 2, 100))
    return kernels / kernels.sum(axis=1, keepdims=True)


def _smoother(counts: Array) -> Array:
    """(to, from): the kernel and the weight with the best leave-one-out likelihood."""
    kernels = _kernels()
    others = kernels @ counts - np.einsum("hii->hi", kernels) * np.minimum(counts, 1)
    weights = WEIGHTS[:, None, None]
    masses = (1 - weights) * np.maximum(others, 0) / max(counts.sum() - 1, 1) + weights * EXPECTED
    w, h = np.unravel_index((np.log(masses) @ counts).argmax(), masses.shape[:2])
    return (1 - WEIGHTS[w]) * kernels[h] + WEIGHTS[w] * EXPECTED[:, None]


def _rising_runs(masses: Array, widths: Array) -> list[int]:
    """The lengths of the runs of bins to pool, so that the density never falls."""
    runs: list[tuple[float, float, int]] = []
    for mass, width in zip(masses.tolist(), widths.tolist(), strict=True):
        length = 1
        while runs and runs[-1][0] * width > mass * runs[-1][1]:
            last = runs.pop()
            mass, width, length = mass + last[0], width + last[1], length + last[2]
        runs.append((mass, width, length))
    return [length for *_, length in runs]


def _with_one_peak(smoother: Array, counts: Array, widths: Array) -> Array:
    """The smoother, followed by the pooling that leaves the density of these counts one peak."""
    masses = smoother @ counts
    peak = (masses / widths).argmax()
    left, right = slice(peak), slice(None, peak - len(masses) - 1, -1)
    lengths = _rising_runs(masses[left], widths[left])
    lengths += _rising_runs(masses[right], widths[right])[::-1]
    firsts = np.cumsum([0, *lengths[:-1]])
    pooled = np.add.reduceat(smoother, firsts) / np.add.reduceat(widths, firsts)[:, None]
    return np.repeat(pooled, lengths, axis=0) * widths[:, None]


class _Intervals(NamedTuple):
    """Where the errors of rounded or censored rows lie, in bins from the first edge."""

    low: Array
    high: Array

    def probabilities(self, masses: Array) -> Array:
        below = np.append(0, masses.cumsum())
        return np.interp(self.high, POSITIONS, below) - np.interp(self.low, POSITIONS, below) + TINY

    def counts(self, mass: Array, masses: Array) -> Array:
        """Each row's mass goes to the bins in its interval, in proportion to what they hold."""
        probabilities, size = self.probabilities(masses), len(POSITIONS) + 1
        weights, changes = (mass * (probabilities > 1e-12) / probabilities).ravel(), np.zeros(size)
        for sign, end in ((1, self.low), (-1, self.high)):
            share, cell = np.modf(end.ravel())
            changes += sign * np.bincount(cell.astype(int), weights * (1 - share), size)
            changes += sign * np.bincount(cell.astype(int) + 1, weights * share, size)
        return masses * np.maximum(changes.cumsum()[: len(masses)], 0)


class _Density:
    """One density, and the residuals (components, n) of the components that share it."""

    def __init__(self, sample: Sample, r: Array, precision: Array, edges: Array) -> None:
        side = np.zeros(len(sample.y)) if sample.side is None else sample.side
        self.widths, self.masses = np.diff(edges) + TINY, EXPECTED
        self.is_inexact = (side != 0) | (sample.step > 0)
        step = np.broadcast_to(sample.step * precision * (side == 0), r.shape)
        ends = np.where(side < 0, -np.inf, r - step / 2), np.where(side > 0, np.inf, r + step / 2)
        low, high = (np.interp(end[:, self.is_inexact], edges, POSITIONS) for end in ends)
        self.intervals = _Intervals(low, high)
        self.log_steps = np.log(np.where(step > 0, step, 1)[:, self.is_inexact])
        self.bins = edges[1:-1].searchsorted(r)
        middle = (np.interp(low, POSITIONS, LEVELS) + np.interp(high, POSITIONS, LEVELS)) / 2
        self.bins[:, self.is_inexact] = LEVELS[1:-1].searchsorted(middle)

    def update(self, mass: Array) -> None:
        counts = self.intervals.counts(mass[:, self.is_inexact], self.masses) + TINY
        counts += np.bincount(self.bins.ravel(), (mass * ~self.is_inexact).ravel(), len(EXPECTED))
        self.smoother = _with_one_peak(_smoother(counts), counts, self.widths)
        self.total = counts.sum()
        self.masses = self.smoother @ counts / self.total

    def logs(self, of_law: Array, shares: Array | None = None) -> Array:
        """Log densities, or probabilities if censored, given those under the fitted law.

        The kernels that each row adds with these ``shares`` are left out.
        """
        bins, masses = self.bins, self.masses[self.bins]
        logs = of_law + np.log(masses / EXPECTED[bins])
        probabilities = self.intervals.probabilities(self.masses)
        logs[:, self.is_inexact] = np.log(probabilities) - self.log_steps
        if shares is not None:
            own = sum(self.smoother[bins, b] * share for b, share in zip(bins, shares, strict=True))
            others = (self.total - own / masses) / np.maximum(self.total - shares.sum(axis=0), 1)
            logs += np.log(np.maximum(others, TINY))
        return np.maximum(logs, of_law + np.log(WEIGHTS[0]))


def _support(sample: Sample, r: Array, quantiles: Callable[[Array], Array]) -> tuple[float, float]:
    """The law's levels just beyond the residuals, where it has a tail that they clearly lack.

    Bins would blur that edge, at a cost that grows with n, and a further line could sharpen it.
    """
    ends = [0.0, 1.0]
    if len(r) > 1 or sample.side is not None or sample.step or r.size < 2 * EMPTY_TAIL:
        return ends[0], ends[1]
    edges = quantiles(LEVELS)
    for upper, sign in enumerate((1, -1)):
        outermost = np.sort(np.partition(sign * r[0], 2)[:3])
        edge = sign * (2 * outermost[0] - outermost[2])
        place = int(np.clip(edges.searchsorted(edge), 1, len(edges) - 1))
        if (1 - LEVELS[place] if upper else LEVELS[place - 1]) * r.size > EMPTY_TAIL:
            levels = np.linspace(LEVELS[place - 1], LEVELS[place], 65)
            inside = int(np.clip(quantiles(levels).searchsorted(edge), 1, len(levels) - 1))
            ends[upper] = levels[inside - 1 + upper]
    return ends[0], ends[1]


def under_one_peak(mixture: Mixture, sample: Sample, state: Array) -> tuple[Array, Array]:
    """As `Mixture.posterior`, at a parametric fit's lines and with no row's own kernel."""
    law, at = mixture.law, mixture.split(state)
    precision = np.exp(-mixture.log_scales(sample, at.lines))
    r = mixture.residuals(sample, at.lines, precision)
    of_law = law.logpdf(law.locate_rows(sample, r, precision, at.eta), at.eta)
    logs = mixture.with_censored(sample, of_law, r, at.eta).copy()
    members = np.arange(mixture.k).reshape(law.d, -1)
    densities = []
    for i, own in enumerate(members):
        quantiles = partial(law.quantiles, at.eta, i)
        low, high = _support(sample, r[0, own], quantiles)
        of_law[0, own] -= np.log(high - low)
        edges = quantiles(low + (high - low) * LEVELS)
        densities.append(_Density(sample, r[0, own], precision[0, own], edges))
    is_all_seen = mixture.k == 1 and sample.side is None and not sample.step
    for remaining in range(1 if is_all_seen else STEPS, 0, -1):
        posterior = mixture.classify(sample, logs.copy(), at.lines, at.alpha)[0]
        mass = sample.mass(posterior)[0] / sample.duplication
        shares = sample.where_observed(sample.expand(posterior[0]) * sample.own_weights)
        for density, own in zip(densities, members, strict=True):
            density.update(mass[own])
            logs[0, own] = density.logs(of_law[0, own], shares[own] if remaining == 1 else None)
    return mixture.classify(sample, logs, at.lines, at.alpha)
