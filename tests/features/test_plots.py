import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

from mixreg_sp import MixtureOLS, select_k
from mixreg_sp.exceptions import SpecificationError
from mixreg_sp.simulation import CASES

from ..helpers import ROOT, birds, doubts_ignored, fit


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_each_plot_draws_on_the_given_axes_and_returns_its_figure(data, results):
    figure, axes = plt.subplots(1, 6)
    selection = select_k("y ~ x", data, [1, 2], error="normal", folds=2)
    plots = [
        results.plot_fit,
        results.plot_coefs,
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
    with pytest.raises(SpecificationError, match="x must be a covariate"):
        results.plot_fit("label")


def test_bands_are_the_intervals_of_the_lines(results):
    ax = results.plot_fit(alpha=0.2).axes[0]
    for j, band in enumerate(ax.patches):
        limits = results.get_prediction({"x": ax.lines[j].get_xdata()}).conf_int(alpha=0.2)
        assert_allclose(band.get_xy()[:400, 1], [*limits[:, j, 0], *limits[::-1, j, 1]])
    assert len(ax.patches) == 2
    assert not results.plot_fit(alpha=None).axes[0].patches


@doubts_ignored()
def test_a_category_has_each_components_mean_at_each_level(data):
    data["g"] = pd.Categorical(data["g"], ["c", "unused", "a", "b"])
    results = fit(data, "y ~ x + g", error="normal")
    ax = results.plot_fit("g").axes[0]
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["c", "a", "b"]
    expected = results.get_prediction(pd.DataFrame({"g": list("cab"), "x": data["x"].mean()}))
    assert_allclose(ax.lines[1].get_ydata(), expected.predicted_mean[:, 1])
    assert_allclose(np.array(ax.collections[-1].get_segments())[..., 1], expected.conf_int()[:, 1])
    places = ax.collections[0].get_offsets()[:, 0].round()
    assert_allclose(places, data["g"].astype(str).map("cab".index)[results.classes == 0])
    assert fit(data, "y ~ g", error="normal").plot_fit().axes[0].get_xlabel() == "g"


@doubts_ignored()
def test_paths_join_the_rows_of_each_group_in_the_order_of_x(data):
    data["id"] = data.groupby("label").cumcount() // 3 * 2 + (data["label"] == "first")
    results = fit(data, groups="id", error="normal")
    x, y = results.plot_fit().axes[0].lines[3].get_data()
    drawn = pd.DataFrame({"x": x, "y": y, "path": np.isnan(y).cumsum()}).dropna()
    expected = data[results.classes == 1].sort_values(["id", "x"])
    assert_allclose(drawn[["x", "y"]], expected[["x", "y"]])
    assert_allclose(drawn["path"], pd.factorize(expected["id"])[0])
    assert len(results.plot_fit(paths=False).axes[0].lines) == 2


@doubts_ignored()
def test_coefficients_are_drawn_with_their_intervals(data):
    results = fit(data, "y ~ z + x", common=["z"], error="normal")
    figure, limits = results.plot_coefs(names=["Up", "Down"], alpha=0.1), results.conf_int(0.1)
    for ax, names in zip(figure.axes[1:], [["z"], ["x[0]", "x[1]"]], strict=True):
        assert_allclose([line.get_xdata() for line in ax.lines[1::2]], limits.loc[names])
        assert_allclose([line.get_xdata()[0] for line in ax.lines[2::2]], results.params[names])
    assert [text.get_text() for text in figure.legends[0].texts] == ["Up", "Down", "Common to all"]
    assert len(results.plot_coefs("x").axes) == 1
    with pytest.raises(SpecificationError, match="terms names 'w'"):
        results.plot_coefs(["w"])


@pytest.mark.parametrize("plot", ["plot_fit", "plot_residuals", "plot_density"])
@doubts_ignored()
def test_legends_take_the_users_names(data, plot):
    results = fit(data, error="t", equal_shape=False, fit_options={"n_starts": 2})
    legend = getattr(results, plot)(names={1: "_cost in $"}).axes[0].get_legend()
    assert {"Component 0", r"_cost in \$"} <= {text.get_text().strip() for text in legend.texts}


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
    normal, observed = results.plot_diagnostics().axes[3].lines[0].get_data()
    assert_allclose(observed[25:-25], normal[25:-25], atol=0.15)


@pytest.mark.parametrize("formula", ["y ~ x + g", "y ~ 1"])
def test_the_panel_draws_on_the_given_figure(data, formula):
    with doubts_ignored():
        results = fit(data, formula, error="normal")
    figure = plt.figure()
    assert results.plot_diagnostics(figure) is figure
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


def drawn(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_data()


def test_a_line_spans_only_the_rows_of_its_component(data):
    results = fit(data.query("label == 'first' or x < 1"), error="normal")
    ax, x = results.plot_fit(names=["a", "b"]).axes[0], results.model.exog[:, 1]
    for j, name in enumerate("ab"):
        own = x[results.classes == j]
        assert drawn(ax, name)[0][[0, -1]].tolist() == [own.min(), own.max()]


def test_each_panel_has_its_components_observed_and_fitted_means(data):
    data = data.assign(x=data["x"].round(), cost=np.exp(data["y"]))
    with doubts_ignored():
        results = fit(data, "np.log(cost) ~ x", error="normal", scale="~ x")
    for j, ax in enumerate(results.plot_fit(facet=True, original_scale=True).axes):
        weights, by = results.posterior[j], data["x"]
        means = (weights * data["cost"]).groupby(by).sum() / weights.groupby(by).sum()
        assert_allclose(drawn(ax, "Observed mean"), [means.index, means])
        x, y = drawn(ax, "Fitted mean")
        assert_allclose(y, results.predict({"x": x}, "components", original_scale=True)[j])
        assert f"n = {(results.classes == j).sum()}" in ax.get_title()
    with pytest.raises(SpecificationError, match="list of 2 axes"):
        results.plot_fit(facet=True, ax=ax)


def test_the_intercepts_density_has_their_fitted_spread_and_skewness(results):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(150), 4)
    y = 5 * rng.exponential(size=150)[ids] + rng.normal(size=600)
    with doubts_ignored():
        growth = fit(
            {"y": y, "id": ids}, "y ~ 1", k=1, groups="id", re_formula="~ 1", bandwidth="auto"
        )
    b, density = growth.plot_density(which="intercepts").axes[0].lines[0].get_data()
    masses, sd = density * (b[1] - b[0]), growth.params["re_sd.Intercept"]
    assert masses.sum() == pytest.approx(1, abs=0.02)
    assert masses @ (b / sd) ** 2 == pytest.approx(1, abs=0.15)
    assert masses @ (b / sd) ** 3 > 0.7
    with pytest.raises(SpecificationError, match="re_formula"):
        results.plot_density(which="intercepts")
