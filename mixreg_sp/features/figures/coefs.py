"""`MixtureResults.plot_coefs`: the coefficients with their intervals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...core.arrays import Array
from ...exceptions import SpecificationError
from ...fitting.record import Record
from ...inference.intervals import inference_table
from ...report import plots
from ...report.plots import colour, marker, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# By default, the plot of coefficients leaves out a term with more columns, such as fixed effects.
MOST_COLUMNS = 20


def coefs(
    record: Record,
    terms: str | Sequence[str] | None,
    names: list[str],
    alpha: float,
    use_t: bool,
    ax: Axes | None,
) -> Figure:
    design = record.design
    table = inference_table(record.estimates, record.covariance, alpha, use_t)
    numbers = table[["estimate", "conf_low", "conf_high"]].to_numpy()
    chosen = design.schema.term_columns
    if terms is None:
        chosen = {name: own for name, own in chosen.items() if len(own) <= MOST_COLUMNS} or chosen
    else:
        wanted = [terms] if isinstance(terms, str) else terms
        chosen = {name: design.term(str(name), "terms") for name in wanted}
    if not chosen:
        raise SpecificationError("terms is empty. Name at least one, or leave it out.")
    panels = {
        name: [
            Coefs(design.schema.xnames[i], numbers[np.unique(design.coef_slots[i])]) for i in own
        ]
        for name, own in chosen.items()
    }
    return draw_coefs(panels, names, alpha, ax)


class Coefs(NamedTuple):
    """One column of the design."""

    name: str
    values: Array  # (k, 3), or (1, 3) if common: the estimate and its limits


def draw_coefs(
    terms: Mapping[str, list[Coefs]], names: list[str], alpha: float, ax: Axes | None
) -> Figure:
    """Terms differ in their units, so each gets its own axis, unless all must share ``ax``."""
    label = f"Coefficient, with its {100 * (1 - alpha):g}% interval"
    if ax is not None:
        _intervals(ax, [one for columns in terms.values() for one in columns], names)
        return plots.finish(ax, label, "")
    heights = [len(columns) * (0.15 + 0.13 * len(names)) for columns in terms.values()]
    figure, panels = plots.plt.subplots(
        len(terms),
        squeeze=False,
        height_ratios=heights,
        figsize=(6.4, 0.8 + sum(heights) + 0.35 * len(terms)),
        layout="constrained",
    )
    legend: dict[str, Any] = {}
    for panel, columns in zip(panels.flat, terms.values(), strict=True):
        _intervals(panel, columns, names)
        handles, labels = panel.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    panels[-1, 0].set_xlabel(label)
    where: dict[str, Any] = {"loc": "outside lower center", "ncols": min(len(legend), 4)}
    figure.legend(legend.values(), legend.keys(), frameon=False, **where)
    return figure


def _intervals(ax: Axes, columns: list[Coefs], names: list[str]) -> None:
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
    ax.set_yticks(range(len(columns)), [plain(one.name) for one in columns])
    ax.set_ylim(len(columns) - 0.5, -0.5)
