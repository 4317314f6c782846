"""What the E step and the M step hand to each other."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from . import loops
from .arrays import Array, loops_for
from .sample import Sample


class Parameters(NamedTuple):
    """A batch of states, by part."""

    lines: Array  # (S, k, p + m + 1): theta, as in `Layout`
    alpha: Array  # (S, ...): of the proportions
    phi: Array  # (S, ...): of the dependence within groups
    eta: Array  # (S, d, ...): of the error law


class LineSums(NamedTuple):
    """Each component's sums over its rows, weighted by the posterior.

    A row's ``w = [x / sigma, v]`` has one entry for each parameter of a line. Its last is 1.
    """

    gram: Array  # (S, k, L, L): w w'
    moments: Array  # (S, k, functions, L): f w, for psi and the loss's other functions f of r
    common: Array  # (2, S, k, ...): x / sigma and psi x / sigma, of the columns that w leaves out
    curvature: Array = np.empty(0)  # what a loss needs for the length of its step, beside `gram`
    others: Array = np.empty(0)  # (S, k, L + 1, L): the information and score of other rows

    def with_others(self, information: Array, score: Array) -> tuple[Array, Array]:
        """The lines' (S, k, L, L) information and (S, k, L) score, with the other rows' added."""
        if not self.others.size:
            return information, score
        return information + self.others[..., :-1, :], score + self.others[..., -1, :]

    @property
    def design(self) -> Array:
        """(S, k, L): w"""
        return self.gram[..., -1]


@dataclass
class Expectation:
    """The E step on one chunk of rows. Below, v is a row of the sample's ``scale_design``."""

    sample: Sample
    r: Array  # (S, k, n): standardised residuals; in a censored row, that of its limit
    precision: Array  # (S, k, 1), or (S, k, n) if it varies: 1 / sigma, the paper's tau
    posterior: Array  # (S, k, u)
    mass: Array  # (S, k, n): the posterior times each row's weight
    points: Any = None  # r, as the law located it
    loglike: Any = None  # (S, u)
    n_columns: int | None = None  # the own columns, where the common ones take a step of their own

    @property
    def has_scale_model(self) -> bool:
        return self.sample.V is not None

    def scale_products(self, weights: Array) -> Array:
        """The weighted sums of v v'."""
        assert self.sample.V is not None
        return loops.products(weights, self.sample.V)

    def products(self, weights: Array, *functions: Array) -> Array:
        """Weighted sums over rows of each of ``[w, *functions]`` times each of w.

        Here ``w = [x / sigma, v]`` has length L, and the result is (S, k, L + functions, L).
        """
        X = self.sample.X[: self.n_columns]
        p = len(X)
        if self.sample.V is None:
            sums = loops_for(p).products(weights, X, *functions)
            precision = self.precision[..., None]
            sums[..., :p] *= precision
            sums[..., :p, :] *= precision
            return sums
        V, by_x = self.sample.scale_design, weights * self.precision
        # Every factor but x / sigma, which would take too much memory for a batch.
        factors = np.stack([*(np.broadcast_to(v, weights.shape) for v in V), *functions], axis=2)
        sums = np.empty((*weights.shape[:2], p + factors.shape[2], p + len(V)))
        sums[..., :p, :p] = self.sample.gram(by_x * self.precision, self.n_columns)
        sums[..., p:, :p] = (factors * by_x[:, :, None]) @ X.T
        sums[..., p:, p:] = (factors * weights[:, :, None]) @ V.T
        sums[..., :p, p:] = sums[..., p : p + len(V), :p].swapaxes(2, 3)
        return sums

    def line_sums(self, psi: Array, *functions: Array) -> LineSums:
        products = self.products(self.mass, psi, *functions)
        length = products.shape[-1]
        common = np.empty((2, *psi.shape[:2], 0))
        if self.n_columns is not None:
            weights = self.mass * self.precision
            both = np.array([weights, weights * psi]).reshape(-1, psi.shape[-1])
            common = (both @ self.sample.X[self.n_columns :].T).reshape(2, *psi.shape[:2], -1)
        return LineSums(products[..., :length, :], products[..., length:, :], common)
