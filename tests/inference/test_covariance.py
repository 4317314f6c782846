import numpy as np
import pytest
from numpy.testing import assert_allclose

from mixreg_sp import MixtureOLS
from mixreg_sp.core import sample
from mixreg_sp.core.em import iterate
from mixreg_sp.core.sandwich import numerical
from mixreg_sp.core.sandwich.censored import by_masses
from mixreg_sp.core.sandwich.equations import Equations
from mixreg_sp.exceptions import RefitWarning

from ..helpers import doubts_ignored, fit, lines, panel

PLAIN = {"cov_type": "sandwich", "cov_kwds": {"use_correction": False}, "tol": 1e-11}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bandwidth": "sj"},
        {"bandwidth": 0.4, "kernel": "epanechnikov"},
        {"equal_scale": True},
        {"equal_scale": True, "loss": "squared"},
        {"loss": "huber"},
        {"loss": "tukey", "error": "normal"},
        {"equal_shape": False},
        {"common": ["x2"], "concomitant": "~ z"},
        {"groups": "subject", "weights": "w"},
        {"error": "normal"},
        {"error": "t", "k": 1},
        {"formula": "y ~ 0 + x + x2 + np.exp(-x)"},
        {"scale": "~ x"},
        {"scale": "~ x + z", "equal_scale": True, "error": "t"},
        {"scale": "~ x", "loss": "huber"},
        {"censored": (-0.3, 4.0)},
        {"censored": (None, 4.0), "scale": "~ x", "concomitant": "~ z"},
        {"censored": (0.0, None), "groups": "subject", "scale": "~ x", "equal_shape": False},
        {"censored": (0.0, 3.5), "error": "normal"},
        {"censored": (-1.0, 40.0), "error": "t", "k": 1},
        {"known": [1, 0, *[None] * 158]},
    ],
    ids=str,
)
def test_sandwich_is_the_derivative_of_the_estimator_in_the_weights(options):
    options = {"formula": "y ~ x + x2", **options}
    table = panel()[:160]
    if options.get("error") == "t":
        table = table.assign(y=table["y"] ** 3)
    with doubts_ignored():
        results = fit(table, fit_options=PLAIN, **options)
    core = results._fit
    counts, step = core.sample.counts[0], 1e-4
    # Move weight to one unit from all, so that n, and the floor that depends on it, stay.
    sizes = core.sample.total(np.ones(len(core.sample.y)))
    shifts = np.eye(len(counts)) - np.outer(sizes, counts) / core.sample.nobs[0]
    start = np.repeat(core.state, len(counts), axis=0)
    run = iterate(core.mixture, core.sample.with_counts(counts + step * shifts), start, 1e-11, 300)
    influence = (core.mixture.params(run.state, core.scaling) - core.params) / step
    assert run.converged.all()
    assert_allclose(results.bse, np.sqrt(counts @ influence**2), rtol=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {"censored": (0.5, None), "k": 1},
        {"censored": (0.5, 5.0), "equal_shape": False, "scale": "~ x", "concomitant": "~ z"},
        {"censored": (None, 5.0), "bandwidth": "sj"},
    ],
    ids=str,
)
def test_censored_rows_derivatives_in_the_masses_are_those_by_differences(options, monkeypatch):
    # Beside a nearly empty node, the usual step is too long for four digits.
    monkeypatch.setattr(numerical, "MASS_STEP", 1e-7)
    with doubts_ignored():
        core = fit(lines(), **options)._fit
    system = Equations(core.mixture, core.sample, core.state)
    rows = core.sample.take(core.sample.censored)
    exact = by_masses(system, system.density, rows)[:, system.occupied]
    differences = numerical._by_differences(system, rows, system.unknowns[system.n_dense :])
    for part in (slice(system.n_dense), slice(system.n_dense, None)):
        assert_allclose(exact[part], differences[part], atol=1e-4 * np.abs(exact[part]).max())


@pytest.mark.calibration
def test_sandwich_is_the_derivative_of_the_public_fit():
    table = lines(60)
    with doubts_ignored():
        results = fit(table, fit_options=PLAIN, bandwidth=0.5)
        options = {"start_params": results.params, "tol": 1e-11}
        base = fit(table, "y ~ x", options, bandwidth=0.5).params.to_numpy()
        moved = [
            fit(table, "y ~ x", options, bandwidth=0.5, weights=w).params
            for w in 1 + 1e-4 * np.eye(60)
        ]
    assert_allclose(results.bse, np.linalg.norm(moved - base, axis=0) / 1e-4, rtol=2e-3)


@pytest.mark.parametrize("options", [{}, {"groups": "subject", "concomitant": "~ z"}])
def test_chunks_change_nothing(monkeypatch, options):
    whole = fit(panel(), "y ~ x + x2", **options)
    monkeypatch.setattr(sample, "CHUNK_ROWS", 90)
    assert_allclose(fit(panel(), "y ~ x + x2", **options).bse, whole.bse, rtol=1e-5)


@pytest.mark.parametrize("error", ["kde", "normal"])
def test_clusters_of_copies_count_once(data, error):
    options = {"error": error, **({"bandwidth": 0.4} if error == "kde" else {})}
    keywords = {"groups": "id", "use_correction": False}
    thrice = data.assign(id=data.index).loc[data.index.repeat(3)]
    clustered = fit(thrice, "y ~ x", {"cov_type": "cluster", "cov_kwds": keywords}, **options)
    assert_allclose(clustered.bse, fit(data, "y ~ x", PLAIN, **options).bse, rtol=0.01)


@pytest.mark.calibration
def test_jackknife_is_the_spread_of_fits_without_each_row():
    table = lines(70)
    results = fit(table, fit_options={"cov_type": "jackknife"}, error="normal")
    refits = np.array([fit(table.drop(i), error="normal").params for i in table.index])
    assert_allclose(results.bse, np.sqrt(69 * refits.var(axis=0)), rtol=1e-3)
    assert "jackknife over 70 rows" in str(results.summary())


@pytest.mark.parametrize("cov_type", ["jackknife", "bootstrap"])
@pytest.mark.parametrize(
    "options", [{}, {"groups": "subject", "error": "normal"}, {"weights": "w", "error": "normal"}]
)
def test_resampling_agrees_with_the_sandwich(cov_type, options):
    keywords = {"n_boot": 150} if cov_type == "bootstrap" else {"folds": 100}
    resampled = fit(panel(), "y ~ x + x2", {"cov_type": cov_type, "cov_kwds": keywords}, **options)
    sandwich = fit(panel(), "y ~ x + x2", {"cov_type": "sandwich"}, **options)
    assert_allclose(resampled.bse, sandwich.bse, rtol=0.3)


def test_bootstrap_labels_do_not_switch_when_the_components_are_the_same_size():
    table = lines(400).groupby("label").head(80)
    results = fit(table, fit_options={"cov_type": "bootstrap", "cov_kwds": {"n_boot": 99}})
    replicates = results._covariance.replicates
    assert 20 < (replicates[:, 6] < 0.5).sum() < 80
    assert results.bse.max() < 0.3
    # With 99 replicates, the 5% and 95% points are the 5th and the 95th.
    assert_allclose(results.conf_int(0.1).T, np.sort(replicates, axis=0)[[4, 94], :7])


def test_failed_replicates_are_counted(data):
    data["rare"] = (data.index < 2) * 1.0
    model = MixtureOLS.from_formula("y ~ x + rare", data, error="normal", common=["rare"])
    with pytest.warns(RefitWarning, match="of 60 bootstrap refits failed"):
        results = model.fit(cov_type="bootstrap", cov_kwds={"n_boot": 60})
    assert results.n_refits_failed > 0
    assert f"{results.n_refits_failed} of 60" in " ".join(str(results.summary()).split())


def test_intervals_of_scales_and_proportions_stay_in_range():
    with doubts_ignored():
        table = fit(lines(16, seed=3)).tidy(alpha=0.001)
    bounded = table[table["kind"] != "coef"]
    assert (bounded["estimate"] < 3.3 * bounded["std_error"]).any()
    assert (bounded["conf_low"] > 0).all()
    assert (bounded.query("kind == 'proportion'")["conf_high"] < 1).all()
