import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mixreg_sp import MixtureOLS, select_model
from mixreg_sp.exceptions import DataError, EstimationError, SpecificationError
from mixreg_sp.simulation import CASES

from .helpers import assert_same_fit, birds, doubts_ignored, fit, lines, panel


def simulated(concomitant, scale, n=400):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, n)
    second = rng.random(n) < 1 / (1 + np.exp(0.5 - 2 * x * concomitant))
    error = 0.5 * rng.normal(size=n) * np.exp(x * scale)
    return pd.DataFrame({"x": x, "y": np.where(second, 5 - x, 2 * x) + error})


@pytest.fixture(scope="module")
def selection():
    return select_model("y ~ x", simulated(True, True))


@pytest.mark.parametrize("concomitant", [False, True])
@pytest.mark.parametrize("scale", [False, True])
def test_finds_which_covariates_are_needed(concomitant, scale):
    best = select_model("y ~ x", simulated(concomitant, scale), error="normal").table.iloc[0]
    assert (best["concomitant"], best["scale"]) == (concomitant, scale)


def test_the_table_and_the_call(selection):
    table = selection.table
    assert len(table.drop_duplicates(["error", "concomitant", "scale"])) == 12
    assert table["score"].is_monotonic_increasing
    assert table.loc[0, "bic"] == selection.best.bic
    assert selection.call == (
        "MixtureOLS.from_formula('y ~ x', data, k=2, error='normal', concomitant='~ x', "
        "scale='~ x').fit()"
    )
    assert repr(pickle.loads(pickle.dumps(selection))) == repr(selection)


def test_the_plot_marks_every_candidate(selection):
    ax = selection.plot().axes[0]
    plt.close()
    gaps = np.concatenate([marks.get_offsets()[:, 0] for marks in ax.collections])
    assert np.allclose(sorted(gaps), selection.table["score"] - selection.table.loc[0, "score"])


@pytest.mark.calibration
def test_skewed_errors_get_the_kernel_and_no_further_component():
    rng = np.random.default_rng(0)
    data = simulated(False, False, 600).assign(y=lambda d: d["x"] + rng.gamma(2, size=600))
    with doubts_ignored():
        best = select_model("y ~ x", data, [1, 2]).best.model
    assert (best.k, best.error) == (1, "kde")


def test_uniform_errors_get_the_kernel_and_no_covariates():
    with doubts_ignored():
        found = select_model("y ~ x", CASES["II"].draw(400, 0))
    assert found.call == "MixtureOLS.from_formula('y ~ x', data, k=2, error='kde').fit()"


def test_moved_compares_each_candidate_with_the_best():
    with doubts_ignored():
        found = select_model("bill_depth_mm ~ bill_length_mm", birds(), error="normal")
        plain = fit(birds(), "bill_depth_mm ~ bill_length_mm", error="normal")
    differs = (plain.classes != found.best.classes).mean()
    moved = found.table.query("not concomitant and not scale")["moved"].item()
    assert moved == pytest.approx(min(differs, 1 - differs))
    assert moved > found.table["moved"][0] == 0


def test_the_call_gives_the_best_fit():
    def halved(values):
        return values / 2

    data = lines(150)
    options = {"censored": (np.float64(0.2), None), "bandwidth": 0.4, "order": "halved(x)"}
    with doubts_ignored():
        found = select_model(
            "y ~ halved(x)", data, error=["normal", "kde"], sampling_weights=data["z"],
            rng=np.random.default_rng(1), n_starts=5, **options,
        )  # fmt: skip
        names = {"data": data, "halved": halved, "sampling_weights": data["z"]}
        assert_same_fit(eval(found.call, {"MixtureOLS": MixtureOLS, **names}), found.best, 1e-9)


def test_a_candidate_that_fails_is_a_row_that_says_why():
    table = select_model("y ~ x + x2", panel(), [2], error="normal", groups="subject").table
    assert table["note"].str.contains("varies within groups").equals(table["concomitant"])
    assert table["score"].isna().tolist() == [False] * 3 + [True] * 3
    with pytest.raises(EstimationError, match="did not converge"):
        select_model("y ~ x", CASES["I"].draw(100, 0), error="normal", maxiter=1, tol=1e-14)


def test_with_groups_the_proportions_get_the_terms_of_the_groups():
    found = select_model("y ~ x + x2 + z", panel(), error="normal", groups="subject")
    assert "concomitant='~ z'" in found.call


def test_a_scale_that_collapses_onto_one_row_is_not_chosen():
    data = simulated(False, False, 60).assign(y=lambda d: np.sin(40 * d["x"]), v=0.0)
    data.loc[:2, ["v", "x", "y"]] = [[1, 0, 0], [1, 0.1, 0.001], [1, 0.2, 0]]
    with doubts_ignored():
        table = select_model("y ~ x", data, 1, error="normal", scale="~ v").table
    assert table["scale"].tolist() == [False, True]
    assert table.loc[1, "bic"] < table.loc[0, "bic"]
    assert "collapsed" in table.loc[1, "note"]


def test_mistakes_are_errors_and_not_rows(data):
    with pytest.raises(SpecificationError, match="error="):
        select_model("y ~ x", data, error=["kernel"])
    with pytest.raises(SpecificationError, match="cov_type="):
        select_model("y ~ x", data, cov_type="robust")
    with pytest.raises((DataError, SpecificationError), match="zz"):
        select_model("y ~ x", data, scale="~ zz")
    with pytest.raises(DataError, match="same rows"):
        select_model("y ~ x", data.assign(z=data["z"].mask(data.index < 5)), concomitant="~ z")


@pytest.mark.parametrize("limit", [None, 6.0])
def test_the_logarithm_is_scored_by_its_density_on_the_original_scale(limit):
    rng = np.random.default_rng(0)
    x, copies = rng.uniform(0, 2, 200), rng.integers(1, 3, 200)
    wage = np.minimum(np.exp(x + 0.5 * rng.normal(size=200)), limit or np.inf)
    data = pd.DataFrame({"x": x, "wage": wage, "n": copies})
    keywords = {"error": "normal", "weights": "n", "censored": (0, limit)}
    with doubts_ignored():
        choice = select_model("wage ~ x", data, k=1, log=True, **keywords)
        assert_same_fit(choice.best, eval(choice.call, {"MixtureOLS": MixtureOLS, "data": data}))
        plain = select_model("wage ~ x", data, k=1, **keywords).table
    best, first = choice.best, choice.table.iloc[0]
    law = stats.lognorm(best.predict(which="sigma")[0], scale=np.exp(best.predict()))
    llf = copies @ np.where(wage == limit, law.logsf(wage), law.logpdf(wage))
    assert first["log"]
    assert first["llf"] == pytest.approx(llf)
    assert first["score"] == pytest.approx(-2 * llf + len(best.params) * np.log(copies.sum()))
    assert choice.table.query("not log")["score"].tolist() == plain["score"].tolist()
    assert "log" not in plain
    assert "k = 1, log" in [label.get_text() for label in choice.plot().axes[0].get_yticklabels()]
    plt.close("all")


def test_the_logarithm_needs_a_positive_response_that_is_not_one_already(data):
    with pytest.raises(DataError, match="'y' is 0 or less"):
        select_model("y ~ x", data, log=True)
    with pytest.raises(SpecificationError, match="Write 'z' as the response"):
        select_model("np.log(z) ~ x", data, log=True)
