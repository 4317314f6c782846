"""Tables of estimates with numbered notes, laid out as statsmodels' summaries are."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd
from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from .markup import Document, TextTable
from .undetermined import NOT_DETERMINED

WIDTH = 78


def _number(value: float) -> str:
    """At least three significant digits in at most ten characters."""
    size = abs(value)
    if size == 0 or 0.01 <= size < 1e4:
        return f"{value:.4f}"
    if 1e-4 <= size < 0.01:
        return f"{value:.6f}"
    return f"{value:.1f}" if 1e4 <= size < 1e7 else f"{value:.3e}"


def numbered_notes(notes: list[str]) -> list[str]:
    return [f"[{i}] {note}" for i, note in enumerate(notes, 1)]


def wrapped_notes(notes: list[str]) -> list[str]:
    lines = [textwrap.fill(note, WIDTH, subsequent_indent="    ") for note in notes]
    return ["Notes:", *lines] if notes else []


def estimate_columns(alpha: float, use_t: bool, first: str = "coef") -> list[str]:
    letter = "t" if use_t else "z"
    return [first, "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def estimate_tables(sections: dict[str, pd.DataFrame], header: list[str]) -> list[TextTable]:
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


class NotedSummary(Document, summary.Summary):
    """Tables, and numbered notes under them."""

    def __init__(self, tables: list[TextTable], notes: list[str]) -> None:
        super().__init__()
        self.tables, self._notes = tables, numbered_notes(notes)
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
