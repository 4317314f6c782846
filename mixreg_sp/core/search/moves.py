"""New starts made from a good fit, for optima that random starts rarely reach."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from ..arrays import Array, rowdot
from ..mixture import Mixture
from ..sample import Sample
from .starts import TRACE


def split_and_merge(
    mixture: Mixture, sample: Sample, state: Array, posterior: Array, size: int
) -> Array:
    """Splits (S, k, u) in which two components are merged and a third is cut in two.

    As in Ueda, Nakano, Ghahramani and Hinton (2000). The pairs that share the most units are
    merged first, and the components with the most squared error are cut first.
    """
    k, counts, lines = mixture.k, sample.counts[0], mixture.split(state[None]).lines
    shared = (posterior * counts) @ posterior.T
    overlap = shared / np.sqrt(np.outer(shared.diagonal(), shared.diagonal()) + TRACE)
    pairs = sorted(combinations(range(k), 2), key=lambda pair: -overlap[pair])
    widest = np.argsort(-(posterior @ counts) * np.exp(2 * lines[0, :, -1]), kind="stable")
    moves = [
        (i + j, pair, cut)
        for i, pair in enumerate(pairs[:size])
        for j, cut in enumerate(c for c in widest if c not in pair)
    ]
    r, splits = mixture.residuals(sample, lines)[0], []
    for _, (a, b), cut in sorted(moves)[:size]:
        for side in _halves(sample, r[cut], sample.spread(posterior[cut] * counts)):
            split = posterior.copy()
            split[a] += posterior[b]
            split[b], split[cut] = posterior[cut] * side, posterior[cut] * ~side
            splits.append(split + TRACE)
    return np.array(splits)


def _halves(sample: Sample, r: Array, mass: Array) -> list[Array]:
    """Two ways to cut a component: above and below its line, and along two lines that cross."""
    centred = sample.X - (sample.X @ mass / (mass.sum() + TRACE))[:, None]
    direction = np.linalg.eigh((centred * (mass * r * r)) @ centred.T)[1][:, -1]
    return [sample.total(r) > 0, sample.total(r * (direction @ centred)) > 0]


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
