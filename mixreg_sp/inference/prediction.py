"""Confidence and prediction intervals for each component's line."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special
from scipy.stats import qmc

from ..core.arrays import Array
from ..core.laws.parametric import Normal
from ..inputs.options import check_between
from .covariance import Covariance
from .estimates import Estimates

N_POINTS = 8192


@dataclass(repr=False, eq=False)
class Prediction:
    """Each component's line at some rows, with its uncertainty.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        Rows by components.
    """

    predicted_mean: Array
    se_mean: Array
    _index: pd.Index
    _df: Array  # of each component's line
    _use_t: bool
    _estimates: Estimates
    _scales: Array | None = None  # rows by components, where they vary
    _effects: Array | None = None  # the design of the random effects

    def __repr__(self) -> str:
        rows, k = self.predicted_mean.shape
        lines = pd.DataFrame(self.predicted_mean, self._index).rename_axis(columns="component")
        return (
            f"Prediction of {k} line(s) at {rows} row(s); summary_frame() has the intervals.\n"
            + lines.to_string(max_rows=10)
        )

    def _critical(self, df: Array, levels: Array) -> Array:
        """(k, 2)"""
        if self._use_t:
            return special.stdtrit(df[:, None], levels)
        return np.tile(special.ndtri(levels), (len(df), 1))

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Limits for each line, or for a new response from that component.

        Parameters
        ----------
        obs : bool
            If True, for a new response, whose error has the fitted density. With random
            effects it is that of a new group.
        alpha : float
            One less the coverage.

        Returns
        -------
        ndarray
            Rows by components by the lower and the upper limit.
        """
        levels = np.array([check_between("alpha", alpha, 0, 1) / 2, 1 - alpha / 2])
        critical = self._critical(self._df, levels)
        margins = self.se_mean[..., None] * critical
        if obs:
            errors = self._error_limits(levels)
            middle = errors.mean(axis=-1, keepdims=True)
            margins = middle + np.sign(critical) * np.hypot(errors - middle, margins)
        return self.predicted_mean[..., None] + margins

    def _error_limits(self, levels: Array) -> Array:
        """Quantiles of a new error in the response's units: (k, 2), or (n, k, 2) if they vary."""
        estimates, design = self._estimates, self._estimates.design
        law, eta = estimates.mixture.law, estimates.at.eta
        errors = np.array([law.quantiles(eta, j, levels) for j in range(design.options.k)])
        # As in OLS, residuals understate the error, and its scale is estimated.
        df_resid = np.maximum(estimates.sizes - design.mixture.layout.n_own, 1)
        widen = np.sqrt(np.maximum(estimates.sizes / df_resid, 1))[:, None]
        widen = widen * self._critical(df_resid, levels) / special.ndtri(levels)
        scales = estimates.params[design.scale_slots] if self._scales is None else self._scales
        if self._effects is not None:
            return _with_effects(estimates, self._effects, levels) * widen
        return errors * scales[..., None] * widen

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """statsmodels' prediction table for each component.

        Parameters
        ----------
        alpha : float
            One less the coverage of the intervals.

        Returns
        -------
        DataFrame
            ``frame[0]`` is the table of component 0.
        """
        names = [
            "mean",
            "mean_se",
            "mean_ci_lower",
            "mean_ci_upper",
            "obs_ci_lower",
            "obs_ci_upper",
        ]
        parts = [self.predicted_mean[..., None], self.se_mean[..., None]]
        values = np.concatenate(
            [*parts, self.conf_int(False, alpha), self.conf_int(True, alpha)], -1
        )
        header = pd.MultiIndex.from_product(
            [range(values.shape[1]), names], names=["component", None]
        )
        return pd.DataFrame(values.reshape(len(values), len(header)), self._index, header)


def _with_effects(estimates: Estimates, W: Array, levels: Array) -> Array:
    """(n, k, 2): quantiles of an error plus a new group's random effects."""
    mixture, at, scaling = estimates.mixture, estimates.at, estimates.scaling
    effects, sigma = mixture.effects, estimates.params[estimates.design.scale_slots]
    assert effects is not None
    loadings = W @ scaling.effects_to_original @ effects.root(at.phi)[0]
    if mixture.law == Normal() and effects.parametric:
        return np.sqrt((loadings**2).sum(axis=1)[:, None] + sigma**2)[..., None] * special.ndtri(
            levels
        )
    # The sum of three independent parts, at evenly spread points of the cube of their levels.
    cube = (qmc.Sobol(3, scramble=False).random(N_POINTS) + 0.5 / N_POINTS).T
    errors = sigma[:, None] * mixture.law.quantiles(at.eta, 0, cube[0])
    first = effects.intercepts.quantiles(at.phi[:, effects.n_params :], cube[1])
    parts = np.column_stack([loadings[:, 0], np.linalg.norm(loadings[:, 1:], axis=1)])
    distinct, places = np.unique(np.nan_to_num(parts), axis=0, return_inverse=True)
    others = np.array([first, special.ndtri(cube[2])])
    limits = [np.quantile(errors + row @ others, levels, axis=1).T for row in distinct]
    return np.reshape(limits, (-1, len(sigma), 2))[places.ravel()] + 0 * parts[:, :1, None]


def prediction_at(
    estimates: Estimates,
    covariance: Covariance,
    X: Array,
    V: Array | None,
    W: Array | None,
    index: pd.Index,
    use_t: bool,
) -> Prediction:
    slots, whitened = estimates.design.mixture.layout.coef_slots, estimates.whitened(X)
    variances = [((covariance.whitened[np.ix_(s, s)] @ whitened) * whitened).sum(0) for s in slots]
    se = estimates.scaling.y_scale * np.sqrt(np.maximum(variances, 0)).T
    df = covariance.df[slots].min(axis=1)
    scales = None if V is None else estimates.scales(V, len(X))
    return Prediction(estimates.components(X), se, index, df, use_t, estimates, scales, W)
