"""Plots that compare fits. Like `plots`, this module is imported only when one is asked for."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..core.mixture import LAWS
from . import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Gaps up to this are drawn to scale, and larger ones by their logarithm.
_CLEAR_GAP = 10


def sizes(table: pd.DataFrame, best_k: int, ax: Axes | None) -> Figure:
    """The criteria against k, with the score where it is not the BIC."""
    if ax is None:
        ax = plots.plt.subplots(layout="constrained")[1]
    if "score" in table and not np.allclose(table["score"], table["bic"], 1e-9, equal_nan=True):
        ax.plot(table.index, table["score"], marker="o", color="black", lw=2, label="Score")
    return plots.criteria(table, best_k, ax)


def models(table: pd.DataFrame, ax: Axes | None) -> Figure:
    """A line for each choice of k and covariates, and on it a mark for each error law."""
    flags = [name for name in ("log", "concomitant", "scale", "re_formula") if name in table]
    names = [
        ", ".join(
            [f"k = {row['k']}", *(f for f in flags if row[f]), *filter(None, [row.get("added")])]
        )
        for _, row in table.iterrows()
    ]
    places, lines = pd.factorize(pd.Series(names))
    if ax is None:
        ax = plots.plt.subplots(figsize=(6.4, 2 + 0.3 * len(lines)), layout="constrained")[1]
    gaps = (table["score"] - table["score"].min()).to_numpy()
    laws = [law for law in LAWS if (table["error"] == law).any()]
    for j, law in enumerate(laws):
        mine, offset = (table["error"] == law).to_numpy(), 0.15 * (j - (len(laws) - 1) / 2)
        style = {"marker": plots.MARKERS[j], "color": plots.COLOURS[j], "label": law}
        ax.scatter(gaps[mine], places[mine] + offset, zorder=2, **style)  # type: ignore[arg-type]
    ax.axvline(0, color="0.8", zorder=0)
    ax.set_xscale("symlog", linthresh=_CLEAR_GAP)
    ax.set_yticks(range(len(lines)), list(lines))
    ax.set(xlim=(-1, 2 * max(_CLEAR_GAP, pd.Series(gaps).max())), ylim=(len(lines) - 0.5, -0.5))
    n_failed = table["score"].isna().sum()
    ax.set_xlabel("Score above the best" + f" ({n_failed} failed)" * bool(n_failed))
    ax.legend(frameon=False, title="Error", loc="upper left", bbox_to_anchor=(1, 1))
    figure: Any = ax.figure
    return figure.figure
