"""Whether a fit needs all its components."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..em import iterate
from ..mixture import Mixture
from ..sample import Sample
from .candidates import SEARCH_ROWS, held_out_loglike


def last_component_pays(mixture: Mixture, sample: Sample, state: Array) -> bool:
    """Whether the fit beats, by BIC's margin, those with one of its components removed."""
    k = mixture.k
    layout = replace(mixture.layout, k=k - 1, restrictions=None)
    smaller = mixture.resized(layout)
    price = (mixture.n_regular - smaller.n_regular) / 2 * np.log(sample.nobs[0])
    part = sample.thin(SEARCH_ROWS)
    for rows in [part] if part is sample else [part, sample]:
        posterior = mixture.posterior(rows, state)[0]
        score = held_out_loglike(mixture, rows, state, posterior)[0]
        spare = np.argsort(posterior[0] @ rows.counts[0])[: 1 if k == 2 else 4]
        splits = np.array([np.delete(posterior[0], j, axis=0) for j in spare]) + 1e-12
        fewer = smaller.from_posterior(rows, splits / splits.sum(axis=1, keepdims=True))
        # The rivals get more steps only while they are within reach.
        for steps, margin in ((0, 4 * price), (10 if k == 2 else 30, price)):
            fewer = iterate(smaller, rows, fewer, 1e-2, steps).state
            rivals = held_out_loglike(smaller, rows, fewer, smaller.posterior(rows, fewer)[0])
            if not (score - rivals < margin).any():
                return True
    return False
