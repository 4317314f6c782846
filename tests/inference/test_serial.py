"""HAC standard errors, and the warning that offers them. All data are simulated."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from mixreg_sp.exceptions import CovarianceWarning, MisfitWarning, SpecificationError
from mixreg_sp.results import record_of

from ..helpers import doubts_ignored, fit


def series(seed=0, n=300, rho=0.0, stay=0.5, gap=5.0, skewed=False):
    """Two lines in a persistent x. The errors are AR(1), and a row keeps its line with `stay`."""
    rng = np.random.default_rng(seed)
    x = lfilter([0.6], [1, -0.8], rng.normal(size=n))
    shocks = rng.exponential(size=n) - 1 if skewed else rng.normal(size=n)
    second = np.cumsum(rng.random(n) > stay) % 2
    y = x + second * gap * (1 + x / 4) + lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks)
    return pd.DataFrame({"x": x, "y": y}, pd.date_range("2000-01-01", periods=n))


def hac(data, cov_kwds, **options):
    how = {"cov_type": "HAC", "cov_kwds": cov_kwds}
    return fit(data, fit_options=how, **{"k": 1, "error": "normal", **options})


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "kwds", [{"maxlags": 0}, {"maxlags": None}, {"maxlags": 7, "use_correction": True}], ids=str
)
@doubts_ignored()
def test_one_line_has_the_errors_of_statsmodels(kwds, weighted):
    # Rounding repeats rows, which the fit merges.
    data = series(rho=0.6, gap=0).round(1).reset_index(drop=True)
    data["w"] = 1 + weighted * (data.index % 3)
    ours = hac(data, kwds, rounding=0, sampling_weights="w" if weighted else None)
    theirs = smf.wls("y ~ x", data, weights=data["w"]).fit(cov_type="HAC", cov_kwds=kwds)
    assert_allclose(ours.cov_params().iloc[:2, :2], theirs.cov_params(), rtol=1e-6)


def test_dates_put_shuffled_rows_in_order():
    data = series(rho=0.6, gap=0)
    mixed = data.sample(frac=1, random_state=0)
    for other in (mixed, mixed.to_period("D"), mixed.set_axis(mixed.index.date)):
        assert_allclose(hac(other, {}).bse, hac(data, {}).bse, rtol=1e-6)


@pytest.mark.parametrize(
    ("kwds", "options", "message"),
    [
        ({"maxlags": -1}, {}, "maxlags"),
        ({"maxlags": 300}, {}, "below the 300 rows"),
        ({"maxlag": 3}, {}, "Did you mean 'maxlags'"),
        ({}, {"groups": np.arange(300) // 3}, "cov_type='cluster'"),
        ({}, {"weights": np.full(300, 2)}, "sampling_weights="),
    ],
)
def test_what_is_not_one_series_is_refused(kwds, options, message):
    with pytest.raises(SpecificationError, match=message):
        hac(series(), kwds, **options)


@pytest.mark.parametrize("error", ["normal", "kde"])
def test_correlated_errors_warn_and_the_advice_mends_it(error):
    with pytest.warns(MisfitWarning, match="serial correlation in the errors"):
        results = pickle.loads(pickle.dumps(fit(series(rho=0.7), error=error)))
    (found,) = (one for one in record_of(results).findings if "serial" in one.message)
    assert "Markov" not in found.message
    mended = results.refit(**found.remedies[0])
    assert (mended.bse[["Intercept[0]", "Intercept[1]"]] > 1.2 * results.bse.iloc[[0, 2]]).all()
    assert mended.refit().cov_kwds == mended.cov_kwds
    assert results.get_robustcov_results(**found.remedies[0]).notes == mended.notes
    with pytest.raises(SpecificationError, match="serial correlation"):
        mended.profile("x")


def test_persistent_regimes_are_sent_to_markov_regression():
    with pytest.warns(MisfitWarning, match="membership.*HAC.*MarkovRegression"):
        results = fit(series(stay=0.9), error="normal")
    assert "MarkovRegression" in results.refit(cov_type="HAC").notes[-1]


def test_it_is_silent_without_correlation_or_without_dates():
    data = series(rho=0.7)
    for table in (series(), data.reset_index(), data.set_axis(data.index[::2].repeat(2))):
        assert fit(table, error="normal").notes == []


@pytest.mark.parametrize("stray", ["2000-01-01", None])
def test_dates_that_cannot_order_shuffled_rows_warn(stray):
    data = series(rho=0.6, gap=0)
    theirs = smf.ols("y ~ x", data).fit(cov_type="HAC", cov_kwds={"maxlags": 5})
    data.index = data.index.delete(1).insert(1, pd.Timestamp(stray))
    with pytest.warns(CovarianceWarning, match="not in time order.*sort_index"):
        hac(data.sample(frac=1, random_state=0), {"maxlags": 5})
    for in_order in (data, data[::-1]):
        assert_allclose(hac(in_order, {"maxlags": 5}).bse[:2], theirs.bse, rtol=1e-6)
