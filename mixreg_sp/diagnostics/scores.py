"""Neyman's C(alpha) tests: whether some moments vanish, given that the model was estimated.

Each moment is a posterior-weighted sum for each unit. It is regressed on the scores of the fitted
parameters, and its variance is estimated from the units' residuals. So a test needs neither the
right error law nor independence within groups. That takes several units for each score, so a
component with fewer is tested by least squares, which assumes i.i.d. errors.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..core.arrays import TINY, Array, solve_psd, weighted_quantiles
from .residuals import STEP, Residuals
from .terms import stacked

# The density's shape and its score are polynomials of this degree in a bounded residual.
DEGREE = 4
# The test within groups is most powerful against this correlation.
LIKELY_CORRELATION = 0.2
# A failure is clear below this p-value. Below the second it is worth a closer look, and a test
# that no data could bring so far has no power.
CLEAR, SUSPECT = 0.001, 0.01


class ChiSquare(NamedTuple):
    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        return float(special.chdtrc(self.df, self.statistic)) if self.df else np.nan


class Moments(NamedTuple):
    """Weighted sums over the units, which have a mean of 0 if the model holds."""

    totals: Array
    covariance: Array
    ceiling: float  # the largest statistic that this many units could give

    @classmethod
    def given(
        cls, at: Residuals, values: Array, scores: Array, share: Array | float = 1.0
    ) -> Moments:
        """From the residuals of (moments, u) values in their regression on (scores, u) ones.

        ``share`` is each unit's probability of the components that the values are about.
        """
        counts = at.sample.counts[0]
        projector = _projector(scores, counts)
        left = values - (values * counts) @ projector.T @ scores
        # Leverage shrinks a unit's residual, so correct for it as HC3 does.
        leverage = np.einsum("ij,ij->j", projector, scores) * at.variances / counts
        variances = at.variances / np.maximum(1 - leverage, 0.01) ** 2
        ceiling = float((share * counts**2 / variances).sum())
        return cls(left @ counts, (left * variances) @ left.T, ceiling)

    @classmethod
    def of_regression(
        cls, at: Residuals, values: Array, columns: Array, present: Array, share: Array | float
    ) -> Moments:
        """From the weighted least squares of (u,) values on the columns, beside those present."""
        weights, variances = share * at.sample.counts[0], share * at.variances
        both = np.vstack([values, columns])
        left = both - (both * weights) @ _projector(present, weights).T @ present
        size = weights.sum() ** 2 / (variances.sum() + TINY)
        df = max(size - len(present), TINY)
        noise = left[0] ** 2 @ weights / (weights.sum() + TINY) * size / df
        return cls(left[1:] @ (weights * left[0]), noise * (left[1:] * variances) @ left[1:].T, df)

    @classmethod
    def joined(cls, parts: list[Moments], n_columns: int) -> Moments:
        """Stack independent parts. In each, and in the result, moments are ordered by column."""
        columns = [np.arange(len(p.totals)) * n_columns // len(p.totals) for p in parts]
        order = np.concatenate(columns).argsort(kind="stable")
        return cls(
            np.concatenate([part.totals for part in parts])[order],
            linalg.block_diag(*(part.covariance for part in parts))[np.ix_(order, order)],
            sum(part.ceiling for part in parts),
        )

    @property
    def has_power(self) -> bool:
        return ChiSquare(self.ceiling, len(self.totals)).pvalue < SUSPECT

    def test(self, which: Array | slice = slice(None)) -> ChiSquare:
        spread, directions = np.linalg.eigh(self.covariance[which][:, which])
        kept = spread > 1e-8 * max(spread.max(initial=0), 1)
        totals = self.totals[which] @ directions[:, kept]
        return ChiSquare(float(totals**2 @ (1 / spread[kept])), int(kept.sum()))


def _projector(scores: Array, weights: Array) -> Array:
    gram = (scores * weights) @ scores.T
    gram += 1e-9 * np.diag(np.diag(gram))
    return solve_psd(gram, np.eye(len(gram))) @ scores


class Scores:
    """The units' scores and moments under an error law of unknown shape.

    Only components with at least ``least`` units are included. A smaller one fits its units
    almost exactly, and their leverage would swamp the variance of every moment.
    A function of the error is (k, N), on the points of `Errors`, and its `mean` is (k, n).
    """

    def __init__(self, at: Residuals, least: float = 0.0) -> None:
        self.at, self.r, self.mean = at, at.errors.values, at.errors.mean
        self.shares = at.error_mass / at.mass.sum()
        self.members = np.flatnonzero(at.sizes >= least)

    def moments(self, values: Array, scores: Array) -> Moments:
        return Moments.given(self.at, values, scores, self.at.posterior[self.members].sum(axis=0))

    def centred(self, values: Array) -> Array:
        """(..., k, n) values less their weighted mean, pooled if the density is shared."""
        mass, axes = self.at.mass, (-1,) if self.at.mixture.law.d > 1 else (-2, -1)
        for rows in (~self.at.is_first, self.at.is_first)[: 1 + self.at.is_first.any()]:
            total = (mass * rows).sum(axis=axes, keepdims=True) + TINY
            values = values - rows * (values * mass * rows).sum(axis=axes, keepdims=True) / total
        return values

    @cached_property
    def _frame(self) -> tuple[Array, float]:
        """The residuals from their median in interquartile ranges, and that range."""
        held = self.at.errors.repeated(self.at.row_posterior) > 0.01
        low, centre, high = weighted_quantiles(self.r[held], self.shares[held], (0.25, 0.5, 0.75))
        width = max(high - low, 1e-8)
        return (self.r - centre) / width, width

    @cached_property
    def bounded(self) -> Array:
        """(k, N): an increasing function of the residual within (-1, 1), much like its rank."""
        z = self._frame[0]
        return z / np.sqrt(1 + z * z)

    @cached_property
    def _powers(self) -> Array:
        powers = np.ones((DEGREE + 1, *self.r.shape))
        for i in range(DEGREE):
            np.multiply(powers[i], self.bounded, out=powers[i + 1])
        return powers

    @cached_property
    def _own_psi(self) -> Array:
        """(k, N): minus the slope of the log of the fitted density."""
        law, eta = self.at.mixture.law, self.at.mixture.split(self.at.state).eta
        low, high = (law.logpdf(law.locate(self.r[None] + h, eta), eta) for h in (-STEP, STEP))
        return (low - high)[0] / (2 * STEP)

    @cached_property
    def _psi(self) -> Array:
        """(k, N): minus the slope of the log density, by Cox's (1985) least squares."""
        if self.at.sample.is_dependent:
            # Over a group's posterior, the law's own psi nearly cancels. No other function does.
            psi = self._own_psi
            first = self.at.errors.repeated(self.at.is_first)
            # A kernel's is not quite centred. Beside the shape's scores, which nearly span it, what
            # is left would be a constant, and would absorb the mean of every moment.
            return np.where(first, self.r, psi - np.average(psi, weights=self.shares * ~first))
        powers, shares = self._powers.reshape(DEGREE + 1, -1), self.shares.ravel()
        inside = 1 - powers[2]
        slopes = np.arange(1, DEGREE + 1) * (powers[:-1] @ (shares * inside * np.sqrt(inside)))
        sides = np.append(0, slopes / self._frame[1])
        coefs = solve_psd((powers * shares) @ powers.T, sides[:, None])[:, 0]
        return (coefs @ powers).reshape(self.r.shape)

    @cached_property
    def psi(self) -> Array:
        """(k, n)"""
        return self.at.of_lines(self.mean(self._psi))

    @cached_property
    def scale_score(self) -> Array:
        """(k, n): the score for the scale about the median, clipped against outliers."""
        z, width = self._frame
        return self.centred(self.mean(self._psi * width * np.clip(z, -3, 3)))

    @cached_property
    def distance(self) -> Array:
        """(k, n): a bounded distance of the residual from the median, centred."""
        return self.centred(self.mean(np.abs(self.bounded)))

    def by_component(self, values: Array, columns: Array) -> Array:
        """(columns * members, u): each unit's weighted sum of (k, n) values times the columns."""
        products = columns[:, None] * (self.at.row_posterior * values)[self.members]
        return self.at.sample.total(products.reshape(-1, products.shape[-1]))

    def membership(self, columns: Array) -> Array:
        """(columns * (members - 1), u): the scores of a logit in these columns of the units."""
        surprise = (self.at.posterior - self.at.prior)[self.members[1:]]
        return (columns[:, None] * surprise).reshape(-1, self.at.sample.n_units)

    def _of_parameters(self, X: Array, psi: Array, scale_score: Array) -> Array:
        sample, scales = self.at.sample, self.at.scales
        return np.vstack(
            [
                self.by_component(psi * scales.mean(axis=1, keepdims=True) / scales, X),
                self.by_component(scale_score, sample.scale_design),
                self.membership(stacked([], sample.n_units) if sample.Z is None else sample.Z),
                self.at.effect_scores,
            ]
        )

    def of_model(self, X: Array) -> Array:
        """The scores of the lines in X, the scales, the proportions and the density."""
        shapes = self.centred(self.mean(self._powers[1:])) * self.at.row_posterior
        shapes = shapes[:, self.members]
        if self.at.mixture.law.d == 1:
            shapes = shapes.sum(axis=1)
        shapes = self.at.sample.total(shapes.reshape(-1, shapes.shape[-1]))
        return np.vstack([self._of_parameters(X, self.psi, self.scale_score), shapes])

    def of_parametric_model(self, X: Array) -> Array:
        """The scores of the lines in X, the scales and the proportions, if the law is right."""
        psi = np.where(self.at.errors.repeated(self.at.is_first), self.r, self._own_psi)
        return self._of_parameters(X, self.at.of_lines(self.mean(psi)), self.mean(psi * self.r) - 1)

    def of_normal_shape(self) -> Array:
        """(2, u): the terms for skewness and tails in Neyman's smooth test of normality."""
        u = special.erf(self.r / np.sqrt(2))
        square = u * u
        legendre = self.mean(np.array([u * (5 * square - 3), (35 * square - 30) * square + 3]))
        return self.at.sample.total((legendre * self.at.row_posterior)[:, self.members].sum(axis=1))

    def within_groups(self, column: Array | float = 1.0) -> tuple[float, float, float]:
        """Test for correlated residuals within groups: the z, the p-value and the correlation.

        The variance is that of independent rows, which holds for any number of groups. Estimation
        and uncertain classes only lower it. A ``column`` makes it a test for a random slope.
        """
        at, errors = self.at, self.at.errors
        centre = np.vdot(self.shares, self.bounded)
        if at.mixture.law.d > 1:
            centre = (self.shares * self.bounded).sum(axis=1) / (self.shares.sum(axis=1) + TINY)
        values = (errors.by_node(self.bounded) - np.reshape(centre, (-1, 1, 1))) * column
        posterior = at.posterior[:, None] * errors.node_weights
        assert at.sample.offsets is not None
        # Copies of one row agree whatever the model, so each distinct row counts once.
        firsts, sizes = at.sample.offsets[:-1], np.diff(at.sample.offsets)
        sums, squares, fourths = (np.add.reduceat(values**i, firsts, axis=-1) for i in (1, 2, 4))
        products = (posterior * (sums**2 - squares)).sum(axis=(0, 1))
        # A group's pairs share its effect, so a few large groups must not outweigh the rest.
        damping = (1 + LIKELY_CORRELATION * (sizes - 1)) ** -2.0
        weights = at.sample.counts[0] * damping
        noise = 2 * (posterior * (squares**2 - fourths)).sum(axis=(0, 1))
        noise *= at.variances * damping**2
        if sizes.max() < 2 or not noise.sum() > 0:
            return np.nan, np.nan, 0.0
        z = products @ weights / np.sqrt(noise.sum())
        # Each group adds the square of a sum, so the total is skewed like a chi-squared.
        df = noise.sum() ** 3 / (np.abs(noise) ** 1.5).sum() ** 2
        pvalue = special.chdtrc(df, max(df + z * np.sqrt(2 * df), 0))
        variance = np.vdot(at.mass, errors.over_nodes(values**2)) / at.mass.sum()
        expected = (sizes * (sizes - 1.0)) @ weights * variance
        return float(z), float(pvalue), float(products @ weights / expected)
