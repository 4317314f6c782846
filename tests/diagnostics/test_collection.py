"""Dropout, labels and top codes that bias a fit. All data are simulated."""

import numpy as np
import pandas as pd
import pytest

from mixreg_sp.exceptions import IdentificationWarning, MisfitWarning

from ..helpers import doubts_ignored, fit

PANEL = {"formula": "y ~ t", "groups": "id", "error": "normal", "fit_options": {"order": "t"}}


def covers(results, name, truth):
    row = results.tidy().loc[name]
    return row["conf_low"] < truth < row["conf_high"]


def panel(rates, gap=0):
    """Half of 600 subjects worsen. Each kind leaves at its own rate."""
    rng = np.random.default_rng(0)
    ids, t, worsens = np.repeat(range(600), 6), np.tile(np.arange(6.0), 600), np.arange(600) % 2
    n_rows = np.minimum(rng.geometric(np.where(worsens, *rates)), 6)[ids]
    y = np.where(worsens[ids], gap + 1.2 * t, -0.8 * t) + 2 * rng.normal(size=3600)
    return pd.DataFrame({"id": ids, "t": t, "y": y})[t < n_rows]


def test_components_that_drop_out_at_different_rates():
    with pytest.warns(MisfitWarning, match="number of rows in a group"):
        results = fit(panel((0.25, 0.03)), **PANEL)
    assert not covers(results, "proportion[1]", 0.5)
    cured = eval(results.notes[0].partition(" Use ")[2].removesuffix("."))
    assert covers(cured, "proportion[1]", 0.5)
    assert cured.notes == []


@pytest.mark.parametrize(("rates", "gap"), [((0.15, 0.15), 0), ((0.25, 0.03), 12)])
def test_dropout_that_is_alike_or_leaves_the_classes_plain(rates, gap):
    results = fit(panel(rates, gap), **PANEL)
    assert covers(results, "proportion[1]", 0.5)
    assert results.notes == []


def labelled(of_cases, of_others, gap=3):
    rng = np.random.default_rng(0)
    x, case = rng.normal(size=2000), np.arange(2000) % 10 < 3
    has_label = rng.random(2000) < np.where(case, of_cases, of_others)
    y = x + case * (gap + 3 * x) + rng.normal(size=2000)
    return {"x": x, "y": y, "label": np.where(has_label, case, np.nan), "has_label": has_label}


@pytest.mark.parametrize("of_others", [0, 0.1])
def test_labels_that_favour_one_component(of_others):
    data, options = labelled(0.6, of_others), {"known": "label", "error": "normal"}
    with pytest.warns(MisfitWarning, match="labels in known="):
        assert not covers(fit(data, **options), "proportion[1]", 0.3)
    assert covers(fit(data, error="normal"), "proportion[1]", 0.3)
    with doubts_ignored():
        modelled = fit(data, concomitant="~ has_label", **options)
    assert covers(modelled, "proportion[1]", 0.3)
    assert not any("labels in known=" in note for note in modelled.notes)


@pytest.mark.parametrize("data", [labelled(0.3, 0.3), labelled(0.6, 0, gap=20)])
def test_labels_that_are_fair_or_not_needed(data):
    results = fit(data, known="label", error="normal")
    assert covers(results, "proportion[1]", 0.3)
    assert results.notes == []


def two_lines(skewed, gap=4):
    rng = np.random.default_rng(0)
    x, upper = rng.normal(size=1000), rng.random(1000) < 0.4
    error = (rng.gamma(2, size=1000) - 2) / np.sqrt(2) if skewed else rng.normal(size=1000)
    return pd.DataFrame({"x": x, "y": np.where(upper, gap - 0.5 * x, 0.5 * x) + error})


@pytest.mark.parametrize(("sign", "limits"), [(1, (None, 5)), (-1, (-5, None))])
def test_a_limit_that_cuts_a_long_tail(sign, limits):
    data = two_lines(skewed=True)
    with pytest.warns(IdentificationWarning, match=f"long {'upper' if sign > 0 else 'lower'} tail"):
        fit(data.assign(y=sign * data["y"]), censored=limits)


@pytest.mark.parametrize(
    ("data", "limits"),
    [
        (two_lines(skewed=False), (None, 5)),
        (two_lines(skewed=True), (-1, None)),
        (two_lines(skewed=True, gap=30), (None, 31)),
    ],
)
def test_a_tail_that_is_short_or_seen_in_another_component(data, limits):
    with doubts_ignored():
        assert not any("hides its end" in note for note in fit(data, censored=limits).notes)
