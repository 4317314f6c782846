"""Some units of the sample, with their terms in the stacked equations."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..sample import Sample
from .equations import Equations, Terms


class Chunk:
    """Arrays here have no axis for the batch, except ``r``."""

    def __init__(self, system: Equations, sample: Sample) -> None:
        self.system, self.sample = system, sample
        mixture, mixing = system.mixture, system.mixture.mixing
        self.precision = np.exp(-mixture.log_scales(sample, system.lines))[0]
        self.r = system.residuals(sample)
        self.terms: Terms = system.terms(sample, self.r)
        self.posterior = system.posterior(sample, self.terms)[0]
        self.mass = sample.mass(self.posterior[None])[0]
        self.Z = np.broadcast_to(mixing.design(sample), (mixing.q, sample.n_units))
        prior = np.exp(mixing.log_prior(sample, system.alpha))[0, 1:]
        self.prior = np.broadcast_to(prior, (mixing.k - 1, sample.n_units))

    def design(self, j: int) -> Array:
        """x over component j's scale."""
        return self.sample.X * self.precision[j]

    def equations(self, j: int) -> tuple[Array, Array]:
        """Component j's terms for each row, and the equations that they belong to."""
        location, scale, *others = (e[j] for e in self.terms.equations)
        slots = [self.system.mixture.layout.slots[j], self.system.nu_slots(j)[: len(others)]]
        terms = [self.sample.X * (self.precision[j] * location), self.sample.scale_design * scale]
        return np.vstack(terms + others), np.concatenate(slots)

    def logit_score(self) -> Array:
        """Each unit's terms in the equations of the proportions."""
        score = (self.posterior[1:] - self.prior)[:, None] * self.Z
        return score.reshape(self.system.mixture.mixing.size, self.sample.n_units)

    def with_mixing(self, j: int, values: Array, slots: Array) -> tuple[Array, Array]:
        """Total the rows by unit, and append what component j adds for the proportions."""
        values = self.sample.total(values)
        if j == 0:
            return values, slots
        first = self.system.mixture.layout.size + (j - 1) * len(self.Z)
        return np.vstack([values, self.Z]), np.concatenate([slots, first + np.arange(len(self.Z))])

    def unit_basis(self, j: int) -> sparse.csr_matrix:
        """Each unit's binning weights in component j."""
        basis = self.terms.points.cells.basis(j)
        if self.sample.offsets is None:
            return basis
        n = len(self.sample.y)
        return sparse.csr_matrix((self.sample.repeats, np.arange(n), self.sample.offsets)) @ basis

    def on_grid(self, j: int, by_node: Array) -> Array:
        """(functions, n): each row's binning weights in component j, times (nodes, functions)."""
        values = (self.terms.points.cells.basis(j) @ by_node).T
        density, sample = self.system.density, self.sample
        if density is not None and sample.side is not None:
            beyond = density.redistribution(sample, self.r, self.system.eta)
            for row, function in zip(values, by_node.T, strict=True):
                row[sample.censored] = beyond.mean(function.reshape(beyond.masses.shape))[0, j]
        return values
