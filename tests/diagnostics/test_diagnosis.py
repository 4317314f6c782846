"""Each test of `diagnose` finds its own fault, and its remedy can be pasted."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mixreg_sp import MixtureOLS
from mixreg_sp.diagnostics.assumptions import Assumptions
from mixreg_sp.diagnostics.finding import as_keywords
from mixreg_sp.exceptions import MisfitWarning, Note
from mixreg_sp.features.diagnose import diagnose
from mixreg_sp.results import record_of

from ..helpers import ROOT, doubts_ignored, fit

FAULTS = {
    "spread": ({"fan": 0.5}, 'scale="~ x"'),
    "curvature": ({"bend": 0.5}, "I(x**2)"),
    "membership": ({"tilt": 2}, 'concomitant="~ x"'),
}


def draw(n=500, seed=0, fan=0, bend=0, tilt=0, effect=None, skewed=False):
    """Two simulated lines. Any fault is in x, and z is innocent."""
    rng = np.random.default_rng(seed)
    x, z, groups = rng.uniform(0, 4, n), rng.normal(size=n), np.arange(n) // 5
    second = rng.logistic(size=n) < tilt * (x - 2) - 0.4
    error = rng.exponential(size=n) - 1 if skewed else rng.normal(size=n)
    if effect is not None:
        second, error = second[groups], error + effect * rng.normal(size=n)[groups]
    line = np.where(second, 3 - x, 1 + 2 * x) + z + bend * (x - 2) ** 2
    y = line + 0.7 * np.exp(fan * (x - 2)) * error
    return pd.DataFrame({"y": y, "x": x, "z": z, "id": groups})


def record(data, formula="y ~ z + x", error="normal", **options):
    with doubts_ignored():
        return record_of(fit(data, formula, error=error, **options))


def misfits(found):
    return [finding.message for finding in found.findings if finding.category is MisfitWarning]


@pytest.mark.parametrize("error", ["kde", "normal", "t"])
@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_is_found_and_named(name, error):
    fault, remedy = FAULTS[name]
    found = record(draw(**fault), error=error)
    table = diagnose(found)
    assert list(table.index) == ["spread", "curvature", "membership", "shape"]
    assert list(table.columns) == ["statistic", "pvalue", "remedy"]
    assert list(table.index[:3][table["pvalue"].iloc[:3] < 0.001]) == [name]
    assert table.loc[name, "remedy"] == remedy
    assert [remedy in message for message in misfits(found)] == [True]


@pytest.mark.parametrize(
    ("name", "cure", "next_remedy"),
    [
        ("spread", {"scale": "~ x"}, 'scale="~ x + '),
        ("curvature", {"formula": "y ~ z + x + I(x**2)"}, 'formula="y ~ z + x + I(x**2) + I('),
        ("membership", {"concomitant": "~ x"}, 'concomitant="~ x + '),
    ],
)
def test_the_remedy_cures(name, cure, next_remedy):
    found = record(draw(**FAULTS[name][0]), **cure)
    table = diagnose(found)
    assert table.loc[name, "pvalue"] > 0.001
    # The table shows the next remedy only if the test fails again.
    tests = Assumptions.of(found.design, found.problem.rows, found.fit, 500)
    assert as_keywords(tests.freed.verdicts[name].remedies[0]).startswith(next_remedy)
    assert found.findings == []


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("name", FAULTS)
def test_remedies_for_arrays_run(name, named):
    data = draw(**FAULTS[name][0]).assign(const=1.0)
    exog = data[["const", "z", "x"]] if named else data[["const", "z", "x"]].to_numpy()
    with doubts_ignored():
        results = MixtureOLS(data["y"], exog, error="normal").fit()
    mended = eval(f"results.refit({results.diagnose().loc[name, 'remedy']})")
    assert mended.diagnose().loc[name, "pvalue"] > 0.001


@pytest.mark.calibration
def test_size_under_skewed_errors_that_a_normal_fit_gets_wrong():
    tables = [diagnose(record(draw(300, seed, skewed=True), "y ~ z + x")) for seed in range(25)]
    pvalues = np.array([table["pvalue"] for table in tables])
    assert (pvalues[:, :3] < 0.05).mean() < 0.12
    assert 0.35 < pvalues[:, :3].mean() < 0.65
    assert (pvalues[:, 3] < 0.001).all()


def test_shape_is_a_misfit_only_where_the_law_cannot_follow_it():
    data = draw(skewed=True)
    for error, remedy in (("normal", 'error="kde"'), ("t", 'error="kde"'), ("kde", "")):
        found = record(data, error=error)
        assert diagnose(found).loc["shape", "remedy"] == remedy
        assert len(misfits(found)) == bool(remedy)


def test_correlation_within_groups():
    assert diagnose(record(draw(effect=0), groups="id")).loc["within_groups", "pvalue"] > 0.01
    found = record(draw(effect=1), groups="id")
    assert diagnose(found).loc["within_groups", "remedy"] == 're_formula="~ 1"'
    assert 'cov_type="cluster"' in misfits(found)[0]
    found = record(draw(effect=1), groups="id", fit_options={"cov_type": "cluster"})
    row = diagnose(found).loc["within_groups"]
    assert (row["pvalue"] < 0.001, row["remedy"]) == (True, 're_formula="~ 1"')
    assert [(one.category, one.remedies) for one in found.findings] == [
        (Note, [{"re_formula": "~ 1"}])
    ]


def test_a_trivial_departure_in_many_rows_is_no_alarm():
    found = record(draw(30_000, fan=0.03))
    assert diagnose(found).loc["spread", "pvalue"] < 0.001
    assert found.findings == []


def test_groups_that_differ_in_x_and_were_split_otherwise():
    rng = np.random.default_rng(0)
    second = rng.random(400) < 0.5
    x = rng.normal(size=400) + 4 * second
    found = record({"x": x, "y": x - 2.5 * second + rng.normal(size=400)}, "y ~ x", "kde")
    assert diagnose(found).loc["membership", "pvalue"] < 0.001
    assert any('concomitant="~ x"' in message for message in misfits(found))


def test_weights_and_units_do_not_matter():
    data = draw(200, fan=0.2).assign(w=1 + np.arange(200) % 3)

    def statistics(table, **options):
        return diagnose(record(table, **options))["statistic"]

    repeated = data.loc[data.index.repeat(data["w"])]
    assert_allclose(statistics(data, weights="w"), statistics(repeated), rtol=1e-4)
    rescaled = data.assign(w=1000 * data["w"], x=1e6 + 100 * data["x"], y=data["y"] / 50)
    weighted = statistics(data, sampling_weights="w")
    assert_allclose(statistics(rescaled, sampling_weights="w"), weighted, rtol=1e-3)


def test_fixed_effects_are_held_at_their_estimates():
    data = draw(600, bend=0.5).assign(firm=np.arange(600) % 30)
    data["y"] += 0.3 * np.sin(data["firm"])
    table = diagnose(record(data, "y ~ z + x + C(firm)", common=["C(firm)"]))
    assert list(table.index[table["pvalue"] < 0.001]) == ["curvature"]


def test_nothing_to_test_is_nan():
    table = diagnose(record(draw(100), "y ~ 1", k=1))
    assert list(table["pvalue"].isna()) == [True, True, True, False]
    assert table.loc["spread", "remedy"] == "not tested: no covariate is left to add"
    assert table.loc["membership", "remedy"] == "not tested: there is one component"


def test_a_thin_component_does_not_blind_the_tests_of_the_other():
    horses = pd.read_csv(ROOT / "data/simulated_horses.csv")
    formula = "logviral ~ SLFN11 + viperin + Tetherin"
    table = diagnose(record(horses, formula, "kde"))
    assert table["pvalue"].iloc[:3].between(0.05, 0.99).all()
    assert "curvature leaves out component 1: too few rows." in repr(table)
    horses["logviral"] += (horses["group"] == "protected") * (horses["viperin"] - 1.5) ** 2
    row = diagnose(record(horses, formula, "kde")).loc["curvature"]
    assert (row["pvalue"] < 0.001, row["remedy"]) == (True, "I(viperin**2)")


@pytest.mark.calibration
def test_size_in_small_samples():
    pvalues = np.array([diagnose(record(draw(60, seed)))["pvalue"] for seed in range(25)])
    assert (pvalues[:, :3] < 0.05).mean() < 0.12
    assert 0.35 < pvalues[:, :3].mean() < 0.65


def few_subjects(effect, seed=0):
    """Sixteen subjects with eleven visits each."""
    rng = np.random.default_rng(seed)
    ids, x = np.repeat(range(16), 11), np.tile(np.arange(11.0), 16)
    y = np.where(ids < 8, x, 30 - x) + effect * rng.normal(size=16)[ids] + rng.normal(size=176)
    return record({"y": y, "x": x, "id": ids}, "y ~ x", groups="id")


def test_few_groups_show_their_correlation_and_no_more():
    found = few_subjects(effect=2)
    table = diagnose(found)
    assert table.loc["within_groups", "pvalue"] < 0.001
    assert ['cov_type="cluster"' in message for message in misfits(found)] == [True]
    assert np.isnan(table.loc["curvature", "pvalue"])
    assert table.loc["curvature", "remedy"] == "not tested: too few groups for any power"


@pytest.mark.calibration
def test_size_within_few_groups():
    pvalues = [diagnose(few_subjects(0, seed))["pvalue"].iloc[-1] for seed in range(20)]
    assert np.mean(np.less(pvalues, 0.05)) <= 0.1


def test_the_table_prints_whole_with_remedies_only_for_failures():
    name = "a_covariate_whose_name_is_longer_than_the_fifty_letters_that_pandas_prints"
    table = diagnose(record(draw(fan=0.5).rename(columns={"x": name}), f"y ~ z + {name}"))
    assert list(table["remedy"] != "") == list(table["pvalue"] < 0.05)
    assert (table["pvalue"] >= 0.05).any()
    with pd.option_context("display.width", 60, "display.max_columns", 2):
        for text in (str(table), repr(table), table._repr_html_()):
            assert name in text
            assert "pvalue" in text
            assert "..." not in text
    assert b"mixreg_sp" not in pickle.dumps(table)
    pd.testing.assert_frame_equal(table, pickle.loads(pickle.dumps(table)))


def shifted(effect, tilt):
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=(2, 800))
    line = np.where(rng.logistic(size=800) < tilt * u, 1.5 + 1.2 * x, 0.2 * x)
    return pd.DataFrame({"x": x, "u": u, "y": line + effect * u + 0.6 * rng.normal(size=800)})


@pytest.mark.parametrize("error", ["kde", "normal"])
def test_a_concomitant_variable_that_shifts_the_response(error):
    found = record(shifted(0.5, tilt=0), "y ~ x", error, concomitant="~ u")
    assert any("'u' also shifts" in m and 'formula="y ~ x + u"' in m for m in misfits(found))
    assert "u" in diagnose(found).loc["curvature", "remedy"].split(" + ")
    cured = fit(shifted(0.5, tilt=0), "y ~ x + u", error=error, concomitant="~ u")
    assert cured.pvalues["logit.u[1]"] > 0.01
    assert record(shifted(0, tilt=1.5), "y ~ x", error, concomitant="~ u").findings == []


def test_correlation_in_a_very_unbalanced_panel():
    rng = np.random.default_rng(0)
    sizes = np.where(rng.random(300) < 0.6, 1, np.exp(rng.uniform(0.7, 5.7, 300)).astype(int))
    groups = np.repeat(np.arange(300), sizes)
    x, levels = rng.normal(size=len(groups)), 4 * (rng.random(300) < 0.6) + rng.normal(0, 0.5, 300)
    table = {"x": x, "y": levels[groups] + x + rng.normal(size=len(x)), "id": groups}
    assert any("cluster" in message for message in misfits(record(table, "y ~ x", groups="id")))
