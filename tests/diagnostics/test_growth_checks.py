"""The checks of a growth mixture average over the random effects. The panels are simulated."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.panels import panel
from mixreg_sp import MixtureOLS
from mixreg_sp.diagnostics.errors import Errors
from mixreg_sp.diagnostics.residuals import checked_units
from mixreg_sp.model import problem_of
from mixreg_sp.results import record_of

from ..helpers import doubts_ignored
from ..marks import slow_case


def model(table, formula="y ~ time", **options):
    options = {"groups": "id", "re_formula": "~ 1", "error": "normal", **options}
    return MixtureOLS.from_formula(formula, table, **options)


def fitted(table, **options):
    with doubts_ignored():
        return model(table, **options).fit(n_starts=4)


def renamed(table):
    names = np.random.default_rng(0).permutation(table["id"].max() + 1)
    return table.assign(id=names[table["id"]]).sample(frac=1, random_state=0)


@pytest.mark.parametrize("options", [{}, {"censored": (-1, None)}, slow_case({"error": "kde"})])
def test_the_names_and_order_of_the_subjects_do_not_matter(options):
    table = panel(0, "gamma", "gamma", subjects=80).eval("y = y + time * rises")
    one, other = (fitted(rows, **options) for rows in (table, renamed(table)))
    assert one.diagnose()["pvalue"].count() == 4
    assert_allclose(one.diagnose()["statistic"], other.diagnose()["statistic"], rtol=0.01)
    assert one.notes == other.notes


def test_the_part_of_a_large_panel_that_is_checked_does_not_depend_on_the_names():
    table, chosen = panel(0, subjects=1000).round(), []
    for rows in (table, renamed(table)):
        raw = problem_of(model(rows)).rows.raw
        chosen.append(np.sort(raw.take(checked_units(raw, 1000)).y))
    assert 800 < len(chosen[0]) < 1200
    assert_allclose(*chosen)


@pytest.mark.parametrize("error", ["normal", "t"])
def test_the_mean_of_a_function_of_the_error_is_its_integral(error):
    table = panel(1, subjects=30, share=0)
    results = fitted(table, k=1, error=error, censored=(-0.5, None))
    record, params = record_of(results), results.params
    errors = Errors.of(record.fit.mixture, record.fit.sample, record.fit.state)
    found = errors.mean(np.tanh(errors.values) ** 2)[0, record.problem.rows.places]
    law = stats.t(params["df"]) if error == "t" else stats.norm()
    b, e = np.linspace(-6, 6, 601), np.linspace(-12, 12, 4801)
    below = np.cumsum(np.tanh(e) ** 2 * law.pdf(e)) / np.cumsum(law.pdf(e))
    for _, rows in table.groupby("id"):
        seen = (rows[["y"]] > -0.5).to_numpy()
        r = (rows["y"].clip(lower=-0.5) - results.predict(rows)).to_numpy()[:, None]
        r = (r - b * params["re_sd.Intercept"]) / results.sigma[0]
        weights = np.where(seen, law.pdf(r), law.cdf(r)).prod(axis=0) * stats.norm.pdf(b)
        expected = np.where(seen, np.tanh(r) ** 2, np.interp(r, e, below)) @ weights
        assert_allclose(found[rows.index], expected / weights.sum(), atol=0.01)


@pytest.mark.parametrize("effects", ["~ 1", "~ time", "~ time + I(time**2)"])
def test_normal_errors_have_their_variance_whatever_the_effects_hide(effects):
    fit = record_of(fitted(panel(0, slope_sd=0.5, subjects=60), k=1, re_formula=effects)).fit
    errors = Errors.of(fit.mixture, fit.sample, fit.state)
    assert errors.mean(errors.values**2).mean() == pytest.approx(1, abs=1e-3)
    assert_allclose(errors.mean(errors.values), fit.residuals, atol=1e-9)
    assert (fit.residuals**2).mean() < 0.9


def test_the_classification_panel_shows_the_subjects_posterior():
    results = fitted(panel(0, subjects=100))
    figure = results.plot_diagnostics(fig=Figure())
    ax = next(ax for ax in figure.axes if ax.get_title() == "Classification")
    bars = [container.patches[-1] for container in ax.containers]
    sure = (results.group_posterior.max(axis=1) >= bars[0].get_x()).mean()
    assert sum(bar.get_height() for bar in bars) == pytest.approx(sure)


def test_heavy_tails_show_in_few_subjects():
    table = panel(0, subjects=15, share=0)
    table["y"] += np.random.default_rng(0).standard_t(1.7, len(table))
    assert fitted(table, k=1).diagnose().loc["shape", "pvalue"] < 0.01


@pytest.mark.calibration
def test_size():
    tables = [panel(seed, subjects=120).eval("y = y + time * rises") for seed in range(25)]
    pvalues = pd.DataFrame([fitted(table).diagnose()["pvalue"] for table in tables])
    assert (pvalues < 0.05).sum().sum() <= 0.08 * pvalues.count().sum()
    assert pvalues[["spread", "curvature"]].mean().between(0.35, 0.65).all()


@pytest.mark.parametrize(
    ("test", "fault"),
    [("spread", "e * (0.3 * time)"), ("curvature", "0.15 * time**2"), ("shape", "0.4 * e**2")],
)
def test_each_fault_fails_its_own_test(test, fault):
    table = panel(0, subjects=200, share=0)
    table["e"] = np.random.default_rng(1).normal(size=len(table)) * 1.3
    pvalues = fitted(table.eval(f"y = y + {fault}"), k=1).diagnose()["pvalue"]
    assert (pvalues.idxmin(), pvalues.min() < 0.001) == (test, True)
