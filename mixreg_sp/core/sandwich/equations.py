"""The estimator as one stack of estimating equations, and what each row adds to them.

The unknowns are theta, alpha, each density's own unknowns ``nu``, and the grid masses:

==============  ===========================================================
law and loss    nu
==============  ===========================================================
parametric      its parameters, such as the log degrees of freedom of t
kernel          centre, log spread, log bandwidth
 (likelihood)   preceded by the multipliers a and b of equations (2), (3)
==============  ===========================================================
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..em import statistics
from ..kernel_likelihood import PSI_R, multipliers
from ..laws.kernel import KernelDensity
from ..laws.kernel_estimate import Use
from ..laws.kernel_state import KernelState
from ..mixture import Mixture
from ..sample import Sample

STEP = 1e-6
# A node with less is empty, and no unknown.
LEAST_ROOT_MASS = 1e-7


class RowTerms(NamedTuple):
    """Functions of the (k, n) residuals, or their slopes."""

    logpdf: Array
    equations: list[Array]  # for the coefficients (before x / sigma), the scale, then nu
    points: Any = None

    def slopes_from(self, other: RowTerms, step: float) -> RowTerms:
        pairs = zip(self.equations, other.equations, strict=True)
        return RowTerms((self.logpdf - other.logpdf) / step, [(a - b) / step for a, b in pairs])


class Equations:
    """The stacked equations of one fitted state."""

    def __init__(self, mixture: Mixture, sample: Sample, state: Array) -> None:
        self.lines, self.alpha, _, self.eta = mixture.split(state)
        mixture = replace(mixture, law=mixture.law.smoothed(self.eta, sample.nobs[0]))
        self.mixture, self.state = mixture, state
        self.density = mixture.density
        # Where psi jumps, a difference must span many rows (Powell, 1991).
        self.r_step = 10 * STEP if mixture.law.is_smooth else sample.nobs[0] ** (-1 / 3)
        self.scores_density = mixture.loss.uses_density
        self.nu = self.eta[0] if self.density is None else KernelState(self.eta[0]).tuning
        self.n_grid, self.occupied = 0, np.empty(0, np.intp)
        if self.density is not None:
            self._take_sums(self.density, sample)
            roots = KernelState(self.eta).root_masses
            self.n_grid, self.occupied = roots.size, np.flatnonzero(roots > LEAST_ROOT_MASS)
        self.n_dense = mixture.n_regular + self.nu.size
        self.unknowns = np.concatenate([np.arange(self.n_dense), self.n_dense + self.occupied])

    def _take_sums(self, density: KernelDensity, sample: Sample) -> None:
        """What the M step derives from the rows, and the state therefore does not hold."""
        sums = statistics(self.mixture, sample, self.mixture.split(self.state))
        of_density, of_loss = sums.of_law, sums.of_lines
        self.rows, self.rounding = of_density.rows[0, :, 0], of_density.rounding_step
        if self.scores_density:
            of_loss.moments[..., PSI_R, -1] += self.penalty_score(self.lines[..., -1])
            means = multipliers(of_loss, density.d)
            a, b = means.mean_psi - means.mean_r, means.mean_psi_r - means.excess_variance
            self.nu = np.column_stack([a[0], b[0], self.nu])

    def penalty_score(self, log_scales: Array) -> Array:
        return self.mixture.penalty.score(self.mixture.layout, log_scales)

    def penalised_slots(self, j: int) -> list[int]:
        """The equations to which component j's penalty is added: its scale's, and that of b."""
        scale = self.mixture.layout.scale_slots[j]
        return [scale, self.nu_slots(j)[1]] if self.scores_density else [scale]

    def penalty_jacobian(self) -> Array:
        """(k, k): how each component's `penalty_score` depends on the log scales."""
        log_scales = self.lines[..., -1]
        moved = self.penalty_score(log_scales + STEP * np.eye(self.mixture.k))
        return (moved - self.penalty_score(log_scales)).T / STEP

    def residuals(self, sample: Sample) -> Array:
        return self.mixture.residuals(sample, self.lines)

    def posterior(self, sample: Sample, terms: RowTerms) -> Array:
        return self.mixture.classify(sample, terms.logpdf[None].copy(), self.lines, self.alpha)[0]

    def nu_slots(self, j: int) -> Array:
        """Where the unknowns of component j's density stand in the stack."""
        width = self.nu.shape[1]
        return self.mixture.n_regular + j % len(self.nu) * width + np.arange(width)

    def terms(self, sample: Sample, r: Array, eta: Array) -> RowTerms:
        mixture, law = self.mixture, self.mixture.law
        points = law.locate_rows(sample, r, np.exp(-mixture.log_scales(sample, self.lines)), eta)
        if self.density is not None and self.scores_density:
            psi, psi_r, first, second = self.density.moment_terms(sample, r, points, eta)
            location, scale = psi - self.nu[:, :1], psi_r - self.nu[:, 1:2]
            equations = [location, scale, location - first, scale - (second - 1)]
        else:
            equations = mixture.loss.equations(law, sample, r, points, eta)
        logpdf = mixture.with_censored(sample, law.logpdf(points, eta), r, eta)
        return RowTerms(logpdf[0], [e[0] for e in equations], points)

    def slopes(self, sample: Sample, r: Array, terms: RowTerms) -> RowTerms:
        """The derivatives of the terms in r."""
        density, eta = self.density, self.eta
        if density is not None and self.scores_density:
            psi_slope = density.psi_slope(terms.points, eta)[0]
            scale = psi_slope * r[0] + (terms.equations[0] + self.nu[:, :1])
            equations = [psi_slope, scale, psi_slope - 1, scale - 2 * r[0]]
        else:
            up, down = (self.terms(sample, r + sign * self.r_step, eta) for sign in (1, -1))
            logpdf, equations, _ = up.slopes_from(down, 2 * self.r_step)
        if density is not None:
            logpdf = -density.psi(terms.points, eta, Use.CLASSIFY)[0]
        return RowTerms(logpdf, equations)

    def law_slopes(self, sample: Sample, r: Array, terms: RowTerms) -> list[RowTerms]:
        """The derivatives of the terms in each parameter of a parametric law."""
        steps = STEP * np.eye(self.eta.shape[-1]) if self.density is None else np.empty(0)
        return [self.terms(sample, r, self.eta + step).slopes_from(terms, STEP) for step in steps]
