"""The split of the rows that normal errors give, and what a kernel fit must pay to leave it.

A free density can take two parallel groups for one line with a two-peaked error. It can also
take groups that differ in x for a skewed error. Either gains a little likelihood, and moves many
rows to the wrong component. A truly non-normal error gains much and moves few.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..mixture import EXACT_SCALE, Mixture
from ..proportions import Logit
from ..sample import Sample
from .candidates import Candidates, advance, match
from .rounds import FIRST_STEPS, PILOT_STEPS, RIVAL_MARGIN, improved
from .starts import bands_of_x

# Two sound fits of overlapping components disagree on up to this share of the units.
FREE_SHARE = 0.1
# The log-likelihood that each further unit that changes its component must gain.
PRICE = 0.5
# A logit in more columns than this is slow, and tells little.
MOST_COLUMNS = 12


def share_moved(a: Array, b: Array, counts: Array) -> float:
    """The share of the units that two (k, u) posteriors put in different components."""
    b = b[match(a, b, counts)]
    return float((a.argmax(axis=0) != b.argmax(axis=0)) @ counts / counts.sum())


def with_membership(pilot: Mixture, sample: Sample) -> tuple[Mixture, Sample] | None:
    """The same model with proportions that depend on the lines' own covariates, if it can be."""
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
    return replace(pilot, mixing=Logit(pilot.k, len(Z))), replace(sample, Z=Z)


def membership_fit(
    pilot: Mixture, sample: Sample, splits: Array, score: float
) -> tuple[Candidates, int] | None:
    """A quick fit with covariates in the proportions, and how many parameters those add.

    It starts from these splits and from bands of x. ``score`` is the best without covariates.
    """
    wider = with_membership(pilot, sample)
    if wider is None:
        return None
    mixture, sample = wider
    state = mixture.from_posterior(sample, np.concatenate([splits, bands_of_x(sample, pilot.k)]))
    pool = advance(mixture, sample, state, np.ones(len(state), int), FIRST_STEPS, 2)
    if pool.score[0] > score + RIVAL_MARGIN:
        pool = advance(mixture, sample, pool.state, pool.n_starts, PILOT_STEPS, 1)
    return pool, mixture.n_regular - pilot.n_regular


@dataclass(frozen=True)
class Reference:
    """The split of the better by BIC of two normal fits: with and without `with_membership`."""

    sample: Sample
    pilots: Candidates  # the optima without, by their net score
    posterior: Array  # (k, u)
    has_membership: bool
    is_exact: bool  # whether some rows lie exactly on a line, and so have no error to estimate

    @classmethod
    def find(cls, pilot: Mixture, sample: Sample, pilots: Candidates) -> Reference:
        least = np.exp(pilots.state[0, pilot.layout.scale_slots].min())
        plain = cls(
            sample, pilots, pilots.posterior[0], False, pilots.sound[0] and least < EXACT_SCALE
        )
        found = membership_fit(pilot, sample, pilots.posterior, pilots.score[0])
        if found is None:
            return plain
        pool, n_added = found
        if pool.sound[0] and pool.score[0] - pilots.score[0] > n_added * np.log(plain.units) / 2:
            # That split may lead to an optimum without the covariates that no start has reached.
            pilots = improved(pilot, sample, pilots, pool.posterior[:1])
            found_split = replace(plain, posterior=pool.posterior[0], has_membership=True)
            order = np.argsort(-found_split.net_scores(pilots), kind="stable")
            return replace(found_split, pilots=pilots.pick(order))
        return plain

    @property
    def units(self) -> float:
        """The number of independent ones."""
        return float(self.sample.counts.sum() / self.sample.duplication)

    def _costs(self, pool: Candidates) -> Array:
        moved = [share_moved(self.posterior, p, self.sample.counts[0]) for p in pool.posterior]
        return PRICE * self.units * np.maximum(np.array(moved) - FREE_SHARE, 0)

    def net_scores(self, pool: Candidates) -> Array:
        """Each sound candidate's score, less the price of the units that it moves."""
        return np.where(pool.sound, pool.score - self._costs(pool), -np.inf)

    @property
    def normal_score(self) -> float:
        return float(self.net_scores(self.pilots.pick(slice(1)))[0])

    def pays(self, pool: Candidates) -> Array:
        """Whether each kernel fit stays near this split, or pays for leaving it."""
        beats = (self._costs(pool) == 0) | (self.net_scores(pool) > self.normal_score)
        return pool.sound & beats & (not self.is_exact)
