"""The printed summary."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from ..exceptions import SpecificationError
from .markup import Document, TextTable, latex
from .undetermined import NOT_DETERMINED, undetermined

WIDTH = 78
TITLE = "Mixture Regression Results"
_NUMBERS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]


Facts = list[tuple[str, object]]


@dataclass(frozen=True)
class Contents:
    """All that a summary says."""

    model_facts: Facts  # the left half of the header
    fit_facts: Facts  # the right half
    estimates: pd.DataFrame  # as `MixtureResults.tidy` gives them
    xnames: list[str]
    notes: list[str]
    alpha: float
    use_t: bool


def _number(value: float) -> str:
    """At least three significant digits in at most ten characters."""
    size = abs(value)
    if size == 0 or 0.01 <= size < 1e4:
        return f"{value:.4f}"
    if 1e-4 <= size < 0.01:
        return f"{value:.6f}"
    return f"{value:.1f}" if 1e4 <= size < 1e7 else f"{value:.3e}"


def _facts(contents: Contents) -> list[list[str]]:
    pairs = zip_longest(contents.model_facts, contents.fit_facts, fillvalue=("", ""))
    return [[a, str(b), f"  {c}", str(d)] for (a, b), (c, d) in pairs]


def _header(rows: list[list[str]], title: str | None) -> TextTable:
    widths = [max(len(row[i]) for row in rows) for i in range(4)]
    widths[1] = max(widths[1], 37 - widths[0])
    widths[3] = max(widths[3], WIDTH - 3 - sum(widths[:3]))
    return TextTable(rows, None, title, "lrlr", widths)


def _numbered(notes: list[str]) -> list[str]:
    return [f"[{i}] {note}" for i, note in enumerate(notes, 1)]


def wrapped_notes(notes: list[str]) -> list[str]:
    lines = [textwrap.fill(note, WIDTH, subsequent_indent="    ") for note in notes]
    return ["Notes:", *lines] if notes else []


def _notes(contents: Contents) -> list[str]:
    table = contents.estimates
    # A missing standard error has a warning of its own.
    vague = table.index[undetermined(table) & table["std_error"].notna()]
    note = f"The data do not determine {', '.join(vague)}: almost any value lies in the interval."
    return [*contents.notes, *[note] * bool(len(vague))]


def _sections(
    contents: Contents, xname: Sequence[str] | None, names: Sequence[str] | None
) -> dict[str, pd.DataFrame]:
    """The estimates under each title, indexed by what to call them there."""
    table, xnames = contents.estimates.copy(), contents.xnames
    table.loc[undetermined(table), ["conf_low", "conf_high"]] = np.nan
    renamed = xnames if xname is None else [str(name) for name in xname]
    if len(renamed) != len(xnames):
        raise SpecificationError(
            f"xname must have {len(xnames)} names, one for each column of the design."
        )
    kind, component = table["kind"], table["component"].fillna(-1)
    coefs = table.set_index(table["term"].replace(dict(zip(xnames, renamed, strict=True))))
    k = int((kind == "proportion").sum())
    # The numbers stay, since the notes and the parameters' names use them.
    called = [str(j) if names is None else f"{j} ({names[j]})" for j in range(k)]
    sections = {
        f"Component {called[j]}": coefs[((kind == "coef") & (component == j)).to_numpy()]
        for j in range(k)
    }
    sections["Common to all components"] = coefs[((kind == "coef") & (component < 0)).to_numpy()]
    slopes = table[kind == "log_sigma"]
    for j, rows in slopes.groupby(component[slopes.index]):
        whose = "all components" if j == -1 else f"component {called[j]}"
        sections[f"Scale model: slopes of the log scale of {whose}"] = rows.set_index("term")
    for j in range(1, k):
        logits = table[(kind == "logit") & (component == j)]
        title = f"Concomitant model: log odds of component {called[j]} against {called[0]}"
        sections[title] = logits.set_index("term")
    is_random = kind.isin(["re_sd", "re_corr"])
    sections["Random effects"] = table[is_random]
    average = "average " * bool((kind == "logit").any())
    is_shown = is_random | kind.isin(["coef", "log_sigma", "logit"])
    sections[f"Scales and {average}proportions"] = table[~is_shown]
    return {title: rows[_NUMBERS] for title, rows in sections.items() if len(rows)}


def _columns(alpha: float, use_t: bool, first: str = "coef") -> list[str]:
    letter = "t" if use_t else "z"
    return [first, "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _estimate_tables(sections: dict[str, pd.DataFrame], header: list[str]) -> list[TextTable]:
    def cells(name: object, row: np.ndarray) -> list[str]:
        size = abs(row[2])
        statistic = format(row[2], ".3f" if size < 100 else ".1f" if size < 1e5 else ".1e")
        test = ["", ""] if np.isnan(row[2]) else [statistic, f"{row[3]:.3f}"]
        limits = ["", NOT_DETERMINED] if np.isnan(row[4:]).any() else map(_number, row[4:])
        return [str(name), *map(_number, row[:2]), *test, *limits]

    bodies = {
        t: [cells(*pair) for pair in zip(s.index, s.to_numpy(), strict=True)]
        for t, s in sections.items()
    }
    every = [["", *header], *(row for body in bodies.values() for row in body)]
    widths = [max(len(row[i]) for row in every) for i in range(7)]
    # Long names take their room from the gaps between the columns.
    spare = max(WIDTH - 6 - sum(widths), 0)
    widths = [widths[0] + spare % 6, *(width + spare // 6 for width in widths[1:])]
    tables = []
    for title, body in bodies.items():
        tested = (
            ["", *header]
            if any(row[3] for row in body) or header[0] != "coef"
            else ["", "estimate", header[1], "", "", *header[4:]]
        )
        tables.append(TextTable(body, tested, title, "lrrrrrr", widths))
    return tables


class _NotedSummary(Document, summary.Summary):
    """Tables, and numbered notes under them."""

    def __init__(self, tables: list[TextTable], notes: list[str]) -> None:
        super().__init__()
        self.tables, self._notes = tables, _numbered(notes)
        self.extra_txt = self._notes_text = "\n".join(wrapped_notes(self._notes))

    def _parts(self) -> tuple[list[SimpleTable], list[str]]:
        # Users add to extra_txt, or replace it. Our own notes read better unwrapped.
        text = self.extra_txt or ""
        notes = self._notes if text.startswith(self._notes_text) else []
        return self.tables, [*notes, *filter(None, text.removeprefix(self._notes_text).split("\n"))]

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add lines after the notes."""
        self.extra_txt = "\n".join([self.extra_txt or "", *etext])

    def as_text(self) -> str:
        tables = [table.as_text() for table in self.tables]
        rule = "=" * max(map(len, tables[-1].splitlines()))
        text = "\n\n".join(tables) + f"\n{rule}\n\n{self.extra_txt or ''}"
        return "\n".join(line.rstrip() for line in text.splitlines())


class MixtureSummary(_NotedSummary):
    """A header, a table for each component, the scales and proportions, and notes."""

    def __init__(
        self,
        contents: Contents,
        xname: Sequence[str] | None,
        title: str | None,
        names: Sequence[str] | None,
    ) -> None:
        header = _columns(contents.alpha, contents.use_t)
        estimates = _estimate_tables(_sections(contents, xname, names), header)
        super().__init__([_header(_facts(contents), title or TITLE), *estimates], _notes(contents))


class EffectsSummary(_NotedSummary):
    """Marginal effects: one table, or one for each component."""

    def __init__(self, frame: pd.DataFrame, title: str, notes: list[str], alpha: float) -> None:
        sections = {title: frame}
        if frame.index.nlevels > 1:
            parts = frame.groupby(level=0)
            sections = {f"{title} of component {j}": rows.droplevel(0) for j, rows in parts}
        super().__init__(_estimate_tables(sections, _columns(alpha, False, "dy/dx")), notes)


class MixtureSummary2(Document, summary2.Summary):
    """The same facts, with ``tables`` as DataFrames: the header, then all estimates."""

    def __init__(self, contents: Contents, title: str | None, float_format: str) -> None:
        super().__init__()
        names = ["Coef.", "Std.Err.", *_columns(contents.alpha, contents.use_t)[2:]]
        self.add_title(title or TITLE)
        self.add_df(pd.DataFrame(_facts(contents)), index=False, header=False, align="l")
        self.add_df(contents.estimates[_NUMBERS].set_axis(names, axis=1), float_format=float_format)
        self.extra_txt = _numbered(_notes(contents))

    def _parts(self) -> tuple[list[SimpleTable], list[str]]:
        pairs = enumerate(zip(self.tables, self.settings, strict=False))
        tables = [
            _frame_table(table, None if i else self.title, **how) for i, (table, how) in pairs
        ]
        return tables, self.extra_txt

    def as_text(self) -> str:
        tables, notes = self._parts()
        return "\n".join([*(table.as_text() for table in tables), "", *wrapped_notes(notes)])

    def as_latex(self, label: str = "") -> str:
        """With a label, the summary is a floating table with its title as the caption."""
        if not label:
            return super().as_latex()
        untitled = copy(self)
        untitled.title = None
        caption = rf"\caption{{{latex(self.title or '')}}}\label{{{label}}}"
        return "\n".join([r"\begin{table}", caption, untitled.as_latex(), r"\end{table}"])


def _frame_table(
    frame: pd.DataFrame, title: str | None, index: bool, header: bool, float_format: str, align: str
) -> TextTable:
    """A DataFrame under the settings that ``summary2.Summary.add_df`` keeps."""

    def cell(value: object) -> str:
        if isinstance(value, float | np.floating):
            return "" if np.isnan(value) else float_format % value
        return str(value)

    # A table needs a first column of names, and something beside it.
    named = index or frame.shape[1] < 2
    rows = [
        [str(name) * index] * named + [cell(value) for value in values]
        for name, *values in frame.itertuples(name=None)
    ]
    names = [""] * named + [str(name) for name in frame.columns]
    if len(names) == 4 and not (index or header):
        return _header(rows, title)
    widths = [max([9, *(len(row[i]) for row in rows)]) for i in range(len(names))]
    return TextTable(rows, names if header else None, title, "l" + align * (len(names) - 1), widths)
