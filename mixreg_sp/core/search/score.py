"""The log-likelihood by which optima are compared, and the score by which models are."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..laws.parametric import StudentT
from ..mixture import Mixture
from ..passes import over_chunks
from ..sample import Sample

# The law that stands in for a robust loss, and guides the starts past outliers.
ROBUST_LAW = StudentT(bounds=(2.0, 2.0))
# A further peak of the density does the work of a parallel line, so BIC counts it as one: a
# location, a scale and a proportion.
PEAK_PARAMETERS = 3


def held_out_loglikes(mixture: Mixture, sample: Sample, state: Array, posterior: Array) -> Array:
    """(S, u): each unit's log-likelihood, with no row helped by its own kernel."""
    at = mixture.split(state)
    ends = np.cumsum([chunk.n_units for chunk in sample.chunks()])
    parts = dict(
        zip(map(id, sample.chunks()), np.split(posterior, ends[:-1], axis=-1), strict=True)
    )

    def of_chunk(chunk: Sample) -> Array:
        return mixture.dependence.held_out(mixture, chunk, at, parts[id(chunk)])

    return np.concatenate(list(over_chunks(of_chunk, sample)), axis=-1)


def evaluate(mixture: Mixture, sample: Sample, state: Array) -> tuple[Array, Array]:
    """The posterior (S, k, u), and each unit's log-likelihood for comparing optima."""
    posterior, loglikes = mixture.posterior(sample, state)
    if not mixture.parametric:
        return posterior, held_out_loglikes(mixture, sample, state, posterior)
    if mixture.loss.is_robust:
        # The normal likelihood would prefer a line through the outliers.
        log_df = np.full((len(state), 1), np.log(ROBUST_LAW.bounds[0]))
        robust = replace(mixture, law=ROBUST_LAW)
        loglikes = robust.posterior(sample, np.hstack([state, log_df]))[1]
    return posterior, loglikes


def bic(loglike: float, df_density: float, n_free: int, extra_peaks: int, nobs: float) -> float:
    """With a kernel density, that of the log-likelihood without each row's own kernel."""
    n_counted = n_free + PEAK_PARAMETERS * extra_peaks
    return float(-2 * (loglike - df_density) + n_counted * np.log(nobs))


def selection_score(bic: float, k: int, df_density: float) -> float:
    """Each further line lets a kernel density fit more noise, so its parameters count again."""
    return bic + (k - 1) * df_density
