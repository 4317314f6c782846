"""`MixtureResults.delta_method`: functions of the parameters, with their intervals."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..core.arrays import Array
from ..exceptions import CovarianceWarning, SpecificationError, listing, suggest, warn
from ..fitting.record import Record
from ..inference.intervals import critical_values, interval_levels

STEP = 1e-6
# Two standard errors out, a function may leave its tangent by this share of the way.
MOST_BEND = 0.5


def delta_method(
    record: Record, functions: Mapping[str, Callable[[Any], float]], alpha: float, use_t: bool
) -> pd.DataFrame:
    if not (
        isinstance(functions, Mapping) and functions and all(map(callable, functions.values()))
    ):
        raise SpecificationError(
            "functions must be a dict from a name to a function of params, as in "
            "{'ratio': lambda p: p['x[0]'] / p['x[1]']}."
        )
    levels = interval_levels(alpha)
    with np.errstate(all="ignore"):
        rows = [_row(record, name, function, levels, use_t) for name, function in functions.items()]
    columns = ["estimate", "std_error", "statistic", "df", "p_value", "conf_low", "conf_high"]
    table = pd.DataFrame(rows, pd.Index(list(functions), tupleize_cols=False), columns)
    table.insert(0, "kind", "function")
    table.insert(1, "term", list(map(str, functions)))
    table.insert(2, "component", pd.array([None] * len(table), dtype="Int64"))
    return table


def _value(record: Record, name: str, function: Callable[[Any], float], params: Array) -> float:
    design, where = record.design, f"functions[{name!r}]"
    names = design.param_names
    try:
        value = function(pd.Series(params.copy(), names) if design.schema.is_pandas else +params)
    except KeyError as error:
        raise SpecificationError(
            f"{where} asks for {error}, which is not in params.{suggest(error.args[0], names)} "
            f"They are {listing(names, 12)}."
        ) from error
    if np.size(value) != 1 or np.asarray(value).dtype.kind not in "fiu":
        raise SpecificationError(f"{where} must return one number. Give each its own function.")
    return float(np.asarray(value).item())


def _row(
    record: Record, name: str, function: Callable[[Any], float], levels: Array, use_t: bool
) -> list[float]:
    params, covariance = record.estimates.params, record.covariance
    at, size = partial(_value, record, name, function), len(params)
    estimate = at(params)
    if not np.isfinite(estimate):
        raise SpecificationError(f"functions[{name!r}] is {estimate} at the estimates. Check it.")
    steps = STEP * np.fmax(np.abs(params), np.sqrt(np.diag(covariance.matrix)[:size]))
    steps[steps == 0] = STEP
    gradient = np.array([at(params + s) - at(params - s) for s in np.diag(steps)]) / (2 * steps)
    # A parameter at a limit has no standard error, which matters only if the function uses it.
    used, direction = np.flatnonzero(gradient), np.zeros(size)
    direction[used] = covariance.matrix[np.ix_(used, used)] @ gradient[used]
    error = np.sqrt(np.maximum(gradient @ direction, 0))
    df = covariance.df[used].min(initial=np.inf) if use_t else np.inf
    limits = estimate + error * critical_values(np.array([df]), levels, np.isfinite(df))[0]
    if covariance.replicates is not None:
        replicates = [at(one[:size]) for one in covariance.replicates]
        limits = np.quantile(replicates, levels, method="weibull")
    elif error > 0:
        moves = [(at(params + z * direction / error) - estimate) / (z * error) for z in (-2, 2)]
        if not (np.abs(np.subtract(moves, 1)) < MOST_BEND).all():
            warn(
                CovarianceWarning,
                f"{name!r} is far from linear within its interval, as a ratio is when its "
                "denominator may be 0, so the interval is unreliable. Take its logarithm, or "
                "get percentile intervals with cov_type='bootstrap'.",
            )
    statistic = estimate / error if error else np.nan
    return [estimate, error, statistic, df, 2 * special.stdtr(df, -abs(statistic)), *limits]
