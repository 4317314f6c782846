"""`MixtureResults.predict`, and `get_prediction` with its intervals."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.stats import qmc

from ..core.arrays import Array
from ..core.distinct import distinct_rows
from ..core.laws.parametric import Normal
from ..exceptions import DataError, MixtureWarning, SpecificationError, listing, warn
from ..fitting.record import Record
from ..inference.estimates import Estimates
from ..inference.intervals import critical_values, interval_levels
from ..inputs.new_rows import NewRows
from ..inputs.options import check_choice

_GIVEN_RESPONSE = ("posterior", "conditional")
_KINDS = ("mean", "components", "proportions", "sigma", *_GIVEN_RESPONSE)
# The quantiles of an error plus random effects come from this many quasi-random draws.
N_POINTS = 8192


class Given(NamedTuple):
    """What the caller says of the new rows, beside ``exog``."""

    endog: Any
    groups: Any
    concomitant: Any
    scale: Any
    censored: Any
    known: Any

    @property
    def names(self) -> list[str]:
        return [name for name, value in self._asdict().items() if value is not None]


def predict(record: Record, new: NewRows | None, which: str, given: Given) -> Array:
    """(n,) or (n, k) values at the new rows, or else at the fitted ones."""
    check_choice("which", which, _KINDS)
    estimates = record.estimates
    if new is None:
        _refuse_without_rows(given.names)
        X = record.problem.table.X
    else:
        _warn_of_unused(record, which, given)
        X = new.X
    if which == "components":
        return estimates.components(X)
    if which == "sigma":
        V = record.problem.table.V if new is None else new.scale(given.scale)
        return estimates.scales(V, len(X))
    Z = record.problem.table.Z if new is None else new.concomitant(given.concomitant)
    if which not in _GIVEN_RESPONSE:
        return estimates.of_design(X, Z, which)

    if new is None:
        posterior, rows, W = record.posterior.copy(), record.problem.rows, record.problem.table.W
        has_effects = W is not None and which == "conditional"
        effects = estimates.effects(rows.sample)[rows.units] if has_effects else None
    else:
        (posterior, effects), W = _given_responses(record, new, Z, given), new.effects()
    if which == "posterior":
        return posterior
    if new is not None:
        _warn_of_fitted_groups(record, new, given.groups, np.isnan(posterior[:, 0]))
    # Where no response has been seen, the posterior is the prior.
    shares = np.where(np.isnan(posterior), estimates.prior(Z, len(X)), posterior)
    lines = estimates.components(X)
    if W is not None and effects is not None:
        lines += (effects * W[:, None]).sum(axis=-1)
    return (shares * lines).sum(axis=1)


def get_prediction(
    record: Record, exog: Any, scale: Any, transform: bool, use_t: bool
) -> Prediction:
    """The lines with their intervals, at the new rows or else at the fitted ones."""
    if exog is None:
        _refuse_without_rows(["scale"] * (scale is not None))
        table = record.problem.table
        X, V, W, index = table.X, table.V, table.W, table.index
    else:
        new = NewRows(record.design, exog, transform)
        if scale is not None and not record.design.schema.vnames:
            warn(MixtureWarning, "get_prediction ignores scale, because the model has none.")
        X, V, W, index = new.X, new.scale(scale), new.effects(), new.index
    return prediction_at(record, X, V, W, index, use_t)


def _given_responses(
    record: Record, new: NewRows, Z: Array | None, given: Given
) -> tuple[Array, Array | None]:
    """The posterior (n, k), and any random effects (n, k, q).

    An incomplete row takes those of its group. Without a group, it gets NaN and effects of 0.
    """
    y, side = new.censoring(new.response(given.endog), given.censored)
    groups, weights = new.grouping(given.groups)
    V, known = new.scale(given.scale), new.known(given.known, groups)
    W = new.effects()
    effects = None if W is None else np.zeros((len(y), new.k, W.shape[1]))
    given_parts = [part for part in (y, new.X, weights, Z, V, W) if part is not None]
    complete = np.isfinite(np.column_stack(given_parts)).all(axis=1)
    complete &= groups is None or groups >= 0
    posterior, estimates = np.full((len(y), new.k), np.nan), record.estimates
    if complete.any():
        seen, codes = (
            (None, None) if groups is None else np.unique(groups[complete], return_inverse=True)
        )
        Z, V, W, side = (None if a is None else a[complete].T for a in (Z, V, W, side))
        X = record.design.columns_first(new.X[complete])
        raw, places = distinct_rows(
            y[complete], X, weights[complete], Z, codes, V=V, W=W, side=side
        )
        if raw.Z is not None and codes is not None and not np.allclose(raw.Z[:, codes], Z):  # type: ignore[arg-type]
            raise DataError(
                "The concomitant variables vary within groups. Make them constant in each."
            )
        if groups is not None and seen is not None:
            complete = np.isin(groups, seen)
            places = np.searchsorted(seen, groups[complete])
        with np.errstate(all="ignore"):
            sample = estimates.scaling.apply(raw)
        posterior[complete] = estimates.classify(sample)[places]
        if effects is not None:
            effects[complete] = estimates.effects(sample)[places]
    posterior[known >= 0] = np.eye(new.k)[known[known >= 0]]
    return posterior, effects


def _refuse_without_rows(names: list[str]) -> None:
    if names:
        raise SpecificationError(f"{listing(names, 6)} can only describe new rows. Pass exog too.")


def _warn_of_fitted_groups(record: Record, new: NewRows, given: Any, unseen: Array) -> None:
    """A user who passes only a subject's later visits expects the fitted ones to count."""
    name, table = record.design.schema.groups_name, record.problem.kept_table
    if not name or table is None or not unseen.any():
        return
    groups = new.groups(given)[unseen & np.isfinite(new.X).all(axis=1)]
    fitted = groups[groups.isin(table.extra(name, "groups"))].unique()
    if len(fitted):
        warn(
            MixtureWarning,
            f"exog has no response for the fitted {name} {listing(fitted, 3)}, so the forecast "
            "is the mixture's mean. Pass a group's earlier rows together with the later ones.",
        )


def _warn_of_unused(record: Record, which: str, given: Given) -> None:
    unused = [name for name in given.names if name not in ("concomitant", "scale")]
    if unused and which not in _GIVEN_RESPONSE:
        warn(
            MixtureWarning,
            f"predict ignores {' and '.join(unused)} with which={which!r}. To weight the lines "
            "by what the responses show, pass which='conditional'.",
        )
    schema = record.design.schema
    for name, columns, uses in (
        ("concomitant", schema.znames, ("mean", "proportions")),
        ("scale", schema.vnames, ("sigma",)),
    ):
        if name not in given.names:
            continue
        if not columns:
            warn(MixtureWarning, f"predict ignores {name}, because the model has none.")
        elif which not in (*uses, *_GIVEN_RESPONSE):
            warn(MixtureWarning, f"predict ignores {name}: which={which!r} does not depend on it.")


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
        levels = interval_levels(alpha)
        critical = critical_values(self._df, levels, self._use_t)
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
        widen = widen * critical_values(df_resid, levels, self._use_t) / special.ndtri(levels)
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
    # Simulate the error, the first effect and the other effects, which are independent.
    cube = (qmc.Sobol(3, scramble=False).random(N_POINTS) + 0.5 / N_POINTS).T
    errors = sigma[:, None] * mixture.law.quantiles(at.eta, 0, cube[0])
    first = effects.intercepts.quantiles(at.phi[:, effects.n_params :], cube[1])
    parts = np.column_stack([loadings[:, 0], np.linalg.norm(loadings[:, 1:], axis=1)])
    distinct, places = np.unique(np.nan_to_num(parts), axis=0, return_inverse=True)
    others = np.array([first, special.ndtri(cube[2])])
    limits = [np.quantile(errors + row @ others, levels, axis=1).T for row in distinct]
    return np.reshape(limits, (-1, len(sigma), 2))[places.ravel()] + 0 * parts[:, :1, None]


def prediction_at(
    record: Record, X: Array, V: Array | None, W: Array | None, index: pd.Index, use_t: bool
) -> Prediction:
    estimates, covariance = record.estimates, record.covariance
    slots, whitened = estimates.design.mixture.layout.coef_slots, estimates.whitened(X)
    variances = [((covariance.whitened[np.ix_(s, s)] @ whitened) * whitened).sum(0) for s in slots]
    se = estimates.scaling.y_scale * np.sqrt(np.maximum(variances, 0)).T
    df = covariance.df[slots].min(axis=1)
    scales = None if V is None else estimates.scales(V, len(X))
    return Prediction(estimates.components(X), se, index, df, use_t, estimates, scales, W)
