"""`MixtureResults.predict`: which prediction is meant, and what it needs to be told."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.arrays import Array
from ..exceptions import MixtureWarning, SpecificationError, listing, warn
from ..inference.new_rows import NewRows
from ..inputs.options import check_choice
from .record import Record

_GIVEN_RESPONSE = ("posterior", "conditional")
_KINDS = ("mean", "components", "proportions", *_GIVEN_RESPONSE)


def predict(
    record: Record, new: NewRows | None, which: str, endog: Any, groups: Any, concomitant: Any
) -> Array:
    """(n,) or (n, k) values at the new rows, or else at the fitted ones."""
    check_choice("which", which, _KINDS)
    predictor = record.predictor
    if new is None:
        if not (endog is None and groups is None and concomitant is None):
            raise SpecificationError(
                "endog, groups and concomitant describe new rows. Pass exog too."
            )
        X, Z = record.problem.table.X, record.problem.table.Z
    else:
        _warn_of_unused(record, which, endog, groups, concomitant)
        X, Z = new.X, None if which == "components" else new.concomitant(concomitant)
    if which not in _GIVEN_RESPONSE:
        return predictor.of_design(X, Z, which)

    if new is None:
        posterior = record.posterior.copy()
    else:
        posterior = predictor.posterior(new.response(endog), X, Z, *new.grouping(groups))
        if which == "conditional":
            _warn_of_fitted_groups(record, new, groups, np.isnan(posterior[:, 0]))
    if which == "posterior":
        return posterior
    # Where no response has been seen, the posterior is the prior.
    shares = np.where(np.isnan(posterior), predictor.proportions(Z, len(X)), posterior)
    return (shares * predictor.components(X)).sum(axis=1)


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


def _warn_of_unused(record: Record, which: str, endog: Any, groups: Any, concomitant: Any) -> None:
    unused = [name for name, value in (("endog", endog), ("groups", groups)) if value is not None]
    if unused and which not in _GIVEN_RESPONSE:
        warn(
            MixtureWarning,
            f"predict ignores {' and '.join(unused)} with which={which!r}. To weight the lines "
            "by what the responses show, pass which='conditional'.",
        )
    if concomitant is None:
        return
    if not record.design.schema.znames:
        warn(MixtureWarning, "predict ignores concomitant, because the model has none.")
    elif which == "components":
        warn(MixtureWarning, "predict ignores concomitant, because the lines do not depend on it.")
