"""Awkward tables give the fit of the clean one."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mixreg_sp import MixtureOLS
from mixreg_sp.exceptions import DataError

from ..helpers import assert_same_fit, birds, fit, lines


@pytest.mark.parametrize("error", ["kde", "normal"])
@pytest.mark.parametrize(
    ("a", "b", "c", "d"), [(1e-8, 0, 1, 0), (1, 0, 1e9, 0), (1e6, 1e9, 1e3, 1e9), (-2, 0, -1, 2000)]
)
def test_units_and_origins(data, results, error, a, b, c, d):
    plain = results if error == "kde" else fit(data, error=error)
    moved = fit(data.assign(y=a * data["y"] + b, x=c * data["x"] + d), error=error)
    matrix = np.diag([1, 1, 1, 1, abs(a), abs(a), 1.0])
    matrix[:4, :4] = np.kron(np.eye(2), [[a, -a * d / c], [0, a / c]])
    assert_allclose(moved.params, matrix @ plain.params + [b, 0, b, 0, 0, 0, 0], rtol=1e-4)
    assert_allclose(
        moved.bse, np.sqrt(np.diag(matrix @ plain.cov_params().to_numpy() @ matrix.T)), rtol=1e-4
    )
    assert moved.llf == pytest.approx(plain.llf - len(data) * np.log(abs(a)), abs=1e-3)
    assert moved.t_test("x[0] = x[1]").pvalue == pytest.approx(
        plain.t_test("x[0] = x[1]").pvalue, rel=0.01
    )


def test_timestamps_are_days(data, results):
    data["x"] = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(data["x"], unit="D")
    timed = fit(data)
    assert_allclose(timed.coefs.loc["x"], results.coefs.loc["x"], rtol=1e-5)
    assert_allclose(timed.predict(data), results.predict(), rtol=1e-5)
    assert "measured in days" in str(timed.summary())


@pytest.mark.parametrize(
    "index",
    [
        np.arange(240) // 7,
        np.arange(240)[::-1],
        pd.MultiIndex.from_product([range(60), list("abcd")]),
    ],
)
def test_any_index_and_row_order(data, results, index):
    order = np.random.default_rng(0).permutation(240)
    table = data.set_axis(index).iloc[order]
    shuffled = fit(table)
    assert_array_equal(shuffled.params, results.params)
    assert shuffled.posterior.index.equals(table.index)
    assert_array_equal(shuffled.posterior, results.posterior.iloc[order])
    assert shuffled.loo_ccp(table["label"], folds=3) == results.loo_ccp("label", folds=3)


CONTAINERS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda d: d.astype(object),
    "pd.NA": lambda d: d.astype(object).where(d.notna(), pd.NA),
    "narrow": lambda d: d.astype({"y": "float32", "x": "float32", "count": "int8"}),
    "categorical": lambda d: d.astype({"g": pd.CategoricalDtype(["a", "b", "c", "unused"])}),
    "polars": lambda d: pl.DataFrame(
        {c: [None if pd.isna(v) else v for v in d[c].tolist()] for c in d}
    ),
    "dict": lambda d: {c: d[c].tolist() for c in d},
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_containers_and_dtypes(data, name):
    if name == "arrow":
        pytest.importorskip("pyarrow")
    data[["y", "x"]] = (data[["y", "x"]] * 1024).round() / 1024
    data = data.assign(count=np.arange(240) % 100, flag=np.arange(240) % 3 == 0)
    data.loc[1, "y"] = data.loc[2, "x"] = data.loc[4, "g"] = np.nan
    formula, awkward = "y ~ x + g + flag + I(count ** 2)", CONTAINERS[name](data)
    clean, other = (
        fit(data.dropna(), formula, error="normal"),
        fit(awkward, formula, error="normal"),
    )
    assert list(other.params.index) == list(clean.params.index)
    assert_same_fit(other, clean)
    assert_allclose(other.predict(awkward), clean.predict(data))


def test_arrays_vectors_and_columns(data, results):
    X = np.column_stack([np.ones(240), data["x"]])
    plain = MixtureOLS(data[["y"]].to_numpy(), X.tolist()).fit()
    assert_same_fit(plain, results)
    assert all(
        isinstance(v, np.ndarray)
        for v in (plain.params, plain.posterior, plain.coefs, plain.conf_int())
    )
    assert plain.model.data.param_names[:2] == ["const[0]", "x1[0]"]
    named = MixtureOLS(data["y"], data[["x"]].assign(one=1)).fit()
    assert_allclose(named.params["x[1]"], results.params["x[1]"], rtol=1e-5)
    X[0, 1] = np.nan
    with pytest.raises(DataError, match=r"1 in 'x1'.*missing='drop'"):
        MixtureOLS(data["y"], X)
    assert MixtureOLS(data["y"], X, missing="drop").fit().posterior.index[0] == 1


@pytest.mark.parametrize("name", ["masse corporelle é", "sigma", "proportion", "C", "np"])
def test_any_column_name(data, results, name):
    term = name if name.isidentifier() else f"Q('{name}')"
    renamed = fit(data.rename(columns={"x": name}), f"y ~ {term}")
    assert renamed.params.index.is_unique
    assert_array_equal(renamed.coefs.loc[term], results.coefs.loc["x"])
    assert_array_equal(renamed.sigma, renamed.params[["sigma[0]", "sigma[1]"]])


def test_names_from_the_callers_scope(data, results):
    y, x = data["y"].to_numpy(), data["x"].to_numpy()  # noqa: F841

    def halved(values):
        return values / 2

    assert_same_fit(MixtureOLS.from_formula("y ~ x").fit(), results)
    assert_same_fit(MixtureOLS.from_formula("y ~ halved(2 * x)", data[["y"]]).fit(), results)


def test_every_extra_loses_the_same_rows(data):
    data = data.assign(w=np.arange(240) % 3 + 1.0, id=np.arange(240.0), cluster=np.arange(240) // 4)
    for row, column in enumerate(["y", "x", "w", "id", "z"], start=20):
        data.loc[row, column] = np.nan
    before, chosen = data.copy(), data.index >= 12
    formula, options = "y ~ center(x)", {"concomitant": "~ z", "error": "normal"}
    model = MixtureOLS.from_formula(
        formula, data, chosen, weights=data["w"].to_numpy(), groups=data["id"][::-1], **options
    )
    awkward = model.fit(cov_type="cluster", cov_kwds={"groups": data["cluster"].tolist()})
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}
    assert_same_fit(
        awkward, fit(data[chosen].dropna(), formula, clustered, weights="w", groups="id", **options)
    )
    assert "5 rows dropped for missing values" in str(awkward.summary())
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    ("term", "kept"),
    [("I(z > 2)", 239), ("z.shift()", 238), ("z.fillna(2)", 240), ("C(z.isna())", 240)],
)
def test_expressions_see_missing_values_as_they_mean_to(data, term, kept):
    data.loc[5, "z"] = np.nan
    assert MixtureOLS.from_formula(f"y ~ x + {term}", data).nobs == kept


def test_c_asks_for_categories_from_numbers_in_text(data):
    data["dose"] = data["g"].map({"a": "1,5", "b": "2,5", "c": "<50"})
    assert_same_fit(
        fit(data, "y ~ x + C(dose)", error="normal"), fit(data, "y ~ x + g", error="normal")
    )
    assert (
        "C(g, Treatment('b'))[T.a]"
        in fit(data, "y ~ x + C(g, Treatment('b'))", error="normal").coefs.index
    )


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        ({"quoting": 1, "lineterminator": "\r\n"}, None),
        ({"encoding": "utf-8-sig", "na_rep": "#N/A"}, None),
        ({"sep": ";", "decimal": ","}, "sep="),
        ({"sep": "\t"}, "sep="),
        ({"decimal": ","}, "decimal="),
        ({"na_rep": "n.d."}, "n.d."),
        ({"na_rep": " "}, "as text"),
        ({"float_format": "{:,.1f}".format}, "thousands="),
        ({"float_format": lambda v: f"{v:,.1f}".replace(",", "\u202f")}, "body_mass_g"),
    ],
)
def test_the_penguins_as_spreadsheets_save_them(saved, message):
    file, formula = io.BytesIO(), "bill_length_mm ~ body_mass_g"
    birds().to_csv(file, index=False, **saved)
    table = pd.read_csv(io.BytesIO(file.getvalue()), on_bad_lines="skip")
    if message is None:
        assert_same_fit(fit(table, formula, error="normal"), fit(birds(), formula, error="normal"))
    else:
        with pytest.raises(DataError, match=message):
            fit(table, formula)


def test_the_model_keeps_its_own_copy(results):
    table = lines()
    later = MixtureOLS.from_formula("y ~ x", table)
    table.loc[:, ["y", "x"]] = 0.0
    table.loc[:, "label"] = "first"
    assert_array_equal(later.fit().params, results.params)
    assert later.fit().loo_ccp("label", folds=3) == results.loo_ccp("label", folds=3)
