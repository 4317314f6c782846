"""Rows in time order, and the variance of a sum over them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..inputs.table import Table


def date_order(table: Table) -> Array | None:
    """The rows from first to last, if the index gives each a date of its own."""
    if table.frame.index.inferred_type not in ("datetime64", "datetime", "date", "period"):
        return None
    dates = table.index
    if dates.dtype == object:
        dates = pd.to_datetime(dates, utc=True, errors="coerce")
    return np.asarray(dates.argsort()) if dates.is_unique and not dates.hasnans else None


def usual_lags(n: int) -> int:
    """Newey and West's rule, as in statsmodels."""
    return int(4 * (n / 100) ** (2 / 9))


def long_run_variance(terms: Array, lags: int) -> Array:
    """Of the sum of (m, n) terms, with Bartlett's weights."""
    # Two rows h apart share lags + 1 - h windows, so the windows' sums give those weights.
    totals = np.pad(terms, ((0, 0), (lags + 1, lags))).cumsum(axis=1)
    windows = totals[:, lags + 1 :] - totals[:, : -lags - 1]
    return np.asarray(windows @ windows.T / (lags + 1))
