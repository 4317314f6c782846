"""What a fit says of a panel's dependence, and what `select_model` adds. Panels are simulated."""

import importlib
import warnings

import numpy as np
import pandas as pd
import pytest

from mixreg_sp import MixtureOLS, select_model
from mixreg_sp.exceptions import CovarianceWarning, MisfitWarning

from .helpers import ROOT, doubts_ignored
from .marks import slow_case
from .test_panels import SLOPES, fit, panel

LEVELS = {"re_formula": "~ 1"}


def with_slopes(seed):
    table = panel(seed)
    own = np.random.default_rng(seed + 1).normal(size=120)[table["id"]]
    return table.assign(y=table["y"] + 0.6 * own * table["time"])


def multiplicative(seed):
    table = panel(seed)
    return table.assign(y=np.exp(0.3 * table["y"]))


def with_sites(seed):
    table = panel(seed).assign(site=lambda rows: rows["time"] % 2)
    own = np.random.default_rng(seed + 1).normal(size=(120, 2))[table["id"], table["site"]]
    return table.assign(y=table["y"] + 2 * own)


def changing(seed):
    table = panel(seed, k=1, sd=(0, 0))
    second = np.random.default_rng(seed + 1).random(len(table)) < 0.4
    return table.assign(y=table["y"] + second * (4 + 2 * table["x"]))


CAUSES = {
    "serial": (lambda seed: panel(seed, rho=0.7), "y ~ x", 'ar="time"'),
    "unequal": (lambda seed: panel(seed, sd=(0.5, 3)), "y ~ x", "equal_re=False"),
    "slope": (with_slopes, "y ~ x + time", 're_formula="~ time"'),
    "logarithm": (multiplicative, "y ~ x", 'formula="np.log(y) ~ x"'),
    "second level": (with_sites, "y ~ x", "same 'site'"),
    "changing": (changing, "y ~ x", "change component"),
}


def notes(table, formula="y ~ x", **options):
    return " ".join(fit(table, formula, **LEVELS, **options).notes)


@pytest.mark.parametrize("error", ["normal", slow_case("kde")])
@pytest.mark.parametrize("cause", CAUSES)
def test_a_fit_names_what_it_lacks(cause, error):
    draw, formula, words = CAUSES[cause]
    model = MixtureOLS.from_formula(formula, draw(0), groups="id", error=error, **LEVELS)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit()
    assert any(w.category is MisfitWarning and words in str(w.message) for w in caught)


@pytest.mark.parametrize(("error", "skewed"), [("normal", False), slow_case("kde", True)])
def test_a_sound_panel_gets_no_note(error, skewed):
    table = panel(skewed=skewed).assign(site=lambda rows: rows["time"] % 2)
    assert not notes(table.assign(y=table["y"] + 20), error=error)


def test_a_fan_is_no_random_slope_and_a_curve_no_serial_error():
    fan, table = notes(panel(fan=0.6)), panel()
    assert "scale=" in fan
    assert "Random slopes" not in fan
    curve = notes(table.assign(y=table["y"] + 0.5 * table["time"] ** 2), "y ~ x + time")
    assert "time**2" in curve.replace(" ", "")
    assert "serially" not in curve


@pytest.mark.parametrize("seed", [102, 103])
def test_classes_that_stand_in_for_one_slope_do_not_shift_the_blame_to_another(seed):
    said = notes(with_slopes(seed), "y ~ x + time")
    assert 're_formula="~ time"' in said
    assert 're_formula="~ x"' not in said


@pytest.mark.calibration
@pytest.mark.parametrize(
    ("fault", "i"), [("serial errors", 905), ("unequal effects", 902), ("changing class", 911)]
)
def test_skewed_errors_do_not_hide_a_fault(fault, i, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    study = importlib.import_module("panel_checks")
    with doubts_ignored():
        assert study.named(fault, i)
        assert not study.named("none", 901)


def test_a_stage_is_no_second_level():
    said = notes(panel(rho=0.9).assign(stage=lambda rows: rows["time"] // 2))
    assert 'ar="time"' in said
    assert "stage" not in said


def test_a_column_that_numbers_the_rows_is_no_time():
    table = panel(rho=0.7).sort_values(["id", "time"])
    table.insert(0, "row", np.arange(len(table)))
    assert 'ar="time"' in notes(table)


def test_dummies_for_the_groups_point_to_fixed_effects():
    results = fit(panel(subjects=40), "y ~ x + C(id)", common=["C(id)"])
    (note,) = results.notes
    assert "refit(entity_effects=True)" in note
    with doubts_ignored():
        mended = results.refit(entity_effects=True)
    slopes = np.sort(mended.coefs.loc["x"])
    assert np.abs(slopes - SLOPES).max() < 0.3
    assert np.isfinite(mended.bse).all()


@pytest.mark.parametrize("options", [{"scale": "~ x"}, {"weights": "copies"}], ids=str)
def test_serial_errors_are_named_where_they_cannot_be_fitted(options):
    said = notes(panel(rho=0.8).assign(copies=lambda rows: 1 + rows["id"] % 3), **options)
    assert "serially correlated in 'time'" in said
    assert "does not accept the ar=" in said


def test_a_random_walk_is_named_and_not_sent_back_to_independent_errors():
    table = panel(k=1).sort_values(["id", "time"])
    table["y"] = table.groupby("id")["y"].cumsum()
    (note,) = fit(table, k=1, ar="time", entity_effects=True).notes[-1:]
    assert "random walk" in note
    assert "re_formula" not in " ".join(fit(table, k=1, ar="time", entity_effects=True).notes)


def test_rho_between_yearly_dates_is_also_given_for_a_year():
    table = panel(rho=0.6, sd=(0, 0))
    table["date"] = pd.Timestamp("2001") + pd.to_timedelta(365 * table["time"], "D")
    yearly, dated = fit(table, ar="time"), fit(table, ar="date")
    for shown in (dated.summary(), dated.coef_table()):
        words = " ".join(shown.as_text().split())
        assert f"gap, 365, the correlation is {yearly.params['rho']:.2f}." in words


def test_one_long_group_is_said_to_shorten_the_intervals():
    table, rng = panel(subjects=60), np.random.default_rng(1)
    x = rng.normal(size=600)
    long = pd.DataFrame({"id": -1, "x": x, "y": 0.5 * x + rng.normal(size=600)})
    model = MixtureOLS.from_formula(
        "y ~ x", pd.concat([table, long], ignore_index=True), groups="id", error="normal", **LEVELS
    )
    assert not model.fit().notes
    with pytest.warns(CovarianceWarning, match="61 groups count as about 2 "):
        model.fit(cov_type="sandwich")


@pytest.mark.parametrize(
    ("table", "formula", "k", "added"),
    [
        (panel(rho=0.8, k=1), "y ~ x", 1, "ar='time'"),
        (panel(sd=(0.5, 3)), "y ~ x", 2, "equal_re=False"),
        (with_slopes(0), "y ~ x + time", 2, "re_formula='~ time'"),
    ],
    ids=["serial", "unequal", "slope"],
)
def test_select_model_adds_what_the_panel_needs(table, formula, k, added):
    with doubts_ignored():
        found = select_model(formula, table, [1, 2], error="normal", groups="id")
        again = eval(found.call, {"MixtureOLS": MixtureOLS, "data": table})
    assert tuple(found.table.loc[0, ["k", "added"]]) == (k, added)
    assert again.llf == pytest.approx(found.table.loc[0, "llf"], abs=1e-3)
    assert added in found.plot().axes[0].get_yticklabels()[0].get_text()


def test_select_model_adds_nothing_to_a_sound_panel_nor_against_the_users_word():
    with doubts_ignored():
        sound = select_model("y ~ x", panel(), error="normal", groups="id")
        told = select_model("y ~ x", panel(sd=(0.5, 3)), error="normal", groups="id", equal_re=True)
    assert "added" not in sound.table
    assert "equal_re=False" not in told.call
