"""Today's format: what a file names, and that it gives back what was stored."""

import copy
import io
import pickle
import sys
import types
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal, assert_index_equal

import mixreg_sp
from mixreg_sp import MixtureOLS
from mixreg_sp.core.laws import adaptive
from mixreg_sp.exceptions import MixtureError, MixtureWarning
from mixreg_sp.storage import values

from ..helpers import doubts_ignored
from ..stored import make_objects
from ..stored.make_objects import fit, odd_table


@pytest.fixture(scope="module")
def objects():
    return make_objects.objects()


def named_by(stored):
    names = set()

    class Lister(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    Lister(io.BytesIO(stored)).load()
    return names


def again(value):
    stored = pickle.dumps(values.encode(value))
    assert not named_by(stored)
    assert b"pickled" not in stored
    return values.decode(pickle.loads(stored))


def test_the_examples_cover_every_public_class_and_feature(objects):
    public = [getattr(m, name) for m in (mixreg_sp, mixreg_sp.simulation) for name in m.__all__]
    assert {cls for cls in public if isinstance(cls, type)} <= set(map(type, objects.values()))
    assert objects["smoothed"]._estimates.solution.law == "normal"
    assert objects["features"]._estimates.step
    assert any(getattr(value, "notes", None) for value in objects.values())


def test_a_file_names_one_function_and_holds_no_other_pickle(objects):
    for name, value in objects.items():
        stored = pickle.dumps(value)
        assert named_by(stored) == {"mixreg_sp.restore"}, name
        assert b"pickled" not in stored, name


def test_every_object_comes_back_whole(objects):
    for value in objects.values():
        make_objects.check(*make_objects.frozen(value))


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_results_can_be_copied(objects, duplicate):
    assert_frame_equal(duplicate(objects["terms"]).posterior, objects["terms"].posterior)


def test_what_is_shared_is_written_once(objects):
    results, model = pickle.loads(pickle.dumps([objects["terms"], objects["model"]]))
    assert results.model is model
    one, two = pickle.loads(pickle.dumps(objects["selection"])).results.values()
    assert one.model._problem.table is two.model._problem.table


@pytest.mark.parametrize("rows", [3, 0])
def test_every_kind_of_column_comes_back_exactly(rows):
    table = odd_table()[:rows]
    assert_frame_equal(again(table), table, check_exact=True)
    assert make_objects.cells(again(table)) == make_objects.cells(table)


def test_every_kind_of_index_comes_back_exactly():
    table = odd_table()
    indexes = [
        *(pd.Index(column) for name, column in table.items() if name != "sparse"),
        pd.RangeIndex(9, 0, -3, name=("a", 1)),
        pd.Index([(1, 2), (3, 4)], tupleize_cols=False),
        pd.date_range("2020-03-27", periods=4, tz="Europe/Paris"),
        pd.bdate_range("2020", periods=4, freq="C", holidays=["2020-01-02"]),
        pd.MultiIndex.from_frame(table[["id", "zoned", "period Y", "ordered"]]),
    ]
    for index in indexes:
        assert_index_equal(again(index), index, exact=True)
        assert getattr(again(index), "freq", None) == getattr(index, "freq", None)


def test_columns_may_share_a_name():
    table = pd.DataFrame(np.eye(3), columns=["a", "a", 0])
    assert_frame_equal(again(table), table)


def test_arrow_columns_are_their_nearest_type_without_pyarrow(monkeypatch):
    pytest.importorskip("pyarrow")
    table = odd_table()[["arrow int64", "arrow double", "arrow bool"]]
    stored = values.encode(table.set_axis(range(3), axis=1))
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    opened = values.decode(stored)
    assert list(map(str, opened.dtypes)) == ["Int64", "Float64", "boolean"]
    assert opened[0].tolist()[:2] == make_objects.IDS[:2]


def test_odd_cells_come_back_or_are_empty_where_their_class_is_gone(data, monkeypatch):
    module = types.ModuleType("laboratory")
    module.Tube = type("Tube", (), {"__module__": "laboratory"})
    with monkeypatch.context() as here:
        here.setitem(sys.modules, "laboratory", module)
        results = fit(data.assign(tube=module.Tube(), share=Fraction(1, 3)))
        stored = pickle.dumps(results)
        assert type(pickle.loads(stored).model._problem.table.frame["tube"][0]) is module.Tube
    with pytest.warns(MixtureWarning, match="laboratory"):
        opened = pickle.loads(stored)
    assert opened.model._problem.table.frame.loc[0, ["tube", "share"]].tolist() == [
        None,
        Fraction(1, 3),
    ]
    assert_array_equal(opened.posterior, results.posterior)


def test_a_function_of_the_users_has_its_tables_stored_as_builtins(data):
    shifts = data.groupby("g")["x"].mean()

    def centred(x, g):
        return x - g.map(shifts).astype(float)

    results = MixtureOLS.from_formula("y ~ centred(x, g)", data, error="normal").fit()
    stored = pickle.dumps(results)
    assert b"pandas" not in stored.replace(b"is_pandas", b"")
    assert b"numpy." not in stored
    assert_array_equal(pickle.loads(stored).predict(data), results.predict(data))


def test_bytecode_of_another_python_is_never_run(data, monkeypatch):
    def bent(x):
        return x**2

    results = MixtureOLS.from_formula("y ~ x + bent(x)", data, error="normal").fit()
    stored = pickle.dumps(results)
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(values, "_PYTHON", "3.99")
        with pytest.warns(MixtureWarning, match="bytecode"):
            opened = pickle.loads(stored)
        assert str(opened.summary()) == str(results.summary())
        with pytest.raises(MixtureError, match="where it was made"):
            opened.predict(data)
        stored = pickle.dumps(opened)
    assert_array_equal(pickle.loads(stored).predict(data), results.predict(data))


class Subclass(MixtureOLS):
    pass


def test_a_subclass_and_added_attributes_are_kept(data):
    results = Subclass.from_formula("y ~ x", data, error="normal").fit()
    results.project = "wages"
    opened = pickle.loads(pickle.dumps(results))
    assert (type(opened.model), opened.project) == (Subclass, "wages")


def test_an_edited_summary_stays_edited(objects):
    summary = objects["kernel"].summary()
    summary.tables[1][1][0].data = "Baseline"
    summary.add_extra_txt(["Simulated data."])
    assert "Baseline" in str(summary)
    assert str(pickle.loads(pickle.dumps(summary))) == str(summary)


@doubts_ignored()
def test_a_stored_fit_keeps_its_numbers_when_the_smoothing_is_retuned(monkeypatch):
    results = fit(make_objects.table()[:100], error="kde")
    stored = make_objects.frozen(results)
    before = results.bandwidth
    monkeypatch.setattr(adaptive, "FLOOR", 2 * adaptive.FLOOR)
    assert fit(make_objects.table()[:100], error="kde").bandwidth != before
    make_objects.check(*stored)
    assert pickle.loads(stored[0]).bandwidth == before
