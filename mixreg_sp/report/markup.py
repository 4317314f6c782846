"""Tables in which names from the data stay text, in HTML, LaTeX and CSV."""

from __future__ import annotations

import csv
import html
import io
import re
from collections.abc import Sequence
from typing import Any

from statsmodels.iolib.table import SimpleTable

_LATEX = str.maketrans(
    {
        **{sign: "\\" + sign for sign in "#$%&_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # After a line break, LaTeX would read a bracket or a star as its option.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)
_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?%?")


def latex(text: str) -> str:
    return text.translate(_LATEX)


def csv_lines(rows: Sequence[Sequence[str]]) -> str:
    """CSV in which no cell is a formula to a spreadsheet."""
    return "\n".join(map(_csv_line, rows))


def _csv_line(row: Sequence[str]) -> str:
    def inert(cell: str) -> str:
        is_formula = cell.lstrip()[:1] in tuple("=+-@") and not _NUMBER.fullmatch(cell)
        return f"'{cell}" if is_formula else cell

    # The writer quotes only those line breaks that are in its terminator.
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\r\n").writerow(map(inert, row))
    return buffer.getvalue().removesuffix("\r\n")


class TextTable(SimpleTable):
    """Rows of text under an optional header. ``aligns`` has l or r for each column."""

    def __init__(
        self,
        rows: list[list[str]],
        header: list[str] | None,
        title: str | None,
        aligns: str,
        widths: list[int],
    ) -> None:
        style = {
            "data_fmts": ["%s"],
            "colwidths": widths,
            "data_aligns": aligns[1:],
            "stub_align": aligns[0],
            "header_align": "r",
            "table_dec_below": "",
        }
        stubs, data = [row[0] for row in rows], [row[1:] for row in rows]
        super().__init__(data, header and header[1:], stubs, title or "", txt_fmt=style)
        self._text_rows, self._header, self._aligns = rows, header, aligns

    def _titles(self) -> list[str]:
        return [self.title] if self.title else []

    def as_html(self, **_: Any) -> str:
        def line(cells: list[str], tag: str) -> str:
            head, *rest = (html.escape(cell.strip()) for cell in cells)
            return (
                f"<tr><th>{head}</th>"
                + "".join(f"<{tag}>{cell}</{tag}>" for cell in rest)
                + "</tr>"
            )

        lines = [f"<caption>{html.escape(title)}</caption>" for title in self._titles()]
        lines += [line(self._header, "th")] if self._header else []
        lines += [line(row, "td") for row in self._text_rows]
        return "\n".join(['<table class="simpletable">', *lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        def line(cells: list[str]) -> str:
            return " & ".join(latex(cell.strip()) for cell in cells) + r" \\"

        lines = [
            rf"\multicolumn{{{len(self._aligns)}}}{{c}}{{{latex(t)}}} \\" for t in self._titles()
        ]
        lines += [r"\toprule", *([line(self._header), r"\midrule"] if self._header else [])]
        lines += [*map(line, self._text_rows), r"\bottomrule"]
        table = "\n".join([rf"\begin{{tabular}}{{{self._aligns}}}", *lines, r"\end{tabular}"])
        return f"\\begin{{center}}\n{table}\n\\end{{center}}" if center else table

    def as_csv(self, **_: Any) -> str:
        rows = [
            *([title] for title in self._titles()),
            *([self._header] if self._header else []),
            *self._text_rows,
        ]
        return csv_lines([[cell.strip() for cell in row] for row in rows])


class Document:
    """The formats of a summary, made from what it holds when they are asked for."""

    def _parts(self) -> tuple[list[SimpleTable], list[str]]:
        """The tables, and the paragraphs that follow them."""
        raise NotImplementedError

    def as_html(self) -> str:
        tables, notes = self._parts()
        paragraphs = [f"<p>{html.escape(note)}</p>" for note in notes]
        return "\n".join([*(table.as_html() for table in tables), *paragraphs])

    def as_latex(self) -> str:
        tables, notes = self._parts()
        return "\n\n".join([*(table.as_latex_tabular() for table in tables), *map(latex, notes)])

    def as_csv(self) -> str:
        tables, notes = self._parts()
        return "\n".join([*(table.as_csv() for table in tables), csv_lines([[n] for n in notes])])
