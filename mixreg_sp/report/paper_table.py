"""A table for a paper, as text, HTML, LaTeX and CSV."""

from __future__ import annotations

import html
import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from .markup import csv_lines, latex
from .undetermined import NOT_DETERMINED

# Notes wrap to the table's width, or to this if it is narrower.
LEAST_WIDTH = 56

# Text, or an estimate and then its standard error or limits, which are NaN if not determined.
# With stars, those come last.
Entry = str | list[Any]
# A label, with an entry for each component or one for all.
Row = tuple[str, list[Entry]]
Section = tuple[str, list[Row]]


class _Line(NamedTuple):
    label: str
    cells: list[str]  # none under a title, and one for all components
    is_numbers: bool = False  # LaTeX then sets its hyphens as minus signs


class CoefTable:
    """What `MixtureResults.coef_table` and `Selection.report` return.

    It prints as text, and shows in a notebook.

    Attributes
    ----------
    notes : list of str
        The lines under the table, which you may edit.
    """

    # Tables that earlier releases stored lack these two.
    _stub, _has_stars = "", False

    def __init__(
        self,
        names: list[str],
        sections: list[Section],
        notes: list[str],
        digits: int = 3,
        intervals: bool = False,
        stars: bool = False,
        stub: str = "",
    ) -> None:
        """A table with a ``stub``, the heading of its labels, has one section of plain cells."""
        # Stored files hold these attributes by name.
        self.notes, self._names, self._sections = notes, names, sections
        self._digits, self._intervals, self._has_stars, self._stub = digits, intervals, stars, stub

    @property
    def _notes(self) -> list[str]:
        return [self.notes] if isinstance(self.notes, str) else self.notes

    @property
    def _blocks(self) -> list[list[_Line]]:
        """The header, and then each section."""
        header = [_Line(self._stub, [_one_line(name) for name in self._names])]
        return [header, *(list(_lines(section, self._digits)) for section in self._sections)]

    @property
    def _widths(self) -> tuple[int, list[int]]:
        """Of the labels, and of each column. Components' columns are equally wide."""
        lines, k = (
            [line for block in self._blocks for line in block if line.cells],
            len(self._names),
        )
        widths = [
            max(-(-(len(c[j % len(c)]) + 2) * len(c) // k) for _, c, _ in lines) for j in range(k)
        ]
        return max(len(line.label) for line in lines), widths if self._stub else [max(widths)] * k

    def as_text(self) -> str:
        """The table in plain text.

        Returns
        -------
        str
        """
        blocks, k = self._blocks, len(self._names)
        first, widths = self._widths
        width = first + sum(widths)

        def text(line: _Line) -> str:
            spans = widths if len(line.cells) == k else [sum(widths)]
            cells = map(str.rjust if self._stub else str.center, line.cells, spans)
            return (line.label.ljust(first) + "".join(cells)).rstrip()

        body = f"\n{'-' * width}\n".join("\n".join(map(text, block)) for block in blocks)
        return "\n".join(["=" * width, body, "=" * width, *_wrapped(self._notes, width)])

    def as_html(self) -> str:
        """The table in HTML, which word processors also open.

        Returns
        -------
        str
        """
        (header, *blocks), k = self._blocks, len(self._names)

        def cell(tag: str, text: str, span: int, style: str) -> str:
            return (
                f'<{tag} colspan="{span}" style="text-align: {style}">{html.escape(text)}</{tag}>'
            )

        def row(line: _Line, tag: str) -> str:
            if not line.cells:
                return f"<tr>{cell('td', line.label, k + 1, 'left; font-style: italic')}</tr>"
            cells = (cell(tag, text, k // len(line.cells), "center") for text in line.cells)
            return f"<tr>{cell('th', line.label, 1, 'left')}{''.join(cells)}</tr>"

        # The classes keep MathJax from reading two dollar signs as a formula.
        lines = ['<table class="tex2jax_ignore mathjax_ignore">']
        lines.append(f"<thead>{row(header[0], 'th')}</thead>")
        for block in blocks:
            lines += ['<tbody style="border-top: 1px solid">', *(row(r, "td") for r in block)]
            lines.append("</tbody>")
        notes = (f"<tr>{cell('td', note, k + 1, 'left')}</tr>" for note in self._notes)
        return "\n".join([*lines, "<tfoot>", *notes, "</tfoot>", "</table>"])

    def as_latex(self) -> str:
        """A ``tabular`` for the LaTeX package booktabs, to put in a ``table`` with your caption.

        Returns
        -------
        str
        """
        blocks, k = self._blocks, len(self._names)

        def across(text: str) -> str:
            return rf"\multicolumn{{{k + 1}}}{{l}}{{{text}}} \\"

        def row(line: _Line) -> str:
            if not line.cells:
                return across(rf"\textit{{{latex(line.label)}}}")
            cells = list(map(_latex_number if line.is_numbers else latex, line.cells))
            if len(cells) < k:
                cells = [rf"\multicolumn{{{k}}}{{c}}{{{cells[0]}}}"]
            return " & ".join([latex(line.label), *cells]) + r" \\"

        first, widths = self._widths
        body = "\n\\midrule\n".join("\n".join(map(row, block)) for block in blocks)
        notes = [
            across(rf"\footnotesize {latex(n)}") for n in _wrapped(self._notes, first + sum(widths))
        ]
        start = rf"\begin{{tabular}}{{l{'c' * k}}}"
        return "\n".join([start, r"\toprule", body, r"\bottomrule", *notes, r"\end{tabular}"])

    def as_csv(self) -> str:
        """The table as CSV, with ten digits, and a column for each standard error or limit.

        Returns
        -------
        str
        """
        # Each number has its own column, since a spreadsheet reads (0.5) as -0.5.
        spreads = ["low", "high"] if self._intervals else [] if self._stub else ["std err"]

        def cells(entry: Entry) -> list[str]:
            values, stars = _parts(entry)
            texts = [
                v if isinstance(v, str) else NOT_DETERMINED if math.isnan(v) else f"{v:.10g}"
                for v in values
            ]
            return texts + [""] * (1 + len(spreads) - len(texts)) + [stars] * self._has_stars

        beside = spreads + ["stars"] * self._has_stars
        header = [cell for name in self._names for cell in (name, *(f"{name} {s}" for s in beside))]
        rows, k = [["section", self._stub or "term", *header]], len(self._names)
        for title, section in self._sections:
            for label, entries in section:
                for_each = entries * (k // len(entries))
                rows.append([title, label, *(cell for entry in for_each for cell in cells(entry))])
        rows += [["Note", note, *[""] * len(header)] for note in self._notes]
        if self._stub:
            return csv_lines([row[1:] for row in rows], n_headers=1)
        return csv_lines(rows, n_headers=1, n_stubs=2)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def number(value: float, digits: int) -> str:
    if value == 0 or not math.isfinite(value):
        return f"{value + 0.0:g}"
    scientific = f"{value:.{digits - 1}e}"
    exponent = int(scientific.partition("e")[2])
    return f"{value:.{max(digits - 1 - exponent, 0)}f}" if -5 <= exponent < 9 else scientific


def _latex_number(text: str) -> str:
    return re.sub(r"(\{\*\})+$", r"$^{\g<0>}$", re.sub(r"-(?=\d|inf)", "$-$", latex(text)))


def _parts(entry: Entry) -> tuple[list[Any], str]:
    """Its text or its numbers, and its stars."""
    if isinstance(entry, str):
        return [entry], ""
    return (entry[:-1], entry[-1]) if isinstance(entry[-1], str) else (entry, "")


def _spread(entry: Entry, digits: int) -> str:
    entry = _parts(entry)[0]
    if len(entry) == 1:
        return ""
    if any(map(math.isnan, entry[1:])):
        return NOT_DETERMINED
    text = ", ".join(number(value, digits) for value in entry[1:])
    return f"({text})" if len(entry) == 2 else f"[{text}]"


def _lines(section: Section, digits: int) -> Iterator[_Line]:
    title, rows = section
    if title:
        yield _Line(_one_line(title), [])
    for label, entries in rows:
        values = [e if isinstance(e, str) else number(e[0], digits) + _parts(e)[1] for e in entries]
        yield _Line(_one_line(label), values, True)
        if any(spreads := [_spread(entry, digits) for entry in entries]):
            yield _Line("", spreads, True)


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _wrapped(notes: Sequence[str], width: int) -> list[str]:
    return [line for note in notes for line in textwrap.wrap(note, max(width, LEAST_WIDTH))]
