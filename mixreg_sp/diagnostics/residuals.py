"""A fit's residuals and posterior on a bounded number of rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.arrays import TINY, Array
from ..core.effects.intercepts import KernelFirstErrors, KernelIntercepts
from ..core.effects.random_effects import RandomEffects
from ..core.effects.rules import SPACINGS
from ..core.em import iterate
from ..core.fit import Fit
from ..core.mixture import EXACT_SCALE, Mixture
from ..core.sample import Sample
from ..core.search.candidates import SEARCH_TOL, scored
from .errors import Errors, normal_nodes
from .terms import MOST_COLUMNS

# EM steps under another error law. More would let the fit drift to another split.
REFIT_STEPS = 15
# Random effects repeat each row for every node. This bounds the memory that they take.
MOST_POINTS = 300_000
# Of numerical derivatives, in units of the errors.
STEP = 1e-3


def on_units(sample: Sample, units: Array | slice) -> Sample:
    return sample if isinstance(units, slice) else sample.take(units)


def checked_units(raw: Sample, rows: int) -> Array | slice:
    """Units with about this many rows. The choice does not depend on the names of the groups."""
    if raw.W is not None:
        rows = min(rows, MOST_POINTS // len(normal_nodes(len(raw.W))[0]))
    if raw.offsets is None or isinstance(raw.spaced_units(rows), slice):
        return raw.spaced_units(rows)
    fingerprint = np.cos(raw.y + np.sqrt(np.arange(len(raw.X)) + np.pi) @ raw.X)
    order = raw.total(fingerprint).argsort()
    return np.sort(order[raw.take(order).spaced_units(rows)])


@dataclass(frozen=True)
class Residuals:
    """One state of a mixture, seen on some of the rows."""

    mixture: Mixture
    sample: Sample
    state: Array

    @classmethod
    def of(cls, fit: Fit, units: Array | slice) -> Residuals:
        """On the units that `checked_units` chose."""
        mixture, sample, layout = fit.mixture, on_units(fit.sample, units), fit.mixture.layout
        state = fit.state
        p = layout.n_own + MOST_COLUMNS
        if layout.p <= p:
            return cls(mixture, sample, state)
        lines, *others = mixture.split(state)
        sample = replace(
            sample, y=sample.y - lines[0, 0, p : layout.p] @ sample.X[p:], X=sample.X[:p]
        )
        narrow = replace(
            mixture, layout=replace(layout, p=p, n_common=MOST_COLUMNS, restrictions=None)
        )
        return cls(narrow, sample, narrow.join(np.delete(lines, np.s_[p : layout.p], 2), *others))

    @property
    def allows_kernel(self) -> bool:
        return self.sample.W is None or len(self.sample.W) in SPACINGS

    @property
    def has_random_intercept(self) -> bool:
        W = self.sample.W
        return W is not None and not (np.ptp(W[0]) or self.sample.has_fixed_effects)

    @cached_property
    def is_first(self) -> Array:
        """(n,): whether a serial error has the first errors' density, and not the law."""
        within, rows = self.mixture.dependence, np.zeros(len(self.sample.y), bool)
        if isinstance(within, RandomEffects):
            rows[within.first_rows(self.sample)] = True
        return rows

    def of_lines(self, psi: Array) -> Array:
        """From each innovation's (k, n) score, that for the level of each row."""
        within = self.mixture.dependence
        if not isinstance(within, RandomEffects) or within.serial is None:
            return psi
        one = within.serial.filter(self.sample, within.theta(self.mixture.split(self.state).phi))
        psi = psi / one.spread[0]
        return psi - np.roll(one.carried[0] * psi, -1, axis=-1)

    def under(self, error: str) -> Residuals:
        """The same split after a few EM steps with another error law."""
        dependence, effects = self.mixture.dependence.as_normal(), self.mixture.effects
        if error == "kde" and effects is not None and self.has_random_intercept:
            dependence = replace(effects.as_normal(), intercepts=KernelIntercepts())
        if error != "normal" and isinstance(dependence, RandomEffects) and dependence.serial:
            dependence = replace(dependence, first_errors=KernelFirstErrors())
        plain = Mixture.build(self.mixture.layout, error=error, dependence=dependence)
        mixture = replace(plain, mixing=self.mixture.mixing)
        start = mixture.with_new_law(
            self.sample, self.mixture.split(self.state), self.posterior[None]
        )
        state = iterate(mixture.rough, self.sample, start, SEARCH_TOL, REFIT_STEPS).state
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
    def errors(self) -> Errors:
        return Errors.of(self.mixture, self.sample, self.state)

    @cached_property
    def error_mass(self) -> Array:
        """(k, N): `mass`, divided among the points of `errors`."""
        return self.errors.weights(self.mass)

    @cached_property
    def recorded(self) -> Array:
        """(k, n): standardised residuals less the mean effects; if censored, that of the limit."""
        return self.errors.over_nodes(self.errors.at_nodes)

    @cached_property
    def effect_scores(self) -> Array:
        """(parameters, u): the units' scores for the dependence within groups, by differences."""
        mixture = self.mixture.rough
        slots = mixture.n_regular + np.arange(mixture.dependence.n_params)
        if not len(slots):
            return np.empty((0, self.sample.n_units))
        steps = STEP * self.scales.mean() * np.eye(self.state.shape[1])[slots]
        up, down = (mixture.posterior(self.sample, self.state + s)[1] for s in (steps, -steps))
        return (up - down) / (2 * STEP)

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
