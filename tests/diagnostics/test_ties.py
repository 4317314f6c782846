"""Scores in steps with a floor or a ceiling, and change from baseline. All data are simulated."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mixreg_sp import MixtureOLS
from mixreg_sp.exceptions import DataWarning
from mixreg_sp.fitting.problem import Problem

from ..helpers import assert_same_fit, doubts_ignored, fit

NORMAL = {"formula": "y ~ t", "groups": "id", "error": "normal"}


def scores(n=200, floor=0):
    """Whole numbers. Most subjects fall by 0.4 at each visit, with a scale of 1.5."""
    rng = np.random.default_rng(0)
    ids, t = np.repeat(range(n), 6), np.tile(np.arange(6.0), n)
    latent = np.where((rng.random(n) < 0.4)[ids], 4 + 2 * t, 2 - 0.4 * t)
    y = (latent + 1.5 * rng.normal(size=6 * n)).round()
    return pd.DataFrame({"id": ids, "t": t, "y": y}).assign(y=lambda d: d["y"].clip(floor))


@pytest.mark.parametrize(("sign", "remedy"), [(1, r"\(0, None\)"), (-1, r"\(None, 0\)")])
def test_a_pile_that_does_not_stand_out_from_its_neighbours(sign, remedy):
    data = scores()
    assert (data["y"] == 0).sum() < 2 * (data["y"] == 1).sum()
    with pytest.warns(DataWarning, match="censored=" + remedy):
        fit(data.assign(y=sign * data["y"]), **NORMAL)
    assert fit(scores(floor=None), **NORMAL).notes == []


@pytest.mark.parametrize("error", ["kde", "normal"])
def test_the_floor_is_undone(error):
    results = fit(scores(), censored=(0, None), **{**NORMAL, "error": error})
    limits = results.conf_int().loc[["t[0]", "sigma[0]"]].to_numpy()
    truth = [-0.4, np.sqrt(1.5**2 + 1 / 12)]
    assert ((limits[:, 0] < truth) & (limits[:, 1] > truth)).all()
    assert results.model.endog.min() == 0


def test_limits_and_units_that_say_the_same():
    data = scores()
    exact = fit(data, censored=(0.5, 13.5), rounding=0, **NORMAL)
    for limits in [(0, 14), (0.01, 13.9), (0.5, 13.5), (np.zeros(len(data)), 14)]:
        assert_same_fit(fit(data, censored=limits, **NORMAL), exact)
    other = fit(data.assign(y=0.03 + data["y"] / 10), censored=(0.03, 1.43), **NORMAL)
    assert_allclose(10 * other.sigma, exact.sigma, rtol=1e-5)


@pytest.mark.parametrize("transform", [np.log1p, np.sqrt])
def test_the_half_step_of_a_transformed_score(transform):
    data = scores().assign(y=lambda d: transform(d["y"]))
    with doubts_ignored():
        exact = fit(data, censored=(transform(0.5), None), rounding=0, **NORMAL)
        assert_allclose(fit(data, censored=(0, None), **NORMAL).sigma, exact.sigma, rtol=0.03)


@pytest.mark.parametrize(("limit", "edge"), [(0, 0.5), (0.5, 0.5), (2, 2.5)])
def test_a_new_row_at_the_floor(limit, edge):
    results = pickle.loads(pickle.dumps(fit(scores(), censored=(0, None), **NORMAL)))
    new = pd.DataFrame({"id": [0], "t": [0.0], "y": [0.0]})
    joint = stats.norm.cdf(edge, results.coefs.loc["Intercept"], results.sigma)
    joint *= np.asarray(results.proportions)
    found = results.predict(new, "posterior", censored=(limit, None))
    assert_allclose(found.iloc[0], joint / joint.sum())


def test_a_model_without_edges_takes_its_limits_as_exact():
    """As those of releases up to 0.3.1 did, whose stored numbers must not move."""
    data = scores()
    problem = MixtureOLS.from_formula(data=data, censored=(0, None), **NORMAL)._problem
    schema = replace(problem.design.schema, edges=None)
    old = MixtureOLS._of(Problem.of(problem.design.options, schema, problem.table))
    with doubts_ignored():
        assert_same_fit(old.fit(), fit(data, censored=(0, None), rounding=0, **NORMAL))


def test_censored_values_count_among_the_distinct_ones():
    data = scores().assign(y=lambda d: d["y"].clip(0, 10))
    assert fit(data, censored=(0, 10), **NORMAL).notes == []


def test_a_pile_of_few_distinct_rows_in_a_long_table():
    rng = np.random.default_rng(0)
    x = rng.integers(5, size=100_000)
    with pytest.warns(DataWarning, match=r"censored=\(-1, None\)"):
        fit({"x": x, "y": np.maximum(x + rng.normal(size=len(x)), -1)}, k=1, error="normal")


def changes(origin=0, sigma=8):
    rng = np.random.default_rng(0)
    ids, t = np.repeat(range(100), 8), np.tile(np.arange(8.0), 100)
    y = np.where(rng.random(100) < 0.4, 2, -4)[ids] * t + sigma * rng.normal(size=800) * (t > 0)
    return pd.DataFrame({"id": ids, "t": t, "y": origin + y, "age": t + rng.normal(size=100)[ids]})


@pytest.mark.parametrize(
    ("data", "formula", "message"),
    [
        (changes(), "y ~ 0 + t", "exactly 0 in every row where 't' is 0"),
        (changes(100), "y ~ t", "exactly 100 in every row where 't' is 0"),
        (changes(sigma=2).round(), "y ~ t", "exactly 0 in every row where 't' is 0"),
        (changes(), "y ~ C(t)", r"every row where 'C\(t\)' is at one of its values"),
        (changes(), "y ~ age", "12% of the response 'y' is tied at 0"),
    ],
)
def test_change_from_baseline(data, formula, message):
    options = {**NORMAL, "formula": formula}
    with doubts_ignored():
        with pytest.warns(DataWarning, match=message):
            fit(data, **options)
        notes = fit(data, subset=data["t"] != 0, **options).notes
    assert not any("The response" in note for note in notes)


def test_a_repeated_table_has_no_baseline(data):
    with doubts_ignored():
        notes = fit(pd.concat([data[:40]] * 6), error="normal").notes
    assert not any("The response" in note for note in notes)
