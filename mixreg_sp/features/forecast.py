"""A row's forecast given the responses seen: ``which="conditional"``, with its intervals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.stats import qmc

from ..core.arrays import Array
from ..inference.estimates import Estimates
from ..inference.intervals import interval_levels
from ..inputs.transforms import Transform

# The quantiles of a sum of random parts come from this many quasi-random draws.
N_POINTS = 8192
COLUMNS = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper", "obs_ci_lower", "obs_ci_upper"]


def _cube() -> Array:
    return (qmc.Sobol(4, scramble=False).random(N_POINTS) + 0.5 / N_POINTS).T


def standard_draws(estimates: Estimates, of_innovations: bool = False) -> Array:
    """(3, k, draws): independent draws of the error, the first effect and the other effects."""
    mixture, at, cube = estimates.mixture, estimates.at, _cube()
    draws, effects = np.empty((3, mixture.k, N_POINTS)), mixture.effects
    if of_innovations:
        draws[0] = [mixture.law.quantiles(at.eta, j, cube[0]) for j in range(mixture.k)]
    else:
        draws[0] = estimates.error_quantiles(cube[0])
    draws[1:] = special.ndtri(cube[1:3, None])
    if effects is not None:
        draws[1] = effects.intercepts.quantiles(effects.of_intercepts(at.phi), cube[1])
    return draws


@dataclass(repr=False, eq=False)
class Forecast:
    """What ``get_prediction(which="conditional")`` returns: a subject's own forecast at each row.

    Its intervals count the doubt about the subject's component, about its random effects, whose
    posterior is taken as normal, and about the lines.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        The forecast, and the standard deviation of the subject's own mean about it.
    """

    predicted_mean: Array
    _index: pd.Index
    _shares: Array  # (n, k)
    _centres: Array  # (n, k): the lines with the subject's effects
    _spreads: Array  # (3, n, k), for the draws
    _draws: Array
    _transform: tuple[Any, ...] | None = None
    # With a transform, (2, n, k): a mean is the inverse of a line plus the first, plus the second.
    _offsets: Array | None = None

    def __repr__(self) -> str:
        values = pd.Series(self.predicted_mean, self._index).to_string(max_rows=10)
        return (
            f"Forecast at {len(self._index)} row(s); summary_frame() has the intervals.\n{values}"
        )

    def _simulated(self, obs: bool) -> Iterator[Array]:
        """For each row, draws of the subject's mean, or of a new response."""
        uniform, first = _cube()[3], int(not obs)
        transform = None if self._transform is None else Transform(*self._transform)
        for i, shares in enumerate(self._shares):
            j = shares.cumsum()[:-1].searchsorted(uniform)
            noise = np.einsum("pk,pkd->kd", self._spreads[first:, i], self._draws[first:])
            y = self._centres[i, j] + noise[j, np.arange(len(j))]
            if transform is not None and self._offsets is not None:
                inside, outside = self._offsets[:, i, j] * first
                with np.errstate(over="ignore"):
                    y = transform.inverse(y + inside) + outside
            yield y + 0 * self.predicted_mean[i]

    @property
    def se_mean(self) -> Array:
        return np.array([y.std() for y in self._simulated(False)])

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Limits for the subject's own mean, or for a new response of that subject.

        Parameters
        ----------
        obs : bool
            If True, for a new response, whose error has the fitted density.
        alpha : float
            One less the coverage.

        Returns
        -------
        ndarray
            Rows by the lower and the upper limit.
        """
        levels = interval_levels(alpha)
        return np.reshape([np.quantile(y, levels) for y in self._simulated(obs)], (-1, 2))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """statsmodels' prediction table.

        Parameters
        ----------
        alpha : float
            One less the coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        limits = self.conf_int(False, alpha), self.conf_int(True, alpha)
        values = np.column_stack([self.predicted_mean, self.se_mean, *limits])
        return pd.DataFrame(values, self._index, COLUMNS)
