"""The variance that a sharp edge of a fitted law hides.

A few rows at such an edge hold nearly all the information, and the fit has moved the edge onto
them. Derivatives there promise far more precision than the estimate has. So no row's psi counts
beyond half the cube root of n, which is Powell's (1991) rate. A smooth law loses next to nothing.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import TINY, Array, add_up
from ..fit import Fit
from ..sample import Sample

# An edge is sharp if the limit on psi takes more than this share of the information.
SHARP = 0.5
LEVELS = special.ndtr(np.linspace(-5, 5, 401))


class Edge(NamedTuple):
    covariance: Array  # what it adds to that of theta, in the core's units
    is_sharp: bool


def edge_of(fit: Fit) -> Edge:
    mixture, at = fit.mixture, fit.mixture.split(fit.state)
    law, layout = mixture.law, mixture.layout
    # The information is the fitted law's, since the rows at its edge are too few to show it.
    r = np.array([[law.quantiles(at.eta, j, LEVELS) for j in range(law.d)]])
    psi, psi_r, *_ = law.derivatives(law.locate(r, at.eta), at.eta)
    scores = np.stack([psi[0], psi_r[0] - 1], axis=1)
    kept = np.minimum(fit.sample.nobs[0] ** (1 / 3) / 2 / (np.abs(psi[0, :, None]) + TINY), 1)
    information = np.array([scores * kept, scores]) * np.gradient(LEVELS) @ scores.swapaxes(1, 2)

    def gram(chunk: Sample) -> tuple[Array]:
        expected = replace(mixture.expect(chunk, at), n_columns=None)
        return (expected.products(expected.mass),)

    (grams,) = add_up(map(gram, fit.sample.chunks()))
    matrices = layout.tie_blocks(grams * (layout.kinds @ information @ layout.kinds.T))
    capped, whole = layout.solve(matrices, np.array([np.eye(layout.size)] * 2))
    is_sharp = (information[0, :, 0, 0] < (1 - SHARP) * information[1, :, 0, 0]).any()
    return Edge(capped - whole, bool(is_sharp))
