"""`MixtureResults.coef_table`: the components side by side."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..core.mixture import LAWS
from ..core.parts import Parameter
from ..exceptions import Note, SpecificationError, listing, suggest
from ..fitting.record import Record
from ..inference.intervals import inference_table
from ..inputs.options import check_between, check_flag, check_integer
from ..report.names import Names, component_names
from ..report.paper_table import CoefTable, Entry, Row, Section
from ..report.undetermined import undetermined
from .classes import classification_table
from .summary import fit_facts, meaning_of_rho

STARS = (0.05, 0.01, 0.001)
# By default, a category with more columns than this becomes one row of fixed effects.
MOST_COLUMNS = 20
# With fewer degrees of freedom, two standard errors are well short of a 95% margin.
FEW_DF = 10

_ERRORS_AND_SHARES = "Scales and proportions"
_TITLES = {
    "coef": "",
    "log_sigma": "Slopes of the log scale",
    "logit": "Log odds of membership",
    "re_sd": "Random effects",
    "re_corr": "Random effects",
    "rho": "Serial correlation",
}
_LABELS = {"sigma": "Scale", "df": "Degrees of freedom"}
_PREFIXES = {"re_sd": "SD of ", "re_corr": "Correlation of "}
_COMMON = "Common to all components"
_ORDER = ["", _COMMON, *dict.fromkeys(list(_TITLES.values())[1:]), _ERRORS_AND_SHARES]


def coef_table(
    record: Record,
    names: Names,
    intervals: bool,
    alpha: float,
    digits: int,
    keep: Any,
    drop: Any,
    labels: Mapping[str, str] | None,
    stars: Any,
    use_t: bool,
) -> CoefTable:
    k, intervals = record.design.options.k, check_flag("intervals", intervals)
    called, digits, levels = (
        component_names(names, k),
        check_integer("digits", digits),
        _levels(stars),
    )
    table, renamed = (
        inference_table(record.estimates, record.covariance, alpha, use_t),
        _Labels(labels),
    )
    terms, vague = _Terms(record, keep, drop), undetermined(table)
    found: dict[str, dict[str, list[Entry]]] = {title: {} for title in _ORDER}
    for one in sorted(filter(terms.shows, record.design.reported), key=terms.rank):
        if one.kind == "proportion" and k == 1:
            continue
        title, label = _place(record, one)
        entry = _entry(table.loc[one.name], vague[one.name], intervals, levels)
        if one.component is None:
            found[title][label] = [entry]
        else:
            blank: Entry = "reference" if one.kind == "logit" else ""
            found[title].setdefault(label, [blank] * k)[one.component] = entry

    facts: list[Row] = [(f"{renamed(name)} fixed effects", ["Yes"]) for name in terms.folded]
    if k > 1 and record.problem.kept_table is not None:
        unit = "Rows" if record.problem.table.groups is None else "Groups"
        counts = classification_table(record, None)["count"]
        facts.append((f"{unit} Assigned", [f"{count:.10g}" for count in counts]))
    facts += [(name.rstrip(":"), [str(value)]) for name, value in fit_facts(record)]
    parts = [*((title, list(rows.items())) for title, rows in found.items() if rows), ("", facts)]
    sections: list[Section] = [(title, [(renamed(n), e) for n, e in rows]) for title, rows in parts]
    notes = list(_default_notes(record, renamed(record.design.schema.yname), alpha, intervals))
    if not intervals:
        shown = [one.name for one in filter(terms.shows, record.design.reported)]
        notes += _few_degrees_of_freedom(table.loc[shown][~vague[shown]])
    if terms.n_hidden:
        notes.append(f"The table leaves out {terms.n_hidden} of the model's columns.")
    if levels:
        notes.append(", ".join(f"{'*' * i} p < {p:g}" for i, p in enumerate(levels, 1)) + ".")
    renamed.refuse_unused([*terms.of_column, *terms.of_column.values(), *terms.variables])
    return CoefTable(called, sections, notes, digits, intervals, bool(levels))


def _levels(stars: Any) -> list[float]:
    if not isinstance(stars, list | tuple):
        return list(STARS) * check_flag("stars", stars)
    return sorted({check_between("stars", level, 0, 1) for level in stars}, reverse=True)


class _Terms:
    """Which columns of the lines, the scales and the logit are shown."""

    def __init__(self, record: Record, keep: Any, drop: Any) -> None:
        schema = record.design.schema
        self.of_column = {name: name for name in (*schema.xnames, *schema.vnames, *schema.znames)}
        self.variables: list[str] = []
        for side in filter(None, (schema.concomitant, schema.scale, schema.design)):
            self.variables += side.variables
            for term, span in side.slices.items():
                self.of_column |= dict.fromkeys(side.names[slice(*span)], term)
        # Each term that is made of categories alone, with its variables.
        design, categories = schema.design, {}
        for codes in () if design is None else filter(None, design.terms):
            factors = [design.factors[code] for code in codes]  # type: ignore[union-attr]
            if all(factor.levels is not None for factor in factors):
                categories[":".join(codes)] = ":".join(v for f in factors for v in f.variables)
        shown = self._matching(keep, "keep")
        if keep is None:
            wide = [term for term in categories if len(schema.term_columns[term]) > MOST_COLUMNS]
            shown = [name for name, term in self.of_column.items() if term not in wide]
        dropped = set(self._matching(drop, "drop"))
        ranked = enumerate(name for name in shown if name not in dropped)
        self.ranks = {name: 0 if keep is None else place for place, name in ranked}
        folded = set(categories) - {self.of_column[name] for name in self.ranks}
        self.folded = [name for term, name in categories.items() if term in folded]
        self.n_hidden = sum(
            n not in self.ranks and t not in folded for n, t in self.of_column.items()
        )

    def _matching(self, given: Any, argument: str) -> list[str]:
        patterns, found = [] if given is None else np.ravel(given).tolist(), []
        for pattern in map(str, patterns):
            try:
                search = re.compile(pattern).search
            except re.error:
                search = re.compile(re.escape(pattern)).search
            matches = [
                name
                for name, term in self.of_column.items()
                if search(name) or _squeezed(pattern) in (_squeezed(name), _squeezed(term))
            ]
            if not matches:
                choices = dict.fromkeys(self.of_column.values())
                raise SpecificationError(
                    f"{argument} has {pattern!r}, which matches no term of the model."
                    f"{suggest(pattern, choices)} The terms are {listing(choices, 12)}."
                )
            found += matches
        return list(dict.fromkeys(found))

    def shows(self, one: Parameter) -> bool:
        return one.kind not in ("coef", "log_sigma", "logit") or one.term in self.ranks

    def rank(self, one: Parameter) -> int:
        return self.ranks[one.term] if one.kind in ("coef", "log_sigma", "logit") else 0


def _squeezed(name: str) -> str:
    return "".join(name.split())


class _Labels:
    """The user's names for whole labels, or for the factors of an interaction or a category."""

    def __init__(self, labels: Mapping[str, str] | None) -> None:
        if not isinstance(labels, Mapping | None):
            raise SpecificationError("labels must be a dict, such as {'educ': 'Education'}.")
        self.given, self.seen = labels or {}, set[str]()
        self.new = {_squeezed(str(old)): str(new) for old, new in self.given.items()}

    def _find(self, *names: str) -> str | None:
        self.seen.update(names)
        return next((self.new[n] for n in map(_squeezed, names) if n in self.new), None)

    def _factor(self, name: str) -> str:
        if (found := self._find(name)) is not None:
            return found
        if coded := re.fullmatch(r"(C\((\w+).*\)|\w+)\[(?:T\.)?(.*)\]", name):
            found = self._find(coded[1], coded[2] or coded[1])
            return name if found is None else f"{found}: {coded[3]}"
        return name

    def __call__(self, label: str) -> str:
        if (found := self._find(label)) is not None:
            return found
        prefix = next((p for p in _PREFIXES.values() if label.startswith(p)), "")
        sign, word = (",", " and ") if prefix == _PREFIXES["re_corr"] else (":", " × ")
        # Split at that sign, outside brackets.
        factors = re.split(rf"{sign}(?![^\[(]*[\])])", label.removeprefix(prefix))
        renamed = list(map(self._factor, factors))
        return label if renamed == factors else prefix + word.join(renamed)

    def refuse_unused(self, others: list[str]) -> None:
        known = self.seen.union(others)
        for old in self.given:
            if _squeezed(str(old)) not in map(_squeezed, known):
                raise SpecificationError(
                    f"labels has {old!r}, which is neither in the model nor a row of the table."
                    f"{suggest(old, sorted(known))} Its keys are the present names."
                )


def _place(record: Record, one: Parameter) -> tuple[str, str]:
    """The title of a parameter's section, and its label there."""
    if one.kind == "coef" and one.component is None and record.design.options.k > 1:
        return _COMMON, one.term
    if one.kind in _TITLES:
        return _TITLES[one.kind], _PREFIXES.get(one.kind, "") + one.term
    if one.kind == "proportion" and record.design.schema.znames:
        return _ERRORS_AND_SHARES, "Average proportion"
    return _ERRORS_AND_SHARES, _LABELS.get(one.kind, one.stem.capitalize())


def _entry(row: pd.Series, is_vague: bool, intervals: bool, levels: list[float]) -> Entry:
    if row["std_error"] == 0:
        return [float(row["estimate"])]
    spread = row[["conf_low", "conf_high"] if intervals else ["std_error"]]
    numbers = [float(row["estimate"]), *(np.nan if is_vague else float(value) for value in spread)]
    # Scales and proportions have no p-value.
    stars = "*" * sum(bool(row["p_value"] < level) for level in levels)
    return [*numbers, stars] if stars else numbers


def _default_notes(record: Record, response: str, alpha: float, intervals: bool) -> Iterator[str]:
    shown = "Standard errors are in parentheses"
    if intervals:
        shown = f"{100 * (1 - alpha):g}% intervals follow the estimates"
    yield (
        f"The response is {response}, with {_error_law(record)}. {shown}. "
        f"The covariance is {record.covariance.description}."
    )
    if record.design.schema.ar_name is not None:
        yield meaning_of_rho(record)
    if record.estimates.restrictions is not None:
        yield "The fit is restricted. Estimates without a standard error were fixed."
    if any(found.category is not Note for found in record.findings):
        yield "The fit gave warnings, which its summary explains."


def _few_degrees_of_freedom(table: pd.DataFrame) -> list[str]:
    """A reader divides an estimate by its standard error, and takes 2 as significant."""
    few = table.loc[(table["df"] < FEW_DF) & table["p_value"].notna(), "df"]
    if few.empty:
        return []
    needed = special.stdtrit(few.min(), 0.975)
    return [
        f"{len(few)} of the coefficients' standard errors rest on fewer than {FEW_DF} degrees of "
        f"freedom. With the fewest, {few.min():.1f}, a 5% test needs a t ratio of {needed:.1f}."
    ]


def _error_law(record: Record) -> str:
    """The law that was used, which need not be the kernel density that was asked for."""
    options, estimates = record.design.options, record.estimates
    name = estimates.solution.law if estimates.mixture.hides_shape else options.error
    law = LAWS[name].label or name
    return f"{law} errors" + f" and the {options.loss} loss" * (options.loss != "likelihood")
