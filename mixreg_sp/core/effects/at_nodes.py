"""The E step of dependent rows, each of which appears once for every node of its group."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import TINY, Array
from ..expectation import Expectation, LineSums


@dataclass
class NodeExpectation(Expectation):
    """``sample`` has the rows at every node, but no design. Sums over the nodes come first."""

    rows: Any = None  # an `Expectation` that has each row once
    nodes: Any = None
    X: Array | None = None  # (S, 1, p, n), where serial errors filter the design
    # Rows that do not follow the law have no `mass`, but this one, and take a least-squares step.
    other_mass: Array | None = None
    other_variance: Array | float = 1.0
    psi: Any = None  # as `line_sums` was given it

    def by_node(self, values: Array) -> Array:
        """(S, k, Q, n)"""
        return values.reshape(*values.shape[:2], -1, len(self.rows.sample.y))

    @property
    def has_scale_model(self) -> bool:
        return bool(self.rows.has_scale_model)

    def scale_products(self, weights: Array) -> Array:
        return self.rows.scale_products(self.by_node(weights).sum(axis=2))

    def _design(self) -> Array:
        assert self.X is not None
        design = self.X * self.rows.precision[:, :, None]
        return np.concatenate([design, np.ones_like(design[:, :, :1])], axis=2)

    def _averaged(self, weights: Array, functions: tuple[Array, ...]) -> list[Array]:
        """Each row's total weight, and its weighted mean of each function."""
        weights = self.by_node(weights)
        total = weights.sum(axis=2)
        means = (np.einsum("skqn,skqn->skn", weights, self.by_node(f)) for f in functions)
        return [total, *(mean / (total + TINY) for mean in means)]

    def products(self, weights: Array, *functions: Array) -> Array:
        total, *means = self._averaged(weights, functions)
        if self.X is None:
            return replace(self.rows, n_columns=self.n_columns).products(total, *means)
        design = self._design()
        factors = np.concatenate([design, *(mean[:, :, None] for mean in means)], axis=2)
        return (factors * total[:, :, None]) @ design.swapaxes(2, 3)

    def line_sums(self, psi: Array, *functions: Array) -> LineSums:
        self.psi = psi
        if self.X is None:
            total, *means = self._averaged(self.mass, (psi, *functions))
            return replace(self.rows, mass=total, n_columns=self.n_columns).line_sums(*means)
        sums = super().line_sums(psi, *functions)
        if self.other_mass is None:
            return sums
        products = self.products(self.other_mass / self.other_variance, self.r)
        products[..., -2, :] = products[..., -1] = 0
        return sums._replace(others=products)
