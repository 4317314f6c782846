"""Integrating a group's likelihood over its standardised effects u."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from .. import loops
from ..arrays import Array
from ..laws.parametric import LOG_ROOT_TWO_PI
from ..sample import Sample
from .rules import Rule, simplex

# The first guess at a posterior takes the errors as t, by this many reweightings.
GUESS_DF, GUESS_STEPS = 4.0, 3


def _lower(q: int) -> list[tuple[int, int]]:
    return [(a, b) for a in range(q) for b in range(a + 1)]


def cholesky(matrix: Array) -> Array:
    """Of (q, q, ...) matrices."""
    root = np.zeros(matrix.shape)
    for a, b in _lower(len(matrix)):
        rest = matrix[a, b] - (root[a, :b] * root[b, :b]).sum(axis=0)
        root[a, b] = np.sqrt(rest) if a == b else rest / root[b, b]
    return root


def _inverse_of_lower(lower: Array) -> Array:
    inverse = np.zeros(lower.shape)
    for a, b in _lower(len(lower)):
        inverse[a, b] = ((a == b) - (lower[a, b:a] * inverse[b:a, b]).sum(axis=0)) / lower[a, a]
    return inverse


class Gaussian(NamedTuple):
    """A normal law of u for each group in each component: ``u = mean + root z``."""

    mean: Array  # (q, S, k, u)
    root: Array  # (q, q, S, k, u), triangular

    @property
    def log_volume(self) -> Array:
        return np.log(np.einsum("aa...->a...", self.root)).sum(axis=0)

    def at(self, z: Array) -> Array:
        """(q, S, k, Q, u), given (Q, q) values of z."""
        return self.mean[..., None, :] + z @ np.moveaxis(self.root, 1, -2)


class Groups(NamedTuple):
    """The rows of some groups, whose standardised residuals are ``marginal - loadings . u``."""

    sample: Sample
    marginal: Array  # (S, k, n)
    loadings: Array  # (q, S, k, n)

    @property
    def prior_precision(self) -> float:
        """Of each entry of u. A fixed effect is integrated over a flat law."""
        return 0.0 if self.sample.has_fixed_effects else 1.0

    @property
    def log_prior_height(self) -> Array | float:
        """At 0. A flat law's makes the likelihood that of orthonormal contrasts of the rows."""
        if self.sample.has_fixed_effects:
            return 0.5 * np.log(self.sample.total(np.ones(len(self.sample.y))))
        return -len(self.loadings) * LOG_ROOT_TWO_PI

    def residuals(self, u: Array) -> Array:
        """At one (q, S, k, u) value for each group."""
        return self.marginal - (self.loadings * self.sample.expand(u)).sum(axis=0)

    def residuals_at(self, law: Gaussian, z: Array) -> Array:
        """(S, k, Q * n): the rows once for each node."""
        slopes = (self.loadings[:, None] * self.sample.expand(law.root)).sum(axis=0)
        basis = np.stack([self.residuals(law.mean), *slopes], axis=2)
        return (np.column_stack([np.ones(len(z)), -z]) @ basis).reshape(*basis.shape[:2], -1)

    def normal_posterior(self, precision: Array | None = None) -> Gaussian:
        """Under normal effects, and normal errors with a variance of 1 or of 1 / ``precision``."""
        weighted = self.loadings if precision is None else self.loadings * precision
        information = self.sample.total(weighted[:, None] * self.loadings)
        np.einsum("aa...->a...", information)[...] += self.prior_precision
        inverse = _inverse_of_lower(cholesky(information))
        half = (inverse * self.sample.total(weighted * self.marginal)).sum(axis=1)
        return Gaussian((inverse * half[:, None]).sum(axis=0), inverse.swapaxes(0, 1))

    def rough_posterior(self, width: Array | float) -> Gaussian:
        """A guess that resists outliers and censoring. ``width`` is the errors' robust scale."""
        posterior, side = self.normal_posterior(), self.sample.side
        for _ in range(GUESS_STEPS):
            r = self.residuals(posterior.mean) / width
            weights = (GUESS_DF + 1) / (GUESS_DF + r * r) / width**2
            if side is not None:
                # A censored row says little once the line is beyond its limit.
                weights = weights * np.where(side == 0, 1, special.expit(2 * side * r))
            posterior = self.normal_posterior(weights)
        return posterior


class PosteriorNodes(NamedTuple):
    """Each group's posterior of u in each component, as weights on nodes."""

    u: Array  # (q, S, k, Q, u)
    weights: Array  # (S, k, Q, u), adding up to 1 over the nodes
    log_integral: Array  # (S, k, u): the group's log-likelihood, but for the scale's factor
    r: Array  # (S, k, Q * n)

    @property
    def mean(self) -> Array:
        return (self.u * self.weights).sum(axis=-2)

    @property
    def second_moments(self) -> Array:
        return np.einsum("a...qu,b...qu->ab...u", self.u * self.weights, self.u)


def own_kernel(x: Array, weights: Array, bandwidth_at: Callable[[Array], Array]) -> Array:
    """What a value's own kernel adds to a density, at each of its (S, k, Q, ...) nodes x.

    The value is known only by its posterior ``weights``, which are taken as normal, so the kernel
    is wider by their variance. ``bandwidth_at`` is given their mean.
    """
    mean = (x * weights).sum(axis=2, keepdims=True)
    squares = (x - mean) ** 2
    variance = (squares * weights).sum(axis=2, keepdims=True) + bandwidth_at(mean) ** 2
    return np.exp(-squares / (2 * variance)) / np.sqrt(2 * np.pi * variance)


def exact_nodes(groups: Groups, posterior: Gaussian) -> PosteriorNodes:
    """For normal errors and effects, whose M step needs only two moments of the posterior."""
    z, r = simplex(len(posterior.mean)), groups.residuals(posterior.mean)
    squares = groups.sample.total(r * r + np.log(2 * np.pi))
    squares += groups.prior_precision * (posterior.mean**2).sum(axis=0)
    logs = posterior.log_volume + len(z.T) * LOG_ROOT_TWO_PI + groups.log_prior_height
    u = posterior.at(z)
    weights = np.full(u.shape[1:], 1 / len(z))
    return PosteriorNodes(u, weights, logs - squares / 2, groups.residuals_at(posterior, z))


def single_node(groups: Groups, log_joint: Callable[[Array, Array], Array]) -> PosteriorNodes:
    """Where there is no effect to integrate over."""
    u = np.empty((0, *groups.marginal.shape[:2], 1, groups.sample.n_units))
    logs = log_joint(u, groups.marginal)
    return PosteriorNodes(u, np.ones(logs.shape), logs[:, :, 0], groups.marginal)


def quadrature(
    groups: Groups, around: Gaussian, rule: Rule, log_joint: Callable[[Array, Array], Array]
) -> PosteriorNodes:
    """``log_joint(u, r)`` is the (S, k, Q, u) log of the integrand."""
    u, r = around.at(rule.z), groups.residuals_at(around, rule.z)
    logs = log_joint(u, r) + rule.log_cells[:, None]
    weights, total = loops.softmax(logs.reshape(-1, *logs.shape[2:]))
    volume = around.log_volume
    return PosteriorNodes(u, weights.reshape(logs.shape), total.reshape(volume.shape) + volume, r)


def adaptive_nodes(
    groups: Groups,
    width: Array | float,
    rules: tuple[Rule, Rule],
    log_joint: Callable[[Array, Array], Array],
) -> PosteriorNodes:
    """Nodes around the posterior's own mean and covariance, which a coarse pass finds.

    They depend on the parameters alone, not on earlier steps, so the EM step is a smooth map.
    """
    guess, (coarse, fine) = groups.rough_posterior(width), rules
    first = quadrature(groups, guess, coarse, log_joint)
    mean = first.mean
    # A posterior that is narrower than the spacing may lie anywhere in its cell.
    cell = np.einsum("ac...,bc...->ab...", guess.root, guess.root) * coarse.spacing**2 / 12
    spread = first.second_moments - mean[:, None] * mean + cell
    return quadrature(groups, Gaussian(mean, cholesky(spread)), fine, log_joint)
