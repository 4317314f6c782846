"""Advice can be pasted, is accepted, and removes its fault. All data are simulated."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

from benchmarks.panels import panel
from mixreg_sp import MixtureOLS
from mixreg_sp.diagnostics.context import FitContext
from mixreg_sp.diagnostics.finding import Finding, as_keywords, code
from mixreg_sp.exceptions import MixtureError, Note
from mixreg_sp.results import record_of
from mixreg_sp.simulation import Scenario

from ..features.test_refit import as_stored_earlier
from ..helpers import doubts_ignored, fit, lines
from ..marks import slow_case
from . import test_collection, test_diagnosis, test_ties


@pytest.fixture(autouse=True)
def _quiet():
    with doubts_ignored():
        yield


def taken(results, changes):
    """As a user would: by pasting the text."""
    return eval(Finding(Note, changes).message, {"np": np, "results": results})


def finding_of(results, phrase):
    return next((one for one in record_of(results).findings if phrase in one.message), None)


def normal(data, formula="y ~ x", **options):
    return fit(data, formula, **{"error": "normal", **options})


def growth(table, formula="y ~ time", **options):
    return normal(table, formula, **{"groups": "id", "k": 1, **options})


def draw(**fault):
    return test_diagnosis.draw(**fault).eval("y = y - z")


def first_visit_as_covariate(digits, time):
    table = panel(0, share=0, subjects=100).round(digits)
    table["visit"] = table.groupby("id").cumcount()
    table["y0"] = table.groupby("id")["y"].transform("first")
    return growth(table, f"y ~ {time} + y0", re_formula="~ 1")


def other_split():
    rng = np.random.default_rng(0)
    second = rng.random(400) < 0.5
    x = rng.normal(size=400) + 3 * second
    return fit({"x": x, "y": x - 2.5 * second + rng.normal(size=400)})


def no_variance():
    table = panel(0, share=0, subjects=40)
    table["y"] -= table.groupby("id")["y"].transform("mean")
    return growth(table, re_formula="~ 1")


ONE_LINE = Scenario([[0, 1]], [1], [1]).draw(400, 0)
DROPOUT = test_collection.panel((0.25, 0.03))
# For each check that has a remedy: a phrase of its message, and a fit with that fault alone.
FAULTS = {
    "spread of the errors": lambda: normal(draw(fan=0.5)),
    "is curved": lambda: normal(draw(bend=0.5)),
    "but the proportions do not": lambda: normal(draw(tilt=0.7)),
    "to another component": other_split,
    "also shifts": lambda: normal(test_diagnosis.shifted(0.5, tilt=0), concomitant="~ u"),
    "far from normal": lambda: normal(draw(skewed=True)),
    "errors are skewed": lambda: normal(draw(skewed=True), error="t"),
    "every parameter are doubtful": lambda: normal(ONE_LINE.assign(y=ONE_LINE["x"] + HEAVY), k=1),
    "are correlated": lambda: normal(draw(effect=1), groups="id"),
    "varies between the groups": lambda: growth(panel(0, slope_sd=0.5, share=0), re_formula="~ 1"),
    "Random effects with k=1": lambda: growth(panel(0, share=0, subjects=80), k=2),
    "variance of the random effect": no_variance,
    "number of rows in a group": lambda: normal(DROPOUT, "y ~ t", groups="id"),
    "labels in known=": lambda: normal(test_collection.labelled(0.6, 0.1), known="label"),
    "piled up": lambda: normal(test_ties.scores(), "y ~ t", groups="id"),
    "where 't' is 0": lambda: normal(test_ties.changes(100), "y ~ t", groups="id"),
    "at one of its values": lambda: normal(test_ties.changes(), "y ~ C(t)", groups="id"),
    "equals 'y0' in every row": lambda: first_visit_as_covariate(1, "visit"),
    "equals 'y0' in some rows": lambda: first_visit_as_covariate(15, "time"),
    "is tied at 3": lambda: normal(lines().assign(y=lambda d: d["y"].where(d.index % 3 > 0, 3))),
    "weights has fractions": lambda: normal(lines(), weights=lines()["x"].to_numpy() + 1),
    "do not support": lambda: normal(ONE_LINE),
    "is empty": lambda: normal(ONE_LINE, fit_options={"start_params": [0, 1, 500, 1, 1, 1, 0.5]}),
    "is singular": lambda: normal(ONE_LINE, fit_options={"start_params": [0, 1, 0, 1, 1, 1, 0.5]}),
    "no rows of its own": lambda: normal(lines().query("g != 'c' or label < 's'"), "y ~ x + g"),
    "did not converge": lambda: normal(draw(), fit_options={"maxiter": 1, "tol": 1e-12}),
}
HEAVY = np.random.default_rng(0).standard_t(2, 400) / 3


@pytest.mark.parametrize("phrase", FAULTS)
def test_the_first_advice_removes_the_fault(phrase):
    results = pickle.loads(pickle.dumps(FAULTS[phrase]()))
    found = finding_of(results, phrase)
    assert found is not None, results.notes
    assert f"Use results.refit({as_keywords(found.remedies[0])})" in found.message
    assert found.remedies[0].keys() <= ARGUMENTS
    mended = taken(results, found.remedies[0])
    assert finding_of(mended, phrase) is None
    assert [one.message for one in record_of(mended).findings if one.category is not Note] == []


def kinds_table():
    table = panel(0, subjects=24).eval("y = y + 2 * time * rises")
    rng = np.random.default_rng(0)
    table["dose"], table["age"] = rng.normal(size=len(table)), rng.normal(size=24)[table["id"]]
    table["w"], table["label"] = 1 + table["id"] % 2, (1 * table["rises"]).where(table["id"] < 9)
    table.loc[5, "dose"] = np.nan
    return table


TABLE = kinds_table()
EXOG = TABLE.assign(const=1.0)[["const", "time", "dose", "age"]]
EFFECTS = {"groups": "id", "re_formula": "~ 1"}
KINDS = {
    "default": {"error": "kde"},
    "normal": {},
    "one component": {"k": 1},
    "own shapes": {"error": "t", "equal_shape": False},
    "bandwidth": {"error": "kde", "bandwidth": "sj", "kernel": "biweight", "groups": "id"},
    "robust": {"loss": "huber", "groups": "id"},
    "scale": {"scale": "~ dose", "groups": "id", "equal_scale": True},
    "concomitant": {"concomitant": ["age"], "common": ["dose"], "groups": "id"},
    "censored": {"censored": (None, np.full(len(TABLE), 12)), "subset": TABLE["id"] > 2},
    "weights": {"weights": "w", "known": "label"},
    "survey": {"sampling_weights": "w", "groups": "id"},
    "random intercept": {**EFFECTS, "re_density": "kde"},
    "random slope": {**EFFECTS, "re_formula": "~ time", "error": "t", "k": 1},
    "censored slope": {**EFFECTS, "re_formula": "~ time", "censored": (-1, None), "k": 1},
    "serial": {"groups": "id", "ar": "time"},
    "unequal effects": {**EFFECTS, "equal_re": False},
    "fixed effects": {"groups": "id", "entity_effects": True, "formula": "y ~ time + dose"},
    "effects and scale": {**EFFECTS, "scale": "~ dose"},
    "constrained": {"constraints": "dose[1] = 0"},
    "arrays": {"exog": EXOG.to_numpy(), "groups": TABLE["id"].to_numpy()},
    "named arrays": {"exog": EXOG, "common": ["dose"], "scale": EXOG[["dose"]]},
}
REMEDIES = [
    *({"error": law} for law in ("kde", "normal", "t", "sgt")),
    {"re_density": "normal"},
    {"k": 1},
    {"re_formula": "~ 1", "k": 1},
    {"re_formula": None},
    {"censored": (-1.5, None)},
    {"subset": code("results.model.exog[:, 1] < 4.5")},
    {"weights": None, "sampling_weights": code("1 + 0 * results.model.endog")},
    {"known": None},
    {"common": ["dose"]},
    {"cov_type": "jackknife", "maxiter": 4},
]
ARGUMENTS = {name for changes in REMEDIES for name in changes} | {"formula", "scale", "concomitant"}


def of_kind(constraints=None, exog=None, formula="y ~ time + dose + age", **options):
    options = {"error": "normal", "missing": "drop", **options}
    if exog is None:
        model = MixtureOLS.from_formula(formula, TABLE, **options)
    else:
        model = MixtureOLS(TABLE["y"].to_numpy(), exog, **options)
    # Only whether a fit runs is at stake.
    how = {"n_starts": 1, "maxiter": 3}
    return model.fit(**how) if constraints is None else model.fit_constrained(constraints, **how)


def context(results):
    record = record_of(results)
    problem = record.problem
    return FitContext(record.design, problem.table, problem.rows, record.fit, record.covariance)


@pytest.mark.parametrize("kind", ["normal", *(slow_case(k) for k in KINDS if k != "normal")])
def test_every_remedy_in_every_kind_of_model(kind):
    results = of_kind(**KINDS[kind])
    ctx = context(results)
    verdicts = [*ctx.tests.verdicts.values()]
    verdicts += [] if ctx.table.groups is None else [ctx.tests.within_groups()]
    of_tests = [changes for verdict in verdicts for changes in verdict.remedies]
    of_tests += [ctx.tests.covariates.adding("scale", ctx.tests.lacking["spread"])]
    for changes in [*REMEDIES, *of_tests]:
        offer = ctx.advice.offer(changes)
        if isinstance(offer, str):
            with pytest.raises(MixtureError):
                taken(results, changes)
        elif offer:
            model = taken(results, offer).model
            assert pickle.dumps(model) != pickle.dumps(results.model) or "cov_type" in offer
        else:
            has = all(np.array_equal(getattr(results.model, n), v) for n, v in changes.items())
            assert has or changes == {"error": ctx.fit.mixture.law_name}


def advisor(kind):
    return context(of_kind(**KINDS[kind])).advice


def test_a_remedy_names_what_else_must_change():
    assert advisor("random slope").offer({"re_formula": "~ time + dose"}) == {
        "re_formula": "~ time + dose",
        "error": "normal",
    }
    assert advisor("robust").offer({"censored": (0.0, None)})["loss"] == "likelihood"


def test_a_remedy_that_is_refused_is_explained_and_not_offered():
    parts = advisor("censored slope").use({"re_formula": "~ time + dose"})
    found = Finding(Note, *parts)
    assert found.remedies == []
    assert re.search("does not accept the re_formula=.*no censored=", found.message)


def test_what_the_model_has_is_not_offered():
    advice = advisor("concomitant")
    assert advice.compare({"error": "normal"}, {"common": ["dose"]}, {"k": 2}) == []
    assert "No argument" in advice.use({"error": "normal"})[0]
    assert (advice.lacks("concomitant"), advice.lacks("scale")) == (False, True)


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize(
    ("phrase", "fault"),
    [("spread of", {"fan": 0.5}), ("curved", {"bend": 0.5}), ("Membership", {"tilt": 2})],
)
def test_remedies_for_arrays_with_gaps(phrase, fault, named):
    data = draw(**fault).assign(const=1.0)
    exog = data[["const", "x"]] if named else data[["const", "x"]].to_numpy()
    y = data["y"].where(data.index % 50 > 0)
    results = MixtureOLS(y, exog, error="normal", missing="drop").fit()
    mended = taken(results, finding_of(results, phrase).remedies[0])
    assert mended.notes == []
    assert mended.nobs == results.nobs
    assert mended.model.exog_names[:2] == results.model.exog_names


def test_a_concomitant_matrix_that_shifts_the_response():
    data = test_diagnosis.shifted(0.5, tilt=0).rename(columns={"u": "the dose"})
    exog = np.column_stack([np.ones(len(data)), data["x"]])
    for results in (
        MixtureOLS(data["y"], exog, concomitant=data["the dose"].to_numpy(), error="normal").fit(),
        normal(data, concomitant=["the dose"]),
    ):
        assert taken(results, finding_of(results, "also shifts").remedies[0]).notes == []
    # A formula cannot name a column that the table lacks.
    results = normal(data[["x", "y"]], concomitant=data["the dose"].to_numpy())
    assert "does not accept the formula=" in finding_of(results, "also shifts").message


def test_a_finding_holds_no_rows():
    results = normal(DROPOUT, "y ~ t", groups="id")
    results.remove_data()
    assert finding_of(results, "number of rows").remedies
    assert len(pickle.dumps(results)) < 8 * len(DROPOUT)


@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_facts_of_the_data_do_not_depend_on_k(k):
    table = test_ties.scores(60).assign(w=lambda d: 1.5 + d["id"] % 2)
    notes = " ".join(normal(table, "y ~ t", k=k, weights="w", censored=(None, 99)).notes)
    assert all(fact in notes for fact in ("piled up", "weights has fractions", "no effect"))


def test_a_covariate_that_equals_the_response_by_chance():
    table = panel(0, share=0, subjects=100).round(0)
    table["before"] = table.groupby("id")["y"].transform("mean").round()
    assert (table["before"] == table["y"]).mean() > 0.2
    assert not any("equals" in note for note in growth(table, "y ~ time + before").notes)


def two_trends(seed, df=None, slope_sd=0.0, gap=14, times=(0, 1, 2, 3, 4)):
    rng, subject, time = np.random.default_rng(seed), np.arange(1000) // 5, np.tile(times, 200)
    second = rng.random(200) < 0.4
    errors = rng.normal(size=1000) if df is None else rng.standard_t(df, 1000)
    intercept, slope = gap * second + rng.normal(size=200), 1.5 * second
    slope += slope_sd * rng.normal(size=200)
    y = intercept[subject] + slope[subject] * time + errors
    return pd.DataFrame({"id": subject, "time": time, "y": y})


@pytest.mark.parametrize(
    ("fault", "re_formula", "phrase"),
    [
        ({"slope_sd": 1, "gap": 30, "times": (0, 1, 2, 3, 7)}, "~ 1", "varies between the groups"),
        ({}, "~ 0 + time", "are correlated"),
    ],
)
def test_a_missing_effect_is_not_blamed_on_the_spread(fault, re_formula, phrase):
    results = growth(two_trends(0, **fault), k=2, re_formula=re_formula)
    assert context(results).tests.verdicts["spread"].pvalue < 0.001
    assert phrase in results.notes[0]
    assert finding_of(results, "spread") is None
    mended = taken(results, finding_of(results, phrase).remedies[0])
    assert all(one.category is Note for one in record_of(mended).findings)


def test_heavy_tails_are_not_blamed_on_a_slope():
    results = growth(two_trends(1, df=1.7), k=2, re_formula="~ 1")
    assert context(results).tests.within_groups().pvalue < 0.001
    assert "heavy tails" in results.notes[0]
    assert finding_of(results, "varies between") is None
    assert taken(results, finding_of(results, "heavy tails").remedies[0]).notes == []


def test_symmetric_heavy_tails_are_not_called_skewed():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x, second = rng.uniform(0, 3, 400), rng.random(400) < 0.4
        y = np.where(second, 12 + 2 * x, 1 - x) + rng.standard_t(1.7, 400) / 2
        results = fit({"x": x, "y": y}, error="t", fit_options={"n_starts": 4})
        assert finding_of(results, "skewed") is None


def test_skewness_is_reported_with_its_own_pvalue():
    results = normal(draw(skewed=True).head(150), error="t")
    tests = context(results).tests
    assert tests.skewness.p != tests.shape().p
    assert f"skewed ({tests.skewness.p})" in finding_of(results, "skewed").message


@pytest.mark.parametrize("start", [pd.Timestamp("2020", tz="UTC"), pd.Timedelta(0)])
def test_a_curve_in_a_date(start):
    data = draw(bend=0.5)
    data["day"] = start + pd.to_timedelta(100 * data["x"], "D")
    results = normal(data, "y ~ day")
    mended = taken(results, finding_of(results, "is curved").remedies[0])
    assert mended.llf == pytest.approx(normal(data, "y ~ x + I(x**2)").llf)
    np.testing.assert_allclose(mended.predict(data.tail(3)), mended.predict(data)[-3:])


def test_advice_does_not_recompute_a_lag():
    data = lines().assign(y=lambda d: d["y"].where(d.index % 3 > 0, 3))
    found = finding_of(normal(data, "y ~ x + z.shift()"), "is tied at 3")
    assert found.remedies == []
    assert "Make it a column" in found.message


def test_advice_for_earlier_results_that_cannot_be_refitted():
    data = draw(fan=0.5)
    results = as_stored_earlier(normal(data, subset=data.index > 9))
    assert results.diagnose().loc["spread", "remedy"] == 'scale="~ x"'
    found = Finding(Note, *context(results).advice.use({"scale": "~ x"}))
    assert found.message == ' Use a new model with scale="~ x".'


def test_a_fan_in_a_growth_mixture_is_still_blamed_on_the_spread():
    table = two_trends(0, gap=25)
    table["y"] += np.random.default_rng(1).normal(size=1000) * table["time"]
    assert "spread of the errors" in growth(table, k=2, re_formula="~ 1").notes[0]
