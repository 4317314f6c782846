"""Invariances, and the rule that any small table gives finite estimates or our own error."""

import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mixreg_sp.exceptions import MixtureError

from ..helpers import doubts_ignored, fit, lines
from ..marks import slow_case

# Raise EXAMPLES for a longer hunt.
EXAMPLES = int(os.environ.get("EXAMPLES", 12))
few_then_many = pytest.mark.parametrize("n_examples", [3, slow_case(EXAMPLES)])
seeded = {"derandomize": True, "deadline": None, "database": None}
errors = st.sampled_from(["kde", "normal"])
sizes = st.floats(-8, 8).map(lambda power: 10**power)


@few_then_many
def test_units(n_examples):
    @settings(max_examples=n_examples, **seeded)
    @given(st.integers(0, 1000), errors, sizes, sizes, st.floats(-1e4, 1e4))
    def check(seed, error, a, c, origin):
        table = lines(100, seed)
        with doubts_ignored():
            plain = fit(table, error=error)
            moved = fit(
                table.assign(y=a * (table["y"] + origin), x=c * (table["x"] - origin)), error=error
            )
        assert_allclose(moved.posterior, plain.posterior, atol=1e-4)
        assert_allclose(moved.coefs.loc["x"] * c / a, plain.coefs.loc["x"], rtol=1e-4)
        assert_allclose(moved.bse["x[1]"] * c / a, plain.bse["x[1]"], rtol=1e-3)

    check()


@few_then_many
def test_order_and_repetition(n_examples):
    @settings(max_examples=n_examples, **seeded)
    @given(st.integers(0, 1000), errors, st.lists(st.integers(1, 3), min_size=60, max_size=60))
    def check(seed, error, weights):
        table = lines(60, seed).round(1)
        long = table.loc[table.index.repeat(weights)].sample(frac=1, random_state=seed)
        with doubts_ignored():
            weighted, repeated = fit(table, error=error, weights=weights), fit(long, error=error)
        assert_array_equal(weighted.params, repeated.params)
        assert_array_equal(weighted.bse, repeated.bse)

    check()


cells = st.one_of(
    st.floats(-10, 10),
    st.integers(-2, 2).map(float),
    st.sampled_from([np.nan, 999999.0, 1e-300, 1e30]),
)
rows = st.tuples(cells, cells, st.sampled_from("abcd"))
tables = st.integers(0, 25).flatmap(lambda n: st.lists(rows, min_size=n, max_size=n))
variants = st.sampled_from(
    [
        {},
        {"error": "normal"},
        {"error": "t"},
        {"bandwidth": "sj", "kernel": "epanechnikov"},
        {"loss": "tukey", "equal_scale": True},
        {"equal_shape": False},
        {"groups": "g"},
        {"concomitant": "~ x"},
        {"common": ["x"]},
    ]
)


@few_then_many
def test_finite_estimates_or_our_own_error(n_examples):
    was_fitted = []

    @settings(max_examples=5 * n_examples, **seeded)
    @given(
        tables,
        st.integers(1, 3),
        st.sampled_from(["y ~ x", "y ~ 0 + x", "y ~ x + g"]),
        variants,
    )
    def check(table, k, formula, options):
        table = pd.DataFrame(table, columns=["y", "x", "g"])
        try:
            with doubts_ignored():
                results = fit(table, formula, {"maxiter": 60}, k=k, **options)
        except MixtureError:
            was_fitted.append(False)
            return
        was_fitted.append(True)
        assert np.isfinite(results.params).all()
        assert np.isfinite(results.posterior).all(axis=None)
        assert results.posterior.shape[1] == k
        reasons = ("is singular", "degrees of freedom reached", "exact fit")
        is_explained = any(reason in note for reason in reasons for note in results.notes)
        assert np.isfinite(results.bse).all() or is_explained
        assert "Notes" in str(results.summary())

    check()
    # Refusing every table would satisfy the rule too.
    assert np.mean(was_fitted) > 1 / 3
