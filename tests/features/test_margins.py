import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.numdiff import approx_fprime

from mixreg_sp import MixtureOLS
from mixreg_sp.exceptions import MixtureWarning, SpecificationError

from ..helpers import doubts_ignored, fit, lines, panel

TERMS, CONCOMITANT = "cr(x, df=3, constraints='center') + np.log(z) + g + x:z", "z + g"


@pytest.fixture(scope="module")
def rich():
    with doubts_ignored():
        options = {"error": "normal", "concomitant": f"~ {CONCOMITANT}", "common": ["g"]}
        return fit(lines(), f"y ~ {TERMS}", **options)


@pytest.mark.parametrize("which", ["mean", "proportions"])
def test_effects_and_errors_match_plain_differences(data, rich, which):
    infos = [patsy.dmatrix(terms, data).design_info for terms in (TERMS, CONCOMITANT)]
    changes = {
        name: ([data.assign(**{name: data[name] + h}) for h in (-5e-5, 5e-5)], 1e-4)
        for name in ("x", "z")
    }
    changes |= {f"g[T.{v}]": ([data.assign(g="a"), data.assign(g=v)], 1) for v in "bc"}
    frame = rich.get_margeff(which=which).summary_frame()
    frame = frame if which == "mean" else frame.loc[1]
    assert set(frame.index) == set(changes) - ({"x"} if which == "proportions" else set())

    def outcome(params, X, Z):
        logit = params[[f"logit.{name}[1]" for name in infos[1].column_names]]
        share = special.expit(Z @ logit.to_numpy())
        both = rich.model.predict(params, X, "components")
        return np.mean(share if which != "mean" else both[:, 0] + share * np.diff(both)[:, 0])

    for name, row in frame.iterrows():
        tables, width = changes[name]
        ends = [[np.asarray(m) for m in patsy.build_design_matrices(infos, t)] for t in tables]

        def effect(values, ends=ends, width=width):
            low, high = (outcome(pd.Series(values, rich.params.index), *end) for end in ends)
            return (high - low) / width

        gradient = approx_fprime(rich.params.to_numpy(), effect, 1e-4, centered=True).ravel()
        assert row["dy/dx"] == pytest.approx(effect(rich.params), rel=1e-4)
        se = np.sqrt(gradient @ rich.cov_params() @ gradient)
        assert row["Std. Err."] == pytest.approx(se, rel=1e-4)


def test_a_straight_line_counts_the_error_of_the_proportions(results):
    slopes, (p, q) = results.coefs.loc["x"], results.proportions
    gradient = np.array([0, p, 0, q, 0, 0, slopes[0] - slopes[1]])
    effects = results.get_margeff()
    assert effects.margeff[0] == pytest.approx(slopes @ results.proportions)
    assert effects.margeff_se[0] ** 2 == pytest.approx(gradient @ results.cov_params() @ gradient)
    assert f"{effects.margeff[0]:.4f}" in str(pickle.loads(pickle.dumps(effects)).summary())


def test_where_the_effect_is_taken(data):
    results = fit(data, "y ~ I(x ** 3)", k=1, error="normal")
    slope, x = 3 * results.params.iloc[1], data["x"]
    for options, square in [
        ({}, (x**2).mean()),
        ({"at": "mean"}, x.mean() ** 2),
        ({"at": "median"}, x.median() ** 2),
        ({"atexog": {"x": 5}}, 25),
    ]:
        assert results.get_margeff(**options).margeff[0] == pytest.approx(slope * square)


# One line for two that converge has a changing spread, and the fit says so.
@pytest.mark.filterwarnings("ignore::mixreg_sp.exceptions.MisfitWarning")
def test_kinds_of_variable(data):
    data = data.assign(
        when=pd.date_range("2020-01-01", periods=240, tz="UTC"),
        flag=data["z"] > 2,
        dose=data.index % 3,
        treated=data.index % 2,
    )
    terms = "when + flag + C(dose, Treatment(1)) + np.exp(treated) + bs(x, 3, degree=1)"
    results = fit(data, f"y ~ {terms}", k=1, error="normal")
    effects = results.get_margeff(dummy=True).summary_frame()["dy/dx"]
    coefs = results.coefs[0]
    direct = effects.index.drop(["x", "treated"])
    assert len(direct) == 4
    assert_allclose(effects[direct], coefs[direct], rtol=1e-6)
    assert effects["treated"] == pytest.approx(coefs["np.exp(treated)"] * (np.e - 1))
    assert np.isfinite(effects["x"])


def test_weights_arrays_and_formulas_agree():
    table = panel()
    repeated = table.loc[table.index.repeat(table["w"])]
    weighted = fit(table, "y ~ x + z", error="normal", concomitant="~ z", weights="w")
    exog = repeated[["x", "z"]].assign(const=1.0)
    arrays = MixtureOLS(repeated["y"], exog, error="normal", concomitant=["z"]).fit()
    for which in ("mean", "proportions"):
        frames = [
            r.get_margeff(which=which).summary_frame().iloc[:, :2] for r in (weighted, arrays)
        ]
        pd.testing.assert_frame_equal(*frames, rtol=1e-4)


@pytest.mark.parametrize("term", ["I(age >= 40)", "I((age >= 40) * 1.0)", "np.floor(age / 10)"])
def test_a_variable_that_enters_by_steps_has_no_derivative(data, term):
    results = fit(data.assign(age=20 + data.index % 40), f"y ~ x + {term}", k=1, error="normal")
    with pytest.warns(MixtureWarning, match="no derivative in 'age'"):
        frame = results.get_margeff().summary_frame()
    assert frame.loc["age"].isna().all()
    assert frame.loc["x", "Std. Err."] == pytest.approx(results.bse["x[0]"])


@pytest.mark.filterwarnings("ignore::mixreg_sp.exceptions.MisfitWarning")
def test_refusals(data, results):
    with pytest.raises(SpecificationError, match="concomitant="):
        results.get_margeff(which="proportions")
    with pytest.raises(SpecificationError, match="atexog names 'w'"):
        results.get_margeff(atexog={"w": 1})
    outside = data["z"].to_numpy()  # noqa: F841
    with pytest.raises(SpecificationError, match="'outside' as a column"):
        MixtureOLS.from_formula("y ~ x + outside", data, k=1, error="normal").fit().get_margeff()
