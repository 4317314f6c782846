"""Changing scales, limits, sampling weights and known components, as the user meets them."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special, stats

from mixreg_sp import MixtureOLS, bootstrap_test
from mixreg_sp.exceptions import MixtureWarning, SpecificationError

from .helpers import assert_same_fit, doubts_ignored, fit, lines
from .marks import slow_case

FEATURES = {"scale": "~ x", "censored": ("floor", 5.8), "sampling_weights": "z", "known": "seen"}


def table(n=240):
    data = lines(n)
    second = (data["label"] == "second") * 1
    return data.assign(floor=0.2 * (data.index % 3), seen=(1 - second).where(data.index % 8 == 0))


def text(results):
    return " ".join(str(results.summary()).split())


@pytest.fixture(scope="module", params=["kde", "normal", "t"])
def combined(request):
    with doubts_ignored():
        return fit(table(), error=request.param, **FEATURES)


def test_all_features_combine(combined):
    assert_allclose(combined.coefs.T, [[6, -1], [0, 2]], atol=0.25)
    assert_allclose(combined.predict(table(), "posterior"), combined.posterior, atol=1e-9)
    assert combined.loo_ccp("label", folds=3, start="warm") > 90
    assert "scale=['x'], censored=('floor', 5.8), sampling_weights='z', known='seen'" in repr(
        combined
    )


def test_they_can_be_diagnosed(combined):
    assert list(combined.diagnose().index) == ["spread", "curvature", "membership", "shape"]
    assert combined.diagnose().loc["curvature", "pvalue"] > 0.001
    figure = Figure()
    assert combined.plot_diagnostics(figure) is figure
    assert len(figure.axes) == 6


def test_the_summary_counts_the_rows(combined):
    data = table()
    for fact in (
        f"Censored Below: {(data['y'] <= data['floor']).sum()} ",
        f"Censored Above: {(data['y'] >= 5.8).sum()} ",
        "Rows of Known Component: 30 ",
        f"Effective Sample Size: {data['z'].sum() ** 2 / (data['z'] ** 2).sum():.1f} ",
        "slopes of the log scale of component 1",
    ):
        assert fact in text(combined)


def test_they_are_stored_with_and_without_their_rows(combined):
    stored = pickle.loads(pickle.dumps(combined))
    assert_allclose(stored.posterior, combined.posterior)
    stored.remove_data()
    stored = pickle.loads(pickle.dumps(stored))
    assert text(stored) == text(combined)
    assert_allclose(stored.predict(table(), "conditional"), combined.predict(which="conditional"))
    prediction = pickle.loads(pickle.dumps(stored.get_prediction(table())))
    assert_allclose(prediction.summary_frame(), combined.get_prediction().summary_frame())


def test_a_fit_from_its_own_params_stays(combined):
    with doubts_ignored():
        again = combined.model.fit(combined.params, order="start")
    assert_allclose(again.params[:8], combined.params[:8], atol=0.01)


def test_the_constructor_takes_what_the_model_reports():
    model = MixtureOLS.from_formula("y ~ x", table(), error="normal", **FEATURES)
    rebuilt = MixtureOLS(model.endog, model.exog, **model._get_init_kwds())
    with doubts_ignored():
        results, expected = rebuilt.fit(), model.fit()
    assert_same_fit(results, expected)
    with pytest.raises(SpecificationError, match="scale="):
        results.predict(model.exog, "sigma")
    given = {name: getattr(model, name) for name in ("endog", "scale", "censored", "known")}
    assert_allclose(
        results.predict(model.exog, "posterior", **given), expected.posterior, atol=1e-9
    )


def test_exog_names_are_the_columns_of_the_design():
    assert MixtureOLS(*patsy.dmatrices("y ~ x", table())).exog_names == ["Intercept", "x"]


def fan(n, seed):
    """Simulated lines with skewed errors, whose spread grows ninefold along x."""
    rng = np.random.default_rng([5, seed])
    x, second = rng.uniform(0, 4, n), rng.random(n) < 0.4
    error = 0.8 * (rng.gamma(3, 1, n) - 3) / 3**0.5 * np.exp(0.55 * (x - 2))
    return pd.DataFrame({"x": x, "y": np.where(second, 4 - x, 1 + 2 * x) + error, "j": second * 1})


@pytest.mark.calibration
def test_the_slopes_of_a_fan():
    with doubts_ignored():
        slopes = np.array([fit(fan(600, i), scale="~ x").coefs.loc["x"] for i in range(6)])
    assert np.sqrt(((slopes - [2, -1]) ** 2).mean()) < 0.07


def test_scales_and_prediction_intervals_follow_the_fan():
    data, new = fan(4000, 0), fan(4000, 1)
    results = fit(data, scale="~ x")
    slopes = results.params[["log_sigma.x[0]", "log_sigma.x[1]"]].to_numpy()
    expected = results.sigma.to_numpy() * np.exp(np.outer(new["x"] - data["x"].mean(), slopes))
    assert_allclose(results.predict(new, "sigma"), expected)
    assert_allclose(results.reorder([1, 0]).predict(new, "sigma"), expected[:, ::-1])
    limits = results.get_prediction(new).conf_int(obs=True, alpha=0.1)[new.index, new["j"]]
    assert_allclose(new["y"].between(*limits.T).groupby(new["x"] // 1).mean(), 0.9, atol=0.04)


def test_an_unused_scale_is_a_warning(results):
    with pytest.warns(MixtureWarning, match="ignores scale"):
        scales = results.predict(table()[:2], "sigma", scale=[1, 2])
    assert_allclose(scales, [results.sigma] * 2)


def test_bootstrap_test_simulates_the_changing_scale():
    with doubts_ignored():
        results = fit(fan(300, 0).query("j == 0"), k=1, error="normal", scale="~ x")
    test = bootstrap_test(results, 9)
    assert test.n_failed == 0
    # Were the fan left out of the replicates' model, a second component would gain some 50.
    assert 0 < np.median(test.replicates) < 20


def test_censoring_recovers_what_the_limit_hid():
    data = lines(600)
    limit = data["y"].quantile(0.15)
    data["seen"] = data["y"].clip(limit)
    with doubts_ignored():
        whole, naive = fit(data), fit(data, "seen ~ x", error="normal")
        censored = fit(data, "seen ~ x", censored=(limit, None))
    gaps = [abs(r.params["x[0]"] - whole.params["x[0]"]) for r in (censored, naive)]
    assert gaps[0] < censored.bse["x[0]"] < gaps[1] / 3


def test_a_censored_new_row_is_classified_by_its_tail():
    with doubts_ignored():
        results = fit(table(), error="normal", censored=(None, 4.5))
    new = pd.DataFrame({"x": [1.9, 1.9], "y": [4.5, 9]})
    tails = stats.norm.sf(4.5, results.predict(new, "components"), results.sigma)
    joint = tails * results.proportions.to_numpy()
    assert_allclose(results.predict(new, "posterior"), joint / joint.sum(axis=1, keepdims=True))


@pytest.mark.parametrize("groups", [None, "subject"])
def test_sampling_weights_give_the_averages_of_the_population(groups):
    data = table().sort_values("label", ignore_index=True).assign(subject=lambda d: d.index // 2)
    data["w"], data["z"] = 1 + 3 * (data["subject"] % 3), data["z"][data["subject"] * 2].to_numpy()
    options = {"error": "normal", "concomitant": "~ z", "groups": groups}
    with doubts_ignored():
        results, scaled = (
            fit(data, sampling_weights=w, **options) for w in ("w", 1000 * data["w"])
        )
    assert_same_fit(results, scaled)
    assert results.bic == pytest.approx(scaled.bic)
    entropies = special.entr(results.posterior).sum(axis=1) / np.log(2)
    assert results.entropy == pytest.approx(1 - np.average(entropies, weights=data["w"]))
    moves = results.predict(data.assign(x=data["x"] + 1)) - results.predict(data)
    assert results.get_margeff().margeff[0] == pytest.approx(np.average(moves, weights=data["w"]))
    with doubts_ignored():
        loo = results.loo(data["label"].mask(data["subject"] % 9 == 2, "first"), folds=4)
    hits = loo.predicted == loo.labels
    assert loo.ccp == pytest.approx(100 * np.average(hits, weights=data["w"]))


@pytest.mark.parametrize("start", ["warm", slow_case("search")])
def test_leave_one_out_hides_the_label_of_the_row_that_it_leaves_out(start):
    data = table(40).assign(seen=lambda d: (d["label"] == "second") * 1)
    plainest = data.query("seen == 0")["x"].idxmin()
    data.loc[plainest, "seen"] = 1
    with doubts_ignored():
        results = fit(data, error="normal", known="seen")
        assert results.posterior.loc[plainest, 1] == 1
        assert results.loo("seen", start=start).predicted[plainest] == 0


def test_a_known_new_row_labels_its_group():
    results = fit(table().assign(id=range(240)), error="normal", known="seen", groups="id")
    new = pd.DataFrame({"x": 0.5, "y": [np.nan, 1, 1], "id": [0, 0, 1], "seen": [0, None, None]})
    assert_allclose(results.predict(new, "posterior")[0], [1, 1, 0], atol=1e-6)


def test_known_labels_keep_their_numbers():
    model = MixtureOLS.from_formula("y ~ x", table(), error="normal", known="seen")
    results = model.fit()
    assert results.proportions[0] < results.proportions[1]
    with pytest.raises(SpecificationError, match="known="):
        model.fit(order="x")
    with pytest.raises(SpecificationError, match="known="):
        results.reorder([1, 0])


@pytest.mark.parametrize("name", ["censored", "sampling_weights", "known"])
def test_bootstrap_test_refuses_what_it_cannot_simulate(name):
    with doubts_ignored():
        results = fit(table(), error="normal", **{name: FEATURES[name]})
    with pytest.raises(SpecificationError, match=f"{name}="):
        bootstrap_test(results)


def test_the_summary_names_a_coarse_step_only():
    with doubts_ignored():
        coarse, fine = (
            fit(table().assign(y=(table()["y"] / step).round() * step), error="normal")
            for step in (0.5, 0.01)
        )
    assert "steps of 0.5" in text(coarse)
    assert "steps of" not in text(fine)
