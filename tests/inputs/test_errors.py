"""Bad input names the column or the argument, and the remedy."""

import numpy as np
import pytest

from mixreg_sp import MixtureOLS
from mixreg_sp.exceptions import DataError, SpecificationError

from ..helpers import fit, lines


def texts(value):
    return lambda d: d.assign(x=[value, *d["x"].round(2).astype(str)[1:]])


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        (
            "np.log(y) ~ x",
            lambda d: d.assign(y=d["y"].clip(lower=0)),
            r"'np.log\(y\)' is infinite.*log of 0",
        ),
        ("np.log(y) ~ x", None, r"np.log\(y\).*negative"),
        ("y ~ center(x)", lambda d: d.assign(x=[np.inf, *d["x"][1:]]), "'x' is infinite"),
        ("y ~ x + w", lambda d: d.assign(w=3 * d["x"] + 1e6), "'w' is collinear with 'x'"),
        ("y ~ x + w", lambda d: d.assign(w=0.1), "'w' is constant"),
        (
            "y ~ g * label",
            lambda d: d.query("g != 'c' or label != 'second'"),
            r"g\[T.c\]:label.*empty cell",
        ),
        ("y ~ g * label", lambda d: d.query("g != 'a' or label != 'second'"), "empty cell"),
        ("y ~ x + g", lambda d: d.assign(g="a"), "'g' is 'a' in every row"),
        ("y ~ x + g", lambda d: d.assign(g=["a ", *d["g"][1:]]), "str.strip"),
        ("y ~ x", lambda d: d.assign(y=2.5), "'y' is constant"),
        ("y ~ x", lambda d: d.assign(y=1 + 2 * d["x"]), "exact linear function"),
        ("label ~ x", None, "'label' must be numeric"),
        ("I(y > 2) ~ x", None, "must be numeric"),
        ("y ~ x", lambda d: d[:0], "No rows"),
        ("y ~ x", lambda d: d.assign(x=np.nan), "No rows.*240 in 'x'"),
        ("y ~ x", lambda d: d[:6], "too few rows for k=2"),
        ("y ~ lable", None, "Did you mean 'label'"),
        ("y ~ Q('X')", None, "Did you mean 'x'"),
        ("y ~ log(z)", None, r"np\.log"),
        (
            "y ~ x",
            lambda d: d.set_axis(["y", "x", "x", "g", "label"], axis=1),
            "several columns named 'x'",
        ),
        *(
            ("y ~ x", texts(value), "'x' holds numbers as text")
            for value in ("1,5", "1 200", "n.d.", "<50")
        ),
        ("y ~ x", lambda d: d.assign(x=d["x"].round(1).astype(str) + "kg"), "as text"),
        ("y ~ a.b", lambda d: d.rename(columns={"x": "a.b"}), r"Q\('a.b'\)"),
        ("y ~ np.log(x)", texts("n.d."), "'x' holds numbers as text"),
        ("x ~ y", texts("<50"), "'x' holds numbers as text, such as '<50'"),
        (
            "y ~ x",
            lambda d: d.assign(x=[f"2024-01-{i % 28 + 1:02}" for i in d.index]),
            "to_datetime",
        ),
        ("y ~ x + id", lambda d: d.assign(id=[f"bird{i}" for i in d.index]), "'id' has 240 levels"),
        ("y ~ x", lambda d: d.to_numpy(), "data must be"),
    ],
)
def test_bad_tables(data, formula, change, message):
    with pytest.raises(DataError, match=message):
        fit(change(data) if change else data, formula)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "k must be"),
        ({"k": 2.5}, "k must be"),
        ({"k": 51}, "limit of 50"),
        ({"error": "Normal"}, "Did you mean 'normal'"),
        ({"kernel": "epanechnikow"}, "Did you mean 'epanechnikov'"),
        ({"bandwidth": -1}, "bandwidth must be"),
        ({"equal_scale": "no"}, "True or False"),
        ({"error": "normal", "bandwidth": 0.3}, "no effect"),
        ({"error": "t", "loss": "huber"}, "error='t' cannot be combined with loss"),
        ({"error": "normal", "equal_shape": False}, "equal_shape=False cannot"),
        ({"equal_scale": True, "equal_shape": False}, "equal_scale=True"),
        ({"common": ["xx"]}, "Did you mean 'x'"),
        ({"concomitant": "y ~ z"}, "concomitant"),
        ({"missing": "omit"}, "missing='omit'"),
        ({"subset": 3}, "k="),
        ({"formula": "y + z ~ x"}, "one response"),
        ({"formula": "y ~ x +"}, "cannot be read"),
        ({"fit_options": {"cov_type": "nonrobust"}}, "Use cov_type='sandwich'"),
        ({"fit_options": {"cov_type": "cluster"}}, "groups"),
        (
            {"fit_options": {"cov_type": "bootstrap", "cov_kwds": {"nboot": 9}}},
            "Did you mean 'n_boot'",
        ),
        ({"fit_options": {"start_params": [1, 2]}}, "start_params must be 7"),
        ({"fit_options": {"start_params": [0, 2, 6, -1, 1, -1, 0.5]}}, "positive"),
        ({"fit_options": {"n_starts": 0}}, "n_starts"),
        ({"fit_options": {"n_jobs": 0}}, "n_jobs"),
    ],
    ids=str,
)
def test_bad_arguments(data, options, message):
    with pytest.raises(SpecificationError, match=message):
        fit(data, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": -np.ones(240)}, "weights is negative"),
        ({"weights": np.ones(5)}, "weights has 5 values"),
        ({"weights": np.full(240, 1 / 240)}, "counts, not shares"),
        ({"groups": "lable"}, "groups names 'lable'.*Did you mean"),
        ({"groups": np.ones((240, 2))}, "groups must be one column"),
        ({"groups": np.ones(240)}, "groups has 1"),
        ({"groups": np.arange(240) // 3, "concomitant": "~ z"}, "'z' varies within groups"),
        ({"concomitant": "~ z + I(2 * z)"}, "concomitant column.*collinear"),
        (
            {"fit_options": {"cov_type": "cluster", "cov_kwds": {"groups": [None, *range(239)]}}},
            "missing in 1",
        ),
    ],
)
def test_bad_extras(data, options, message):
    with pytest.raises(DataError, match=message):
        fit(data, **options)


def test_unknown_keywords(data):
    with pytest.raises(TypeError, match=r"'eror'.*Did you mean 'error'"):
        MixtureOLS.from_formula("y ~ x", data, eror="normal")
    with pytest.raises(TypeError, match="Did you mean 'weights'"):
        MixtureOLS(data["y"], data[["x"]], weight=1)
    with pytest.raises(TypeError, match="Did you mean 'maxiter'"):
        fit(data, fit_options={"max_iter": 5})
    with pytest.raises(TypeError, match="when you build the model"):
        fit(data, fit_options={"k": 3})


@pytest.mark.parametrize("term", ["C(id)", "C(a):C(b)"])
def test_huge_designs_are_refused_before_they_are_built(term):
    # Either design would take hundreds of gigabytes.
    table = lines(300_000).assign(
        id=lambda d: d.index // 3, a=lambda d: d.index % 500, b=lambda d: d.index % 499
    )
    with pytest.raises((DataError, SpecificationError), match="2000"):
        fit(table, f"y ~ x + {term}")
