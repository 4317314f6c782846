"""The table of estimates, with tests and intervals."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from ..core.arrays import Array
from ..core.parts import REAL
from ..inputs.options import check_between
from .covariance import Covariance
from .estimates import Estimates


def interval_levels(alpha: float) -> Array:
    """The probabilities below an interval's lower and upper limit."""
    return np.array([check_between("alpha", alpha, 0, 1) / 2, 1 - alpha / 2])


def critical_values(df: Array, levels: Array, use_t: bool) -> Array:
    """(len(df), 2): quantiles of each t distribution, or else of the normal."""
    if use_t:
        return special.stdtrit(df[:, None], levels)
    return np.tile(special.ndtri(levels), (len(df), 1))


def inference_table(
    estimates: Estimates, covariance: Covariance, alpha: float, use_t: bool
) -> pd.DataFrame:
    """The parameters in their order, followed by the proportions that are not among them."""
    levels = interval_levels(alpha)
    kinds, terms, components, _, links = zip(*estimates.design.reported, strict=True)
    values = np.concatenate([estimates.params, estimates.proportions])
    df = covariance.df if use_t else np.full(len(values), np.inf)
    with np.errstate(all="ignore"):
        se = np.sqrt(np.diag(covariance.matrix))
        is_tested = np.array([link == REAL for link in links]) & (se != 0)
        statistic = np.where(is_tested, values / se, np.nan)
        margins = se * critical_values(df, levels, use_t).T
        limits = values + margins
        for i, link in enumerate(links):
            if link != REAL and not (values[i] <= link.low or values[i] >= link.high):
                limits[:, i] = link.shifted(values[i], margins[:, i])
    if covariance.replicates is not None:
        limits = np.quantile(covariance.replicates, levels, axis=0, method="weibull")
        limits = np.where(se == 0, values, limits)
    columns = {
        "kind": np.array(kinds),
        "term": np.array(terms),
        "component": pd.array(components, dtype="Int64"),
        "estimate": values,
        "std_error": se,
        "statistic": statistic,
        "df": df,
        "p_value": 2 * special.stdtr(df, -np.abs(statistic)),
        "conf_low": limits[0],
        "conf_high": limits[1],
    }
    names = pd.Index([parameter.name for parameter in estimates.design.reported])
    first = ~names.duplicated()
    return pd.DataFrame({name: column[first] for name, column in columns.items()}, names[first])
