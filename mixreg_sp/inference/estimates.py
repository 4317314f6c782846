"""What is kept of a fit when its rows are gone, and what it predicts from design matrices."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..core.arrays import Array
from ..core.effects.random_effects import RandomEffects
from ..core.expectation import Parameters
from ..core.fit import Fit
from ..core.laws.tabulated import FittedDensity
from ..core.mixture import Mixture
from ..core.sample import Sample
from ..core.scaling import Scaling
from ..core.search.finishing import Settings, Solution
from ..inputs.design import Design
from .levels import Levels, absorbed_means


@dataclass(frozen=True)
class Estimates:
    design: Design
    scaling: Scaling
    settings: Settings
    solution: Solution
    params: Array
    proportions: Array
    sizes: Array  # each component's effective rows
    llf: float
    df_density: float
    bic: float
    entropy: float
    nobs: float
    n_groups: int | None
    restrictions: tuple[Array, Array] | None = None  # a matrix over the coefficients, and values
    effective_nobs: float | None = None  # under sampling weights
    density: FittedDensity | None = None  # under kernel errors
    effective_groups: float | None = None  # under sampling weights
    n_censored: tuple[float, float] = (0.0, 0.0)  # rows at the lower and at the upper limit
    n_known: float = 0.0  # rows whose component was given
    step: float = 0.0  # of the response's rounding, in its units
    levels: Levels | None = None  # of entity effects

    @classmethod
    def of(cls, design: Design, fit: Fit) -> Estimates:
        sample, restrictions = fit.sample, fit.restrictions
        rows = sample.spread(sample.copies)
        side = np.zeros(len(rows)) if sample.side is None else sample.side
        has_weighted_groups = sample.offsets is not None and sample.sampling_weights is not None
        eta = fit.mixture.split(fit.state).eta
        return cls(
            design,
            fit.scaling,
            fit.settings,
            fit.solution,
            fit.params,
            fit.proportions(fit.state)[0],
            fit.mass.sum(axis=1),
            fit.loglike,
            fit.df_density,
            fit.bic,
            float(special.entr(fit.posterior).sum(axis=0) @ sample.counts[0]),
            float(rows.sum()),
            None if sample.offsets is None else sample.n_units,
            None if restrictions is None else (restrictions.matrix, restrictions.values),
            None if sample.sampling_weights is None else float(sample.nobs[0]),
            None if fit.mixture.density is None else FittedDensity.of(fit.mixture.density, eta),
            float(sample.counts.sum()) if has_weighted_groups else None,
            (float(rows @ (side < 0)), float(rows @ (side > 0))),
            0.0 if sample.known is None else float(rows @ sample.expand(sample.known >= 0)),
            sample.step * fit.scaling.y_scale,
            Levels.of(fit) if sample.has_fixed_effects else None,
        )

    @property
    def n_free(self) -> int:
        """The parameters that no restriction takes."""
        return len(self.params) - (0 if self.restrictions is None else len(self.restrictions[1]))

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * (self.n_free + self.df_density)

    @property
    def icl(self) -> float:
        return self.bic + 2 * self.entropy

    @property
    def mixture(self) -> Mixture:
        mixture = self.design.mixture.under(self.solution.law)
        density = self.density
        return mixture if density is None else replace(mixture, law=density.law)

    @property
    def state(self) -> Array:
        state, density = self.solution.state, self.density
        if density is None:
            return state
        return np.append(state[:, : self.design.mixture.eta_start], density.eta)[None]

    @property
    def at(self) -> Parameters:
        return self.mixture.split(self.state)

    def whitened(self, X: Array) -> Array:
        return self.scaling.x.apply(self.design.columns_first(X))

    def components(self, X: Array) -> Array:
        lines = self.scaling.fitted(self.at.lines[0], self.whitened(X)).T
        return lines if self.levels is None else lines + self.levels.mean

    def scales(self, V: Array | None, n: int) -> Array:
        """(n, k), in the units of the response."""
        scales = np.tile(self.params[self.design.scale_slots], (n, 1))
        whitening = self.scaling.v
        if V is None or whitening is None:
            return scales
        slopes = self.params[self.design.mixture.layout.scale_slope_slots]
        return scales * np.exp((V - whitening.shift) @ slopes.T)

    def prior(self, Z: Array | None, n: int) -> Array:
        whitening = self.scaling.z
        if Z is None or whitening is None:
            return np.tile(self.proportions, (n, 1))
        logits = self.mixture.mixing.padded(self.at.alpha)[0] @ whitening.apply(Z.T)
        return special.softmax(logits.T, axis=1) if n else logits.T

    def classify(self, sample: Sample) -> Array:
        """(u, k): the posterior of a sample in the core's units."""
        with np.errstate(all="ignore"):
            return self.mixture.posterior(sample, self.state)[0][0].T

    def effects(self, sample: Sample) -> Array:
        """(u, k, q): the posterior means of the effects about the lines, in the user's units."""
        with np.errstate(all="ignore"):
            means = self.mixture.group_effects(sample, self.state).T
        means = means @ self.scaling.effects_to_original.T
        if self.levels is not None:
            coefs = self.params[self.design.mixture.layout.coef_slots]
            means += (absorbed_means(sample, coefs).T - self.levels.mean)[..., None]
        return means

    def error_quantiles(self, levels: Array) -> Array:
        """(k, levels): of a standardised error, when no other of its group has been seen."""
        mixture, at = self.mixture, self.at
        within = mixture.dependence
        if isinstance(within, RandomEffects) and within.first_errors:
            first = within.first_errors.quantiles(within.of_first_errors(at.phi), levels)
            return np.tile(first, (mixture.k, 1))
        return np.array([mixture.law.quantiles(at.eta, j, levels) for j in range(mixture.k)])

    def error_pdf(self, t: Array) -> Array:
        """Each distinct density of the standardised error at the points t, one in a row."""
        with np.errstate(all="ignore"):
            return self.mixture.law.pdf(t, self.at.eta)

    @property
    def bandwidths(self) -> Array | None:
        """One for each distinct kernel density, or None without a kernel."""
        density, rule = self.density, self.design.options.bandwidth
        if density is None:
            # A law in place of the kernel density is as smooth as a kernel of the errors' width.
            is_replaced = self.design.mixture.density is not None
            return np.ones(self.design.mixture.law.d) if is_replaced else None
        return (
            density.bandwidths if isinstance(rule, str) else np.full(len(density.bandwidths), rule)
        )
