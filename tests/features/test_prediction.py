import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from mixreg_sp import MixtureOLS
from mixreg_sp.exceptions import DataError, MisfitWarning, MixtureWarning, SpecificationError
from mixreg_sp.simulation import CASES, Scenario

from ..helpers import doubts_ignored, fit, lines, panel


@pytest.fixture(scope="module")
def transformed():
    return fit(lines(), "y ~ center(x) + np.log(z) + C(g)")


@pytest.mark.parametrize("which", ["mean", "components", "posterior", "proportions", "conditional"])
def test_new_rows_reuse_the_fitted_transforms(data, transformed, which):
    rows = data.query("g == 'b'")[:5]
    assert_allclose(
        transformed.predict(rows, which), transformed.predict(which=which).loc[rows.index]
    )


def test_every_row_and_the_index_are_kept(data, transformed):
    rows = data[:5].set_axis(list("aabba")).copy()
    rows.iloc[1, 1] = rows.iloc[3, 3] = np.nan
    predicted = transformed.predict(rows)
    assert predicted.index.equals(rows.index)
    assert predicted.isna().tolist() == [False, True, False, True, False]
    assert_allclose(transformed.predict(rows.to_dict("list")), predicted)
    assert_allclose(
        transformed.predict({"x": data["x"][0], "z": data["z"][0], "g": data["g"][0]}),
        predicted.iloc[0],
    )
    assert transformed.predict(rows[:0], "components").shape == (0, 2)
    assert transformed.predict(rows.assign(x=np.nan), "posterior").isna().all(axis=None)


def test_mean_is_the_mixture_of_the_lines(results):
    expected = results.coefs.T @ [1, 1.5] @ results.proportions
    assert results.predict({"x": [1.5]})[0] == pytest.approx(expected)
    assert results.model.predict(results.params, [[1, 1.5]])[0] == pytest.approx(expected)


def test_bad_new_rows(data, transformed):
    with pytest.raises(DataError, match=r"'C\(g\)' has the level 'd'"):
        transformed.predict(data.assign(g="d"))
    with pytest.raises(DataError, match="'y'"):
        transformed.predict(data.drop(columns="y"), "posterior")
    with pytest.raises(DataError, match="'x'"):
        transformed.predict(data.assign(x="1,5"))
    with pytest.raises(SpecificationError, match="Did you mean 'components'"):
        transformed.predict(data, "component")


def test_models_from_arrays(data):
    exog = data[["x", "z"]].assign(const=1.0)
    results = MixtureOLS(data["y"], exog, concomitant=data[["z"]]).fit()
    assert_allclose(results.predict(exog[["const", "z", "x"]]), results.fittedvalues)
    new = results.predict(
        exog.to_numpy(), "posterior", endog=data["y"].to_numpy(), concomitant=data["z"].to_numpy()
    )
    assert_allclose(new, results.posterior)
    with pytest.raises(SpecificationError, match="endog="):
        results.predict(exog, "posterior")
    with pytest.raises(DataError, match="has 2 columns, but needs 3"):
        results.predict(np.ones((4, 2)))


def test_far_rows_still_get_a_posterior(data):
    posterior = fit(data, kernel="epanechnikov").predict(
        {"x": [1, 1], "y": [1e6, -1e6]}, "posterior"
    )
    assert_allclose(posterior.sum(axis=1), 1)


def test_intervals_of_one_normal_component_are_those_of_ols(data):
    ours = fit(data, k=1, error="normal").get_prediction(data[:4]).summary_frame(alpha=0.1)[0]
    ols = smf.ols("y ~ x", data).fit().get_prediction(data[:4]).summary_frame(alpha=0.1)
    pd.testing.assert_frame_equal(ours, ols, rtol=5e-3, check_names=False, check_column_type=False)


def test_prediction_intervals_follow_a_skewed_density():
    scenario = Scenario(CASES["VI"].coefs, [1, 0.5], [0.6, 0.4], CASES["VI"].error)
    with doubts_ignored():
        results, new = fit(scenario.draw(3000, 0)), scenario.draw(20_000, 1)
    frame = results.get_prediction(new).summary_frame(alpha=0.1)
    for j in (0, 1):
        mine = new["component"] == j
        assert (new["y"] < frame[j]["obs_ci_lower"])[mine].mean() == pytest.approx(0.05, abs=0.02)
        assert (new["y"] > frame[j]["obs_ci_upper"])[mine].mean() == pytest.approx(0.05, abs=0.02)


@pytest.fixture(scope="module")
def by_subject():
    return fit(panel(), "y ~ x + x2", groups="subject", error="normal")


def test_later_visits_are_forecast_from_the_earlier_ones(by_subject):
    visits = panel()[:12].assign(subject=lambda rows: rows["subject"] + 1000)
    later = visits.groupby("subject").cumcount() >= 2
    new = visits.assign(y=visits["y"].mask(later))
    earlier = by_subject.predict(visits[~later], "posterior").groupby(visits["subject"]).first()
    posterior = earlier.loc[visits["subject"]].to_numpy()
    assert_allclose(by_subject.predict(new, "posterior"), posterior)
    expected = (by_subject.predict(new, "components") * posterior).sum(axis=1)
    assert_allclose(by_subject.predict(new, "conditional"), expected)
    unseen = new.assign(y=np.nan)
    assert_allclose(by_subject.predict(unseen, "conditional"), by_subject.predict(unseen))
    assert by_subject.predict(new.assign(x=np.nan), "conditional").isna().all()


def test_a_fitted_subject_without_its_earlier_visits_gets_a_warning(by_subject):
    with pytest.warns(MixtureWarning, match="earlier rows"):
        by_subject.predict(panel()[:2].assign(y=np.nan), "conditional")


@pytest.mark.parametrize("name", ["groups", "endog", "concomitant"])
def test_an_argument_that_predict_ignores_gets_a_warning(by_subject, name):
    with pytest.warns(MixtureWarning, match=f"ignores {name}"):
        by_subject.predict(panel()[:3], **{name: [1, 2, 3]})


@pytest.mark.parametrize("use_t", [True, False])
def test_intervals_follow_use_t(use_t):
    # One line through two that meet leaves a fan.
    with pytest.warns(MisfitWarning, match="spread"):
        results = fit(lines(30), k=1, error="normal")
    results.use_t = use_t
    prediction = results.get_prediction({"x": [0.0]})
    assert_allclose(prediction.conf_int()[0, 0], results.conf_int().loc["Intercept[0]"])
    assert "1 line(s) at 1 row(s)" in repr(prediction)
