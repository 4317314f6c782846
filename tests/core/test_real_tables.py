"""What real tables do to a fit: ties, floors, parallel groups, stray rows. All are simulated."""

import runpy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mixreg_sp import MixtureOLS
from mixreg_sp.results import record_of
from mixreg_sp.simulation import CASES, Scenario

from ..helpers import ROOT, doubts_ignored, fit
from ..marks import slow_case


@pytest.fixture(autouse=True)
def _only_the_estimates_matter():
    with doubts_ignored():
        yield


def agreement(a, b):
    same = (np.asarray(a) == np.asarray(b)).mean()
    return max(same, 1 - same)


def is_normal(results):
    return record_of(results).estimates.solution.law == "normal"


def scores(slope):
    rng = np.random.default_rng(0)
    subject, t = np.repeat(np.arange(200), 7), np.tile(np.arange(7), 200)
    falling = (rng.random(200) < 0.4)[subject]
    y = np.where(falling, 18 + slope * t, 8 + 0.03 * t) + 1.5 * rng.normal(size=len(t))
    return {"y": y.round(), "t": t, "subject": subject}


@pytest.mark.parametrize("options", [{}, {"bandwidth": "sj"}, {"groups": "subject"}], ids=str)
@pytest.mark.parametrize("unit", [1, 0.45359237])
def test_whole_numbers_attract_no_line(options, unit):
    table = scores(-0.9)
    table["y"] = table["y"] * unit
    kernel, normal = fit(table, "y ~ t", **options), fit(table, "y ~ t", error="normal")
    assert_allclose(kernel.coefs.loc["t"], normal.coefs.loc["t"], atol=0.05 * unit)
    assert_allclose(kernel.bse["t[1]"], normal.bse["t[1]"], rtol=0.5)


def test_rounding_can_be_stated_or_denied():
    table = scores(-0.9)
    detected, stated, denied = (fit(table, "y ~ t", rounding=step) for step in ("auto", 1, 0))
    assert_allclose(stated.params, detected.params)
    assert denied.bandwidth != detected.bandwidth


def test_large_frequency_weights_do_not_collapse_the_bandwidth():
    table = CASES["VI"].draw(400, 0)
    plain, weighted = fit(table), fit(table, weights=np.full(400, 2000))
    assert weighted.bandwidth == pytest.approx(plain.bandwidth, rel=0.1)
    assert_allclose(weighted.params, plain.params, atol=0.05)


@pytest.mark.parametrize("error", ["kde", "normal"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_floor_or_a_ceiling_gets_no_spike(error, sign):
    table = Scenario([[1, 2], [7, -1.5]], [1, 1], [0.6, 0.4], covariates=stats.uniform(0, 5))
    table = table.draw(400, 0)
    table["y"] = sign * table["y"].clip(lower=1)
    assert_allclose(sign * fit(table, error=error).coefs.loc["x"], [2, -1.3], atol=0.2)


@pytest.mark.parametrize("error", ["kde", "normal", "t"])
@pytest.mark.parametrize("noise", [0, 1])
def test_rows_that_lie_exactly_on_a_line(error, noise):
    rng = np.random.default_rng(0)
    x, second = rng.uniform(0, 100, 200), rng.random(200) < 0.4
    y = np.where(second, 0.6 * x - 20, 0.3 * x + 2 + noise * rng.normal(size=200))
    results = fit({"x": x, "y": y}, error=error)
    assert results.converged
    assert_allclose(results.coefs[1], [-20, 0.6], atol=1e-8)
    assert_allclose(results.coefs[0], [2, 0.3], atol=1e-8 + 0.4 * noise)
    assert (results.classes == second).all()


PARALLEL = Scenario([[0, 1], [3, 1]], [1, 1], [0.5, 0.5])


@pytest.mark.parametrize("seed", [0, *map(slow_case, range(1, 8))])
def test_parallel_groups_are_not_swallowed_by_a_two_peaked_error(seed):
    table = PARALLEL.draw(500, seed)
    assert agreement(fit(table).classes, table["component"]) > 0.85


def test_a_truly_two_peaked_error_keeps_its_peaks():
    results = fit(CASES["III"].draw(500, 0))
    assert not is_normal(results)
    assert results.error_pdf(0.0) < 0.3 * results.error_pdf([-0.95, 0.95]).min()
    assert results.bic - results.aic == pytest.approx(7 * (np.log(500) - 2) + 3 * np.log(500))


def test_a_fit_that_used_normal_errors_says_so_and_can_be_refitted():
    fits = (fit(PARALLEL.draw(500, seed)) for seed in range(40))
    results = next(filter(is_normal, fits))
    summary, t = " ".join(str(results.summary()).split()), np.linspace(-6, 6, 25)
    assert "Estimator: MLEEM, penalised" in summary
    assert "so normal errors were used" in summary
    assert_allclose(results.error_pdf(t), stats.norm.pdf(t))
    assert results.model.loglike(results.params) == pytest.approx(results.llf)
    assert_allclose(results.model.fit(results.params).params, results.params, atol=1e-4)
    jackknife = results.model.fit(cov_type="jackknife")
    assert_allclose(jackknife.bse, results.bse, rtol=0.1)


def test_a_row_far_from_every_line_belongs_to_the_nearer():
    table = Scenario([[0, 1], [10, -1]], [0.5, 0.5], [0.95, 0.05]).draw(1000, 0)
    table.loc[0, ["x", "y"]] = 0.0, 16.0
    assert fit(table).posterior.loc[0, 1] > 0.9


@pytest.mark.parametrize("error", [slow_case("kde"), "normal"])
def test_eight_separate_lines_are_all_found(error):
    coefs = [[4 * j, (-1) ** j] for j in range(8)]
    table = Scenario(coefs, [0.3] * 8, np.arange(5, 13) / 68).draw(800, 1)
    intercepts = np.sort(fit(table, k=8, error=error).coefs.loc["Intercept"])
    assert_allclose(intercepts, 4 * np.arange(8), atol=0.4)


@pytest.mark.parametrize("n_starts", [20, 100])
def test_every_start_is_counted_once(data, n_starts):
    def share(table):
        return fit(table, fit_options={"n_starts": n_starts}).n_starts_at_optimum / n_starts

    assert 0.5 < share(data) <= 1
    # The normal pilot takes many starts to a wrong split, from which the kernel fit cannot return.
    assert 0.2 < share(CASES["III"].draw(250, 2)) < 1


@pytest.mark.parametrize("seed", [2021020, 2021023, 2021031])
@pytest.mark.calibration
def test_no_normal_refit_of_the_simulated_horses_fails(seed):
    """Six rows for four coefficients: spikes beat the sound optimum, where there is one."""
    horses = runpy.run_path(str(ROOT / "data/make_simulated_horses.py"))
    loo = fit(horses["draw"](seed), horses["FORMULA"], error="normal").loo("group")
    assert loo.n_failed == 0
    # The six unprotected horses may all be missed, but the numbers must not switch in a refit.
    assert loo.ccp > 80


def test_a_t_law_that_shrinks_onto_ties_is_no_exact_fit():
    results = fit({"y": [0, 0, 0, 0, 0, 1, 2], "x": [0, 0, 0, 0, 1, 0, 0]}, k=1, error="t")
    assert any("collapsed" in note for note in results.notes)
    assert not any("exact fit" in note for note in results.notes)


def test_neither_few_steps_nor_a_rough_start_lead_to_normal_errors():
    model = MixtureOLS.from_formula("y ~ x", CASES["III"].draw(500, 0))
    whole = model.fit(order="x")
    hasty = model.fit(maxiter=whole.n_iter - 2)
    assert not hasty.converged
    assert not is_normal(hasty)
    assert not is_normal(model.fit([1, 0, -1, 0, 3, 3, 0.8], order="x"))
