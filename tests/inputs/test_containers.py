"""Values pass from any container exactly, and a column that is not used does no harm."""

import datetime
import decimal
import pickle
import threading

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from mixreg_sp import MixtureOLS
from mixreg_sp.exceptions import DataError

from .build import build

GROUP = np.arange(240) // 8
IDS = [None, *(202401010000000000 + GROUP[1:]).tolist()]


def arrow(columns):
    return pytest.importorskip("pyarrow").table(columns)


TABLES = {
    "dict": dict,
    "polars": pl.DataFrame,
    "arrow": arrow,
    "Int64": lambda c: pd.DataFrame({**c, "id": pd.array(IDS, "Int64")}),
    "UInt64": lambda c: pd.DataFrame({**c, "id": pd.array(IDS, "UInt64")}),
    "object": lambda c: pd.DataFrame({**c, "id": pd.Series(IDS, dtype=object)}),
    "decimal": lambda c: pd.DataFrame({**c, "id": [i and decimal.Decimal(i) for i in IDS]}),
    "masked": lambda c: {**c, "id": np.ma.masked_equal([i or 0 for i in IDS], 0)},
}


@pytest.mark.parametrize("name", TABLES)
def test_long_identifiers_beside_a_null(data, name):
    table = TABLES[name]({"y": data["y"].to_numpy(), "x": data["x"].to_numpy(), "id": IDS})
    assert_array_equal(build(table, groups="id")[1].groups, GROUP[1:])
    assert_array_equal(build(data, groups=table["id"])[1].groups, GROUP[1:])
    assert_array_equal(build(table, "y ~ 0 + C(id)")[1].X.argmax(axis=1), GROUP[1:])
    assert_array_equal(build(table, f"y ~ I(id == {IDS[8]})")[1].X[:, 1], GROUP[1:] == 1)
    assert_array_equal(build(table, "y ~ np.sqrt(id)")[1].X[:, 1], np.sqrt(np.array(IDS[1:])))


def test_long_identifiers_in_a_series_that_lacks_a_row(data):
    ids = pd.Series(IDS[1:], range(1, 240))
    assert_array_equal(build(data, groups=ids)[1].groups, GROUP[1:])


def test_polars_keeps_the_time_zone(data):
    times = [datetime.datetime(2024, 1, 1, hour % 24) for hour in range(240)]
    table = pl.DataFrame({"y": data["y"].to_numpy(), "t": times})
    table = table.with_columns(pl.col("t").dt.replace_time_zone("Asia/Tokyo"))
    assert_array_equal(build(table, "y ~ t.dt.hour")[1].X[:, 1], np.arange(240) % 24)


def test_the_names_of_dmatrices(data):
    model = MixtureOLS(*patsy.dmatrices("np.exp(y) ~ x + g", data))
    assert model.endog_names == "np.exp(y)"
    assert model.data.xnames == ["Intercept", "g[T.b]", "g[T.c]", "x"]


def with_attrs(frame):
    frame.attrs["connection"] = threading.Lock()
    return frame


def in_polars(column):
    return lambda d: pl.DataFrame({c: d[c].to_numpy() for c in d}).with_columns(unused=column)


UNUSED = {
    "struct": in_polars(pl.struct("x", "y")),
    "array": in_polars(pl.concat_list("x", "y").list.to_array(2)),
    "Int128": in_polars(pl.col("x").cast(pl.Int128)),
    "lock": lambda d: d.assign(unused=threading.Lock()),
    "generators": lambda d: d.assign(unused=[(i for i in ()) for _ in d.index]),
    "lists": lambda d: d.assign(unused=[[lambda: 0]] * 240),
    "attrs": with_attrs,
    "twins": lambda d: pd.concat([d, *[d["x"].rename("unused")] * 2], axis=1),
    "dict": lambda d: {**d, "matrix": np.eye(3), "short": [1, 2], "far": pd.Series([1], [999])},
}


@pytest.mark.parametrize("name", UNUSED)
def test_an_unused_column_does_no_harm(data, name):
    clean = data[["y", "x"]].assign(cluster=GROUP)
    table = UNUSED[name](clean.copy())
    model = pickle.loads(pickle.dumps(MixtureOLS.from_formula("y ~ x", table, missing="raise")))
    assert_array_equal(model.exog[:, 1], data["x"])
    assert_array_equal(build(table)[1].codes("cluster", "groups"), GROUP)


def test_a_used_entry_of_a_dict_must_fit(data):
    with pytest.raises(DataError, match="differ in length"):
        build({"y": data["y"], "x": data["x"], "w": [1, 2]}, weights="w")


def test_the_table_shares_no_memory_with_the_arrays(data):
    y, X, w = data["y"].to_numpy().copy(), np.asfortranarray(data[["x", "z"]]), np.ones(240)
    model = MixtureOLS(y, X, weights=w)
    for own, given in ((model.endog, y), (model.exog, X), (model.weights, w)):
        assert not np.shares_memory(own, given)
    table = build({"y": y, "x": X[:, 0], "w": w})[1]
    w[:] = 5
    assert_array_equal(table.extra("w", "w"), 1)
