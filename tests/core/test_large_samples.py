"""The shortcuts for long and wide tables give the numbers of the plain way."""

import sys
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mixreg_sp.core import layout, sample, subsample
from mixreg_sp.core.distinct import distinct_rows
from mixreg_sp.core.mixture import Mixture
from mixreg_sp.exceptions import ComponentWarning
from mixreg_sp.simulation import CASES

from ..helpers import doubts_ignored, fit, lines
from ..marks import slow_case


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"error": "normal"},
        slow_case({"error": "t", "scale": "~ x"}),
        slow_case({"censored": (0.2, None), "error": "normal"}),
    ],
    ids=str,
)
def test_many_common_terms_reach_the_same_fit_by_their_own_step(monkeypatch, options):
    table = lines(1500).assign(f=np.arange(1500) % 50)
    table["y"] += np.sin(table["f"])
    with doubts_ignored():
        wide = fit(table, "y ~ x + C(f)", common=["C(f)"], **options)
        monkeypatch.setattr(layout, "MANY_COMMON", 1000)
        plain = fit(table, "y ~ x + C(f)", common=["C(f)"], **options)
    assert wide.converged
    assert not np.array_equal(wide.params, plain.params)
    assert_allclose(wide.coefs, plain.coefs, atol=2e-3)
    assert_allclose(wide.bse[:4], plain.bse[:4], rtol=0.02)


@pytest.mark.parametrize("options", [{}, {"error": "normal"}], ids=str)
def test_a_subsample_leads_to_the_same_fit_and_keeps_a_rare_category(monkeypatch, options):
    table = CASES["VI"].draw(40_000, 0).assign(rare=lambda d: (d.index < 12) * 1.0)
    how = {"cov_type": "sandwich"}
    with doubts_ignored():
        whole = fit(table, "y ~ x + rare", how, common=["rare"], **options)
        monkeypatch.setattr(subsample, "LEAST_ROWS", 15_000)
        short = fit(table, "y ~ x + rare", how, common=["rare"], **options)
    assert not np.array_equal(short.bse, whole.bse)
    assert (abs(short.params - whole.params) < 0.05 * whole.bse).all()
    assert_allclose(short.bse, whole.bse, rtol=0.02)


def test_threads_change_no_digit(monkeypatch, data):
    monkeypatch.setattr(sample, "CHUNK_ROWS", 50)
    alone, threads, expect = fit(data), set(), Mixture.expect

    def watched(*arguments):
        threads.add(threading.get_ident())
        return expect(*arguments)

    monkeypatch.setattr(Mixture, "expect", watched)
    threaded = fit(data, fit_options={"n_jobs": 2})
    assert threads - {threading.get_ident()}
    assert_array_equal(threaded.params, alone.params)
    assert_array_equal(threaded.bse, alone.bse)


def test_a_long_fit_shows_its_steps_to_someone_who_watches(data, capsys, monkeypatch):
    monkeypatch.setattr("mixreg_sp.resampling.parallel.SECONDS_BEFORE_BAR", 0)
    fit(data, error="normal")
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    fit(data, error="normal")
    assert "EM steps" in capsys.readouterr().err


def test_a_spare_component_converges_and_is_warned_of():
    with pytest.warns(ComponentWarning, match="do not support k=4"):
        assert fit(CASES["VI"].draw(2000, 0), k=4).converged


def test_a_slow_fit_stops_within_a_small_share_of_a_standard_error(monkeypatch):
    table = CASES["III"].draw(2000, 0)
    strict = fit(table)
    monkeypatch.setattr("mixreg_sp.core.em.SLOW_STEPS", 1)
    slow = fit(table)
    assert slow.n_iter < strict.n_iter
    assert (abs(slow.params - strict.params) < 0.05 * strict.bse).all()


@pytest.mark.parametrize("has_groups", [False, True])
def test_rows_are_sorted_and_merged_to_the_last_bit(has_groups):
    rng = np.random.default_rng(0)
    near = np.outer([-1e300, -1, 1, 1e-300], 1 + np.arange(5) * 2.0**-52).ravel()
    y = rng.choice(np.append(near, [0.0, -0.0, 5e-324, -5e-324]), 1000)
    x, groups = rng.integers(3, size=1000) * 1.0, rng.integers(1 + 3 * has_groups, size=1000)
    merged, places = distinct_rows(y, x[None], np.ones(1000), None, groups if has_groups else None)
    rows, expected = np.unique(np.column_stack([groups, y, x]), axis=0, return_inverse=True)
    assert_array_equal([merged.y, merged.X[0]], rows.T[1:])
    assert_array_equal(places, expected.ravel())
