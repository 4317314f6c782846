"""Each component's mean of a further variable, and how each observation moves it.

Let the variable's mean in component j be ``m_j(x)``, linear in the covariates, and let it be
independent of the response given the component and x. Its mean given the response is then
``sum_j p_j m_j(x)``. So a regression on ``p_j`` and ``p_j x`` estimates each ``m_j``, which is
then averaged within its component. Unlike a correction by the overall rates of misclassification
(BCH), this holds where those rates depend on x, as they do where lines cross.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy import linalg

from ...core.arrays import TINY, Array
from ...core.sandwich.influence import MOST_LEVERAGE, linearised
from ...fitting.record import Record
from ...resampling.parallel import one_large_fit

STEP = 1e-5
# A direction of the regression with less than this share of the largest variance is left out.
RANK_TOLERANCE = 1e-10


class WeightedMeans:
    """The means of (n, L) values under the (n, k) posterior. An observation is a row, or a group.

    They are right as they stand for a variable that the posterior already conditions on.
    ``weights`` are those of all an observation's copies, and ``one_copy`` of one.
    """

    def __init__(self, values: Array, posterior: Array, weights: Array, one_copy: Array) -> None:
        self.seen = ~np.isnan(values[:, 0])
        self.values, self.posterior = np.nan_to_num(values), posterior
        self.weights, self.one_copy = weights, one_copy
        self._average(self.seen)

    def _average(self, averaged: Array) -> None:
        """Compute the means over the observations that this mask selects."""
        self.averaged = averaged
        self.mass = self.posterior * averaged[:, None]
        self.totals = self.weights @ self.mass + TINY
        self.shares = self.weights[:, None] * self.mass / self.totals
        self.means = np.array([s @ self._expected(j) for j, s in enumerate(self.shares.T)])

    def _expected(self, j: int) -> Array:
        """(n, L): each observation's expected value, if it is in component j."""
        return self.values

    def _through_residual(self, j: int) -> Array | float:
        return 0.0

    def influence(self) -> Array:
        """(n, k, L): what each copy adds to the means, with the posterior held fixed.

        It is the exact change from leaving that copy out, which corrects for leverage.
        """
        moves = []
        for j, (p, total) in enumerate(zip(self.mass.T, self.totals, strict=True)):
            move = p[:, None] * (self._expected(j) - self.means[j]) + self._through_residual(j)
            left = np.maximum(total - self.one_copy * p, (1 - MOST_LEVERAGE) * total)
            moves.append(move * (self.one_copy / left)[:, None])
        return np.stack(moves, axis=1)

    def slope(self, change: Array) -> Array:
        """(k, L): the derivative of the means along an (n, k) change of the posterior."""
        shares = (self.weights * self.averaged)[:, None] * change / self.totals
        return np.array([s @ (self._expected(j) - self.means[j]) for j, s in enumerate(shares.T)])


class RegressedMeans(WeightedMeans):
    """The means of values that the posterior does not condition on.

    The (n, q) covariates ``own`` include a constant, and get slopes in each component. Those in
    ``common`` get one slope for all. The regression predicts missing values where it can.
    """

    def __init__(
        self,
        values: Array,
        posterior: Array,
        weights: Array,
        one_copy: Array,
        own: Array,
        common: Array,
    ) -> None:
        self.seen, self.own, self.common = ~np.isnan(values[:, 0]), own, common
        self.posterior, self.weights, self.one_copy = posterior, weights, one_copy
        design = self._design(posterior, common)
        gram = (design.T * weights) @ design
        self.inverse = np.linalg.pinv(gram, RANK_TOLERANCE, hermitian=True)
        # Centred, so that a direction that is left out cannot pull a mean towards 0.
        self.centre = np.average(values[self.seen], axis=0, weights=weights[self.seen])
        centred = np.nan_to_num(values - self.centre)
        self.coefs = self.inverse @ ((design.T * weights) @ centred)
        self.residuals = centred - design @ self.coefs

        # Average over all observations if the regression can predict the missing values. It cannot
        # if they fill a whole category of a covariate, and then only those seen are averaged.
        for averaged in (np.ones(len(values), bool), self.seen):
            self._average(averaged)
            averages = self._average_rows()
            self.directions = self.inverse @ averages
            if np.abs(gram @ self.directions - averages).max() < 1e-4:
                break
        # Each mean is a sum of the values, times their weights and these gains.
        self.gains = design @ self.directions

    def _design(self, shares: Array, common: Array) -> Array:
        by_component = (shares[:, :, None] * self.own[:, None]).reshape(len(shares), -1)
        return np.hstack([by_component, common]) * self.seen[:, None]

    def _average_rows(self) -> Array:
        """(coefficients, k): each component's mean covariates, in the rows of its slopes."""
        own = linalg.block_diag(*(self.own.T @ share[:, None] for share in self.shares.T))
        return np.vstack([own, self.common.T @ self.shares])

    def _slots(self, j: int) -> tuple[slice, slice]:
        """Of component j's own coefficients, and of the common ones."""
        q = self.own.shape[1]
        return slice(j * q, (j + 1) * q), slice(q * self.posterior.shape[1], None)

    def _expected(self, j: int) -> Array:
        own, common = self._slots(j)
        return self.centre + self.own @ self.coefs[own] + self.common @ self.coefs[common]

    def _through_residual(self, j: int) -> Array:
        design, (own, common) = self._design(self.posterior, self.common), self._slots(j)
        solved = design @ self.inverse * self.one_copy[:, None]
        leverage = np.minimum((solved * design).sum(axis=1), MOST_LEVERAGE)
        # Once an observation is gone, its own fitted value no longer enters the average.
        itself = (solved[:, own] * self.own).sum(1) + (solved[:, common] * self.common).sum(1)
        gain = self.totals[j] * self.gains[:, j] - self.mass[:, j] * itself
        return (gain / (1 - leverage))[:, None] * self.residuals

    def slope(self, change: Array) -> Array:
        moved = self._design(change * self.weights[:, None], self.common[:, :0])
        size = moved.shape[1]
        of_design = (moved @ self.directions[:size]).T @ self.residuals
        return super().slope(change) + of_design - self.gains.T @ (moved @ self.coefs[:size])


class SecondStep(Protocol):
    def slope(self, change: Array) -> Array: ...


def through_the_fit(
    record: Record,
    estimators: Sequence[SecondStep],
    units: Array,
    used: Array | slice = slice(None),
) -> tuple[list[Array], Array]:
    """Each estimator's (..., P) slopes in the fit's parameters, and the (n, P) influence on those.

    ``units`` says which of the fit's units each observation is. The estimators have only those
    ``used``. A kernel density is held fixed in the slopes, though the influences count its
    estimation.
    """
    fit, influence = record.fit, record.influence
    mixture, state = fit.mixture.rough, fit.state
    steps = STEP / np.maximum(mixture.metric(state)[0], STEP)
    slopes: list[list[Array]] = [[] for _ in estimators]
    for slot in mixture.param_slots:
        step = steps[slot] * (np.arange(state.size) == slot)
        above, below = (mixture.posterior(fit.sample, state + s)[0][0] for s in (step, -step))
        change = (above - below).T[units[used]] / (2 * steps[slot])
        for own, estimator in zip(slopes, estimators, strict=True):
            own.append(estimator.slope(change))
    if influence is None:
        with one_large_fit(None, None, "Standard errors"):
            influence = np.hstack(list(linearised(fit).influences(True)))
    return [np.stack(own, axis=-1) for own in slopes], influence.T[units]
