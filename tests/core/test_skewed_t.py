"""error="sgt", on simulated data."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from mixreg_sp import MixtureOLS
from mixreg_sp.core.laws.skewed_t import SkewedT
from mixreg_sp.exceptions import CovarianceWarning, SpecificationError
from mixreg_sp.simulation import Scenario

from ..helpers import doubts_ignored, fit, lines, panel
from ..marks import slow_case

LAW = SkewedT()
SHAPES = [(0.5, 1.6, 6.0), (-0.9, 20.0, 300.0), (0.2, 1.1, 3.5)]
POINTS = np.sinh(np.linspace(-12, 12, 400_001))


def eta_of(*shape):
    return LAW.from_user(np.array([shape]), None)[None]


def area(values):
    return np.diff(POINTS) @ (values[1:] + values[:-1]) / 2


def crossing(law, n, seed):
    scenario = Scenario([[0, 1], [3, -1]], [1, 1] / law.std(), [0.6, 0.4], law, stats.norm())
    return scenario.draw(n, seed), scenario.truth[:-1]


@pytest.mark.parametrize("shape", SHAPES)
def test_it_is_a_density_with_mean_0_and_variance_1(shape):
    pdf = LAW.pdf(POINTS, eta_of(*shape))[0]
    assert_allclose([area(pdf * POINTS**j) for j in range(3)], [1, 0, 1], atol=1e-4)
    levels = np.array([1e-6, 0.01, 0.3, 0.9])
    limits = LAW.quantiles(eta_of(*shape), 0, levels)
    assert_allclose([area(pdf * (limit > POINTS)) for limit in limits], levels, rtol=0.03)
    for side, wanted in ((-1, levels), (1, 1 - levels)):
        logs = LAW.log_probability(limits[None, None], np.array(side), eta_of(*shape))
        assert_allclose(np.exp(logs[0, 0]), wanted, rtol=1e-7)


def test_it_holds_the_t_and_nearly_the_normal_and_laplace_laws():
    t = np.linspace(-3, 3, 13)
    assert_allclose(LAW.pdf(t, eta_of(0, 2, 5))[0], stats.t(5, scale=0.6**0.5).pdf(t))
    assert_allclose(LAW.pdf(t, eta_of(0, 2, 1000))[0], stats.norm.pdf(t), rtol=0.01)
    assert_allclose(LAW.pdf(t, eta_of(0, 1, 1000))[0], stats.laplace(0, 0.5**0.5).pdf(t), rtol=0.01)


def test_it_reaches_the_maximum_that_a_general_optimiser_finds():
    table, _ = crossing(stats.gumbel_r(), 400, 0)
    results = fit(table, error="sgt")

    def deviance(values):
        r = (
            table["y"].to_numpy()[:, None]
            - np.vander(table["x"], 2, True) @ values[:4].reshape(2, 2).T
        )
        pdf = LAW.pdf((r / values[4:6]).ravel(), eta_of(*values[7:])).reshape(r.shape)
        return -np.log(pdf / values[4:6] @ [values[6], 1 - values[6]]).sum()

    start = results.params.to_numpy()
    assert deviance(start) == pytest.approx(-results.llf)
    assert optimize.minimize(deviance, start, method="Nelder-Mead").fun > -results.llf - 1e-4


def test_its_observed_information_is_that_of_the_likelihood():
    levels = np.random.default_rng(0).random(3000)
    table = Scenario([[0, 1], [3, -1]], [1e-9] * 2, [0.6, 0.4], covariates=stats.norm()).draw(
        3000, 0
    )
    table["y"] += LAW.quantiles(eta_of(0.3, 2.6, 7), 0, levels)
    results = fit(table, error="sgt", fit_options={"cov_type": "nonrobust"})
    exact = np.sqrt(np.diag(np.linalg.inv(results.model.information(results.params))))
    assert_allclose(results.bse, exact, rtol=0.03)
    assert (np.abs(results.params[-3:] - [0.3, 2.6, 7]) < 3 * results.bse[-3:]).all()


def test_the_lines_are_means_and_the_intervals_are_skewed():
    law = stats.gamma(3)
    table, truth = crossing(law, 5000, 1)
    results = fit(table, error="sgt")
    assert_allclose(results.params[:7], truth, atol=0.07)
    assert results.predict(table).mean() == pytest.approx(table["y"].mean(), abs=0.03)
    limits = results.get_prediction({"x": [0.0]}).conf_int(obs=True)[0, 0]
    assert_allclose(law.cdf(3 + limits * law.std()), [0.025, 0.975], atol=0.008)


@pytest.mark.parametrize(
    "options",
    [
        {"censored": (0.5, 5.5)},
        {"scale": "~ x", "concomitant": "~ z"},
        {"equal_shape": False},
        {"equal_scale": True, "sampling_weights": "z"},
        {"fit_options": {"cov_type": "jackknife", "cov_kwds": {"folds": 10}}},
    ],
    ids=str,
)
def test_it_works_wherever_t_does(options):
    with doubts_ignored():
        skewed, t = (fit(lines(600), error=error, **options) for error in ("sgt", "t"))
    assert skewed.converged
    assert skewed.llf > t.llf
    assert (np.abs(skewed.params[:4] - [0, 2, 6, -1]) < 3.5 * skewed.bse[:4]).all()
    assert_allclose(skewed.bse[:4], t.bse[:4], rtol=0.7)
    assert str(pickle.loads(pickle.dumps(skewed)).summary()) == str(skewed.summary())


@pytest.mark.parametrize("re_density", ["normal", slow_case("kde")])
def test_it_takes_random_effects(re_density):
    options = {"groups": "subject", "re_formula": "~ 1", "k": 1}
    table = panel().assign(y=lambda d: d["x"] + np.random.default_rng(0).gamma(4, 0.5, len(d)))
    table["y"] += np.random.default_rng(1).normal(size=101)[table["subject"]]
    with doubts_ignored():
        skewed = fit(table, error="sgt", re_density=re_density, **options)
        normal = fit(table, error="normal", **options)
    truth = {"Intercept[0]": 2, "x[0]": 1, "sigma[0]": 1, "re_sd.Intercept": 1}
    assert all(abs(skewed.params[n] - value) < 3 * skewed.bse[n] for n, value in truth.items())
    assert skewed.params["skew"] > 0.2
    assert skewed.llf > normal.llf + 3


def test_many_common_terms_give_the_same_fit_as_few(monkeypatch):
    table = lines(600).assign(cell=np.arange(600) % 12)
    options = {"formula": "y ~ x + C(cell)", "common": ["C(cell)"], "error": "sgt"}
    few = fit(table, **options)
    monkeypatch.setattr("mixreg_sp.core.layout.MANY_COMMON", 5)
    assert (np.abs(fit(table, **options).params - few.params)[:-3] < 0.1 * few.bse[:-3]).all()


def test_whole_numbers_draw_no_line_onto_their_ties():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    y = (0.3 * x + 0.5 * rng.standard_t(3, 3000)).round()
    with doubts_ignored():
        results = fit({"x": x, "y": y}, k=1, error="sgt")
    assert results.params["x[0]"] == pytest.approx(0.3, abs=0.04)


def test_errors_without_a_variance_get_a_warning():
    rng = np.random.default_rng(0)
    table = {"x": special.ndtri(rng.random(500)), "y": rng.standard_t(1.3, 500)}
    with doubts_ignored(), pytest.warns(CovarianceWarning, match='error="t"'):
        fit(table, k=1, error="sgt")


@pytest.mark.parametrize(
    ("options", "named"), [({"loss": "huber"}, "loss"), ({"bandwidth": 0.3}, "bandwidth")]
)
def test_an_impossible_combination_is_refused(data, options, named):
    with pytest.raises(SpecificationError, match=f"{named}.*sgt|sgt.*{named}"):
        MixtureOLS.from_formula("y ~ x", data, error="sgt", **options)


def test_a_start_outside_the_range_is_refused(data):
    model = MixtureOLS.from_formula("y ~ x", data, k=1, error="sgt")
    with pytest.raises(SpecificationError, match="skew must lie between -1 and 1"):
        model.fit([0, 1, 1, 1.5, 2, 10])
    with pytest.raises(SpecificationError, match="df must lie between 2 and inf"):
        model.fit([0, 1, 1, 0.5, 2, 1.5])


@pytest.mark.parametrize("law", [stats.gamma(2), stats.uniform()], ids=["gamma", "uniform"])
@pytest.mark.calibration
def test_slopes_are_covered_where_the_law_has_an_edge(law):
    covered = []
    for seed in range(40):
        table, truth = crossing(law, 300, [8, seed])
        with doubts_ignored():
            limits = fit(table, error="sgt", fit_options={"order": "Intercept"}).conf_int()
        covered.append(truth.between(limits[0][:7], limits[1][:7])[["x[0]", "x[1]"]])
    assert np.mean(covered) > 0.87


def test_standard_errors_at_a_sharp_edge_are_stable():
    with doubts_ignored():
        fits = [fit(crossing(stats.expon(), 300, seed)[0], error="sgt") for seed in range(8)]
    errors = np.array([results.bse[["x[0]", "x[1]"]] for results in fits])
    # The estimates' own standard deviation is about 0.02, and that of least squares would be 0.09.
    assert 0.02 < errors.min() < errors.max() < 2 * 0.09
