"""The table of means by component, with its tests and warnings."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ...core.arrays import TINY, Array
from ...diagnostics.scores import CLEAR
from ...exceptions import (
    CovarianceWarning,
    DataWarning,
    IdentificationWarning,
    MisfitWarning,
    SpecificationError,
    ThinComponentWarning,
    warn,
)
from ...fitting.record import Record
from ...inference.intervals import critical_values, interval_levels
from ...inputs.options import check_flag
from ...inputs.rows import MANY_MISSING
from ...inputs.table import Table
from ...report.names import Names, component_names
from ...resampling.blocks import Blocks
from ..classes import Members
from ..other_covariance import is_clustered
from .means import RANK_TOLERANCE, RegressedMeans, WeightedMeans, through_the_fit
from .variables import Variable, read_variables

# Below this, the means rest on the shape of the error law more than on the rows' classes.
LEAST_ENTROPY = 0.6
# Above this, a posterior that ignores a covariate draws its means together by only a few per cent.
SURE_ENTROPY = 0.9
# A component's mean needs about two observations.
LEAST_SEEN = 1.5


def profile(
    record: Record,
    given: Any,
    groups: Any,
    names: Names,
    intervals: bool,
    alpha: float,
    use_t: bool,
) -> pd.DataFrame:
    k, members = record.design.options.k, Members.of(record)
    labels = component_names(names, k, "{}")
    levels = interval_levels(alpha)
    check_flag("intervals", intervals)
    variables = read_variables(record, members, given)
    clusters = read_clusters(record, members, groups, "profile(columns")
    own, common = _covariates(record, members)
    with np.errstate(all="ignore"):
        estimators = [_estimator(record, members, v, own, common) for v in variables]
        slopes, of_fit = through_the_fit(record, estimators, members.units)
        of_fit *= members.weights[:, None]
        rows, limits = [], []
        for variable, estimator, slope in zip(variables, estimators, slopes, strict=True):
            influence = estimator.influence() + np.tensordot(of_fit, slope, (1, 2))
            rows.append(_rows(members, clusters, variable, estimator.means, influence, use_t))
            limits.append(_limits(members, clusters, variable, rows[-1], levels, use_t))
    header = [f"{figure}[{label}]" for label in labels for figure in ("mean", "std_err")]
    index = pd.Index([name for variable in variables for name in variable.row_names])
    table = pd.DataFrame(
        np.vstack(rows), index.rename("variable"), [*header, "statistic", "pvalue"]
    )
    if intervals:
        for j, (label, pair) in enumerate(zip(labels, np.concatenate(limits, axis=2), strict=True)):
            table.insert(4 * j + 2, f"conf_low[{label}]", pair[0])
            table.insert(4 * j + 3, f"conf_high[{label}]", pair[1])

    _warn_of_fit(record, of_fit)
    if any(isinstance(estimator, RegressedMeans) for estimator in estimators):
        _warn_of_thin(record, members, own.shape[1])
    for variable, estimator, part in zip(variables, estimators, rows, strict=True):
        _warn_of_missing(record, members, variable, bool(estimator.averaged.all()))
        _warn_of_variable(record, members, variable, part)
    return table


def read_clusters(record: Record, members: Members, groups: Any, call: str) -> Array | None:
    """The clusters that were passed, or else those of the fit's standard errors."""
    if groups is None and is_clustered(record):
        groups = record.keywords.get("cov_kwds", {}).get("groups")
        if groups is None:
            raise SpecificationError(
                "The fit's standard errors are clustered, but the release that stored them "
                f"did not keep the clusters. Pass them again, as in {call}, groups='village')."
            )
    if groups is None and record.covariance.cov_type == "HAC":
        raise SpecificationError(
            "The fit's standard errors allow for serial correlation, and these would not. Pass "
            f"long periods as clusters, as in {call}, groups=data.index.year)."
        )
    if groups is None:
        return None
    problem = record.problem
    return Blocks.choose(problem.table, problem.rows, groups, "groups").codes[members.rows]


def _covariates(record: Record, members: Members) -> tuple[Array, Array]:
    """The covariates with a slope in each component, after a constant, and the common ones."""
    table, n_own = record.problem.table, record.design.mixture.layout.n_own
    X = table.X[:, record.design.column_order]
    own = np.hstack([part for part in (X[:, :n_own], table.Z, table.V) if part is not None])
    common = X[:, n_own:]
    if table.groups is not None:
        # Add the group's size: larger groups are classified more surely, and may differ too.
        own = np.column_stack([_group_means(table, own), np.bincount(table.groups, table.counts)])
        common = _group_means(table, common)
    weights = members.copies * members.weights
    ones = np.ones((len(weights), 1))
    return np.hstack([ones, whitened(own, weights)]), whitened(common, weights)


def _group_means(table: Table, values: Array) -> Array:
    assert table.groups is not None
    weights = table.counts[:, None]
    return totals(values * weights, table.groups) / totals(weights, table.groups)


def totals(values: Array, codes: Array) -> Array:
    """The sums along the first axis within each code."""
    sums = np.zeros((codes.max() + 1, *values.shape[1:]))
    np.add.at(sums, codes, values)
    return sums


def whitened(X: Array, weights: Array) -> Array:
    """Centred, uncorrelated columns with the same span, less any constant."""
    shares = weights / weights.sum()
    X = X[:, np.ptp(X, axis=0) > 1e-12 * np.abs(X).max(axis=0)]
    X = X - shares @ X
    X = X / np.sqrt(shares @ X**2)
    variances, directions = np.linalg.eigh((X.T * shares) @ X)
    kept = variances > RANK_TOLERANCE
    return X @ (directions[:, kept] / np.sqrt(variances[kept]))


def _estimator(
    record: Record, members: Members, variable: Variable, own: Array, common: Array
) -> WeightedMeans:
    table = record.problem.table
    one_copy = members.weights * np.minimum(members.copies, 1)
    weights = members.weights * members.copies
    given = variable.values, members.posterior, weights, one_copy
    if follows_response(record, variable) or any(
        _follows(record, members, variable, part) for part in (table.X, table.Z, table.V)
    ):
        return WeightedMeans(*given)
    return RegressedMeans(*given, own, common)


def follows_response(record: Record, variable: Variable) -> bool:
    """Whether the variable is a function of the response, or of a usual summary of a group's."""
    table, numbers = record.problem.table, variable.numbers
    is_category = variable.levels is not None
    summaries = [table.y]
    if table.groups is not None:
        usual = ["first", "last", "min", "max", "median", "std"]
        first, last, *others = pd.Series(table.y).groupby(table.groups).agg(usual).T.to_numpy()
        mean = _group_means(table, table.y[:, None])[:, 0]
        summaries = [mean, first, last, last - first, *others]
    elif table.side is not None:
        numbers = np.where(table.side == 0, numbers, np.nan)
    return any(
        _is_monotone(numbers, y, is_category) or (not is_category and _is_smooth(numbers, y))
        for y in summaries
        if np.isfinite(y).any()
    )


def _is_smooth(numbers: Array, x: Array) -> bool:
    """Whether neighbours in x have nearly the same value, as under ``abs(x)``."""
    seen = np.flatnonzero(np.isfinite(numbers + x))
    ordered = numbers[seen[x[seen].argsort(kind="stable")]]
    return len(np.unique(x[seen])) > 20 and np.mean(np.diff(ordered) ** 2) < 0.05 * ordered.var()


def _follows(record: Record, members: Members, variable: Variable, matrix: Array | None) -> bool:
    """Whether one column of a design determines the variable, as ``np.log(age)`` does ``age``."""
    groups = record.problem.table.groups
    return any(
        _is_monotone(variable.numbers, column[members.rows], variable.levels is not None)
        for column in (() if matrix is None else matrix.T)
        if groups is None or (column == column[members.rows][groups]).all()
    )


def _is_monotone(numbers: Array, x: Array, is_category: bool) -> bool:
    seen = np.flatnonzero(~np.isnan(numbers))
    # A few rows settle most cases without a long sort.
    for rows in (seen[:100], seen):
        order = rows[x[rows].argsort()]
        steps = np.diff(pd.factorize(numbers[order])[0] if is_category else numbers[order])
        if steps[np.diff(x[order]) == 0].any() or ((steps > 0).any() and (steps < 0).any()):
            return False
    return True


def _rows(
    members: Members,
    clusters: Array | None,
    variable: Variable,
    means: Array,
    influence: Array,
    use_t: bool,
) -> Array:
    """For each level: the mean and its standard error in each component, and their test."""
    seen, copies, k = variable.seen, members.copies, len(means)
    if clusters is not None:
        influence = totals(influence * copies[:, None, None], clusters)
        copies = np.ones(len(influence))
        influence *= np.sqrt(len(copies) / (len(copies) - 1))
    sizes = class_sizes(members, clusters, seen)
    is_constant = np.ptp(variable.values[seen], axis=0) == 0
    influence[..., is_constant] = 0
    covariances = np.einsum("i,ijl,iml->ljm", copies, influence, influence, optimize=True)
    means = np.where(sizes[:, None] < LEAST_SEEN, np.nan, means)
    errors = np.where(np.isnan(means), np.nan, np.sqrt(np.einsum("ljj->jl", covariances)))

    statistics = np.array([_wald(m, c) for m, c in zip(means.T, covariances, strict=True)])
    statistics[is_constant] = np.nan
    if use_t:
        statistics /= k - 1
        pvalues = special.fdtrc(k - 1, max(sizes.min() - 1, 1), statistics)
    else:
        pvalues = special.chdtrc(k - 1, statistics)
    if np.isin(variable.values[seen], (0, 1)).all():
        # The regression can overshoot where a level is rare.
        means = np.clip(means, 0, 1)
        means /= 1 if variable.levels is None else means.sum(axis=1, keepdims=True)
    by_component = np.stack([means, errors], axis=1).reshape(2 * k, -1)
    return np.column_stack([*by_component, statistics, pvalues])


def class_sizes(members: Members, clusters: Array | None, seen: Array) -> Array:
    """(k,): the members among those seen in each component, or else the clusters."""
    held = members.posterior[seen] * members.copies[seen, None]
    return (held if clusters is None else np.minimum(totals(held, clusters[seen]), 1)).sum(axis=0)


def _limits(
    members: Members,
    clusters: Array | None,
    variable: Variable,
    rows: Array,
    levels: Array,
    use_t: bool,
) -> Array:
    """(k, 2, L): the intervals of the means.

    A share gets Wilson's interval, widened by the variance that it has beyond a binomial share's.
    """
    means, errors, seen = rows[:, :-2:2].T[:, None], rows[:, 1:-2:2].T[:, None], variable.seen
    df = np.maximum(class_sizes(members, clusters, seen) - 1, 1)
    critical = critical_values(df, levels, use_t)[..., None]
    if not np.isin(variable.values[seen], (0, 1)).all():
        return means + critical * errors
    mass, weights = members.posterior[seen].T * members.copies[seen], members.weights[seen]
    n = ((mass @ weights) ** 2 / (mass @ weights**2))[:, None, None]
    extra, pull = np.maximum(errors**2 - means * (1 - means) / n, 0), critical**2 / n
    variance = means * (1 - means) / n + pull / (4 * n) + (1 + pull) * extra
    return np.clip((means + pull / 2 + critical * np.sqrt(variance)) / (1 + pull), 0, 1)


def _wald(means: Array, covariance: Array) -> float:
    """The chi-square statistic for equal means."""
    contrasts = np.diff(np.eye(len(means)), axis=0)
    gaps, variance = contrasts @ means, contrasts @ covariance @ contrasts.T
    if not len(gaps) or not np.isfinite(gaps @ variance).all():
        return np.nan
    # A variable that separates the components perfectly has gaps without variance.
    floor = max(1e-14 * np.trace(variance), 1e-28 * (means @ means), TINY)
    return float(gaps @ np.linalg.solve(variance + floor * np.eye(len(gaps)), gaps))


def _warn_of_fit(record: Record, influence: Array) -> None:
    if record.entropy < LEAST_ENTROPY:
        warn(
            IdentificationWarning,
            f"The components overlap much (entropy {np.floor(100 * record.entropy) / 100:.2f}, "
            f"under {LEAST_ENTROPY}), so the means of profile may be biased and their intervals "
            "too short. Check that another error law agrees, or put the variable in "
            "concomitant= if it comes before the response.",
        )
    if not np.isfinite(influence).all():
        warn(
            CovarianceWarning,
            "The covariance of the fit is singular, so profile has no standard errors. Use a "
            "smaller k or fewer terms.",
        )


def _kind(record: Record) -> str:
    return "rows" if record.problem.table.groups is None else "groups"


def _warn_of_thin(record: Record, members: Members, n_slopes: int) -> None:
    """At a high entropy the means hardly depend on the regression, so few rows do no harm."""
    sizes = members.copies @ members.posterior
    if record.entropy < SURE_ENTROPY and sizes.min() < 2 * n_slopes:
        warn(
            ThinComponentWarning,
            f"Component {sizes.argmin()} has about {sizes.min():.0f} {_kind(record)}, few for the "
            f"{n_slopes} coefficients by which profile allows for uncertain classes, so its means "
            "and standard errors are rough. Use fewer terms, or list some in common=.",
        )


def _warn_of_missing(record: Record, members: Members, variable: Variable, is_filled: bool) -> None:
    absent, name = 1 - members.copies[variable.seen].sum() / members.copies.sum(), variable.name
    if absent > MANY_MISSING:
        meaning = "assume that those are like others with the same covariates and response"
        warn(
            DataWarning,
            f"{name!r} is missing in {min(absent, 0.99):.0%} of the {_kind(record)}, and its means "
            f"{meaning if is_filled else 'describe only the rest'}. To see whether the components "
            f"differ in what is missing, profile data[{name!r}].isna().",
        )


def _logit_lacks(record: Record, members: Members, variable: Variable) -> bool:
    """Whether the variable is a covariate of the lines or scales, but not of the proportions."""
    table, schema = record.problem.table, record.design.schema
    parts = (schema.design, table.X), (schema.scale, table.V), (schema.concomitant, table.Z)
    in_lines, in_scales, in_logit = (
        (terms is not None and variable.name in terms.variables)
        or _follows(record, members, variable, matrix)
        for terms, matrix in parts
    )
    return (in_lines or in_scales) and not in_logit


def _warn_of_variable(record: Record, members: Members, variable: Variable, rows: Array) -> None:
    name, kind = variable.name, _kind(record)
    for j in np.flatnonzero(np.isnan(rows[0, :-2:2])):
        warn(
            ThinComponentWarning,
            f"Component {j} has under two {kind} or clusters with a value of {name!r}, so its "
            "mean is NaN. Fill in the missing values, or use a smaller k.",
        )
    if (
        rows[:, -1].min() < CLEAR
        and record.entropy < SURE_ENTROPY
        and _logit_lacks(record, members, variable)
    ):
        warn(
            MisfitWarning,
            f"The components differ in the covariate {name!r}, but the model gives them the same "
            "proportions at all its values, so the true gaps are larger than these. Fit again "
            "with it in concomitant=.",
        )
