"""A fitted mixture, with the sample that it was fitted to."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Array
from .mixture import Mixture
from .restrictions import Restrictions
from .sample import Sample
from .scaling import Scaling
from .search.candidates import admissible, held_out_loglikes, match
from .search.comparison import Comparison
from .search.finishing import Settings, Solution
from .search.score import STRONG_EVIDENCE, bic_penalty
from .subsample import subsample


@dataclass(frozen=True)
class Fit:
    model: Mixture  # as it was asked for, under any restrictions
    scaling: Scaling
    sample: Sample  # in the core's units
    settings: Settings
    solution: Solution
    restrictions: Restrictions | None = None  # in the user's units

    @classmethod
    def search(
        cls,
        mixture: Mixture,
        raw: Sample,
        settings: Settings,
        restrictions: Restrictions | None = None,
    ) -> Fit:
        scaling = mixture.scaling_of(raw)
        sample, mixture = scaling.apply(raw), mixture.restricted(restrictions, scaling)
        solution = Comparison(mixture, sample, settings).solution
        return cls(mixture, scaling, sample, settings, solution, restrictions)

    @cached_property
    def mixture(self) -> Mixture:
        """The mixture whose state the solution is."""
        return self.model.under(self.solution.law)

    @property
    def state(self) -> Array:
        return self.solution.state

    @cached_property
    def _e_step(self) -> tuple[Array, Array]:
        return self.mixture.posterior(self.sample, self.state)

    @property
    def posterior(self) -> Array:
        """(k, u)"""
        return self._e_step[0][0]

    @cached_property
    def mass(self) -> Array:
        """(k, n)"""
        return self.sample.mass(self._e_step[0])[0]

    @cached_property
    def residuals(self) -> Array:
        """(k, n), less the posterior means of any random effects."""
        sample, lines = self.sample, self.mixture.split(self.state).lines
        r = self.mixture.residuals(sample, lines)[0]
        if sample.W is None:
            return r
        effects = sample.expand(self.mixture.group_effects(sample, self.state))
        precision = np.exp(-self.mixture.log_scales(sample, lines)[0])
        return r - (effects * sample.W[:, None]).sum(axis=0) * precision

    @cached_property
    def params(self) -> Array:
        params = self.mixture.params(self.state, self.scaling)[0]
        if self.restrictions is not None:
            # A coefficient that was set to 0 must not print as 1e-17.
            fixed = np.flatnonzero(self.is_fixed)
            params[fixed] = self.restrictions.origin[fixed]
        return params

    @property
    def log_units(self) -> float:
        """What the log-likelihood loses in the user's units."""
        return float(self.scaling.log_units(self.sample) @ self.sample.counts[0])

    @cached_property
    def loglike(self) -> float:
        return float(self._e_step[1][0] @ self.sample.counts[0]) - self.log_units

    @cached_property
    def held_out_loglike(self) -> float:
        """The log-likelihood less what each row gains from its own kernel."""
        if self.mixture.parametric:
            return self.loglike
        total = held_out_loglikes(self.mixture, self.sample, self.state, self._e_step[0])
        return float(total[0] @ self.sample.counts[0]) - self.log_units

    @property
    def df_density(self) -> float:
        """The effective parameters of a kernel density: what the rows gain from themselves."""
        if self.mixture.hides_shape:
            return float(self.mixture.law.n_params)
        return max(self.loglike - self.held_out_loglike, 0.0)

    @property
    def bic(self) -> float:
        return bic_penalty(self.mixture, self.sample, self.state) - 2 * self.held_out_loglike

    @cached_property
    def admissible(self) -> Array:
        part = self.on_subsample
        return admissible(self.mixture, part.sample, self.state, part.posterior[None])[0]

    @cached_property
    def on_subsample(self) -> Fit:
        """The same fit on a part that stands in for a large sample, or else itself."""
        part = subsample(self.mixture, self.sample, self.state)
        return self if part is self.sample else replace(self, sample=part)

    @property
    def own_grams(self) -> Array:
        """(k, n_own, n_own): each component's Gram matrix of its own columns over sigma."""
        log_scales = self.mixture.log_scales(self.sample, self.mixture.split(self.state).lines)[0]
        return self.sample.gram(self.mass * np.exp(-2 * log_scales), self.mixture.layout.n_own)

    @property
    def is_fixed(self) -> Array:
        """Which coefficients the restrictions leave no freedom."""
        if self.restrictions is None:
            return np.zeros(self.mixture.layout.n_coefs, bool)
        return self.restrictions.fixed

    @property
    def is_at_bound(self) -> Array:
        """Which parameters are at a limit of their range, and so have no standard error."""
        mixture, at = self.mixture, self.mixture.split(self.state)
        sigma = np.exp(at.lines[..., -1].min())
        of_effects = mixture.dependence.on_boundary(at.phi, sigma, self.scaling)
        parts = np.zeros(mixture.n_regular, bool), of_effects, mixture.law.at_bound(at.eta)
        return np.concatenate(parts)[: len(self.params)]

    def proportions(self, state: Array) -> Array:
        return self.mixture.proportions(self.sample, state)

    def rivals(self) -> Iterator[Fit]:
        """Each rival optimum, with its components matched to this one's."""
        for solution in self.solution.rivals:
            rival = replace(self, solution=solution)
            order = match(self.posterior, rival.posterior, self.sample.counts[0])
            if self.mixture.may_reorder(self.sample, order):
                solution = solution._replace(state=rival.mixture.reorder(rival.state, order))
            yield replace(self, solution=solution)

    @cached_property
    def lead(self) -> float:
        """How much lower the best score of this k is than that of any smaller k."""
        if np.isnan(self.solution.lead):
            return Comparison(self.mixture, self.sample, self.settings, self.state).lead
        return self.solution.lead

    @property
    def is_supported(self) -> bool:
        """Whether there is no strong evidence that fewer components are enough."""
        return self.lead > -STRONG_EVIDENCE
