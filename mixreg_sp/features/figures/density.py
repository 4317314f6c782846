"""`MixtureResults.plot_density`: the errors' or the random intercepts' density."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from ...diagnostics.residuals import Residuals, checked_units
from ...exceptions import SpecificationError
from ...fitting.record import Record
from ...inputs.options import check_choice
from ...report.names import Names, component_names
from ...report.plots import LINES, axes, colour, finish, plain
from ..classes import Members
from ..diagnose import MOST_ROWS
from . import curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BINS = 40


def plot_density(record: Record, ax: Axes | None, names: Names, which: str) -> Figure:
    """Each distinct density, within the 95% band of a smooth estimate from the residuals."""
    called = component_names(names, record.design.options.k)
    if check_choice("which", which, ("errors", "intercepts")) == "intercepts":
        return _intercepts(record, ax)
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


def _intercepts(record: Record, ax: Axes | None) -> Figure:
    """In the response's units, over one posterior draw for each group in each component.

    The posterior means would be too narrow, since each is shrunk towards 0.
    """
    estimates, table, members = record.estimates, record.problem.table, Members.of(record)
    effects, phi = estimates.mixture.effects, estimates.at.phi
    if effects is None or table.W is None or not (table.W[:, 0] == 1).all():
        raise SpecificationError(
            "which='intercepts' needs a random intercept. Fit with groups= and re_formula='~ 1'."
        )
    # With a random slope, the estimated density is at 0, or at the observed value nearest to it.
    place = np.clip(0, table.W.min(axis=0), table.W.max(axis=0))
    to_response = place @ estimates.scaling.effects_to_original
    if effects.n_unequal:
        raise SpecificationError(
            "which='intercepts' draws one density, and with equal_re=False each component has its "
            "own. Plot results.random_effects by class instead."
        )
    loading = to_response @ effects.roots(phi)[0, 0, :, 0]
    sample, rng = record.problem.rows.sample, np.random.default_rng(0)
    with np.errstate(all="ignore"):
        draws = estimates.mixture.group_effects(sample, estimates.state, rng).T @ to_response
    draws, weights = draws[members.units], members.posterior * members.weights[:, None]
    seen, sd = draws[members.posterior > 0.05], abs(loading)
    b = np.linspace(min(seen.min(), -3.5 * sd), max(seen.max(), 3.5 * sd), 600)
    logs = effects.intercepts.logpdf((b / loading).reshape(1, 1, 1, -1), effects.of_intercepts(phi))
    ax, bins = axes(ax), int(np.clip(1.5 * np.sqrt(len(draws)), 8, BINS))
    heights = weights.ravel() / weights.sum() * bins / np.ptp(b)
    label = "Groups, drawn from their posteriors"
    ax.hist(draws.ravel(), bins, range=(b[0], b[-1]), weights=heights, color="0.88", label=label)
    label = "Estimate" if effects.intercepts.size else "Fitted"
    ax.plot(b, np.exp(logs).ravel() / sd, color=colour(0), lw=2, label=label)
    ax.plot(b, stats.norm.pdf(b, 0, sd), ":", color="black", label="Normal")
    ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
    schema = record.design.schema
    where = "".join(
        f" at {n} = {v:.4g}" for n, v in zip(schema.wnames[1:], place[1:], strict=True) if v
    )
    return finish(ax, plain(f"Random intercept of {schema.yname}{where}"), "Density")
