"""The M step of the coefficients and the scales.

A loss returns a step (S, k, p + 1): the change in each component's coefficients, then the
relative change in its scale. `equations` gives the terms whose sums the steps drive to 0.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from statsmodels.robust import norms

from .arrays import TINY, Array, Sums, pool, rowdot, solve_psd
from .laws.kernel import KernelDensity
from .layout import Layout
from .sample import Sample
from .scale_penalty import scale_pull


class Expectation(NamedTuple):
    """The E step on one chunk of rows."""

    sample: Sample
    r: Array  # (S, k, n)
    points: Any  # as the law located r
    posterior: Array  # (S, k, u)
    mass: Array  # (S, k, n)
    loglike: Array  # (S, u)


@dataclass(frozen=True)
class Squared:
    """Reweighted least squares; subclasses choose the weights and the measure of scale."""

    restrained: bool = field(default=False, kw_only=True)

    def weights(self, r: Array, eta: Array) -> Array | None:
        """psi(r) / r, or None for 1."""
        return None

    def chi(self, r: Array, eta: Array) -> Array:
        """The function of r whose mean is 1 at the right scale."""
        return r * r

    def equations(self, r: Array, eta: Array) -> list[Array]:
        weights = self.weights(r, eta)
        return [r if weights is None else weights * r, self.chi(r, eta) - 1]

    def scale_pull(self, layout: Layout, log_scales: Array) -> Array:
        return (
            scale_pull(layout.n_own, log_scales) if self.restrained else np.zeros_like(log_scales)
        )

    def sums(self, at: Expectation, eta: Array) -> Sums:
        weights = self.weights(at.r, eta)
        mass = at.mass if weights is None else at.mass * weights
        chi = rowdot(at.mass, self.chi(at.r, eta))
        return at.sample.gram(mass), at.sample.project(mass * at.r), chi, at.mass.sum(-1)

    def step(self, layout: Layout, sums: Sums, sigma: Array, eta: Array) -> Array:
        gram, moments, chi, counts = sums
        step = np.empty((*sigma.shape, layout.p + 1))
        step[..., :-1] = layout.least_squares(
            gram / (sigma * sigma)[..., None, None], moments / sigma[..., None]
        )
        if self.restrained:
            pull = self.scale_pull(layout, np.log(sigma))
            chi, counts = chi + np.maximum(pull, 0), counts + np.maximum(-pull, 0)
        chi, counts = pool(chi, layout.n_scales), pool(counts, layout.n_scales)
        step[..., -1] = np.sqrt(chi / (counts + TINY) + 1e-8) - 1
        return step


@dataclass(frozen=True)
class StudentLikelihood(Squared):
    def weights(self, r: Array, eta: Array) -> Array:
        df = np.exp(eta)
        return (df + 1) / (df + r * r)

    def chi(self, r: Array, eta: Array) -> Array:
        return self.weights(r, eta) * r * r


_CUT = norms.HuberT().t
_CLIPPED_VARIANCE = special.chdtr(3, _CUT**2) + _CUT**2 * special.chdtrc(1, _CUT**2)


@dataclass(frozen=True)
class Robust(Squared):
    """An M estimate, with Huber's proposal 2 as the scale: 1 for standard normal errors."""

    norm: norms.RobustNorm

    def weights(self, r: Array, eta: Array) -> Array:
        return np.reshape(self.norm.weights(r.ravel()), r.shape)

    def chi(self, r: Array, eta: Array) -> Array:
        return np.minimum(r * r, _CUT**2) / _CLIPPED_VARIANCE


@dataclass(frozen=True)
class KernelLikelihood(Squared):
    """Equations (2) to (4), by one scoring step."""

    density: KernelDensity

    def sums(self, at: Expectation, eta: Array) -> Sums:
        psi, weighted = self.density.psi(at.points, eta), at.mass * at.r
        psi *= at.mass
        scalars = [psi.sum(-1), rowdot(psi, at.r), weighted.sum(-1), rowdot(weighted, at.r)]
        project = at.sample.project
        return (
            at.sample.gram(at.mass),
            project(at.mass),
            project(psi),
            at.mass.sum(-1),
            np.stack(scalars, -1),
        )

    def step(self, layout: Layout, sums: Sums, sigma: Array, eta: Array) -> Array:
        gram, x_sums, x_psi, counts, scalars = sums
        d, p, size = self.density.d, layout.p, len(sigma)
        information, totals = self.density.information(eta), pool(counts, d) + TINY
        scalars[..., 1] += self.scale_pull(layout, np.log(sigma))

        # How a component's parameters move the sums of its rows' locations and log scales.
        lever = np.zeros((size, layout.k, p + 1, 2))
        lever[:, :, :p, 0] = x_sums / sigma[..., None]
        lever[:, :, p, 1] = counts
        score = np.concatenate([x_psi / sigma[..., None], scalars[..., 1:2]], axis=-1)
        blocks = np.empty((size, layout.k, p + 1, p + 1))
        blocks[..., :p, :p] = gram * (information[..., :1, :1] / (sigma * sigma)[..., None, None])
        blocks[..., p, :] = blocks[..., :, p] = (lever @ information)[..., 1]

        # The density absorbs a move of all its rows together. There the mean and the
        # variance of the residuals take the place of the likelihood.
        means = pool(scalars, d) / totals[..., None]
        means[..., 3] = 2 * (np.sqrt(means[..., 3]) - 1)
        rhs = lever @ means.reshape(size, d, 2, 2).transpose(0, 1, 3, 2)
        rhs[..., 0] = score - rhs[..., 0]
        matrix = layout.tie_blocks(blocks)
        swap = (np.diag([1.0, 2.0]) - information) / totals[..., None, None]
        for j in range(d):
            together = layout.tie(lever if d == 1 else lever * (np.arange(d) == j)[:, None, None])
            matrix += together @ swap[:, j] @ together.transpose(0, 2, 1)
        within, restore = np.moveaxis(solve_psd(matrix, layout.tie(rhs))[:, layout.slots], -1, 0)

        # Only the likelihood's part of the step rests on a local approximation.
        reach = np.abs(within[..., :p]).max(-1) / (sigma * self.density.width(eta))
        length = np.maximum(reach / 0.5, np.abs(within[..., p]) / 0.2).max(axis=1)
        step = within / np.maximum(length, 1)[:, None, None] + restore
        step[..., p] = np.maximum(step[..., p], -0.9)
        return step


LOSSES = {
    "squared": Squared(),
    "huber": Robust(norms.HuberT()),
    "tukey": Robust(norms.TukeyBiweight()),
}
