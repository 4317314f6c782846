"""A fit's residuals and posterior on a bounded number of rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.arrays import TINY, Array
from ..core.dependence import INDEPENDENT
from ..core.em import iterate
from ..core.fit import Fit
from ..core.mixture import EXACT_SCALE, Mixture
from ..core.sample import Sample
from ..core.search.candidates import SEARCH_TOL, scored

GOLDEN_RATIO = 0.6180339887
# EM steps under another error law. More would let the fit drift to another split.
REFIT_STEPS = 15
# Common columns beyond these, such as fixed effects, are held at their estimates.
MOST_COMMON = 12


def on_units(sample: Sample, units: Array | slice) -> Sample:
    return sample if isinstance(units, slice) else sample.take(units)


def _given_effects(mixture: Mixture, sample: Sample, state: Array) -> tuple[Mixture, Sample, Array]:
    """The rows less one draw of the random effects from their posterior.

    Under the model these follow the same mixture with no random effects, so its tests apply.
    Posterior means would leave residuals that are too small and negatively correlated.
    """
    assert sample.W is not None
    rng, posterior = np.random.default_rng(0), mixture.posterior(sample, state)[0][0]
    drawn = (rng.random(sample.n_units) > posterior.cumsum(axis=0)[:-1]).sum(axis=0)
    effects = mixture.group_effects(sample, state, rng)[:, drawn, np.arange(sample.n_units)]
    y, at = sample.y - (sample.expand(effects) * sample.W).sum(axis=0), mixture.split(state)
    plain = replace(mixture, dependence=INDEPENDENT)
    return plain, replace(sample, y=y, W=None), plain.join(*at._replace(phi=at.phi[:, :0]))


@dataclass(frozen=True)
class Residuals:
    """One state of a mixture, seen on some of the rows."""

    mixture: Mixture
    sample: Sample
    state: Array

    @classmethod
    def of(cls, fit: Fit, units: Array | slice) -> Residuals:
        """On the units that `Sample.spaced_units` chose."""
        mixture, sample, layout = fit.mixture, on_units(fit.sample, units), fit.mixture.layout
        state = fit.state
        if sample.W is not None:
            mixture, sample, state = _given_effects(mixture, sample, state)
        p = layout.n_own + MOST_COMMON
        if layout.p <= p:
            return cls(mixture, sample, state)
        lines, *others = mixture.split(state)
        sample = replace(
            sample, y=sample.y - lines[0, 0, p : layout.p] @ sample.X[p:], X=sample.X[:p]
        )
        narrow = replace(
            mixture, layout=replace(layout, p=p, n_common=MOST_COMMON, restrictions=None)
        )
        return cls(narrow, sample, narrow.join(np.delete(lines, np.s_[p : layout.p], 2), *others))

    def under(self, error: str) -> Residuals:
        """The same split after a few EM steps with another error law."""
        plain = Mixture.build(self.mixture.layout, error=error)
        mixture = replace(plain, mixing=self.mixture.mixing)
        start = mixture.with_new_law(
            self.sample, self.mixture.split(self.state), self.posterior[None]
        )
        state = iterate(mixture, self.sample, start, SEARCH_TOL, REFIT_STEPS).state
        return Residuals(mixture, self.sample, state if np.isfinite(state).all() else start)

    @property
    def score(self) -> float:
        """The log-likelihood by which the search compares fits."""
        return float(scored(self.mixture, self.sample, self.state).score[0])

    @cached_property
    def lines(self) -> Array:
        """(k, p + m + 1)"""
        return self.mixture.split(self.state).lines[0]

    @cached_property
    def scales(self) -> Array:
        """(k, 1), or (k, n) if they vary."""
        return np.exp(self.mixture.log_scales(self.sample, self.lines[None])[0])

    @property
    def is_exact(self) -> Array:
        """(k,): whether each component's rows lie exactly on its line."""
        return np.exp(self.lines[:, -1]) < EXACT_SCALE

    @cached_property
    def prior(self) -> Array:
        """(k, 1), or (k, u) if it varies."""
        alpha = self.mixture.split(self.state).alpha
        return np.exp(self.mixture.mixing.log_prior(self.sample, alpha)[0])

    @cached_property
    def posterior(self) -> Array:
        """(k, u)"""
        return self.mixture.posterior(self.sample, self.state)[0][0]

    @cached_property
    def row_posterior(self) -> Array:
        """(k, n)"""
        return self.sample.expand(self.posterior)

    @cached_property
    def mass(self) -> Array:
        """(k, n): the posterior times each row's weight."""
        return self.sample.spread(self.posterior * self.sample.counts)

    @cached_property
    def recorded(self) -> Array:
        """(k, n): standardised residuals; in a censored row, that of its limit."""
        return self.mixture.residuals(self.sample, self.lines[None])[0]

    @cached_property
    def completed(self) -> Array:
        """The same, with each censored row at an evenly spread quantile beyond its limit."""
        sample, law = self.sample, self.mixture.law
        if not len(sample.censored):
            return self.recorded
        eta, side, r = (
            self.mixture.split(self.state).eta,
            sample.censored_side,
            self.recorded.copy(),
        )
        limits = r[:, sample.censored]
        shares = (0.5 + GOLDEN_RATIO * np.arange(len(side))) % 1
        tails = np.clip(shares * np.exp(law.log_probability(limits[None], side, eta)[0]), 1e-9, 1)
        for j, levels in enumerate(np.where(side < 0, tails, 1 - tails)):
            drawn = law.quantiles(eta, j, levels)
            r[j, sample.censored] = side * np.maximum(side * drawn, side * limits[j])
        return r

    @cached_property
    def variances(self) -> Array:
        """(u,): what each unit's square counts for in the variance of a weighted sum."""
        sample = self.sample
        copies = sample.duplication if sample.offsets is None else 1
        return sample.counts[0] ** 2 / sample.copies * copies

    @cached_property
    def n_independent(self) -> float:
        """Kish's effective number of units."""
        return float(self.sample.counts.sum() ** 2 / self.variances.sum())

    @cached_property
    def sizes(self) -> Array:
        """(k,): the same in each component."""
        counts = self.posterior @ self.sample.counts[0]
        return counts**2 / (self.posterior @ self.variances + TINY)

    @property
    def n_effective_rows(self) -> float:
        return self.n_independent * len(self.sample.y) / self.sample.n_units

    @cached_property
    def certainty(self) -> Array:
        """(k,): the average probability with which a component's units belong to it."""
        members = self.posterior * self.sample.counts
        return (members * self.posterior).sum(axis=1) / (members.sum(axis=1) + TINY)
