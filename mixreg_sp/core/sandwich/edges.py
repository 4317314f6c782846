"""The variance that a sharp edge of a fitted law hides.

A few rows at such an edge hold nearly all the information, and the fit has moved the edge onto
them. Derivatives there promise far more precision than the estimate has. So no row's psi counts
beyond half the cube root of n, which is Powell's (1991) rate. A smooth law loses next to nothing.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import TINY, Array, add_up, pool
from ..fit import Fit
from ..sample import Sample


def edge_covariance(fit: Fit) -> Array:
    """What this adds to the covariance of theta, in the core's units."""
    mixture, at = fit.mixture, fit.mixture.split(fit.state)
    law, layout = mixture.law, mixture.layout
    cap = fit.sample.nobs[0] ** (1 / 3) / 2

    def sums(chunk: Sample) -> tuple[Array, Array]:
        expected = replace(mixture.expect(chunk, at), n_columns=None)
        terms = mixture.loss.equations(law, expected.sample, expected.r, expected.points, at.eta)
        scores, kept = np.stack(terms[:2], axis=2), np.minimum(cap / (np.abs(terms[0]) + TINY), 1)
        outers = [
            pool((scores * weights[:, :, None]) @ scores.swapaxes(2, 3), law.d)
            for weights in (expected.mass * kept, expected.mass)
        ]
        return expected.products(expected.mass), np.array(outers)

    gram, outers = add_up(map(sums, fit.sample.chunks()))
    information = outers[:, 0] / (pool(gram[..., -1:, -1:], law.d) + TINY)
    matrices = layout.tie_blocks(gram * (layout.kinds @ information @ layout.kinds.T))
    capped, whole = layout.solve(matrices, np.array([np.eye(layout.size)] * 2))
    return capped - whole
