"""The log-likelihood as a function of the parameters that users see."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.numdiff import approx_hess3

from ..core.arrays import Array
from ..core.profile import first_posterior, profile_loglikes
from ..core.restrictions import Restrictions
from ..core.search.multistart import Solution
from ..exceptions import SpecificationError, listing
from ..inputs.design import Design, Rows
from .estimates import Estimates


def checked_params(design: Design, params: Any, name: str) -> Array:
    names = design.param_names
    if isinstance(params, pd.Series) and set(params.index) == set(names):
        params = params[names]
    try:
        values = np.array(params, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise SpecificationError(
            f"{name} must be {len(names)} finite numbers, in the order {listing(names, 12)}."
        )
    shares = values[design.mixing_slots[: 0 if design.schema.znames else None]]
    positive = np.concatenate([values[design.scale_slots], values[design.df_slots], shares])
    if (positive <= 0).any() or shares.sum() >= 1:
        raise SpecificationError(
            f"In {name}, every sigma, df and proportion must be positive, and the proportions "
            "must add up to less than 1."
        )
    return values


@dataclass(frozen=True)
class Likelihood:
    design: Design
    rows: Rows
    fits: tuple[Estimates, ...] = ()  # those made so far

    def _parts(self, params: Array) -> tuple[Array, Array, Array]:
        return self.rows.scaling.unpack(self.design.mixture, params)

    def start(self, params: Any, restrictions: Restrictions | None = None) -> Array:
        """The core's state at ``start_params``."""
        mixture, sample = self.design.mixture, self.rows.sample
        lines, alpha, eta = self._parts(checked_params(self.design, params, "start_params"))
        lines = self.rows.scaling.restrict(mixture, restrictions).layout.restricted(lines)
        if mixture.law.parametric:
            return mixture.join(lines, alpha, eta)
        posterior = first_posterior(mixture, sample, lines, alpha)
        return mixture.from_lines(sample, lines, posterior, alpha)

    def value(self, params: Any) -> float:
        sample, scaling = self.rows.sample, self.rows.scaling
        lines, alpha, eta = self._parts(checked_params(self.design, params, "params"))
        nearest = self._nearest(lines, alpha)
        mixture = self.design.mixture.as_fitted(nearest is not None and nearest.is_normal)
        with np.errstate(all="ignore"):
            if mixture.law.parametric:
                loglikes = mixture.posterior(sample, mixture.join(lines, alpha, eta))[1][0]
            elif sample.side is not None:
                raise SpecificationError(
                    "loglike and its derivatives are not available for error='kde' with "
                    "censored=. Use the results' llf, or error='normal' or 't'."
                )
            else:
                # A fit has residuals of mean 0 only if the intercepts can absorb a shift.
                constant, layout = scaling.x.constant, mixture.layout
                free = layout.equal_scale or layout.k == 1 or not constant[layout.n_own :].any()
                centre = bool(free and not layout.m and constant.any())
                fitted = None if nearest is None else nearest.state
                loglikes = profile_loglikes(mixture, sample, lines, alpha, centre, fitted)
        return float((loglikes - scaling.log_units(sample)) @ sample.counts[0])

    def _nearest(self, lines: Array, alpha: Array) -> Solution | None:
        """A kernel density can have several fixed points, and a fit has chosen one."""
        point = np.append(self.design.mixture.layout.pack(lines), alpha)
        return min(
            (fit.solution for fit in self.fits),
            key=lambda solution: float(np.linalg.norm(solution.state[0, : len(point)] - point)),
            default=None,
        )

    def _directions(self, params: Array) -> Array:
        """Columns that each move the fit by about one unit, whatever the data's units."""
        mixture, scaling = self.design.mixture, self.rows.scaling
        lengths = np.ones(len(params))
        lengths[mixture.layout.coef_slots] = params[self.design.scale_slots, None] / scaling.y_scale
        return scaling.jacobian(mixture, params) * lengths

    def gradient(self, params: Any) -> Array:
        params = checked_params(self.design, params, "params")
        directions, step = self._directions(params), 1e-5
        slopes = [self.value(params + d) - self.value(params - d) for d in step * directions.T]
        return np.linalg.solve(directions.T, slopes) / (2 * step)

    def hessian(self, params: Any) -> Array:
        params = checked_params(self.design, params, "params")
        directions = self._directions(params)
        local = approx_hess3(
            np.zeros(len(params)), lambda t: self.value(params + directions @ t), 1e-4
        )
        inverse = np.linalg.inv(directions)
        return inverse.T @ local @ inverse
