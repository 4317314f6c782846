"""`MixtureResults.plot_density`: the error density against the normal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...core.arrays import Array
from ...diagnostics import curves
from ...diagnostics.residuals import Residuals
from ...fitting.diagnosis import MOST_ROWS
from ...fitting.record import Record
from ...report.plots import LINES, axes, colour, finish, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BINS = 40


def density(record: Record, ax: Axes | None, names: list[str]) -> Figure:
    with np.errstate(all="ignore"):
        at = Residuals.of(record.fit, record.problem.rows.sample.spaced_units(MOST_ROWS))
        low, high = curves.quantiles(at, np.array([0.002, 0.998]))
        t = np.linspace(min(low - 0.5, -3.5), max(high + 0.5, 3.5), 600)
        bands = [Band(t, *band) for band in curves.densities(at, t)]
    fitted = record.estimates.error_pdf(t) if at.mixture.law.parametric else None
    sample = (at.completed.ravel(), at.mass.ravel()) if len(bands) == 1 else None
    return draw_density(bands, fitted, sample, names, ax)


class Band(NamedTuple):
    """A curve with pointwise limits."""

    x: Array
    estimate: Array
    lower: Array
    upper: Array


def _band(ax: Axes, band: Band, j: int, label: str | None, drawn: bool = True) -> None:
    if drawn:
        ax.plot(band.x, band.estimate, LINES[j % 3], color=colour(j), lw=2, label=label)
    fill = None if drawn else label
    ax.fill_between(band.x, band.lower, band.upper, color=colour(j), alpha=0.2, lw=0, label=fill)


def draw_density(
    bands: Sequence[Band],
    fitted: Array | None,
    sample: tuple[Array, Array] | None,
    names: Sequence[str],
    ax: Axes | None,
) -> Figure:
    """Estimates of each density, over a histogram of the residuals and weights in ``sample``.

    Where a parametric law was ``fitted``, its curves are drawn within the estimates' bands.
    """
    ax, t = axes(ax), bands[0].x
    if sample is not None:
        values, mass = sample
        weights = mass / mass.sum() * BINS / np.ptp(t)
        ax.hist(values, BINS, range=(t[0], t[-1]), weights=weights, color="0.88", label="Residuals")
    for j, band in enumerate(bands):
        name = plain(names[j]) if len(bands) > 1 else "Estimate" if fitted is None else "Fitted"
        if fitted is None:
            _band(ax, band, j, f"{name}, with 95% band")
        else:
            ax.plot(t, fitted[j], LINES[j % 3], color=colour(j), lw=2, label=name)
            _band(ax, band, j, None if j else "95% band of the residuals", drawn=False)
    ax.plot(t, np.exp(-t * t / 2) / np.sqrt(2 * np.pi), ":", color="black", label="Normal")
    # Room for the legend.
    ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
    return finish(ax, "Standardised error", "Density")
