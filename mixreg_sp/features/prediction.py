"""`MixtureResults.predict`, and `get_prediction` with its intervals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..core.arrays import TINY, Array
from ..core.distinct import distinct_rows
from ..core.laws.parametric import Normal
from ..core.sample import Sample
from ..exceptions import DataError, MixtureWarning, SpecificationError, listing, warn
from ..fitting.record import Record
from ..inference.estimates import Estimates
from ..inference.intervals import critical_values, interval_levels
from ..inputs.effects import refuse_tied_times
from ..inputs.new_rows import NewRows
from ..inputs.options import check_choice
from ..inputs.transforms import Transform
from .forecast import COLUMNS, Forecast, standard_draws
from .original_scale import OriginalScale, spreads

_GIVEN_RESPONSE = ("posterior", "conditional")
_MEANS = ("mean", "components", "conditional")
_KINDS = ("mean", "components", "proportions", "sigma", *_GIVEN_RESPONSE)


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


class _Designs:
    """The matrices of the new rows, or else of the fitted ones, each built only if it is needed."""

    def __init__(self, record: Record, new: NewRows | None, given: Given) -> None:
        if new is None:
            _refuse_without_rows(given.names)
        self.record, self.new, self.given = record, new, given
        rows = record.problem.table if new is None else new
        self.X, self.index = rows.X, rows.index

    @property
    def Z(self) -> Array | None:
        new = self.new
        return (
            self.record.problem.table.Z if new is None else new.concomitant(self.given.concomitant)
        )

    @property
    def V(self) -> Array | None:
        return self.record.problem.table.V if self.new is None else self.new.scale(self.given.scale)

    @property
    def W(self) -> Array | None:
        if self.record.design.options.entity_effects:
            return np.ones((len(self.X), 1))
        return self.record.problem.table.W if self.new is None else self.new.effects()


def predict(
    record: Record, new: NewRows | None, which: str, given: Given, original_scale: bool | str
) -> Array:
    """(n,) or (n, k) values at the new rows, or else at the fitted ones."""
    check_choice("which", which, _KINDS)
    estimates, rows = record.estimates, _Designs(record, new, given)
    if original_scale and which not in _MEANS:
        raise SpecificationError(
            f"original_scale is for the means, {listing(_MEANS)}, and not for which={which!r}. "
            "Leave it out."
        )
    scale, X = OriginalScale.asked(record, original_scale), rows.X
    if new is not None:
        _warn_of_unused(record, which, given, scale is not None)
    if scale is not None:
        scale.refuse_average(which)
    if which == "conditional":
        shares, lines, parts = _own_lines(rows, scale)
        return (shares * (lines if scale is None else scale.at(lines, parts).values)).sum(axis=1)
    if which == "posterior":
        return record.posterior.copy() if new is None else _given_responses(rows, False)[0]
    if which == "sigma":
        return estimates.scales(rows.V, len(X))
    if which == "proportions":
        return estimates.prior(rows.Z, len(X))
    lines = estimates.components(X) if scale is None else scale.of_rows(X, rows.V, rows.W).values
    return lines if which == "components" else (estimates.prior(rows.Z, len(X)) * lines).sum(axis=1)


def get_prediction(
    record: Record,
    new: NewRows | None,
    which: str,
    given: Given,
    original_scale: bool | str,
    use_t: bool,
) -> Prediction | Forecast:
    """The lines or the subjects' forecasts, at the new rows or else at the fitted ones."""
    check_choice("which", which, ("components", "conditional"))
    rows, scale = _Designs(record, new, given), OriginalScale.asked(record, original_scale)
    if new is not None:
        _warn_of_unused(record, which, given, True, "get_prediction")
    if which == "components":
        return prediction_at(record, rows.X, rows.V, rows.W, rows.index, use_t, scale)
    if scale is not None:
        scale.refuse_average(which)
    estimates, (shares, lines, parts) = record.estimates, _own_lines(rows, scale)
    values, transform, offsets = lines, None, None
    if scale is not None:
        values, transform = scale.at(lines, parts).values, tuple(scale.transform)
        # Given the subject's effects, only the error is left to average over.
        own = scale.at(lines, parts * np.array([1, 0, 0])[:, None, None]).values
        is_log = bool(scale.transform.rate)
        offsets = np.zeros((2, *lines.shape))
        offsets[int(not is_log)] = (
            scale.transform.forward(own) - lines if is_log else own - scale.transform.inverse(lines)
        )
    if record.design.schema.ar_name is None:
        parts[0] = estimates.scales(rows.V, len(lines))
    parts[2] = np.hypot(parts[2], _line_errors(record, rows.X))
    means, draws = (shares * values).sum(axis=1), standard_draws(estimates, True)
    return Forecast(means, rows.index, shares, lines, parts, draws, transform, offsets)


def _own_lines(rows: _Designs, scale: OriginalScale | None) -> tuple[Array, Array, Array]:
    """Given the responses: the (n, k) shares, the lines with their effects, and the `spreads`."""
    record, new, X, V, W = rows.record, rows.new, rows.X, rows.V, rows.W
    estimates = record.estimates
    if new is None:
        posterior, fitted = record.posterior, record.problem.rows
        moments = None if W is None else _moments(estimates, fitted.sample)[fitted.units]
    else:
        posterior, moments = _given_responses(rows, W is not None)
        _warn_of_fitted_groups(record, new, rows.given.groups, np.isnan(posterior[:, 0]))
    # Where no response has been seen, the posterior is the prior.
    shares = np.where(np.isnan(posterior), estimates.prior(rows.Z, len(X)), posterior)
    lines = estimates.components(X)
    parts = spreads(estimates, V, W, len(X)) if scale is None else scale.spreads(V, W, len(X))
    if new is not None and record.design.schema.ar_name is not None:
        lines, W, parts[0] = _with_neighbours(rows, new, lines, parts[0])
    if W is not None and moments is not None:
        seen = ~np.isnan(moments[:, 0, 0, 0])
        lines += np.einsum("nka,na->nk", np.nan_to_num(moments[:, :, 0]), W)
        variances = np.einsum("nkab,na,nb->nk", moments[:, :, 1:], W, W)[seen]
        parts[1, seen], parts[2, seen] = 0, np.sqrt(np.maximum(variances, 0))
    if scale is not None:
        scale.warn_of_tail(parts)
    return shares, lines, parts


def _with_neighbours(
    rows: _Designs, new: NewRows, lines: Array, scales: Array
) -> tuple[Array, Array | None, Array]:
    """The lines, the design of the effects and the errors' scales, under serial errors.

    A row without a response takes a part of the errors of the nearest rows on either side of it.
    """
    rho = rows.record.estimates.params[rows.record.design.param_names.index("rho")]
    y, (groups, _), W = new.response(rows.given.endog), new.grouping(rows.given.groups), rows.W
    errors = y[:, None] - lines
    table = pd.DataFrame({"group": groups, "time": new.times(), "row": np.arange(len(y))})
    table["row"] = table["row"].where(np.isfinite(errors[:, 0]))
    by_group = table.query("group >= 0").dropna(subset="time").sort_values("time").groupby("group")
    sides = [
        fill().reindex(table.index).to_numpy()
        for fill in (by_group["row"].ffill, by_group["row"].bfill)
    ]
    times, places = table["time"].to_numpy(), np.nan_to_num(sides).astype(int)
    is_used = np.isfinite(sides) & table["row"].isna().to_numpy()
    a, b = np.where(is_used, rho ** np.abs(times[places] - times), 0)
    joint = np.maximum(1 - (a * b) ** 2, 1e-12)
    weights = np.array([a * (1 - b * b), b * (1 - a * a)])[..., None] / joint[:, None]
    weights[0, (a == 1) & (b == 1)] = 1
    lines = lines + (weights * np.nan_to_num(errors)[places]).sum(axis=0)
    W = None if W is None else W - (weights * np.nan_to_num(W)[places]).sum(axis=0)
    return lines, W, scales * np.sqrt((1 - a * a) * (1 - b * b) / joint)[:, None]


def _moments(estimates: Estimates, sample: Sample) -> Array:
    """(u, k, 1 + q, q): the posterior mean of each group's effects, above their covariance."""
    mixture, at, found = estimates.mixture, estimates.at, []
    assert mixture.effects is not None
    roots = estimates.scaling.effects_to_original @ mixture.effects.roots(at.phi)[0]
    for chunk in sample.chunks():
        with np.errstate(all="ignore"):
            nodes = mixture.effects.expect(mixture, chunk, at).nodes
        mean = nodes.mean[:, 0]
        spread = (nodes.second_moments[:, :, 0] - mean[:, None] * mean).T
        covariance = roots @ spread @ roots.swapaxes(1, 2)
        found.append(np.concatenate([estimates.effects(chunk)[:, :, None], covariance], axis=2))
    return np.concatenate(found)


def _given_responses(rows: _Designs, with_effects: bool) -> tuple[Array, Array | None]:
    """The posterior (n, k) of new rows, and the `_moments` of their random effects.

    An incomplete row takes those of its group. Without a group, it gets NaN.
    """
    record, new, given, Z, V, W = rows.record, rows.new, rows.given, rows.Z, rows.V, rows.W
    assert new is not None
    y, side = new.censoring(new.response(given.endog), given.censored)
    groups, weights = new.grouping(given.groups)
    known, q = new.known(given.known, groups), 0 if W is None else W.shape[1]
    times = new.times()
    moments = np.full((len(y), new.k, 1 + q, q), np.nan) if with_effects else None
    given_parts = [part for part in (y, new.X, weights, Z, V, W, times) if part is not None]
    complete = np.isfinite(np.column_stack(given_parts)).all(axis=1)
    complete &= groups is None or groups >= 0
    posterior, estimates = np.full((len(y), new.k), np.nan), record.estimates
    if complete.any():
        seen, codes = (
            (None, None) if groups is None else np.unique(groups[complete], return_inverse=True)
        )
        Z, V, W, side, times = (a if a is None else a[complete].T for a in (Z, V, W, side, times))
        if times is not None and codes is not None:
            labels = pd.Index(new.groups(given.groups)[complete]).take(
                np.unique(codes, return_index=True)[1]
            )
            refuse_tied_times(times, codes, labels, record.design.schema.ar_name or "ar")
        X = record.design.columns_first(new.X[complete])
        raw, places = distinct_rows(
            y[complete],
            X,
            weights[complete],
            Z,
            codes,
            V=V,
            W=W,
            side=side,
            times=times,
            has_fixed_effects=record.design.options.entity_effects,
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
        if moments is not None:
            moments[complete] = _moments(estimates, sample)[places]
    posterior[known >= 0] = np.eye(new.k)[known[known >= 0]]
    return posterior, moments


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


def _warn_of_unused(
    record: Record, which: str, given: Given, needs_scale: bool, call: str = "predict"
) -> None:
    unused = [name for name in given.names if name not in ("concomitant", "scale")]
    if unused and which not in _GIVEN_RESPONSE:
        warn(
            MixtureWarning,
            f"{call} ignores {' and '.join(unused)} with which={which!r}. To weight the lines "
            "by what the responses show, pass which='conditional'.",
        )
    schema = record.design.schema
    for name, columns, uses in (
        ("concomitant", schema.znames, ("mean", "proportions")),
        ("scale", schema.vnames, _KINDS if needs_scale else ("sigma",)),
    ):
        if name not in given.names:
            continue
        if not columns:
            warn(MixtureWarning, f"{call} ignores {name}, because the model has none.")
        elif which not in (*uses, *_GIVEN_RESPONSE):
            warn(MixtureWarning, f"{call} ignores {name}: which={which!r} does not depend on it.")


@dataclass(repr=False, eq=False)
class Prediction:
    """Each component's line at some rows, with its uncertainty.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        Rows by components. With ``original_scale="median"`` they are of the median.
    """

    predicted_mean: Array
    se_mean: Array
    _index: pd.Index
    _df: Array  # of each component's line
    _use_t: bool
    _estimates: Estimates
    _scales: Array | None = None  # rows by components, where they vary
    _effects: Array | None = None  # the design of the random effects
    # On the original scale: the transform, the lines and their standard errors, and the statistic.
    _original: tuple[tuple[Any, ...], Array, Array, str] | None = None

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
        centres, se, transform = self.predicted_mean, self.se_mean, None
        if self._original is not None:
            transform, centres, se = Transform(*self._original[0]), *self._original[1:3]
            if not obs:
                # Formed on the model's scale, so that the limits stay in range.
                centres = transform.forward(self.predicted_mean)
                se = self.se_mean / np.maximum(transform.slope(centres), TINY)
        margins = se[..., None] * critical
        if obs:
            errors = self._error_limits(levels)
            middle = errors.mean(axis=-1, keepdims=True)
            margins = middle + np.sign(critical) * np.hypot(errors - middle, margins)
        limits = centres[..., None] + margins
        return limits if transform is None else transform.inverse(limits)

    def _error_limits(self, levels: Array) -> Array:
        """Quantiles of a new error in the response's units: (k, 2), or (n, k, 2) if they vary."""
        estimates, design = self._estimates, self._estimates.design
        errors = estimates.error_quantiles(levels)
        # As in OLS, residuals understate the error, and its scale is estimated.
        df_resid = np.maximum(estimates.sizes - design.mixture.layout.n_own, 1)
        widen = np.sqrt(np.maximum(estimates.sizes / df_resid, 1))[:, None]
        widen = widen * critical_values(df_resid, levels, self._use_t) / special.ndtri(levels)
        scales = estimates.params[design.scale_slots] if self._scales is None else self._scales
        if self._effects is not None:
            return _with_effects(estimates, self._effects, scales, levels) * widen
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
        statistic = "mean" if self._original is None else self._original[3]
        names = [name.replace("mean", statistic) for name in COLUMNS]
        parts = [self.predicted_mean[..., None], self.se_mean[..., None]]
        values = np.concatenate(
            [*parts, self.conf_int(False, alpha), self.conf_int(True, alpha)], -1
        )
        header = pd.MultiIndex.from_product(
            [range(values.shape[1]), names], names=["component", None]
        )
        return pd.DataFrame(values.reshape(len(values), len(header)), self._index, header)


def _with_effects(estimates: Estimates, W: Array, scales: Array, levels: Array) -> Array:
    """(n, k, 2): quantiles of an error plus a new group's random effects."""
    parts, mixture = spreads(estimates, None, W, len(W)), estimates.mixture
    parts[0] = scales
    if mixture.law == Normal() and mixture.parametric:
        return np.linalg.norm(parts, axis=0)[..., None] * special.ndtri(levels)
    by_row, draws = parts.swapaxes(0, 1), standard_draws(estimates)
    distinct, places = np.unique(np.nan_to_num(by_row), axis=0, return_inverse=True)
    limits = [np.quantile((r[..., None] * draws).sum(axis=0), levels, axis=1).T for r in distinct]
    return np.reshape(limits, (-1, mixture.k, 2))[places.ravel()] + 0 * parts[1, ..., None]


def _line_errors(record: Record, X: Array) -> Array:
    """(n, k): the standard errors of the lines."""
    estimates, covariance = record.estimates, record.covariance.whitened
    slots, whitened = estimates.design.mixture.layout.coef_slots, estimates.whitened(X)
    levels, designs = estimates.levels, [whitened] * len(slots)
    if levels is not None:
        designs = [
            whitened - centre[:, None] for centre in estimates.scaling.x.apply(levels.centre.T).T
        ]
    variances = [
        ((covariance[np.ix_(s, s)] @ x) * x).sum(0) for s, x in zip(slots, designs, strict=True)
    ]
    errors = estimates.scaling.y_scale * np.sqrt(np.maximum(variances, 0)).T
    return errors if levels is None else np.hypot(errors, levels.se)


def prediction_at(
    record: Record,
    X: Array,
    V: Array | None,
    W: Array | None,
    index: pd.Index,
    use_t: bool,
    scale: OriginalScale | None,
) -> Prediction:
    estimates, cov, slots = record.estimates, record.covariance.matrix, record.design.coef_slots
    lines, se, df = estimates.components(X), _line_errors(record, X), record.covariance.df[slots]
    scales = None if V is None else estimates.scales(V, len(X))
    fitted = Prediction(lines, se, index, df.min(axis=0), use_t, estimates, scales, W)
    if scale is None:
        return fitted
    at = scale.of_rows(X, V, W)
    variances, slopes = (at.by_line * se) ** 2 + at.of_shape**2, scale.by_params(at, V, W)
    for a, slope in slopes.items():
        others = sum(cov[a, b] * other for b, other in slopes.items())
        variances += slope * (2 * at.by_line * (X @ cov[slots, a]) + others)
    original = tuple(scale.transform), lines, se, "median" if scale.is_median else "mean"
    errors = np.sqrt(np.maximum(variances, 0))
    return replace(fitted, predicted_mean=at.values, se_mean=errors, _original=original)
