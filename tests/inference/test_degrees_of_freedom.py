"""The degrees of freedom of a kernel fit's intervals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mixreg_sp.inference.degrees_of_freedom import overlap_odds
from mixreg_sp.simulation import CASES, Scenario

from ..helpers import doubts_ignored, fit

INTERCEPTS, SLOPES = ["Intercept[0]", "Intercept[1]"], ["x[0]", "x[1]"]
APART = Scenario([[0, 1], [20, -1]], [1, 0.5], [0.5, 0.5])


def freedom(scenario, n, **options):
    with doubts_ignored():
        return fit(scenario.draw(n, 0), **options).tidy()["df"]


def test_heavy_tails_widen_intercepts_and_scales_but_not_slopes_or_proportions():
    df = freedom(CASES["V"], 1000)
    assert df[[*INTERCEPTS, "sigma[0]", "sigma[1]"]].between(2, 10).all()
    assert (df[[*SLOPES, "proportion[0]"]] > 40).all()


def test_overlap_widens_proportions_and_lines_apart_cost_nothing():
    assert freedom(CASES["VII"], 250)["proportion[0]"] < 30
    assert freedom(APART, 250)["proportion[0]"] == pytest.approx(246, abs=1)


@pytest.mark.parametrize("case", ["I", "VII"])
def test_the_corrections_vanish(case):
    assert freedom(CASES[case], 30_000).min() > 200


def test_overlap_is_what_the_data_leave_open_over_what_they_explain():
    results = fit(CASES["I"].draw(400, 0))
    p = results.posterior[0]
    assert overlap_odds(results._fit) == pytest.approx((p * (1 - p)).mean() / p.var(ddof=0))
    assert overlap_odds(fit(Scenario([[0, 1]], [1], [1]).draw(200, 0), k=1)._fit) == 0


def test_large_clusters_do_not_pass_for_heavy_tails():
    options = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(3000) % 30}}
    df = freedom(APART, 3000, fit_options=options)
    assert df[INTERCEPTS].between(15, 29).all()


def test_without_the_correction_only_the_rows_count():
    options = {"cov_kwds": {"use_correction": False}}
    df = freedom(CASES["V"], 500, fit_options=options)
    assert_allclose(df[INTERCEPTS].sum(), 500 - 4)


def test_with_a_density_each_only_the_skewed_component_loses_freedom():
    rng = np.random.default_rng(0)
    x, second = rng.uniform(-1, 1, 600), rng.random(600) < 0.4
    y = np.where(second, 9 - x + rng.uniform(-1, 1, 600), 2 * x + rng.gamma(3, size=600) / 2)
    with doubts_ignored():
        df = fit({"x": x, "y": y}, equal_shape=False).tidy()["df"]
    assert df["sigma[0]"] < df["Intercept[0]"] < df["sigma[1]"] / 3
