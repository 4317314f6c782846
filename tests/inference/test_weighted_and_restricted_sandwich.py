"""The sandwich under sampling weights and under restrictions, against numerical derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mixreg_sp import MixtureOLS
from mixreg_sp.core.em import iterate

from ..helpers import doubts_ignored, panel

PLAIN = {"cov_type": "sandwich", "cov_kwds": {"use_correction": False}, "tol": 1e-11}
RESTRICTIONS = "x[0] = 2, x2[0] = x2[1]"


@pytest.mark.parametrize(
    ("options", "constraints"),
    [
        ({"sampling_weights": "w"}, None),
        ({"sampling_weights": "w", "error": "normal", "scale": "~ x"}, None),
        ({"sampling_weights": "by_subject", "groups": "subject"}, None),
        ({}, RESTRICTIONS),
        ({"error": "normal"}, RESTRICTIONS),
        ({"sampling_weights": "w", "loss": "huber"}, RESTRICTIONS),
    ],
    ids=str,
)
def test_sandwich_is_the_derivative_in_each_units_weight(options, constraints):
    table = panel()[:160].assign(by_subject=lambda d: np.exp(d["z"] / 3))
    model = MixtureOLS.from_formula("y ~ x + x2", table, **options)
    with doubts_ignored():
        results = model.fit_constrained(constraints, **PLAIN) if constraints else model.fit(**PLAIN)
    core = results._fit
    sample, step = core.sample, 1e-4
    # Each unit grows by a share of its own weight, and all shrink so that the total stays.
    counts = sample.counts[0]
    rows = counts * sample.total(np.ones(len(sample.y)))
    moved = counts + step * (np.diag(counts) - np.outer(rows, counts) / sample.nobs[0])
    start = np.repeat(core.state, len(counts), axis=0)
    run = iterate(core.mixture, sample.with_counts(moved), start, 1e-11, 300)
    influence = (core.mixture.params(run.state, core.scaling) - core.params) / step
    assert run.converged.all()
    assert_allclose(results.bse, np.linalg.norm(influence, axis=0), rtol=0.02, atol=1e-8)
