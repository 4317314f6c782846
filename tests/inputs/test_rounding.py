"""The step in which a response was recorded, on simulated responses."""

import numpy as np
import pandas as pd
import pytest

from mixreg_sp.inputs.rounding import detect_step

from .build import build

POUND = 0.45359237
rng = np.random.default_rng(0)
SMOOTH = 150 + 10 * rng.normal(size=500) + 30 * rng.integers(2, size=500)
WHOLE, SHARE, COUNTS = SMOOTH.round(), rng.random(500), rng.integers(1, 1000, 500)

LATTICES = {
    "whole": (WHOLE, 1),
    "few rows": (WHOLE[:25], 1),
    "tenths": (SMOOTH.round(1), 0.1),
    "quarters off zero": (WHOLE / 4 + 0.07, 0.25),
    "three values": (WHOLE % 3, 1),
    "pounds": (WHOLE * POUND, POUND),
    "pounds rounded again": ((WHOLE * POUND).round(2), POUND),
    "single precision": ((WHOLE * POUND).astype("float32").astype(float), POUND),
    "differences": ((WHOLE / 10 + SHARE.round(1)) - SHARE.round(1), 0.1),
    "heaped": (np.where(SHARE < 0.75, (SMOOTH / 5).round() * 5, WHOLE), 5),
    "imputed": (np.where(SHARE < 0.1, SMOOTH, WHOLE), 1),
    "floor": (np.maximum(WHOLE, 170), 1),
    "sentinel": (np.append(WHOLE, 1e9), 1),
    "continuous": (SMOOTH, 0),
    "continuous between piles": (SMOOTH.clip(160, 175), 0),
    "many between piles": (rng.normal(size=30_000).clip(-0.3, 0.3), 0),
    "many": (rng.normal(size=30_000), 0),
}


@pytest.mark.parametrize("name", LATTICES)
def test_the_step_in_any_units_and_order(name):
    y, step = LATTICES[name]
    found = detect_step(y)
    assert found == pytest.approx(step, rel=0.01)
    assert detect_step(7 - 1e-3 * y) == pytest.approx(1e-3 * found, rel=1e-6)
    assert detect_step(y[::-1]) == detect_step(np.repeat(y, 3)) == found
    counts = np.arange(len(y)) % 4 + 1
    assert detect_step(y, counts * 1.0) == detect_step(np.repeat(y, counts))


@pytest.mark.parametrize("n", [20, 60, 500])
def test_large_weights_are_no_rounding(n):
    assert detect_step(SMOOTH[:n], COUNTS[:n] * 1e3) == 0


def test_a_transform_made_beforehand():
    assert detect_step(np.log(WHOLE)) == pytest.approx(1 / np.median(WHOLE), rel=0.05)
    visits = np.repeat(np.arange(12), (300 * 0.7 ** np.arange(12)).astype(int))
    assert np.log(5 / 4) < detect_step(np.log1p(visits)) < np.log(2)


@pytest.mark.parametrize(
    ("response", "rounding", "recorded", "step"),
    [
        ("y", "auto", 1, 1),
        ("y", 0, 0, 0),
        ("y", 5, 5, 5),
        ("I(y / 100)", "auto", 1, 0.01),
        ("I(y / 100)", 5, 5, 0.05),
        ("np.log(y)", "auto", 1, 1 / np.median(WHOLE)),
        ("np.log(y)", 0, 0, 0),
        ("np.round(y / 5)", "auto", 1, 1),
        ("y.diff()", "auto", 1, 1),
        ("I(y / x)", "auto", 0, 0),
        ("I(y / x)", 2, 2, 2),
    ],
)
def test_a_transform_in_the_formula(response, rounding, recorded, step):
    data = pd.DataFrame({"y": WHOLE, "x": 1 + SHARE})
    schema, table = build(data, f"{response} ~ x", rounding=rounding)
    assert schema.rounding == recorded
    assert table.step == pytest.approx(step, rel=0.02)


def test_censored_rows_do_not_count():
    data = pd.DataFrame({"y": SMOOTH, "x": SHARE, "limit": np.where(SHARE < 0.8, WHOLE + 1, 0)})
    assert build(data, censored=("limit", None))[1].step == 0
