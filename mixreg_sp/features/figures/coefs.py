"""`MixtureResults.plot_coefs`: the coefficients with their intervals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.arrays import Array
from ...exceptions import SpecificationError
from ...fitting.record import Record
from ...inference.intervals import inference_table
from ...inputs.design import Design
from ...report import plots
from ...report.names import Names, component_names
from ...report.plots import colour, marker, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# By default, a term with more columns than this, such as fixed effects, is left out.
MOST_DRAWN_COLUMNS = 20


def plot_coefs(
    record: Record, terms: Any, ax: Axes | None, names: Names, alpha: float, use_t: bool
) -> Figure:
    """Terms differ in their units, so each gets its own axis, unless all must share ``ax``."""
    design, called = record.design, component_names(names, record.design.options.k)
    table = inference_table(record.estimates, record.covariance, alpha, use_t)
    numbers = table[["estimate", "conf_low", "conf_high"]].to_numpy()
    chosen = [
        [(design.schema.xnames[i], numbers[np.unique(design.coef_slots[i])]) for i in columns]
        for columns in _columns_by_term(design, terms)
    ]
    label = f"Coefficient, with its {100 * (1 - alpha):g}% interval"
    if ax is not None:
        _intervals(ax, [one for columns in chosen for one in columns], called)
        return plots.finish(ax, label, "")
    heights = [len(columns) * (0.15 + 0.13 * len(called)) for columns in chosen]
    figure, panels = plots.plt.subplots(
        len(chosen),
        squeeze=False,
        height_ratios=heights,
        figsize=(6.4, 0.8 + sum(heights) + 0.35 * len(chosen)),
        layout="constrained",
    )
    legend: dict[str, Any] = {}
    for panel, columns in zip(panels.flat, chosen, strict=True):
        _intervals(panel, columns, called)
        handles, labels = panel.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    panels[-1, 0].set_xlabel(label)
    where: dict[str, Any] = {"loc": "outside lower center", "ncols": min(len(legend), 4)}
    figure.legend(legend.values(), legend.keys(), frameon=False, **where)
    return figure


def _columns_by_term(design: Design, terms: str | Sequence[str] | None) -> list[list[int]]:
    if terms is None:
        every = list(design.schema.term_columns.values())
        return [columns for columns in every if len(columns) <= MOST_DRAWN_COLUMNS] or every
    wanted = dict.fromkeys([terms] if isinstance(terms, str) else terms)
    if not wanted:
        raise SpecificationError("terms is empty. Name at least one, or leave it out.")
    return [design.term(str(name), "terms") for name in wanted]


def _intervals(ax: Axes, columns: list[tuple[str, Array]], names: list[str]) -> None:
    """A column has a name, and an estimate with its limits for each component or one for all."""
    k, drawn = len(names), set()
    ax.axvline(0, color="0.6", lw=1, zorder=0)
    for place, (_, values) in enumerate(columns):
        for j, (estimate, low, high) in enumerate(values):
            y = place + (j - (len(values) - 1) / 2) * 0.7 / k
            name, shade, shape = plain(names[j]), colour(j), marker(j)
            if len(values) < k:
                name, shade, shape = "Common to all", "black", "X"
            ax.plot([low, high], [y, y], color=shade, lw=1.8)
            ax.plot(estimate, y, shape, color=shade, label=None if name in drawn else name)
            drawn.add(name)
    ax.set_yticks(range(len(columns)), [plain(name) for name, _ in columns])
    ax.set_ylim(len(columns) - 0.5, -0.5)
