"""`MixtureResults.coef_table`: the components side by side, as text, HTML, LaTeX and CSV."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..core.parts import Parameter
from ..exceptions import Note
from ..fitting.record import Record
from ..inference.intervals import inference_table
from ..inputs.options import check_flag, check_integer
from ..report.names import Names, component_names
from ..report.paper_table import CoefTable, Entry, Row, Section
from ..report.undetermined import undetermined
from .summary import fit_facts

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
_COMMON = "Common to all components"
_ORDER = ["", _COMMON, *dict.fromkeys(list(_TITLES.values())[1:]), _ERRORS_AND_SHARES]


def coef_table(
    record: Record, names: Names, intervals: bool, alpha: float, digits: int, use_t: bool
) -> CoefTable:
    intervals, called = (
        check_flag("intervals", intervals),
        component_names(names, record.design.options.k),
    )
    sections, notes = (
        _sections(record, alpha, use_t, intervals),
        list(_default_notes(record, alpha, intervals)),
    )
    return CoefTable(called, sections, notes, check_integer("digits", digits), intervals)


def _sections(record: Record, alpha: float, use_t: bool, intervals: bool) -> list[Section]:
    table = inference_table(record.estimates, record.covariance, alpha, use_t)
    k = record.design.options.k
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
    facts: list[Row] = [(name.rstrip(":"), [str(value)]) for name, value in fit_facts(record)]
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


def _default_notes(record: Record, alpha: float, intervals: bool) -> Iterator[str]:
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
    """The law that was used, which is the normal if the kernel density fitted no better."""
    options, is_normal = record.design.options, record.estimates.solution.is_normal
    law = "normal" if is_normal else {"kde": "kernel-estimated"}.get(options.error, options.error)
    return f"{law} errors" + f" and the {options.loss} loss" * (options.loss != "likelihood")
