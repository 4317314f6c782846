"""What is kept of a fit when its rows are gone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..core.arrays import Array
from ..core.fit import Fit
from ..core.scaling import Scaling
from ..core.search.multistart import Settings, Solution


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
    entropy: float
    nobs: float
    n_groups: int | None

    @classmethod
    def of(cls, fit: Fit) -> Estimates:
        sample = fit.sample
        return cls(
            fit.scaling,
            fit.settings,
            fit.solution,
            fit.params,
            fit.proportions(fit.state)[0],
            fit.mass.sum(axis=1),
            fit.loglike,
            fit.df_density,
            float(special.entr(fit.posterior).sum(axis=0) @ sample.counts[0]),
            float(sample.nobs[0]),
            None if sample.offsets is None else sample.n_units,
        )

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * (len(self.params) + self.df_density)

    @property
    def bic(self) -> float:
        return float(self.aic + (np.log(self.nobs) - 2) * len(self.params))

    @property
    def icl(self) -> float:
        return self.bic + 2 * self.entropy
