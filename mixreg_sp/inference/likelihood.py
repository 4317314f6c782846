"""The log-likelihood and the mean, as functions of the parameters that users see."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import squareform
from statsmodels.tools.numdiff import approx_hess3

from ..core.arrays import Array
from ..core.expectation import Parameters
from ..core.profile import first_posterior, profile_loglikes
from ..core.restrictions import Restrictions
from ..core.search.finishing import Solution
from ..exceptions import SpecificationError, listing
from ..inputs.design import Design, Rows
from ..inputs.options import check_choice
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
    pairs = list(zip(design.parameters, values, strict=True))
    shares = sum(value for one, value in pairs if one.kind == "proportion")
    outside = [
        f"{one.name} must lie between {one.link.low:g} and {one.link.high:g}"
        for one, value in pairs
        if not (one.link.low < value < one.link.high or one.kind == "re_corr")
    ]
    if shares >= 1 or outside:
        raise SpecificationError(
            f"In {name}, every sigma, df and proportion must be positive, and the proportions "
            f"must add up to less than 1.{''.join(f' Here {fault}.' for fault in outside[:1])}"
        )
    if (q := len(design.schema.wnames)) > 1:
        correlations = squareform([value for one, value in pairs if one.kind == "re_corr"])
        if np.linalg.eigvalsh(correlations + np.eye(q))[0] < -1e-14:
            raise SpecificationError(f"In {name}, the re_corr are not those of any covariance.")
    return values


@dataclass(frozen=True)
class ModelLikelihood:
    design: Design
    rows: Rows
    fits: tuple[Estimates, ...] = ()  # those made so far

    def _at(self, params: Any, name: str) -> Parameters:
        mixture, values = self.design.mixture, checked_params(self.design, params, name)
        return mixture.split(mixture.from_params(values, self.rows.scaling))

    def start(self, params: Any, restrictions: Restrictions | None = None) -> Array:
        """The core's state at ``start_params``."""
        mixture, sample = self.design.mixture, self.rows.sample
        at, layout = (
            self._at(params, "start_params"),
            mixture.restricted(restrictions, self.rows.scaling).layout,
        )
        at = at._replace(
            lines=layout.restricted(at.lines), phi=mixture.dependence.completed(sample, at.phi)
        )
        if mixture.law.parametric:
            return mixture.join(*at)
        return mixture.with_new_law(sample, at, first_posterior(mixture, sample, at))

    def value(self, params: Any) -> float:
        sample, scaling, at = self.rows.sample, self.rows.scaling, self._at(params, "params")
        nearest = self._nearest(at)
        mixture = self.design.mixture
        if nearest is not None and (mixture := mixture.under(nearest.law)).hides_shape:
            at = at._replace(eta=mixture.split(nearest.state).eta)
        with np.errstate(all="ignore"):
            if mixture.parametric:
                at = at._replace(phi=at.phi[:, : mixture.dependence.size])
                loglikes = mixture.posterior(sample, mixture.join(*at))[1][0]
            elif sample.side is not None or sample.is_dependent:
                raise SpecificationError(
                    "loglike and its derivatives are not available for a kernel density with "
                    "censored= or dependent rows. Use the results' llf, or a parametric error=."
                )
            else:
                # A fit has residuals of mean 0 only if the intercepts can absorb a shift.
                constant, layout = scaling.x.constant, mixture.layout
                free = layout.equal_scale or layout.k == 1 or not constant[layout.n_own :].any()
                centre = bool(free and not layout.m and constant.any())
                fitted = None if nearest is None else nearest.state
                loglikes = profile_loglikes(mixture, sample, at, centre, fitted)
        return float((loglikes - scaling.log_units(sample)) @ sample.counts[0])

    def _nearest(self, at: Parameters) -> Solution | None:
        """A kernel density can have several fixed points, and a fit has chosen one."""
        point = np.append(self.design.mixture.layout.pack(at.lines), at.alpha)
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
        return mixture.jacobian(mixture.from_params(params, scaling), scaling) * lengths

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


def predict_at(design: Design, params: Any, X: Array, Z: Array | None, which: str) -> Array:
    """The mean or the lines at any parameters, fitted or not."""
    params = checked_params(design, params, "params")
    lines = X @ params[design.coef_slots]
    if check_choice("which", which, ("mean", "components")) == "components":
        return lines
    mixing = params[design.mixing_slots]
    if not design.schema.znames:
        return lines @ np.append(mixing, 1 - mixing.sum())
    if Z is None:
        raise SpecificationError("With concomitant variables, predict new rows from the results.")
    logits = Z @ np.vstack([np.zeros(Z.shape[1]), mixing.reshape(-1, Z.shape[1])]).T
    return (lines * special.softmax(logits, axis=1)).sum(axis=1)
