"""Groups, concomitant variables, common terms, weights, shapes and t errors."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mixreg_sp.exceptions import SpecificationError
from mixreg_sp.simulation import Scenario

from ..helpers import assert_same_fit, doubts_ignored, fit, lines, panel


@pytest.mark.parametrize(
    "options",
    [{}, {"bandwidth": "sj"}, {"error": "normal"}, {"groups": "subject", "concomitant": "~ z"}],
)
@pytest.mark.parametrize("cov_type", ["sandwich", "cluster"])
def test_integer_weights_are_repeated_rows(options, cov_type):
    table = panel().assign(w=lambda d: d["w"] - (d.index % 10 == 0))
    how = {
        "cov_type": cov_type,
        "cov_kwds": {"groups": "subject"} if cov_type == "cluster" else None,
    }
    weighted = fit(table, "y ~ x + x2", how, weights="w", **options)
    repeated = fit(table.loc[table.index.repeat(table["w"])], "y ~ x + x2", how, **options)
    assert_same_fit(weighted, repeated, 1e-10)
    assert (weighted.nobs, weighted.bandwidth, weighted.bic) == (
        repeated.nobs,
        repeated.bandwidth,
        repeated.bic,
    )


def test_weights_are_repeated_rows_in_leave_one_out(data):
    data = data.assign(w=1 + data.index % 2, label=data["label"].where(data.index % 7 > 0, "first"))
    repeated = fit(data.loc[data.index.repeat(data["w"])], error="normal").loo("label")
    assert_allclose(
        fit(data, error="normal", weights="w").loo("label").confusion, repeated.confusion
    )


@pytest.mark.parametrize("error", ["kde", "normal"])
def test_long_groups_do_not_underflow(error):
    table = lines(24_000)
    table["id"] = table["label"] + (table.index % 6).astype(str)
    results = fit(table, groups="id", error=error)
    assert results.converged
    assert results.posterior.groupby(table["id"]).nunique().max(axis=None) == 1
    assert results.classes.groupby(table["label"]).nunique().max() == 1
    assert_allclose(results.proportions, 0.5)
    assert_allclose(np.sort(results.coefs.loc["x"]), [-1, 2], atol=0.03)


def test_new_rows_are_classified_by_group():
    table = panel()
    results = fit(table, "y ~ x + x2", groups="subject")
    assert_allclose(results.predict(table[40:80], "posterior"), results.posterior[40:80])
    with pytest.raises(SpecificationError, match="groups="):
        results.predict(table.drop(columns="subject"), "posterior")


def test_concomitant_model():
    table = panel()
    results = fit(table, "y ~ x + x2", groups="subject", concomitant="~ z")
    a, b = results.params[["logit.Intercept[1]", "logit.z[1]"]]
    assert abs(b - 1.2) < 2 * results.bse["logit.z[1]"]
    assert_allclose(results.predict(table, "proportions")[1], 1 / (1 + np.exp(-a - b * table["z"])))
    assert "log odds of component 1 against 0" in str(results.summary())


def test_common_terms_have_one_coefficient():
    results = fit(panel(), "y ~ x2 + x", common="x2")
    assert list(results.params.index[:5]) == ["Intercept[0]", "x[0]", "Intercept[1]", "x[1]", "x2"]
    assert results.coefs.loc["x2"].tolist() == [results.params["x2"]] * 2
    assert abs(results.params["x2"] - 0.7) < 2 * results.bse["x2"]
    assert "Common to all components" in str(results.summary())


def test_a_common_intercept():
    scenario = Scenario(
        [[1, 3], [1, -1]], [1, 0.5], [0.6, 0.4], stats.gamma(4, scale=0.5), stats.uniform(0, 3)
    )
    results = fit(scenario.draw(1500, 0), common=["Intercept"])
    assert (abs(results.params[:3] - [3, -1, 1]) < 3 * results.bse[:3]).all()


def test_a_density_for_each_component():
    rng = np.random.default_rng(0)
    x, second, error = (
        rng.random(3000),
        rng.random(3000) < 0.4,
        (rng.gamma(3, size=3000) - 3) / 3**0.5,
    )
    results = fit(
        {"x": x, "y": np.where(second, 5 - 2 * x - error, 2 * x - 3 + error)}, equal_shape=False
    )
    assert_allclose(results.coefs.T, [[-3, 2], [5, -2]], atol=0.15)
    t = np.linspace(-3, 3, 25)
    truth = stats.gamma(3, -(3**0.5), 1 / 3**0.5).pdf
    assert_allclose(results.error_pdf(t), np.transpose([truth(t), truth(-t)]), atol=0.1)
    assert len(results.bandwidth) == 2


def test_t_errors():
    scenario = Scenario([[-3, 3], [3, -3]], [1, 0.5], [0.6, 0.4], stats.t(3))
    results = fit(scenario.draw(3000, 0), error="t")
    assert (abs(results.params - [-3, 3, 3, -3, 1, 0.5, 0.6, 3]) < 3 * results.bse).all()
    assert_allclose(results.error_pdf([0, 2]), stats.t.pdf([0, 2], results.params["df"]))
    hessian = results.model.hessian(results.params)
    assert_allclose(np.sqrt(np.diag(np.linalg.inv(-hessian))), results.bse, rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"equal_shape": False},
        {"error": "t", "equal_shape": False},
        {"loss": "huber", "equal_scale": True},
    ],
)
def test_everything_combines(options):
    table = panel()
    table["y"] += 0.3 * np.random.default_rng(0).standard_t(3, 400)
    extras = {"groups": "subject", "weights": "w", "concomitant": "~ z", "common": ["x2"]}
    how = {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 20}}
    with doubts_ignored():
        results = pickle.loads(pickle.dumps(fit(table, "y ~ x + x2", how, **extras, **options)))
    assert_allclose(results.coefs.T, [[0, 2, 0.7], [3, -1, 0.7]], atol=0.3)
    assert_allclose(results.predict(table, "posterior"), results.posterior)
    assert results.loo_ccp(results.classes, folds=5) > 95
    assert "bootstrap of groups" in str(results.summary())
