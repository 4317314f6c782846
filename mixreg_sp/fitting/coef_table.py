"""What the table of a paper says of a fit. `report.side_by_side` lays it out."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..core.parts import Parameter
from ..exceptions import Note
from ..report.side_by_side import Entry, Row, Section
from ..report.undetermined import undetermined
from . import summaries
from .record import Record

_ERRORS_AND_SHARES = "Scales and proportions"
_TITLES = {
    "coef": "",
    "log_sigma": "Slopes of the log scale",
    "logit": "Log odds of membership",
    "re_sd": "Random effects",
    "re_corr": "Random effects",
}
_LABELS = {"sigma": "Scale", "proportion": "Proportion", "df": "Degrees of freedom"}
_PREFIXES = {"re_sd": "SD of ", "re_corr": "Correlation of "}
_OF_THE_SEARCH = ("Iterations:", "Starts at Optimum:")
_COMMON = "Common to all components"
_ORDER = ["", _COMMON, *dict.fromkeys(list(_TITLES.values())[1:]), _ERRORS_AND_SHARES]


def sections(record: Record, alpha: float, use_t: bool, intervals: bool) -> list[Section]:
    contents = summaries.contents(record, alpha, use_t, None, None)
    table, k = contents.estimates, record.design.options.k
    vague = undetermined(table)
    found: dict[str, dict[str, list[Entry]]] = {title: {} for title in _ORDER}
    for one in record.design.reported:
        if one.kind == "proportion" and k == 1:
            continue
        title, label = _place(record, one)
        entry = _entry(table.loc[one.name], vague[one.name], intervals)
        if one.component is None:
            found[title][label] = [entry]
        else:
            blank: Entry = "reference" if one.kind == "logit" else ""
            found[title].setdefault(label, [blank] * k)[one.component] = entry
    facts: list[Row] = [
        (name.rstrip(":"), [str(value)])
        for name, value in contents.fit_facts
        if name not in _OF_THE_SEARCH
    ]
    return [*((title, list(rows.items())) for title, rows in found.items() if rows), ("", facts)]


def _place(record: Record, one: Parameter) -> tuple[str, str]:
    """The title of a parameter's section, and its label there."""
    if one.kind == "coef" and one.component is None and record.design.options.k > 1:
        return _COMMON, one.term
    if one.kind in _TITLES:
        return _TITLES[one.kind], _PREFIXES.get(one.kind, "") + one.term
    if one.kind == "proportion" and record.design.schema.znames:
        return _ERRORS_AND_SHARES, "Average proportion"
    return _ERRORS_AND_SHARES, _LABELS.get(one.kind, one.stem)


def _entry(row: pd.Series, is_vague: bool, intervals: bool) -> Entry:
    if row["std_error"] == 0:
        return [float(row["estimate"])]
    spread = row[["conf_low", "conf_high"] if intervals else ["std_error"]]
    return [float(row["estimate"]), *(np.nan if is_vague else float(value) for value in spread)]


def notes(record: Record, alpha: float, intervals: bool) -> Iterator[str]:
    shown = "Standard errors are in parentheses"
    if intervals:
        shown = f"{100 * (1 - alpha):g}% intervals follow the estimates"
    yield (
        f"The response is {record.design.schema.yname}, with {_error_law(record)}. {shown}. "
        f"The covariance is {record.covariance.description}."
    )
    if record.estimates.restrictions is not None:
        yield "The fit is restricted. Estimates without a standard error were fixed."
    if any(found.category is not Note for found in record.findings):
        yield "The fit gave warnings, which its summary explains."


def _error_law(record: Record) -> str:
    """The errors that the fit has, which are normal where the default found none better."""
    options, is_normal = record.design.options, record.estimates.solution.is_normal
    law = "normal" if is_normal else {"kde": "kernel-estimated"}.get(options.error, options.error)
    return f"{law} errors" + f" and the {options.loss} loss" * (options.loss != "likelihood")
