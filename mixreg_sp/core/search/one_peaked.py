"""The likelihood under an error density that has one peak and is otherwise free.

A kernel smooths a sharp edge away, and two components of a parametric law would then fit one line
better than it does. So this density smooths the residuals' quantiles under a fitted law, which
follows the edge already. Any dip is then filled, so that a second line cannot hide in it.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special

from ..arrays import TINY, Array
from ..laws.kernel import LEAST_BANDWIDTH_IN_STEPS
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


@cache
def _kernels() -> Array:
    """(bandwidths, to, from). Each is shrunk towards 0, and so keeps the fitted law as it is."""
    z, h = (SCORES[1:] + SCORES[:-1]) / 2, BANDWIDTHS[:, None, None]
    kernels = np.exp(-np.minimum(((z[:, None] - np.sqrt(1 - h * h) * z) / h) ** 2 / 2, 100))
    return kernels / kernels.sum(axis=1, keepdims=True)


def _smoother(counts: Array, least_bandwidth: float) -> Array:
    """(to, from): the kernel and the weight with the best leave-one-out likelihood."""
    kernels = _kernels()[np.minimum(least_bandwidth, BANDWIDTHS[-1]) <= BANDWIDTHS]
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


def _beyond(masses: Array, side: int) -> Array:
    return masses[::-side].cumsum()[::-side] - masses / 2


def under_one_peak(mixture: Mixture, sample: Sample, state: Array) -> tuple[Array, Array]:
    """As `Mixture.posterior`, at a parametric fit's lines and with no row's own kernel."""
    law, at = mixture.law, mixture.split(state)
    r = mixture.residuals(sample, at.lines)
    points = law.locate_rows(sample, r, np.exp(-mixture.log_scales(sample, at.lines)), at.eta)
    logpdf = mixture.with_censored(sample, law.logpdf(points, at.eta), r, at.eta)
    edges = [law.quantiles(at.eta, j, LEVELS) for j in range(law.d)]
    bins = np.array([edges[j % law.d][1:-1].searchsorted(own) for j, own in enumerate(r[0])])
    steps = sample.step * np.exp(-at.lines[0, :, -1]) / law.width(at.eta)
    side = np.zeros(len(sample.y)) if sample.side is None else sample.side
    rows_of = {one: side == one for one in (-1, 1) if (side == one).any()}
    estimates, logs = [EXPECTED] * law.d, np.zeros(bins.shape)

    for remaining in range(STEPS, 0, -1):
        posterior = mixture.classify(sample, logpdf + logs, at.lines, at.alpha)[0]
        mass = sample.mass(posterior)[0] / sample.duplication
        for i, members in enumerate(np.arange(mixture.k).reshape(law.d, -1)):
            own, seen = bins[members], sample.where_observed(mass[members])
            counts = np.bincount(own.ravel(), seen.ravel(), len(EXPECTED)) + TINY
            for one, rows in rows_of.items():
                # A censored row's mass goes to the bins beyond its limit.
                limits = np.bincount(
                    own[:, rows].ravel(), mass[members][:, rows].ravel(), len(counts)
                )
                counts += estimates[i] * _beyond(limits / _beyond(estimates[i], one), -one)
            smoother = _smoother(counts, LEAST_BANDWIDTH_IN_STEPS * steps.max())
            smoother = _with_one_peak(smoother, counts, np.diff(edges[i]) + TINY)
            total = counts.sum()
            estimates[i] = smoother @ counts / total
            masses = estimates[i][own]
            if remaining == 1:
                shares = sample.expand(posterior[0, members]) * sample.own_weights
                kernels = sum(
                    smoother[own, b] * share for b, share in zip(own, shares, strict=True)
                )
                masses = (masses * total - kernels) / np.maximum(total - shares.sum(axis=0), 1)
            ratios = np.maximum(masses / EXPECTED[own], WEIGHTS[0])
            for one, rows in rows_of.items():
                ratios[:, rows] = (_beyond(estimates[i], one) / _beyond(EXPECTED, one))[
                    own[:, rows]
                ]
            logs[members] = np.log(ratios)
    return mixture.classify(sample, logpdf + logs, at.lines, at.alpha)
