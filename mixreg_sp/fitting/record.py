"""What a fit leaves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.fit import Fit
from ..core.restrictions import Restrictions
from ..diagnostics.finding import Finding
from ..inference.covariance import Covariance
from ..inference.estimates import Estimates
from ..inputs.design import Design
from .problem import Problem


@dataclass(frozen=True)
class Record:
    """All that the results know, as arrays. `fit` and `posterior` need the data."""

    problem: Problem
    estimates: Estimates
    covariance: Covariance
    findings: list[Finding]
    # The ``order``, ``cov_type`` and ``cov_kwds`` of `fit`, for `refit`. Removed with the data.
    keywords: dict[str, Any]
    # (parameters, units), corrected for leverage. It is kept where it is costly, but not stored.
    influence: Array | None = None

    @property
    def design(self) -> Design:
        return self.problem.design

    @property
    def fit(self) -> Fit:
        """The core's fit. It is not kept, because it caches several arrays as long as the data."""
        estimates, sample = self.estimates, self.problem.rows.sample
        restrictions = estimates.restrictions and Restrictions(*estimates.restrictions)
        model = self.design.mixture.restricted(restrictions, estimates.scaling)
        return Fit(
            model, estimates.scaling, sample, estimates.settings, estimates.solution, restrictions
        )

    @cached_property
    def posterior(self) -> Array:
        """(n, k), in the order of the table."""
        rows = self.problem.rows
        return self.estimates.classify(rows.sample)[rows.units]

    @property
    def entropy(self) -> float:
        """One less the posterior's entropy over its largest possible value."""
        estimates, k = self.estimates, self.design.options.k
        groups = estimates.effective_groups or estimates.n_groups
        units = groups or estimates.effective_nobs or estimates.nobs
        return float(1 - estimates.entropy / (units * np.log(k))) if k > 1 else np.nan
