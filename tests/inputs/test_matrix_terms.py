"""Terms that are whole matrices predict as they were fitted."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from mixreg_sp import MixtureOLS
from mixreg_sp.exceptions import DataError

from ..helpers import doubts_ignored, lines

DATA = lines(80)
TABLE = DATA[["x", "z"]]


@doubts_ignored()
def fit(term, **scope):
    scope = patsy.EvalEnvironment([{"pd": pd, **scope}])
    model = MixtureOLS.from_formula(f"y ~ {term}", DATA, eval_env=scope, k=1, error="normal")
    return pickle.loads(pickle.dumps(model.fit()))


@pytest.mark.parametrize("term", ["M", "np.log(M) + g", "center(M)", "I(M - M.mean(axis=0))"])
@pytest.mark.parametrize("matrix", [TABLE, TABLE.to_numpy()], ids=["table", "array"])
def test_a_matrix_from_the_scope_is_passed_in_a_dict(term, matrix):
    results = fit(term, M=matrix)
    for rows in (slice(5, 9), slice(3, 4)):
        new = {"M": matrix[rows], "g": DATA["g"][rows]}
        assert_allclose(results.predict(new), results.fittedvalues[rows])
    if "+" not in term:
        assert_allclose(results.predict({"M": matrix[:3]}), results.fittedvalues[:3])


def test_a_table_from_the_scope_is_matched_by_name():
    results = fit("M", M=TABLE)
    for new in (DATA[:5], {"M": TABLE[["z", "x"]][:5]}):
        assert_allclose(results.predict(new), results.fittedvalues[:5])
    with pytest.raises(DataError, match="must have the columns"):
        results.predict({"M": DATA[["x", "y"]]})


def test_a_matrix_that_is_absent_or_of_another_width_is_an_error():
    results = fit("M", M=TABLE.to_numpy())
    with pytest.raises(DataError, match="as a dict"):
        results.predict(DATA)
    with pytest.raises(DataError, match="2 columns"):
        results.predict({"M": np.ones((4, 3))})


@pytest.mark.parametrize(
    "term",
    [
        "pd.get_dummies(g, drop_first=True)",
        "0 + pd.get_dummies(g)",
        "pd.get_dummies(g, dtype=float).iloc[:, 1:]",
        "pd.get_dummies(pd.qcut(x, 3), drop_first=True)",
    ],
)
def test_dummies_keep_the_fitted_levels(term):
    results = fit(term)
    for new in (DATA[DATA["g"] != "a"], DATA[:1]):
        assert_allclose(results.predict(new), results.fittedvalues[new.index])


def test_dummies_refuse_another_level():
    with pytest.raises(DataError, match="does not know the level 'd'"):
        fit("pd.get_dummies(g, drop_first=True)").predict({"g": ["a", "d"]})
