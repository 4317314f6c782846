"""`MixtureResults.predict`: which prediction is meant, and what it needs to be told."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.distinct import distinct_rows
from ..exceptions import DataError, MixtureWarning, SpecificationError, listing, warn
from ..inference.new_rows import NewRows
from ..inference.prediction import Prediction, prediction_at
from ..inputs.options import check_choice
from .record import Record

_GIVEN_RESPONSE = ("posterior", "conditional")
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
        effects = (
            None
            if W is None or which == "posterior"
            else estimates.effects(rows.sample)[rows.units]
        )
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


def prediction(record: Record, new: NewRows | None, scale: Any, use_t: bool) -> Prediction:
    """The lines with their intervals, at the new rows or else at the fitted ones."""
    if new is None:
        _refuse_without_rows(["scale"] * (scale is not None))
        table = record.problem.table
        X, V, W, index = table.X, table.V, table.W, table.index
    else:
        if scale is not None and not record.design.schema.vnames:
            warn(MixtureWarning, "get_prediction ignores scale, because the model has none.")
        X, V, W, index = new.X, new.scale(scale), new.effects(), new.index
    return prediction_at(record.estimates, record.covariance, X, V, W, index, use_t)


def _given_responses(
    record: Record, new: NewRows, Z: Array | None, given: Given
) -> tuple[Array, Array | None]:
    """The posterior (n, k), and any random effects (n, k, q).

    A row that misses a value takes its group's, or else NaN and effects of 0.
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
