"""`MixtureResults.compare_lr_test`, and the conditions under which it has a chi-square law."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..core.arrays import Array
from ..core.restrictions import Restrictions
from ..core.search.candidates import match
from ..exceptions import CovarianceWarning, EstimationError, SpecificationError, warn
from ..fitting.record import Record
from ..inference.covariance import default_cov_type
from .other_covariance import is_clustered

_WALD = "Use wald_test on the larger fit."
# A restriction on these kinds of parameter can lie on the boundary of their range.
_BOUNDED_KINDS = {"re_sd", "re_corr", "rho"}
# How far a smaller model's log-likelihood may lie above the larger one's, from rounding.
SLACK = 1e-4


class LikelihoodRatio(NamedTuple):
    statistic: float
    pvalue: float
    df_diff: float

    def __reduce__(self) -> tuple[Any, ...]:
        """A stored test must not depend on this class."""
        return tuple, (tuple(self),)


def likelihood_ratio(full: Record, restricted: Record) -> LikelihoodRatio:
    _refuse_other_models(full, restricted)
    for record in (full, restricted):
        _refuse_without_likelihood(record)
    _refuse_other_rows(full, restricted)
    df = full.estimates.n_free - restricted.estimates.n_free
    if df < 0 and _is_nested(restricted, full):
        raise SpecificationError(
            "restricted is the larger model. Swap them: larger.compare_lr_test(smaller)."
        )
    if df <= 0 or not _is_nested(full, restricted):
        raise SpecificationError(
            "restricted is not a smaller special case of this model, so the likelihood ratio "
            "has no chi-square distribution. Compare their bic."
        )
    for record, name in ((full, "this fit"), (restricted, "restricted")):
        _refuse_irregular(record, name)
    statistic = 2 * (full.estimates.llf - restricted.estimates.llf)
    if statistic < -SLACK:
        raise EstimationError(
            "restricted has the higher log-likelihood, so this fit is not at its maximum. "
            "Fit it again with more n_starts."
        )
    statistic = max(statistic, 0.0)
    _warn_of_robust(full, restricted)
    return LikelihoodRatio(float(statistic), float(special.chdtrc(df, statistic)), float(df))


def _warn_of_robust(*records: Record) -> None:
    for record in records:
        used = record.covariance.cov_type
        # Where the sandwich is the default, it is no sign that the user doubts the model.
        if used not in ("nonrobust", default_cov_type(record.design, record.problem.table)):
            warn(
                CovarianceWarning,
                f"compare_lr_test ignores cov_type={used!r}, and is valid only if the model's "
                f"error law and spread are right. {_WALD}",
            )
            return


def _refuse_other_models(full: Record, restricted: Record) -> None:
    a, b = full.design.options, restricted.design.options
    if a.k != b.k:
        raise SpecificationError(
            f"restricted has k={b.k} and this fit k={a.k}. The likelihood ratio for the number of "
            "components has no chi-square distribution. Use bootstrap_test on the smaller fit."
        )
    if a.error != b.error:
        raise SpecificationError(
            f"restricted has error={b.error!r} and this fit error={a.error!r}, and their "
            "likelihood ratio has no chi-square distribution. Use the shape test of diagnose(), "
            "or compare their bic."
        )
    mine, theirs = (
        {(one.kind, one.term) for one in r.design.parameters if one.kind in _BOUNDED_KINDS}
        for r in (full, restricted)
    )
    if mine != theirs:
        raise SpecificationError(
            "restricted has other random effects or serial errors than this fit. A value of 0 "
            "lies on its boundary, where the likelihood ratio has no chi-square distribution. "
            "Compare their bic."
        )


def _refuse_without_likelihood(record: Record) -> None:
    if not record.design.is_maximum_likelihood:
        raise SpecificationError(
            "compare_lr_test needs maximum-likelihood fits, and a kernel density or a robust "
            f"loss maximises no likelihood. {_WALD} Or fit both with error='normal', 't' or 'sgt'."
        )
    if record.problem.table.sampling_weights is not None:
        raise SpecificationError(f"compare_lr_test is not valid with sampling_weights. {_WALD}")
    if is_clustered(record) or record.covariance.cov_type == "cluster":
        raise SpecificationError(
            f"compare_lr_test takes the rows as independent, but they are clustered. {_WALD}"
        )
    if record.covariance.cov_type == "HAC":
        raise SpecificationError(
            f"compare_lr_test takes the rows as independent, but cov_type='HAC' does not. {_WALD}"
        )


def _refuse_other_rows(full: Record, restricted: Record) -> None:
    a, b = full.problem.table, restricted.problem.table
    if len(a.y) != len(b.y):
        raise SpecificationError(
            f"restricted was fitted to {len(b.y)} rows and this fit to {len(a.y)}. Drop the rows "
            "that miss a value in either model, and fit both again."
        )
    pairs = {
        "the response, or the order of the rows": (a.y, b.y),
        "weights": (a.counts, b.counts),
        "groups": (a.groups, b.groups),
        "censored": (a.limits, b.limits),
        "ar": (a.times, b.times),
        "known": (a.known, b.known),
        "rounding": (a.step, b.step) if a.limits is not None else (0, 0),
    }
    for name, (mine, theirs) in pairs.items():
        if not np.array_equal(np.asarray(mine), np.asarray(theirs)):
            raise SpecificationError(
                f"restricted and this fit differ in {name}. Fit both to the same data."
            )


def _refuse_irregular(record: Record, name: str) -> None:
    if not record.estimates.solution.converged:
        raise EstimationError(f"compare_lr_test needs {name} to have converged. Raise maxiter.")
    fit = record.fit
    with np.errstate(all="ignore"):
        is_regular = fit.admissible.all() and fit.is_supported
    if not is_regular:
        raise EstimationError(
            f"In {name}, a component is empty, collapsed or not supported by the data, so the "
            "likelihood ratio has no chi-square distribution. Test the number of components "
            "first, with bootstrap_test."
        )


def _is_nested(full: Record, restricted: Record) -> bool:
    a, b = full.design.options, restricted.design.options
    shared = ("equal_scale", "equal_shape", "equal_re")
    if a.k > 1 and any(getattr(a, name) > getattr(b, name) for name in shared):
        return False
    if a.entity_effects != b.entity_effects:
        return False
    mine, theirs = full.problem.table, restricted.problem.table
    ones = np.ones((len(mine.y), 1))
    of_logit = (ones if table.Z is None else table.Z for table in (mine, theirs))
    of_scale = (ones if t.V is None else np.hstack([ones, t.V]) for t in (mine, theirs))
    if _in_terms_of(*of_logit) is None or _in_terms_of(*of_scale) is None:
        return False
    translation = _in_terms_of(mine.X, theirs.X)
    if translation is None:
        return False
    # The two fits may number their components differently.
    orders = [np.arange(a.k), match(full.posterior.T, restricted.posterior.T, mine.counts)]
    lines = translation @ _spanning_coefs(restricted)[:, restricted.design.coef_slots]
    return any(_allows(full, lines[..., order]) for order in orders)


def _in_terms_of(large: Array, small: Array) -> Array | None:
    """The matrix A with ``large @ A == small``, or None if there is none."""
    lengths = np.linalg.norm(large, axis=0)
    solution = np.linalg.lstsq(large / lengths, small, rcond=None)[0] / lengths[:, None]
    gaps = np.linalg.norm(large @ solution - small, axis=0)
    return solution if (gaps <= 1e-8 * np.linalg.norm(small, axis=0)).all() else None


def _spanning_coefs(record: Record) -> Array:
    """Coefficient vectors whose affine span is the set that the model allows."""
    size, given = record.design.mixture.layout.n_coefs, record.estimates.restrictions
    sizes = np.empty(size)
    sizes[record.design.coef_slots] = _typical_coefs(record)[:, None]
    points = np.vstack([np.zeros(size), np.diag(sizes)])
    return points if given is None else Restrictions(*given).imposed(points)


def _typical_coefs(record: Record) -> Array:
    table = record.problem.table
    return table.y.std() / np.abs(table.X).max(axis=0)


def _allows(record: Record, lines: Array) -> bool:
    """Whether these (S, p, k) coefficients respect the model's common terms and restrictions."""
    slots, given = record.design.coef_slots, record.estimates.restrictions
    coefs = np.empty((len(lines), record.design.mixture.layout.n_coefs))
    coefs[:, slots] = lines
    if given is not None:
        coefs = Restrictions(*given).imposed(coefs)
    gaps = np.abs(coefs[:, slots] - lines) / _typical_coefs(record)[:, None]
    return bool(gaps.max() < 1e-6)
