"""The table of a fit for a paper."""

from __future__ import annotations

from ..report import side_by_side
from ..storage.pickling import stored_as


@stored_as("CoefTable")
class CoefTable:
    """What `MixtureResults.coef_table` returns. It prints as text, and shows in a notebook.

    Attributes
    ----------
    notes : list of str
        The lines under the table, which you may edit.
    """

    def __init__(
        self,
        names: list[str],
        sections: list[side_by_side.Section],
        notes: list[str],
        digits: int,
        intervals: bool,
    ) -> None:
        self.notes = notes
        self._names, self._sections = names, sections
        self._digits, self._intervals = digits, intervals

    @property
    def _layout(self) -> side_by_side.Layout:
        notes = [self.notes] if isinstance(self.notes, str) else self.notes
        return side_by_side.Layout(self._names, self._sections, notes, self._digits)

    def as_text(self) -> str:
        """The table in plain text.

        Returns
        -------
        str
        """
        return side_by_side.as_text(self._layout)

    def as_html(self) -> str:
        """The table in HTML, which word processors also open.

        Returns
        -------
        str
        """
        return side_by_side.as_html(self._layout)

    def as_latex(self) -> str:
        """A ``tabular`` for the LaTeX package booktabs, to put in a ``table`` with your caption.

        Returns
        -------
        str
        """
        return side_by_side.as_latex(self._layout)

    def as_csv(self) -> str:
        """The table as CSV, with ten digits, and a column for each standard error or limit.

        Returns
        -------
        str
        """
        spreads = ["low", "high"] if self._intervals else ["std err"]
        return side_by_side.as_csv(self._layout, spreads)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
