"""stored/make_objects.py froze these with release 0.2.0. Never write them again."""

import pickle
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose

import mixreg_sp
from mixreg_sp.simulation import Study

from ..helpers import ROOT, doubts_ignored

PATH = ROOT / "tests/stored/objects_1.pickle"
STORED = pickle.loads(PATH.read_bytes())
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
def test_old_predictions_open_in_a_fresh_process(prepare):
    command = [sys.executable, "-c", OPEN_PREDICTIONS.format(prepare=prepare), PATH]
    printed = subprocess.run(command, capture_output=True, check=True, cwd=ROOT).stdout
    then = [STORED[name][1][0][-1] for name in READERS if name.startswith("prediction")]
    assert_allclose([float(value) for value in printed.split()], then, rtol=1e-5)
