"""Intervals so wide that their digits would mislead."""

from __future__ import annotations

import pandas as pd

NOT_DETERMINED = "not determined"
# The interval of a positive parameter says nothing if it spans this factor.
MOST_FACTOR = 1000
# Nor does one that covers this share of a bounded range.
MOST_COVERED = 0.998
_RANGES = {"proportion": 1.0, "re_corr": 2.0}


def undetermined(estimates: pd.DataFrame) -> pd.Series:
    """Which rows of `MixtureResults.tidy` have no interval, or one that says nothing."""
    low, high = estimates["conf_low"], estimates["conf_high"]
    ranges = estimates["kind"].map(_RANGES)
    # A parameter that cannot be 0 has no test.
    is_positive = ranges.isna() & estimates["statistic"].isna() & (estimates["std_error"] > 0)
    return (
        (high - low).isna()
        | (high - low > MOST_COVERED * ranges)
        | (is_positive & (high > MOST_FACTOR * low))
    )
