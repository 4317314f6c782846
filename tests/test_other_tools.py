"""The recipes of docs/other_tools.rst do what that page says."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from .helpers import ROOT, doubts_ignored
from .test_docs import examples

SETUP, *RECIPES = examples(ROOT / "docs/other_tools.rst")


@pytest.fixture(scope="module")
def run():
    fits = {}
    with doubts_ignored():
        exec(SETUP, fits)

    def recipe(module):
        (code,) = (code for code in RECIPES if f"from {module} import" in code)
        names = dict(fits)
        with warnings.catch_warnings():
            # The other packages' deprecations are not ours to mend.
            warnings.simplefilter("ignore")
            pytest.importorskip(module)
            exec(code, names)
        return names

    return recipe


def test_imputation(run):
    np.random.seed(0)  # noqa: NPY002  statsmodels imputes with numpy's global generator.
    names = run("statsmodels.imputation")
    pooled, complete = names["pooled"].summary().tables[1], names["kernel"]
    assert ((pooled["Coef."] - complete.params).abs() < 2 * complete.bse).all()


def test_summary_col(run):
    names = run("statsmodels.iolib.summary2")
    assert (
        names["columns"].tables[0].loc["x1[1]", "Normal"]
        == f"{names['normal'].params['x1[1]']:.4f}"
    )


@pytest.mark.parametrize("module", ["stargazer.stargazer", "maketables"])
def test_tables(run, module):
    names = run(module)
    row = next(line for line in names["latex"].splitlines() if "x1[1]" in line)
    assert f"{names['kernel'].params['x1[1]']:.3f}" in row
    assert "Residual" not in names["latex"]


def test_marginaleffects(run):
    if int(pytest.importorskip("polars").__version__.split(".")[0]) >= 2:
        pytest.skip("marginaleffects 0.6 fails under polars 2")
    names = run("marginaleffects")
    ours, theirs = names["normal"].get_margeff(), names["slopes"]
    assert_allclose(theirs["estimate"], ours.margeff, rtol=1e-5)
    assert_allclose(theirs["std_error"], ours.margeff_se, rtol=1e-2)


def test_grid_search(run):
    names = run("sklearn.model_selection")
    best, data = names["search"].best_estimator_, names["data"]
    assert best.k == 2
    assert best.score(data) == pytest.approx(best.results_.llf / len(data))
