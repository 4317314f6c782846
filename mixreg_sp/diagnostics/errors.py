"""What a fit says of each row's error, given its component.

A random effect or a limit hides the error, so it is known only through its posterior, which is
held as weights on points. The checks average over these. A posterior mean alone would be too
small and too nearly normal, and a random draw would make every result depend on the draw.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from ..core.arrays import Array
from ..core.effects.random_effects import RandomEffects
from ..core.effects.rules import SPACINGS, full_rules, simplex
from ..core.mixture import Mixture
from ..core.sample import Sample

# Gauss-Legendre nodes on (-1, 1), for the probability beyond a censored row's limit.
_LEVELS, _WEIGHTS = np.polynomial.legendre.leggauss(6)


@lru_cache
def normal_nodes(q: int) -> tuple[Array, Array]:
    """(Q, q) points and their weights, for the mean of a function of q standard normals."""
    if q in SPACINGS:
        z = full_rules(q)[0].z
        weights = special.softmax(-0.5 * (z * z).sum(axis=1))
        return z, weights
    # A lattice would be too large. These points are symmetric, with exactly the right covariance.
    z = special.ndtri(qmc.Sobol(q, scramble=False).random(128) + 0.5 / 128)
    z = np.vstack([z, -z]) @ np.linalg.inv(np.linalg.cholesky(z.T @ z / len(z))).T
    return z, np.full(len(z), 1 / len(z))


@dataclass(frozen=True)
class Errors:
    """Standardised errors at the Q nodes of each group's random effects. Without any, Q is 1.

    The N points are the rows at each node, and then the points beyond the censored rows' limits.
    """

    sample: Sample
    at_nodes: Array  # (k, Q, n); in a censored row, the residual of its limit
    node_weights: Array  # (k, Q, u), or anything that broadcasts to it
    beyond: Array  # (k, Q, levels, censored rows)

    @classmethod
    def of(cls, mixture: Mixture, sample: Sample, state: Array) -> Errors:
        at, law, k = mixture.split(state), mixture.law, mixture.k
        within = mixture.dependence
        if not isinstance(within, RandomEffects):
            r, weights = mixture.residuals(sample, at.lines)[0][:, None], np.ones((1, 1, 1))
        else:
            nodes = within.expect(mixture, sample, at).nodes
            r, weights = nodes.r.reshape(k, -1, len(sample.y)), nodes.weights[0]
            if within.q and within.is_exact(mixture, sample):
                # Those nodes give only two moments, but residuals are linear in the effects.
                q = within.q
                z, each = normal_nodes(q)
                r, weights = (1 + z @ simplex(q).T) @ r / (q + 1), each[None, :, None]
        limits = r[:, :, None, sample.censored]
        beyond = np.empty((k, r.shape[1], len(_LEVELS), len(sample.censored)))
        if beyond.size:
            side = sample.censored_side
            logs = law.log_probability(limits.reshape(1, k, -1), np.tile(side, r.shape[1]), at.eta)
            tails = np.exp(logs).reshape(limits.shape) * (1 + _LEVELS[:, None]) / 2
            tails = np.clip(tails, 1e-9, 1)
            for j, levels in enumerate(np.where(side < 0, tails, 1 - tails)):
                beyond[j] = side * np.maximum(
                    side * law.quantiles(at.eta, j, levels), side * limits[j]
                )
        return cls(sample, r, weights, beyond)

    @staticmethod
    def _joined(at_nodes: Array, beyond: Array) -> Array:
        flat = at_nodes.reshape(len(at_nodes), -1)
        return np.hstack([flat, beyond.reshape(len(flat), -1)]) if beyond.size else flat

    @cached_property
    def values(self) -> Array:
        """(k, N)"""
        return self._joined(self.at_nodes, self.beyond)

    @cached_property
    def _row_weights(self) -> Array:
        weights = self.node_weights
        return weights if weights.shape[-1] == 1 else self.sample.expand(weights)

    def weights(self, of_rows: Array) -> Array:
        """(k, N): the rows' (k, n) weights, divided among their points."""
        weights = of_rows[:, None] * self._row_weights
        beyond = weights[:, :, None, self.sample.censored] * _WEIGHTS[:, None] / 2
        return self._joined(self.sample.where_observed(weights), beyond)

    def repeated(self, of_rows: Array) -> Array:
        """(k, N): each point with the value of its row, from (n,) or (k, n) values."""
        values = np.broadcast_to(of_rows[..., None, :], self.at_nodes.shape)
        beyond = values[:, :, None, self.sample.censored]
        return self._joined(values, np.broadcast_to(beyond, self.beyond.shape))

    def by_node(self, values: Array) -> Array:
        """(..., k, Q, n): the mean of (..., k, N) values in each row, given the effects."""
        *batch, _, _ = values.shape
        first = self.at_nodes[0].size
        means = values[..., :first].reshape(*batch, *self.at_nodes.shape)
        if self.beyond.size:
            means = means.copy()
            beyond = values[..., first:].reshape(*batch, *self.beyond.shape)
            means[..., self.sample.censored] = _WEIGHTS / 2 @ beyond
        return means

    def over_nodes(self, values: Array) -> Array:
        """(..., k, n): the posterior mean of (..., k, Q, n) values."""
        if values.shape[-2] == 1:
            return values[..., 0, :]
        return (values * self._row_weights).sum(axis=-2)

    def mean(self, values: Array) -> Array:
        """(..., k, n): the posterior mean of (..., k, N) values in each row."""
        return self.over_nodes(self.by_node(values))
