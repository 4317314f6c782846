"""The M step with many common terms, such as fixed effects.

Their Gram matrix would take far longer than the rest of a step. So they take a step of their own,
whose length comes from a bound on that matrix, formed once. The fixed point is the same.
"""

from __future__ import annotations

import numpy as np

from .arrays import Array
from .expectation import LineSums
from .mixture import Mixture
from .sample import Sample


def step_with_many_common(
    mixture: Mixture, sample: Sample, sums: LineSums, penalty: Array, lines: Array, eta: Array
) -> tuple[Array, Array]:
    """As `Squared.step`, from sums whose Gram matrices leave out the common columns."""
    law, loss, layout = mixture.law, mixture.loss, mixture.layout
    common = slice(layout.n_own, layout.p)
    score, curvature = loss.common_score(law, sums, eta)
    precision = np.exp(-2 * mixture.log_scales(sample, lines).min(axis=-1))
    bound = (curvature * precision).max(axis=1, keepdims=True)
    step = score.sum(axis=1) @ sample.inverse_gram(layout.n_own) / bound

    own_lines = np.delete(lines, common, axis=-1)
    own, eta = loss.step(law, layout.own_part, sums, penalty, own_lines, eta)
    shared = np.repeat(step[:, None], layout.k, axis=1)
    parts = own[..., : layout.n_own], shared, own[..., layout.n_own :]
    return np.concatenate(parts, axis=-1), eta
