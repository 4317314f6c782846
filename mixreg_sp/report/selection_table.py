"""`Selection.report`: the numbers of components side by side, as a table for a paper."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from ..core.arrays import Array
from ..inference.estimates import Estimates
from .paper_table import CoefTable, Row

# Each column's heading and format.
_COLUMNS = {
    "n_params": ("Parameters", ".10g"),
    "llf": ("Log-lik.", ".1f"),
    "aic": ("AIC", ".1f"),
    "bic": ("BIC", ".1f"),
    "icl": ("ICL", ".1f"),
    "score": ("Score", ".1f"),
    "law": ("Law", ""),
    "cv_llf": ("CV log-lik.", ".1f"),
    "cv_se": ("CV s.e.", ".1f"),
    "entropy": ("Entropy", ".2f"),
    "smallest": ("Smallest", ".10g"),
    "shares": ("Proportions", ""),
    "n_at_optimum": ("Starts", ".0f"),
}


def selection_table(
    table: pd.DataFrame, shares: Mapping[int, Array], best: Estimates, notes: list[str]
) -> CoefTable:
    """Selections that earlier releases stored lack some of the columns."""
    listed = {k: ", ".join(f"{share:.2f}" for share in own) for k, own in shares.items()}
    whole = table.assign(shares=pd.Series(listed)).round({"n_params": 1})
    cells = {
        heading: ["" if pd.isna(value) else format(value, form) for value in whole[name]]
        for name, (heading, form) in _COLUMNS.items()
        if name in whole
    }
    cells = {heading: column for heading, column in cells.items() if any(column)}
    rows: list[Row] = [
        (str(k), list(row)) for k, *row in zip(table.index, *cells.values(), strict=True)
    ]
    unit = "rows" if best.n_groups is None else "groups"
    meanings = {
        "Score": "Score is the best BIC among the error laws tried, with a kernel density's "
        "flexibility counted.",
        "Law": "Law says whose it is.",
        "CV s.e.": "CV is cross-validated, and its s.e. is that of the gap to the highest.",
        "Smallest": f"Smallest counts the {unit} assigned to the smallest class.",
        "Starts": "Starts counts those that reached the optimum.",
    }
    sample = f"The response is {best.design.schema.yname}, in {best.nobs:.10g} rows"
    sample += "." if best.n_groups is None else f" of {best.n_groups} groups."
    explained = " ".join([sample, *(text for name, text in meanings.items() if name in cells)])
    failures = [f"k = {k}: {note}" for k, note in table["note"].items() if note]
    return CoefTable(list(cells), [("", rows)], [explained, *notes, *failures], stub="k")
