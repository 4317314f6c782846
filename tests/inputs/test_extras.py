"""Scale covariates, limits, sampling weights and known components, from argument to table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mixreg_sp.exceptions import DataError, SpecificationError
from mixreg_sp.inputs.options import Options
from mixreg_sp.inputs.table import from_arrays

from .build import build

ROWS = np.arange(240)


def test_all_share_one_row_mask(data):
    data = data.assign(w=ROWS + 1.0, low=-ROWS - 50.0, part=np.where(ROWS % 3, ROWS % 2, np.nan))
    data.loc[20, "x"] = data.loc[21, "z"] = data.loc[22, "w"] = data.loc[24, "low"] = np.nan
    data.loc[23, "w"] = 0
    extras = {"scale": ["z"], "censored": ("low", 99), "sampling_weights": "w", "known": "part"}
    schema, table = build(data, subset=ROWS >= 10, **extras)
    kept = data[10:].drop([20, 21, 22, 23])
    assert_array_equal(table.index, kept.index)
    assert_array_equal(table.V, kept[["z"]])
    assert_array_equal(table.limits[:, 0], kept["low"].fillna(-np.inf))
    assert_array_equal(table.sampling_weights, kept["w"])
    assert_array_equal(table.known, kept["part"].fillna(-1))
    assert (schema.n_missing, schema.n_weightless, schema.limits) == (3, 1, ("low", 99))
    assert (schema.sampling_weights_name, schema.known_name) == ("w", "part")

    rest = data[10:]
    arrays = {
        "scale": rest[["z"]].to_numpy(),
        "censored": (rest["low"].to_numpy(), 99),
        "sampling_weights": data["w"],
        "known": rest["part"].tolist(),
    }
    schema, other = from_arrays(rest["y"], rest[["x"]], {}, Options(), "drop", arrays)
    for name in ("y", "V", "limits", "sampling_weights", "known"):
        assert_array_equal(getattr(other, name), getattr(table, name))
    assert (schema.limits, schema.known_name) == (("", 99), "")


@pytest.mark.parametrize("scale", ["~ g + center(z)", "~ 0 + g + center(z)"])
def test_a_scale_formula_has_no_constant(data, scale):
    schema, table = build(data, scale=scale, groups=ROWS // 4)
    assert schema.vnames == ["g[T.b]", "g[T.c]", "center(z)"]
    expected = [data["g"] == "b", data["g"] == "c", data["z"] - data["z"].mean()]
    assert_allclose(table.V, np.transpose(expected))
    assert_allclose(schema.new_covariates("scale", data[:5]), table.V[:5])


def test_a_scale_matrix_loses_its_constant(data):
    schema, table = build(data, scale="~ 1")
    assert table.V is schema.scale is schema.new_covariates("scale", data) is None
    matrix = np.column_stack([np.ones(240), data["z"]])
    schema, table = build(data, scale=matrix)
    assert_array_equal(table.V, data[["z"]])
    assert_array_equal(schema.new_covariates("scale", data[:5], matrix[:5]), table.V[:5])
    with pytest.raises(SpecificationError, match="scale="):
        schema.new_covariates("scale", data)
    assert build(data, scale=pd.get_dummies(data["g"]))[0].vnames == ["b", "c"]


@pytest.mark.parametrize("concomitant", ["~ z", ["z"]])
def test_new_concomitant_rows(data, concomitant):
    schema, table = build(data, concomitant=concomitant)
    assert_array_equal(schema.new_covariates("concomitant", data[:5]), table.Z[:5])


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_rows_at_or_beyond_a_limit_are_censored(data, dtype):
    data["y"] = np.array([0, 3, 50.2, 900.1, 1e4, *np.linspace(50.21, 900, 235)], dtype)
    limits = np.log(50.2), np.log(900.1)
    table = build(data, "np.log(y) ~ x", censored=limits)[1]
    assert_array_equal(table.side, [-1, -1, -1, 1, 1] + [0] * 235)
    assert table.side.dtype == np.int8
    assert_array_equal(table.y[:5], np.repeat(limits, [3, 2]))
    assert build(data, censored=(None, None))[1].side is None


def test_limits_of_new_rows(data):
    data = data.assign(y=data["y"].clip(lower=0), lod=-1 + ROWS / 240)
    schema, table = build(data, "np.log(y) ~ x", censored=("lod", 2))
    y = schema.response.new_matrix(data, finite=False)[:, 0]
    assert np.isinf(y).any()
    y, limits = schema.new_censoring(data, y)
    assert_array_equal(y, table.y)
    assert_array_equal(limits, table.limits)
    with pytest.raises(SpecificationError, match="Pass censored="):
        build(data, censored=(data["lod"], None))[0].new_censoring(data, y)


def test_limits_far_from_the_origin(data):
    table = build(data.assign(y=data["y"] + 1e9), censored=(1e9, None))[1]
    assert_array_equal(table.side == -1, data["y"] <= 0)


def test_one_known_row_labels_its_group(data):
    data.loc[4, "y"] = np.nan
    known = pd.Series({1: 1, 4: 0})
    table = build(data, known=known, groups=ROWS // 4)[1]
    assert_array_equal(table.known, [1] * 4 + [0] * 3 + [-1] * 232)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"scale": "y ~ z"}, "scale='y ~ z' must have the form"),
        ({"scale": np.ones(5)}, "scale has 5 rows"),
        ({"censored": 50}, "pair"),
        ({"censored": (np.nan, None)}, "None, a number or a column"),
        ({"censored": (3, 3)}, "lower limit is not below"),
        ({"censored": ("lod", None)}, "censored names 'lod'"),
        ({"censored": (50, None)}, r"Every row.*np.log\(50\)"),
        ({"formula": "np.log(y * (y > 0) + 0) ~ x", "censored": (None, 1)}, "is infinite"),
        ({"sampling_weights": -np.ones(240)}, "sampling_weights is negative"),
        ({"sampling_weights": np.zeros(240)}, "sampling_weights is 0"),
        ({"sampling_weights": ROWS + 1, "groups": ROWS // 4}, "sampling_weights varies within"),
        ({"known": "label"}, r"map\(\{'first': 0, 'second': 1\}\)"),
        ({"known": ROWS % 2 + 1}, r"map\(\{1: 0, 2: 1\}\)"),
        ({"known": ROWS % 3 - 1}, r"NaN.*map\(\{0: 0, 1: 1\}\)"),
        ({"known": ROWS % 2, "groups": ROWS // 4}, "known differs within the groups"),
        ({"rounding": -1}, "rounding=-1"),
        ({"rounding": True}, "rounding=True"),
    ],
)
def test_bad_extras(data, keywords, message):
    with pytest.raises((DataError, SpecificationError), match=message):
        build(data, **keywords)


def test_text_limits_point_to_censored(data):
    with pytest.raises(DataError, match=r"'<50'.*censored="):
        build(data.assign(y=["<50", *data["y"].astype(str)[1:]]))
