"""Some units of the sample, with their terms in the stacked equations."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..laws.grid import Basis
from ..sample import Sample
from .equations import Equations, RowTerms


class Chunk:
    """Arrays here have no axis for the batch, except ``r``."""

    def __init__(self, system: Equations, sample: Sample) -> None:
        self.system, self.sample = system, sample
        mixture, mixing = system.mixture, system.mixture.mixing
        self.precision = np.exp(-mixture.log_scales(sample, system.lines))[0]
        self.r = system.residuals(sample)
        self.terms: RowTerms = system.terms(sample, self.r, system.eta)
        self.posterior = system.posterior(sample, self.terms)[0]
        self.mass = sample.mass(self.posterior[None])[0]
        self.Z = np.broadcast_to(mixing.design(sample), (mixing.q, sample.n_units))
        prior = np.exp(mixing.log_prior(sample, system.alpha))[0, 1:]
        self.prior = np.broadcast_to(prior, (mixing.k - 1, sample.n_units))

    def design(self, j: int) -> Array:
        """x over component j's scale."""
        return self.sample.X * self.precision[j]

    def stacked(self, j: int, functions: list[Array]) -> Array:
        """Component j's `RowTerms.equations`, with the first two times x and the scale's design."""
        location, scale, *others = (function[j] for function in functions)
        sample, p, m = self.sample, len(self.sample.X), self.system.mixture.layout.m
        values = np.empty((p + m + 1 + len(others), len(sample.y)))
        np.multiply(sample.X, location * self.precision[j], out=values[:p])
        if sample.V is not None:
            np.multiply(sample.V, scale, out=values[p : p + m])
        for row, function in zip(values[p + m :], [scale, *others], strict=True):
            row[:] = function
        return values

    def equations(self, j: int) -> tuple[Array, Array]:
        """Component j's terms for each row, and the equations that they belong to."""
        terms = self.stacked(j, self.terms.equations)
        slots = np.append(self.system.mixture.layout.slots[j], self.system.nu_slots(j))
        return terms, slots[: len(terms)]

    def logit_score(self) -> Array:
        """Each unit's terms in the equations of the proportions."""
        score = (self.posterior[1:] - self.prior)[:, None] * self.Z
        return score.reshape(self.system.mixture.mixing.n_params, self.sample.n_units)

    def with_mixing(self, j: int, values: Array, slots: Array) -> tuple[Array, Array]:
        """Total the rows by unit, and append what component j adds for the proportions."""
        values = self.sample.total(values)
        if j == 0:
            return values, slots
        first = self.system.mixture.layout.size + (j - 1) * len(self.Z)
        return np.vstack([values, self.Z]), np.concatenate([slots, first + np.arange(len(self.Z))])

    def basis(self, j: int) -> Basis:
        return self.terms.points.cells.basis(j)

    def on_grid(self, j: int, by_node: Array) -> Array:
        """(functions, n): (functions, nodes) values times each row's weights in component j."""
        values = self.basis(j).at_rows(by_node)
        density, sample = self.system.density, self.sample
        if density is not None and sample.side is not None:
            beyond = density.redistribution(sample, self.r, self.system.eta)
            functions = by_node.reshape(-1, *beyond.masses.shape)
            values[:, sample.censored] = beyond.means(functions)[:, 0, j]
        return values
