"""`MixtureResults.diagnose`: the table of tests of a fit's assumptions."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics.advice import Advisor
from ..diagnostics.assumptions import ARGUMENTS, Assumptions, Verdict
from ..diagnostics.finding import as_keywords
from ..diagnostics.misfit import MEDIUM
from ..exceptions import listing
from ..fitting.record import Record
from ..resampling.parallel import one_large_fit

# A larger table is tested on this many rows, spread evenly over it.
MOST_ROWS = 50_000
# A test passes, and needs no remedy, from this p-value up.
PASSES = 0.05


class _WholeTable(pd.DataFrame):
    """A DataFrame that prints every cell in full, and ``attrs["notes"]`` below."""

    def __repr__(self) -> str:
        return "\n".join([self.to_string(), *self.attrs.get("notes", [])])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{note}</p>" for note in self.attrs.get("notes", []))
        return f"{self.to_html()}{notes}"

    def __reduce__(self) -> tuple[Any, ...]:
        """A stored table must not depend on this class."""
        return pd.DataFrame, (pd.DataFrame(self),)


def diagnose(record: Record) -> pd.DataFrame:
    """A row for each assumption, with ``statistic``, ``pvalue`` and ``remedy``."""
    tests = Assumptions.of(record.design, record.problem.rows, record.fit, MOST_ROWS)
    has_groups = record.problem.table.groups is not None
    verdicts = dict.fromkeys([*ARGUMENTS, "shape", *["within_groups"] * has_groups], Verdict())
    with np.errstate(all="ignore"), one_large_fit(None, None, "Testing"):
        if not tests.at.is_exact.any():
            verdicts.update(tests.freed.verdicts)
            verdicts["membership"] = _membership(tests, verdicts)
            verdicts["shape"] = tests.shape()
            if has_groups:
                verdicts["within_groups"] = tests.freed.within_groups()
    units = "groups" if has_groups else "rows"
    advisor = Advisor(record.design, record.problem.table, record.fit, record.covariance)
    rows = [
        (v.statistic, v.pvalue, _remedy(tests, advisor, v) or _why_untested(tests, name, v, units))
        for name, v in verdicts.items()
    ]
    table = _WholeTable(rows, list(verdicts), ["statistic", "pvalue", "remedy"])
    table.attrs["notes"] = [
        f"{name} leaves out component {listing(verdict.untested)}: too few {units}."
        for name, verdict in verdicts.items()
        if verdict.untested and np.isfinite(verdict.pvalue)
    ]
    return table


def _remedy(tests: Assumptions, advisor: Advisor, verdict: Verdict) -> str:
    """The arguments that mend a failure, or the terms that the formula lacks."""
    if not (verdict.pvalue < PASSES and verdict.remedies):
        return ""
    offer = advisor.offer(verdict.remedies[0])
    if isinstance(offer, str):
        return f"none. {offer}"
    if offer.keys() == {"formula"}:
        return " + ".join(map(tests.covariates.in_formula, verdict.terms))
    return as_keywords(offer)


def _why_untested(tests: Assumptions, name: str, verdict: Verdict, units: str) -> str:
    if np.isfinite(verdict.pvalue):
        return ""
    if tests.at.is_exact.any():
        return "not tested: a component fits exactly"
    if verdict.untested:
        return f"not tested: too few {units} for any power"
    if name == "within_groups":
        return "not tested: no group has two rows"
    if name == "membership" and tests.at.mixture.k == 1:
        return "not tested: there is one component"
    return "not tested: no covariate is left to add"


def _membership(tests: Assumptions, verdicts: dict[str, Verdict]) -> Verdict:
    """The score test, or the likelihood ratio of a quite different split if that is clearer."""
    near = verdicts["membership"]
    # A fan or a curve would also gain from other proportions.
    if max(verdicts["spread"].effect, verdicts["curvature"].effect) >= MEDIUM:
        return near
    far = tests.other_split
    return near if far is None or near.pvalue <= far.pvalue else far
