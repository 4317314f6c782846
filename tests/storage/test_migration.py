"""The files in tests/stored were frozen by earlier code. Never write them again."""

import argparse
import inspect
import io
import opcode
import pickle
import subprocess
import sys
import types

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mixreg_sp
from mixreg_sp.exceptions import MixtureError, MixtureWarning, SpecificationError
from mixreg_sp.simulation import Study
from mixreg_sp.storage import bytecode

from ..helpers import ROOT, doubts_ignored, panel
from ..stored.make_kernel_fits import numbers
from ..stored.make_objects import check

PATH = ROOT / "tests/stored/objects_1.pickle"
STORED = pickle.loads(PATH.read_bytes())
TERMS = pickle.loads((ROOT / "tests/stored/terms_1.pickle").read_bytes())


def stored_in(stem, versions):
    paths = {version: ROOT / f"tests/stored/{stem}_{version}.pickle" for version in versions}
    return {
        f"format {version}, {name}": frozen
        for version, path in paths.items()
        for name, frozen in pickle.loads(path.read_bytes()).items()
    }


FROZEN = stored_in("objects", (2, 3, 4))
PREDICTION = mixreg_sp.Prediction, lambda old: old.summary_frame()
READERS = {
    "results": (mixreg_sp.MixtureResults, lambda old: old.predict(which="components")[:4]),
    "model": (mixreg_sp.MixtureOLS, lambda old: old.fit().params),
    "loo": (mixreg_sp.LeaveOneOut, lambda old: old.posterior),
    "prediction": PREDICTION,
    "prediction_t": PREDICTION,
    "prediction_sj": PREDICTION,
    "selection": (mixreg_sp.Selection, lambda old: old.table["bic"]),
    "bootstrap_test": (mixreg_sp.BootstrapTest, lambda old: old.replicates),
    "study": (Study, lambda old: old.summary()["rmse"]),
}
OPEN_PREDICTIONS = """
import pickle, sys
{prepare}
stored = pickle.load(open(sys.argv[1], "rb"))
for name in ("prediction", "prediction_t", "prediction_sj"):
    print(pickle.loads(stored[name][0]).summary_frame().iloc[0, -1])
"""
WITHOUT_CORE_NAMES = """
import mixreg_sp
sys.modules.pop("mixreg_sp.core.layout", None)
for name in ("mixture", "scaling", "losses"):
    sys.modules["mixreg_sp.core." + name] = type(sys)(name)
"""


@pytest.mark.parametrize("name", READERS)
def test_objects_of_release_0_2_open_and_can_be_stored_again(name):
    (stored, then), (kind, read) = STORED[name], READERS[name]
    old = pickle.loads(stored)
    for value in (old, pickle.loads(pickle.dumps(old))):
        assert type(value) is kind
        assert " object at " not in repr(value)
        with doubts_ignored():
            assert_allclose(read(value), then, rtol=1e-5)


def test_an_old_selection_holds_whole_results():
    selection = pickle.loads(STORED["selection"][0])
    assert selection.best.posterior.shape == (120, selection.best_k)
    assert "Mixture Regression" in str(selection.best.summary())


@pytest.mark.parametrize("prepare", ["", WITHOUT_CORE_NAMES], ids=["no import", "core renamed"])
@pytest.mark.calibration
def test_old_predictions_open_in_a_fresh_process(prepare):
    command = [sys.executable, "-c", OPEN_PREDICTIONS.format(prepare=prepare), PATH]
    printed = subprocess.run(command, capture_output=True, check=True, cwd=ROOT).stdout
    then = [STORED[name][1][0][-1] for name in READERS if name.startswith("prediction")]
    assert_allclose([float(value) for value in printed.split()], then, rtol=1e-5)


def load(stored):
    return mixreg_sp.MixtureResults.load(io.BytesIO(stored))


@pytest.mark.parametrize(("name", "label"), [("dated", "0"), ("yearly", "1900")])
def test_load_opens_time_zones_and_frequencies_of_an_older_pandas(name, label):
    old = load(STORED[name][0])
    for results in (old, pickle.loads(pickle.dumps(old))):
        frame = results.model._problem.table.frame
        assert_allclose(results.predict(frame[:4], "components"), STORED[name][1])
        assert str(results.posterior.index[0]) == label


def test_load_opens_arrow_text_with_or_without_pyarrow():
    results = load(TERMS["arrow"][0])
    frame = results.model._problem.table.frame
    assert frame["name"].fillna("?").tolist()[:4] == ["Zoë", "?", "b", "c"]
    assert_allclose(results.predict(frame, "components"), TERMS["arrow"][1]["lines"])
    assert_allclose(load(pickle.dumps(results)).posterior, TERMS["arrow"][1]["posterior"])


@pytest.mark.parametrize("name", ["centred", "gaps", "subset", "spline", "by row without data"])
def test_old_terms_predict_a_few_rows_as_they_were_fitted(name):
    old, then = pickle.loads(TERMS[name][0]), TERMS[name][1]
    for results in (old, pickle.loads(pickle.dumps(old))):
        new = panel().loc[then["rows"][:3]]
        assert_allclose(results.predict(new, "components"), then["lines"][:3])
        assert results.project == "wages"


@pytest.mark.parametrize(
    "name", ["rank", "subset and gaps", "centred without data", "rank without data"]
)
def test_old_terms_that_cannot_be_relearnt_refuse_new_rows(name):
    with pytest.raises(SpecificationError, match=r"x\.(mean|rank).* whole column"):
        pickle.loads(TERMS[name][0]).predict(panel()[:3])


@pytest.mark.parametrize("name", ["kernel", "centred", "rank", "subset and gaps"])
def test_old_results_give_their_old_numbers(name):
    old, then = pickle.loads(TERMS[name][0]), TERMS[name][1]
    assert_allclose(old.posterior, then["posterior"], atol=1e-9)
    assert_allclose(old.conf_int(), then["conf_int"])
    assert_allclose([old.llf, old.aic, old.bic, old.icl], then["criteria"])
    assert old.notes == then["notes"]
    assert old.diagnose()["pvalue"].between(0, 1).any()


@pytest.mark.parametrize("name", ["summary", "summary2"])
def test_old_summaries_open(name):
    old = pickle.loads(TERMS[name][0])
    for summary in (old, pickle.loads(pickle.dumps(old))):
        assert str(summary).split() == TERMS[name][1].split()
        assert "did not converge" in summary.as_html()


@pytest.mark.parametrize("name", FROZEN)
def test_objects_of_each_format_open_whole(name):
    check(*FROZEN[name])


KERNEL_FITS = stored_in("kernel_fits", (1, 2))


@pytest.mark.parametrize("name", KERNEL_FITS)
def test_old_kernel_fits_keep_their_numbers(name):
    stored, then, notes = KERNEL_FITS[name]
    old = pickle.loads(stored)
    swapped = old.reorder(np.arange(old.model.k)[::-1])
    for results in (old, pickle.loads(pickle.dumps(swapped)).reorder(np.arange(old.model.k)[::-1])):
        for now, frozen in zip(numbers(results), then, strict=True):
            assert_allclose(now, frozen, rtol=1e-7, atol=1e-8)
        assert results.notes == notes


FUNCTIONS = pickle.loads((ROOT / "tests/stored/functions_1.pickle").read_bytes())


@pytest.mark.parametrize("python", FUNCTIONS, ids=str)
def test_an_old_function_runs_only_under_the_python_that_stored_it(python):
    stored, params, lines = FUNCTIONS[python]
    if python == sys.version_info[:2]:
        assert_allclose(pickle.loads(stored).predict(panel()[:3], "components"), lines)
        return
    for _ in ("as it was", "stored again"):
        with pytest.warns(MixtureWarning, match="bytecode") as caught:
            results = pickle.loads(stored)
        assert len(caught) == 2
        assert_allclose(results.params, params)
        assert "scale(x2)" in str(results.summary())
        with pytest.raises(MixtureError, match="where it was made"):
            results.predict(panel()[:3])
        stored = pickle.dumps(results)


def test_this_pythons_own_bytecode_is_never_refused():
    def nested(code):
        yield code
        for constant in code.co_consts:
            if isinstance(constant, type(code)):
                yield from nested(constant)

    source = inspect.getsource(argparse) + "async def f(rows):\n async for row in rows: yield row"
    for code in nested(compile(source, "argparse", "exec")):
        remake, arguments = cloudpickle.Pickler.dispatch_table[type(code)](code)
        assert bytecode.checked_code(*arguments) == remake(*arguments)


@pytest.fixture
def _paddings_read_again():
    bytecode._paddings.cache_clear()
    yield
    bytecode._paddings.cache_clear()


@pytest.mark.skipif(sys.version_info < (3, 11), reason="instructions are not padded")
@pytest.mark.usefixtures("_paddings_read_again")
def test_the_table_of_paddings_may_be_any_mapping(monkeypatch):
    code = (lambda x: x * 2).__code__
    sizes = {name: size // 2 for name, size in bytecode._paddings().items() if size}
    bytecode._paddings.cache_clear()
    monkeypatch.setattr(opcode, "_inline_cache_entries", types.MappingProxyType(sizes))
    remake, arguments = cloudpickle.Pickler.dispatch_table[type(code)](code)
    assert bytecode.checked_code(*arguments) == remake(*arguments)


@pytest.mark.skipif(sys.version_info < (3, 11), reason="instructions are not padded")
@pytest.mark.usefixtures("_paddings_read_again")
@pytest.mark.parametrize("table", ["absent", None, {}, []], ids=str)
def test_an_old_file_opens_whatever_becomes_of_that_table(monkeypatch, table):
    stored, params, _ = FUNCTIONS[3, 11]
    with monkeypatch.context() as patch:
        patch.setattr(opcode, "_inline_cache_entries", table)
        if table == "absent":
            patch.delattr(opcode, "_inline_cache_entries")
        with pytest.warns(MixtureWarning, match="no way to check"):
            results = pickle.loads(stored)
    assert_allclose(results.params, params)
