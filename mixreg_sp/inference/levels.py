"""Entity effects. They have no law, so a component's line is drawn for its average group."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.arrays import TINY, Array
from ..core.fit import Fit
from ..core.sample import Sample


def absorbed_means(sample: Sample, coefs: Array) -> Array:
    """(k, u): each group's mean residual from (k, p) lines without an intercept."""
    assert sample.means is not None
    return sample.means[0] - coefs @ sample.means[1:]


class Levels(NamedTuple):
    """Of each component's groups. The first axis is the component."""

    mean: Array  # of their effects
    sd: Array
    se: Array  # of the line at `centre`
    centre: Array  # (k, p): their mean covariates, in the core's order

    @classmethod
    def of(cls, fit: Fit) -> Levels:
        sample, layout = fit.sample, fit.mixture.layout
        assert sample.means is not None
        members = fit.posterior * sample.counts + TINY
        shares = members / members.sum(axis=1, keepdims=True)
        effects = absorbed_means(sample, fit.params[layout.coef_slots])
        mean = (shares * effects).sum(axis=1)
        variance = (shares * (effects - mean[:, None]) ** 2).sum(axis=1)
        # A group's mean residual also holds the mean of its errors.
        rows = sample.total(np.ones(len(sample.y)))
        noise = fit.params[layout.scale_slots] ** 2 * (shares @ (1 / rows))
        se = np.sqrt(variance / np.maximum(members.sum(axis=1) - 1, TINY))
        return cls(mean, np.sqrt(np.maximum(variance - noise, 0)), se, shares @ sample.means[1:].T)
