"""What the E step hands to the M step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .arrays import Array
from .sample import Sample


@dataclass
class Expectation:
    """The E step on one chunk of rows."""

    sample: Sample
    r: Array  # (S, k, n): standardised residuals
    points: Any  # r, as the law located it
    sigma: Array  # (S, k, 1)
    posterior: Array  # (S, k, u)
    mass: Array  # (S, k, n): the posterior times each row's weight
    loglike: Array  # (S, u)

    def project(self, values: Array) -> Array:
        """(S, k, p): the sum over rows of ``values * x / sigma``."""
        return self.sample.project(values) / self.sigma

    def gram(self, weights: Array) -> Array:
        """(S, k, p, p): the sum over rows of ``weights * x x' / sigma^2``."""
        return self.sample.gram(weights) / (self.sigma * self.sigma)[..., None]
