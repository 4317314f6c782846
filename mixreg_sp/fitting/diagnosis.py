"""The table of tests of a fit's assumptions."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..diagnostics.assumptions import ARGUMENTS, Assumptions, Verdict
from ..diagnostics.misfit import MEDIUM
from .record import Record

# A larger table is tested on this many rows, spread evenly over it.
MOST_ROWS = 50_000


def diagnose(record: Record) -> pd.DataFrame:
    """A row for each assumption, with ``statistic``, ``pvalue`` and ``remedy``."""
    tests = Assumptions.of(record.design, record.problem.rows, record.fit, MOST_ROWS)
    has_groups = record.problem.table.groups is not None
    verdicts = dict.fromkeys([*ARGUMENTS, "shape", *["within_groups"] * has_groups], Verdict())
    with np.errstate(all="ignore"):
        if not tests.at.is_exact.any():
            verdicts.update(tests.freed.verdicts)
            verdicts["membership"] = _membership(tests, verdicts)
            verdicts["shape"] = tests.shape()
            if has_groups:
                verdicts["within_groups"] = tests.freed.within_groups(record.covariance.cov_type)
    table = pd.DataFrame(list(verdicts.values()), index=list(verdicts))
    return table[["statistic", "pvalue", "remedy"]]


def _membership(tests: Assumptions, verdicts: dict[str, Verdict]) -> Verdict:
    """The score test, or the likelihood ratio of a quite different split if that is clearer."""
    near = verdicts["membership"]
    # A fan or a curve would also gain from other proportions.
    if max(verdicts["spread"].effect, verdicts["curvature"].effect) >= MEDIUM:
        return near
    far = tests.other_split
    return near if far is None or near.pvalue <= far.pvalue else far
