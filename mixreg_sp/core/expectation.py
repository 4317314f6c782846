"""What the E step hands to the M step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .arrays import Array
from .sample import Sample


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
    gram_columns: int | None = None  # how many columns `gram` covers, if not all

    def project(self, values: Array) -> Array:
        """(S, k, p): the sum over rows of ``values * x / sigma``."""
        if self.sample.V is None:
            return self.sample.project(values) * self.precision
        return self.sample.project(values * self.precision)

    def gram(self, weights: Array) -> Array:
        """(S, k, p, p): the sum over rows of ``weights * x x' / sigma^2``."""
        square = self.precision * self.precision
        if self.sample.V is None:
            return self.sample.gram(weights, self.gram_columns) * square[..., None]
        return self.sample.gram(weights * square, self.gram_columns)

    def scale_project(self, values: Array) -> Array:
        """(S, k, m + 1): the sum over rows of ``values * v``."""
        if self.sample.V is None:
            return values.sum(axis=-1, keepdims=True)
        return values @ self.sample.scale_design.T

    def scale_gram(self, weights: Array) -> Array:
        """(S, k, m + 1, m + 1): the sum over rows of ``weights * v v'``."""
        if self.sample.V is None:
            return self.scale_project(weights)[..., None]
        return self.scale_project(weights[:, :, None] * self.sample.scale_design)

    def cross_gram(self, weights: Array) -> Array:
        """(S, k, p, m + 1): the sum over rows of ``weights * x v' / sigma``."""
        if self.sample.V is None:
            return self.project(weights)[..., None]
        by_scale = (weights * self.precision)[:, :, None] * self.sample.scale_design
        return self.sample.project(by_scale).swapaxes(2, 3)
