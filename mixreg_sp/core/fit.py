"""A fitted mixture, with the sample that it was fitted to."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Array
from .em import iterate
from .mixture import Mixture
from .sample import Sample
from .scaling import Scaling
from .search.multistart import (
    SEARCH_ROWS,
    Settings,
    Solution,
    admissible,
    held_out_loglike,
    match,
    search,
)


@dataclass(frozen=True)
class Fit:
    mixture: Mixture
    scaling: Scaling
    sample: Sample  # in the core's units
    settings: Settings
    solution: Solution

    @classmethod
    def search(cls, mixture: Mixture, raw: Sample, settings: Settings) -> Fit:
        scaling = Scaling.learn(raw, mixture.layout.n_own)
        sample = scaling.apply(raw)
        return cls(mixture, scaling, sample, settings, search(mixture, sample, settings))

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
        """(k, n)"""
        return self.mixture.residuals(self.sample, self.mixture.split(self.state)[0])[0]

    @cached_property
    def params(self) -> Array:
        return self.scaling.params(self.mixture, self.state)[0]

    @property
    def _log_units(self) -> float:
        return float(self.sample.nobs[0] * np.log(self.scaling.y_scale))

    @cached_property
    def loglike(self) -> float:
        return float(self._e_step[1][0] @ self.sample.counts[0]) - self._log_units

    @cached_property
    def held_out_loglike(self) -> float:
        """The log-likelihood less what each row gains from its own kernel."""
        if self.mixture.law.parametric:
            return self.loglike
        total = held_out_loglike(self.mixture, self.sample, self.state, self._e_step[0])
        return float(total[0]) - self._log_units

    @property
    def df_density(self) -> float:
        """The effective parameters of a kernel density: what the rows gain from themselves."""
        return max(self.loglike - self.held_out_loglike, 0.0)

    @cached_property
    def admissible(self) -> Array:
        return admissible(self.mixture, self.sample, self.state, self._e_step[0])[0]

    def proportions(self, state: Array) -> Array:
        return self.mixture.proportions(self.sample, state)

    def rival_params(self) -> list[Array]:
        """The parameters of each rival optimum, with its components matched to this one's."""
        mixture, params = self.mixture, []
        for state in self.solution.rivals:
            posterior = mixture.posterior(self.sample, state)[0][0]
            order = match(self.posterior, posterior, self.sample.counts[0])
            params.append(self.scaling.params(mixture, mixture.reorder(state, order))[0])
        return params

    def last_component_pays(self) -> bool:
        """Whether the fit beats, by BIC's margin, those with one of its components removed."""
        mixture, k = self.mixture, self.mixture.k
        layout = replace(mixture.layout, k=k - 1)
        smaller = mixture.resized(layout)
        price = (mixture.n_regular - smaller.n_regular) / 2 * np.log(self.sample.nobs[0])
        part = self.sample.thin(SEARCH_ROWS, np.random.default_rng(0))
        for sample in [part] if part is self.sample else [part, self.sample]:
            posterior = mixture.posterior(sample, self.state)[0]
            score = held_out_loglike(mixture, sample, self.state, posterior)[0]
            spare = np.argsort(posterior[0] @ sample.counts[0])[: 1 if k == 2 else 4]
            splits = np.array([np.delete(posterior[0], j, axis=0) for j in spare]) + 1e-12
            state = smaller.from_posterior(sample, splits / splits.sum(axis=1, keepdims=True))
            # The rivals get more steps only while they are within reach.
            for steps, margin in ((0, 4 * price), (10 if k == 2 else 30, price)):
                state = iterate(smaller, sample, state, 1e-2, steps).state
                rivals = held_out_loglike(
                    smaller, sample, state, smaller.posterior(sample, state)[0]
                )
                if not (score - rivals < margin).any():
                    return True
        return False
