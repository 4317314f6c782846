import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

from mixreg_sp import MixtureOLS, select_k
from mixreg_sp.exceptions import SpecificationError
from mixreg_sp.fitting import figures
from mixreg_sp.results import record_of
from mixreg_sp.simulation import CASES

from ..helpers import ROOT, birds, doubts_ignored, fit


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_each_plot_draws_on_the_given_axes_and_returns_its_figure(data, results):
    figure, axes = plt.subplots(1, 5)
    selection = select_k("y ~ x", data, [1, 2], error="normal", folds=2)
    plots = [
        results.plot_fit,
        results.plot_density,
        results.plot_residuals,
        results.loo("label", folds=3).plot,
        selection.plot,
    ]
    for plot, ax in zip(plots, axes, strict=True):
        assert plot(ax=ax) is figure
        assert ax.has_data()
    assert len(plt.get_fignums()) == 1


@pytest.mark.parametrize(
    "formula", ["y ~ x", "y ~ g + center(x) + np.log(z)", "y ~ 0 + x + I(x ** 2)"]
)
def test_lines_are_the_fitted_ones(data, formula):
    with doubts_ignored():
        results = fit(data, formula, error="normal")
    ax = results.plot_fit("x").axes[0]
    x, y = ax.lines[1].get_data()
    held = pd.DataFrame({"x": x, "z": data["z"].mean(), "g": data["g"].mode()[0]})
    assert_allclose(y, results.predict(held, "components")[1])
    assert sum(len(points.get_offsets()) for points in ax.collections) == 240
    with pytest.raises(SpecificationError, match="numeric covariate"):
        results.plot_fit("g")


def peaks(results):
    density = results.plot_density().axes[0].lines[0].get_ydata()
    return len(signal.find_peaks(density, height=0.1 * density.max())[0])


def test_the_density_has_the_peaks_that_the_data_confirm():
    with doubts_ignored():
        assert peaks(fit(birds(), "bill_length_mm ~ body_mass_g")) == 1
    assert peaks(fit(CASES["III"].draw(300, 0))) == 2


def test_the_band_holds_the_true_density(results):
    ax = results.plot_density().axes[0]
    t, density = ax.lines[0].get_data()
    assert_allclose(density.sum() * (t[1] - t[0]), 1, atol=0.01)
    points = np.linspace(-1.5, 2, 15)
    truth = np.column_stack([points, stats.gamma(9, -3, 1 / 3).pdf(points)])
    band = ax.collections[0].get_paths()[0]
    assert band.contains_points(truth).mean() > 0.85
    assert not band.contains_points(truth * [1, 1.6]).any()


def test_a_parametric_law_is_drawn_as_fitted(data):
    with doubts_ignored():
        results = fit(data, error="t")
    t, density = results.plot_density().axes[0].lines[0].get_data()
    assert_allclose(density, results.error_pdf(t))


def test_residuals_under_varying_scales_and_censoring():
    rng = np.random.default_rng(0)
    x, error = rng.uniform(0, 2, 600), rng.normal(size=600)
    table = {"x": x, "y": np.maximum(2 * x + np.exp(x - 1) * error, 0.5)}
    with doubts_ignored():
        results = fit(table, k=1, error="normal", scale="~ x", censored=(0.5, None))
    seen, censored = results.plot_residuals().axes[0].collections
    assert len(censored.get_offsets()) == (table["y"] == 0.5).sum()
    intercept, slope, sigma, fan = results.params
    expected = (table["y"] - intercept - slope * x) / (sigma * np.exp(fan * (x - x.mean())))
    assert_allclose(seen.get_offsets()[:, 1], expected[table["y"] > 0.5])
    normal, observed = figures.diagnostics(record_of(results)).axes[3].lines[0].get_data()
    assert_allclose(observed[25:-25], normal[25:-25], atol=0.15)


@pytest.mark.parametrize("formula", ["y ~ x + g", "y ~ 1"])
def test_the_panel_draws_on_the_given_figure(data, formula):
    with doubts_ignored():
        record = record_of(fit(data, formula, error="normal"))
    figure = plt.figure()
    assert figures.diagnostics(record, figure) is figure
    assert [ax.has_data() for ax in figure.axes] == [True] * 6


@pytest.mark.parametrize("formula", ["y ~ t + treated", "y ~ t"])
def test_the_membership_panel_counts_groups(formula):
    rng = np.random.default_rng(0)
    upper, treated = rng.random((2, 200)) < 0.5
    ids = np.repeat(range(200), np.where(upper, 2, 8))
    t = rng.normal(size=len(ids))
    table = {"id": ids, "t": t, "treated": 1.0 * treated[ids], "y": 20 * upper[ids] + t}
    table["y"] += rng.normal(size=len(ids))
    with doubts_ignored():
        results = fit(table, formula, {"order": "Intercept"}, groups="id", error="normal")
    ax = results.plot_diagnostics().axes[4]
    shares = ax.containers[1][0].get_ydata()
    if "treated" in formula:
        assert_allclose(shares.astype(float), [upper[~treated].mean(), upper[treated].mean()])
    else:
        assert ax.get_xlabel() == "t (mean of the group)"
        assert abs(shares.mean() - upper.mean()) < 0.02


def test_a_point_keeps_its_residual_when_other_covariates_are_held():
    horses = pd.read_csv(ROOT / "data/simulated_horses.csv")
    with doubts_ignored():
        results = fit(horses, "logviral ~ SLFN11 + viperin + Tetherin")
    ax, lines = results.plot_fit().axes[0], results.predict(which="components")
    for j, points in enumerate(ax.collections):
        x, y = points.get_offsets().T
        residuals = (horses["logviral"] - lines[j])[results.classes == j]
        assert_allclose(y - np.interp(x, *ax.lines[j].get_data()), residuals, atol=1e-8)


def test_misclassified_rows_are_triangles(data, results):
    loo = results.loo(data["label"].where(data.index != 9, "third"), folds=3)
    triangles = next(line for line in loo.plot().axes[0].lines if line.get_marker() == "^")
    assert_allclose(triangles.get_xdata(), 1 + np.flatnonzero(loo.predicted != loo.labels))


def test_names_are_not_read_as_mathematics(data):
    name = r"$\nonsense{$ cost"
    exog = data[["x"]].set_axis([name], axis=1).assign(const=1)
    figure = MixtureOLS(data["y"].rename(name), exog).fit().plot_fit()
    figure.canvas.draw()
    assert figure.axes[0].get_xlabel() == r"\$\nonsense{\$ cost"
