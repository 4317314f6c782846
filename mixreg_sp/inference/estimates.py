"""What is kept of a fit when its rows are gone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..core.arrays import Array
from ..core.fit import Fit
from ..core.laws.kernel import KernelDensity
from ..core.laws.tabulated import FittedDensity
from ..core.scaling import Scaling
from ..core.search.multistart import Settings, Solution
from ..core.search.score import bic, selection_score


@dataclass(frozen=True)
class Estimates:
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

    @classmethod
    def of(cls, fit: Fit) -> Estimates:
        sample, restrictions = fit.sample, fit.restrictions
        rows = sample.spread(sample.copies)
        side = np.zeros(len(rows)) if sample.side is None else sample.side
        has_weighted_groups = sample.offsets is not None and sample.sampling_weights is not None
        law, eta = fit.mixture.law, fit.mixture.split(fit.state).eta
        n_free = len(fit.params) - (0 if restrictions is None else len(restrictions.values))
        return cls(
            fit.scaling,
            fit.settings,
            fit.solution,
            fit.params,
            fit.proportions(fit.state)[0],
            fit.mass.sum(axis=1),
            fit.loglike,
            fit.df_density,
            bic(fit.loglike, fit.df_density, n_free, law.extra_peaks(eta), sample.nobs[0]),
            float(special.entr(fit.posterior).sum(axis=0) @ sample.counts[0]),
            float(rows.sum()),
            None if sample.offsets is None else sample.n_units,
            None if restrictions is None else (restrictions.matrix, restrictions.values),
            None if sample.sampling_weights is None else float(sample.nobs[0]),
            FittedDensity.of(law, eta) if isinstance(law, KernelDensity) else None,
            float(sample.counts.sum()) if has_weighted_groups else None,
            (float(rows @ (side < 0)), float(rows @ (side > 0))),
            0.0 if sample.known is None else float(rows @ sample.expand(sample.known >= 0)),
            sample.step * fit.scaling.y_scale,
        )

    @property
    def n_free(self) -> int:
        """The parameters that no restriction takes."""
        return len(self.params) - (0 if self.restrictions is None else len(self.restrictions[1]))

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * (self.n_free + self.df_density)

    @property
    def score(self) -> float:
        """By which `select_k` and `select_model` choose."""
        return selection_score(self.bic, len(self.proportions), self.df_density)

    @property
    def icl(self) -> float:
        return self.bic + 2 * self.entropy
