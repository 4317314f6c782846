"""New starts made from a good fit, for optima that random starts rarely reach."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from ..arrays import Array, rowdot
from ..mixture import Mixture
from ..sample import Sample
from .starts import TRACE


def one_more(mixture: Mixture, sample: Sample, state: Array, posterior: Array, size: int) -> Array:
    """Splits (S, k + 1, u) in which one component of a fit is cut in two, the widest first."""
    counts, lines = sample.counts[0], mixture.split(state[None]).lines
    widest = np.argsort(-(posterior @ counts) * np.exp(2 * lines[0, :, -1]), kind="stable")
    r, splits = mixture.residuals(sample, lines)[0], []
    for j in widest[:size]:
        for side in _halves(sample, r[j], sample.spread(posterior[j] * counts)):
            split = np.vstack([posterior, posterior[j] * side])
            split[j] *= 1 - side
            splits.append(split + TRACE)
    return np.array(splits)


def _halves(sample: Sample, r: Array, mass: Array) -> list[Array]:
    """Cuts of a component: above and below its line, along lines that cross, and by distance."""
    centred = sample.X - (sample.X @ mass / (mass.sum() + TRACE))[:, None]
    direction = np.linalg.eigh((centred * (mass * r * r)) @ centred.T)[1][:, -1]
    return [
        sample.total(r) > 0,
        sample.total(r * (direction @ centred)) > 0,
        sample.total(r * r - 2) > 0,
    ]


def renumberings(mixture: Mixture, sample: Sample, posterior: Array) -> Array:
    """The numbering of a (k, u) split that suits restrictions and labels best, and its neighbours.

    Two components swap their numbers for as long as that raises the likelihood.
    """
    orders = np.tile(np.arange(mixture.k), (1 + mixture.k * (mixture.k - 1) // 2, 1))
    for order, (a, b) in zip(orders[1:], combinations(range(mixture.k), 2), strict=True):
        order[[a, b]] = b, a
    for _ in range(mixture.k):
        splits = posterior[orders] + TRACE
        state = mixture.from_posterior(sample, splits)
        score = np.nan_to_num(
            rowdot(mixture.posterior(sample, state)[1], sample.counts), nan=-np.inf
        )
        if score.argmax() == 0:
            break
        posterior = splits[score.argmax()]
    return splits[np.argsort(-score, kind="stable")[: mixture.k]]
