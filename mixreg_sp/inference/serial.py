"""Rows in time order, and the variance of a sum over them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..inputs.table import Table


def _dates(table: Table) -> pd.Index | None:
    if table.frame.index.inferred_type not in ("datetime64", "datetime", "date", "period"):
        return None
    dates = table.index
    return pd.to_datetime(dates, utc=True, errors="coerce") if dates.dtype == object else dates


def date_order(table: Table) -> Array | None:
    """The rows from first to last, if the index gives each a date of its own."""
    dates = _dates(table)
    if dates is None or not dates.is_unique or dates.hasnans:
        return None
    return np.asarray(dates.argsort())


def has_unsorted_dates(table: Table) -> bool:
    """Whether the index holds dates that run neither forwards nor backwards."""
    dates = _dates(table)
    if dates is None:
        return False
    known = dates.dropna()
    return not (known.is_monotonic_increasing or known.is_monotonic_decreasing)


def usual_lags(n: int) -> int:
    """Newey and West's rule, as in statsmodels."""
    return int(4 * (n / 100) ** (2 / 9))


def long_run_variance(terms: Array, lags: int) -> Array:
    """Of the sum of (m, n) terms, with Bartlett's weights."""
    # Two rows h apart share lags + 1 - h windows, so the windows' sums give those weights.
    totals = np.pad(terms, ((0, 0), (lags + 1, lags))).cumsum(axis=1)
    windows = totals[:, lags + 1 :] - totals[:, : -lags - 1]
    return np.asarray(windows @ windows.T / (lags + 1))
