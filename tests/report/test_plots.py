import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mixreg_sp import MixtureOLS, select_k
from mixreg_sp.exceptions import SpecificationError

from ..helpers import fit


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
    results = fit(data, formula, error="normal")
    ax = results.plot_fit("x").axes[0]
    x, y = ax.lines[1].get_data()
    held = pd.DataFrame({"x": x, "z": data["z"].mean(), "g": data["g"].mode()[0]})
    assert_allclose(y, results.predict(held, "components")[1])
    assert sum(len(points.get_offsets()) for points in ax.collections) == 240
    with pytest.raises(SpecificationError, match="numeric covariate"):
        results.plot_fit("g")


def test_density_plot(results):
    t, density = results.plot_density().axes[0].lines[0].get_data()
    assert_allclose(density, results.error_pdf(t))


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
