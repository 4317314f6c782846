"""A quick fit whose proportions depend on the lines' covariates, to compare a fit's split with."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.mixture import Mixture
from ..core.proportions import Logit
from ..core.sample import Sample
from ..core.search.candidates import FIRST_STEPS, ROUND_STEPS, Candidates, advance
from ..core.search.finalists import RIVAL_MARGIN
from ..core.search.starts import bands_of_x
from .terms import MOST_COLUMNS


def membership_fit(
    pilot: Mixture, sample: Sample, splits: Array, score: float
) -> tuple[Candidates, int] | None:
    """A quick fit with covariates in the proportions, and how many parameters those add.

    It starts from these splits and from bands of x. ``score`` is the best without covariates.
    None if the model has a logit already, or has no covariate to put in one.
    """
    if sample.Z is not None or pilot.k == 1:
        return None
    weights = sample.counts[0] / sample.counts.sum()
    X = sample.total(sample.X[: min(pilot.layout.n_own, MOST_COLUMNS)])
    X = X / sample.total(np.ones(len(sample.y)))
    X = X - (X @ weights)[:, None]
    variances, directions = np.linalg.eigh((X * weights) @ X.T)
    varies = variances > 1e-9
    if not varies.any():
        return None
    Z = np.vstack(
        [np.ones(sample.n_units), (directions[:, varies] / variances[varies] ** 0.5).T @ X]
    )
    mixture, sample = replace(pilot, mixing=Logit(pilot.k, len(Z))), replace(sample, Z=Z)
    state = mixture.from_posterior(sample, np.concatenate([splits, bands_of_x(sample, pilot.k)]))
    candidates = advance(mixture, sample, state, np.ones(len(state), int), FIRST_STEPS, 2)
    if candidates.score[0] > score + RIVAL_MARGIN:
        candidates = advance(mixture, sample, candidates.state, candidates.n_starts, ROUND_STEPS, 1)
    return candidates, mixture.n_regular - pilot.n_regular
