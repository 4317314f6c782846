"""`MixtureResults.plot_density`: the error density against the normal."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...diagnostics import curves
from ...diagnostics.residuals import Residuals, checked_units
from ...fitting.diagnosis import MOST_ROWS
from ...fitting.record import Record
from ...report.names import Names, component_names
from ...report.plots import LINES, axes, colour, finish, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BINS = 40


def plot_density(record: Record, ax: Axes | None, names: Names) -> Figure:
    """Each distinct density, within the 95% band of a smooth estimate from the residuals."""
    called = component_names(names, record.design.options.k)
    with np.errstate(all="ignore"):
        at = Residuals.of(record.fit, checked_units(record.problem.rows.raw, MOST_ROWS))
        low, high = curves.quantiles(at, np.array([0.002, 0.998]))
        t = np.linspace(min(low - 0.5, -3.5), max(high + 0.5, 3.5), 600)
        bands = list(curves.densities(at, t))
    ax, is_parametric = axes(ax), at.mixture.law.parametric
    if len(bands) == 1:
        called = ["Fitted" if is_parametric else "Estimate"]
        values, mass = at.errors.values.ravel(), at.error_mass.ravel()
        weights = mass / mass.sum() * BINS / np.ptp(t)
        ax.hist(values, BINS, range=(t[0], t[-1]), weights=weights, color="0.88", label="Residuals")
    for j, (curve, lower, upper) in enumerate(bands):
        label, band_label = plain(called[j]), None
        if is_parametric:
            curve = record.estimates.error_pdf(t)[j]
            band_label = None if j else "95% band of the residuals"
        else:
            label += ", with 95% band"
        ax.plot(t, curve, LINES[j % 3], color=colour(j), lw=2, label=label)
        ax.fill_between(t, lower, upper, color=colour(j), alpha=0.2, lw=0, label=band_label)
    ax.plot(t, np.exp(-t * t / 2) / np.sqrt(2 * np.pi), ":", color="black", label="Normal")
    # Room for the legend.
    ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
    return finish(ax, "Standardised error", "Density")
