"""Inputs whose error or warning must name the cause, and give a remedy that works."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from mixreg_sp import MixtureOLS
from mixreg_sp.exceptions import DataError, SpecificationError
from mixreg_sp.inputs.labels import look_alikes

from ..helpers import assert_same_fit, doubts_ignored, fit, lines


def test_a_wide_category_in_re_formula_is_refused_before_its_matrix_is_built():
    n = np.arange(40_000)
    table = pd.DataFrame({"y": np.sin(n), "id": n // 4, "clinic": pd.Categorical(n % 500)})
    tracemalloc.start()
    try:
        with pytest.raises(SpecificationError, match=r"499 of them from 'clinic'.* groups="):
            MixtureOLS.from_formula("y ~ 1", table, groups="id", re_formula="~ clinic")
        assert tracemalloc.get_traced_memory()[1] < 40e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"groups": ["g", "label"]}, "Nested levels"), ({"weights": ["z"]}, "such as 'z'")],
)
def test_a_list_of_names_is_not_taken_for_values(options, message):
    with pytest.raises(DataError, match=f"takes one column.*{message}"):
        MixtureOLS.from_formula("y ~ x", lines(), **options)


@pytest.mark.parametrize("term", ["cr(x, df=3)", "cc(x, df=4)", "te(cr(x, df=3), cr(z, df=3))"])
def test_a_spline_that_repeats_the_intercept_gets_its_centred_form(term):
    with pytest.raises(DataError, match="add up to a constant") as caught:
        MixtureOLS.from_formula(f"y ~ {term}", lines())
    MixtureOLS.from_formula("y ~ " + re.search(r"Write (.*)\.$", str(caught.value))[1], lines())


@doubts_ignored()
def test_arrow_string_views_are_text():
    pa = pytest.importorskip("pyarrow", "16")
    plain = lines().assign(id=lambda d: d["label"] + (d.index % 20).astype(str))
    plain.loc[3, "g"] = None
    views = plain.copy()
    for name in ("g", "id"):
        text = [value if isinstance(value, str) else None for value in plain[name]]
        views[name] = pd.arrays.ArrowExtensionArray(pa.array(text, pa.string_view()))
    ours, expected = (fit(d, "y ~ x + g", error="normal", groups=d["id"]) for d in (views, plain))
    assert_same_fit(ours, expected)
    np.testing.assert_allclose(ours.predict(views), expected.predict(plain))
    assert "string_view" in str(views["g"].dtype)


@pytest.mark.parametrize(
    "other",
    ["S 01\t", "S\t01", "S 0\t1", "S 01\x1a", "\x01S 01", "S 01\0", "S 01\u200e", "S\x1f01"],
    ids=ascii,
)
def test_identifiers_that_differ_by_a_control_character_warn(other):
    column = pd.Series(["S 01", "S 02", other], dtype=object)
    (message,) = look_alikes(column.tolist(), "id")
    cleaned = eval("column" + re.search("with (.*), or if", message)[1], {"column": column})
    assert cleaned.tolist() == ["s 01", "s 02", "s 01"]


def test_identifiers_with_tabs_that_do_differ_are_left_alone():
    assert look_alikes(["a\t1", "a\t2", "b\t1"], "id") == []
    assert look_alikes(["1\t23", "12\t3"], "id") == []
    assert look_alikes(["1\x1f23", "12\x1f3"], "id") == []


def test_two_way_clusters_are_not_sent_to_their_combinations():
    model = MixtureOLS.from_formula("y ~ x", lines())
    with pytest.raises(DataError, match="Two-way clustering is not supported"):
        model.fit(cov_type="cluster", cov_kwds={"groups": ["g", "label"]})


@doubts_ignored()
def test_an_index_of_arrow_string_views_is_text():
    pa = pytest.importorskip("pyarrow", "16")
    plain = lines().assign(id=lambda d: d["label"] + (d.index % 20).astype(str)).set_index("id")
    text = pd.arrays.ArrowExtensionArray(pa.array(plain.index.tolist(), pa.string_view()))
    views = plain.set_axis(pd.Index(text, name="id"))
    assert_same_fit(*(fit(d, error="normal", groups="id") for d in (views, plain)))
    assert "string_view" in str(views.index.dtype)
