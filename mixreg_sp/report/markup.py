"""Tables in which names from the data stay text, in HTML, LaTeX and CSV."""

from __future__ import annotations

import csv
import html
import io
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from statsmodels.iolib.table import SimpleTable


def _greek() -> dict[str, str]:
    """pdflatex has Greek letters only in formulas, and no commands for those that look Latin."""
    commands = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ":
        name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA").lower()
        commands[letter] = "\\" + (name.capitalize() if letter.isupper() else name)
    return {**commands, "ς": r"\varsigma"}


_FORMULAS = {
    **_greek(),
    **{"≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "−": "-", "∞": r"\infty"},
    **{sign: f"{{}}_{i}" for i, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{sign: f"{{}}^{c}" for c, sign in zip("0456789+-", "⁰⁴⁵⁶⁷⁸⁹⁺⁻", strict=True)},
}
_LATEX = str.maketrans(
    {
        **{sign: rf"\ensuremath{{{formula}}}" for sign, formula in _FORMULAS.items()},
        '"': r'\texttt{"}',
        "`": r"\textasciigrave{}",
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
_NUMBER = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?%?")


def latex(text: str) -> str:
    # Two hyphens would join into a dash.
    return re.sub("-(?=-)", "-{}", unicodedata.normalize("NFC", text).translate(_LATEX))


def csv_lines(rows: Sequence[Sequence[str]], n_headers: int = 0, n_stubs: int = 1) -> str:
    """CSV in which no cell is a formula to a spreadsheet.

    The first rows and columns hold names, which stay text even if they look like signed numbers.
    """
    return "\n".join(
        _csv_line(row, len(row) if i < n_headers else n_stubs) for i, row in enumerate(rows)
    )


def _csv_line(row: Sequence[str], n_names: int) -> str:
    def inert(place: int, cell: str) -> str:
        is_number = place >= n_names and _NUMBER.fullmatch(cell)
        return f"'{cell}" if cell.lstrip()[:1] in tuple("=+-@") and not is_number else cell

    # The writer quotes only those line breaks that are in its terminator.
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\r\n").writerow(map(inert, range(len(row)), row))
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
        self._header, self._aligns = header, aligns

    def _cells(self) -> tuple[list[list[str]], list[list[str]]]:
        """The header's rows and the others, as they are now. The user may have edited them."""
        rows = [[str(cell.data).strip() for cell in row] for row in self]
        n_headers = sum(row.datatype == "header" for row in self)
        return rows[:n_headers], rows[n_headers:]

    def _titles(self) -> list[str]:
        return [self.title] if self.title else []

    def as_html(self, **_: Any) -> str:
        def line(cells: list[str], tag: str) -> str:
            head, *rest = (html.escape(cell) for cell in cells)
            return (
                f"<tr><th>{head}</th>"
                + "".join(f"<{tag}>{cell}</{tag}>" for cell in rest)
                + "</tr>"
            )

        lines = [f"<caption>{html.escape(title)}</caption>" for title in self._titles()]
        headers, body = self._cells()
        lines += [line(row, "th") for row in headers] + [line(row, "td") for row in body]
        return "\n".join(['<table class="simpletable">', *lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        def line(cells: list[str]) -> str:
            return " & ".join(latex(cell) for cell in cells) + r" \\"

        headers, body = self._cells()
        aligns = self._aligns.ljust(max(map(len, self), default=0), "r")
        lines = [rf"\multicolumn{{{len(aligns)}}}{{c}}{{{latex(t)}}} \\" for t in self._titles()]
        lines += [r"\toprule", *map(line, headers), *[r"\midrule"] * bool(headers)]
        lines += [*map(line, body), r"\bottomrule"]
        table = "\n".join([rf"\begin{{tabular}}{{{aligns}}}", *lines, r"\end{tabular}"])
        return f"\\begin{{center}}\n{table}\n\\end{{center}}" if center else table

    def as_csv(self, **_: Any) -> str:
        headers, body = self._cells()
        headers = [*([title.strip()] for title in self._titles()), *headers]
        return csv_lines([*headers, *body], len(headers))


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
