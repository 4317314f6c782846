import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.iolib import load_pickle

from mixreg_sp import MixtureOLS, MixtureResults
from mixreg_sp.exceptions import MixtureError, SpecificationError
from mixreg_sp.storage import current as storage

from ..helpers import ROOT, doubts_ignored, fit, mirrored, panel

FORMULA = "y ~ center(x) + np.log(z) + C(g)"
OTHER_PROCESS = """
import pickle, sys
from mixreg_sp import MixtureResults
results = MixtureResults.load(sys.argv[1])
new = {"x": [0.3, 1.1], "z": [1.5, 2.5], "g": ["b", "c"], "y": [1.0, 4.0]}
pickle.dump((results.predict(new, "components"), str(results.summary())), sys.stdout.buffer)
"""


@pytest.mark.parametrize("remove_data", [False, True])
def test_another_process_predicts_the_same(data, tmp_path, remove_data):
    power = 2

    def bent(values):
        return values**power

    results = MixtureOLS.from_formula(f"{FORMULA} + bent(x - power)", data).fit()
    new = {"x": [0.3, 1.1], "z": [1.5, 2.5], "g": ["b", "c"]}
    expected = results.predict(new, "components"), str(results.summary())
    data["x"] += 100
    results.save(tmp_path / "fit.pickle", remove_data=remove_data)
    command = [sys.executable, "-c", OTHER_PROCESS, tmp_path / "fit.pickle"]
    predicted, summary = pickle.loads(
        subprocess.run(command, capture_output=True, check=True).stdout
    )
    assert_allclose(predicted, expected[0])
    assert summary == expected[1]


def test_a_pickle_is_whole(data, results):
    copy = pickle.loads(pickle.dumps(results))
    assert_array_equal(copy.posterior, results.posterior)
    assert_array_equal(copy.model.fit().params, results.params)
    assert copy.loo_ccp("label", folds=3) == results.loo_ccp("label", folds=3)


def test_remove_data_removes_every_row(data):
    model = MixtureOLS.from_formula(FORMULA, data)
    results = model.fit()
    assert results.posterior.shape == (240, 2)
    results.remove_data()
    stored = pickle.dumps(results)
    assert not any(value.tobytes() in stored for value in data[["y", "x", "z"]].to_numpy().ravel())
    assert b"second" not in stored
    assert results.model.endog is None
    with pytest.raises(SpecificationError, match="remove_data"):
        results.loo("label")
    assert model.fit().params.equals(results.params)


def test_a_later_format_is_refused_by_name(data, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(storage, "FORMAT_VERSION", storage.FORMAT_VERSION + 1)
        stored = pickle.dumps(fit(data, error="normal"))
    with pytest.raises(MixtureError, match="Upgrade"):
        pickle.loads(stored)


def test_rival_optima_are_stored_as_a_note_only():
    with doubts_ignored():
        results = fit(mirrored())
    assert results._estimates.solution.rivals
    copy = pickle.loads(pickle.dumps(results))
    assert copy.notes == results.notes
    assert not copy._estimates.solution.rivals


@pytest.mark.parametrize("name", ["kernel", "everything", "t", "without_data"])
def test_files_of_format_1_still_open(name):
    """Release 0.2.0 wrote these, with what each then gave. Never write them again."""
    results, then = load_pickle(ROOT / "tests/stored/format_1.pickle")[name]
    new = panel()[:12]
    assert isinstance(results._results, MixtureResults)
    assert_allclose(results.params, then["params"])
    assert_allclose(results.conf_int(), then["conf_int"])
    assert_allclose(results.predict(new, "posterior"), then["posterior"], atol=1e-9)
    assert_allclose(results.get_prediction(new).summary_frame(), then["prediction"], rtol=1e-6)
    assert_allclose(results.error_pdf(np.arange(-3.0, 4)), then["pdf"], rtol=1e-6)
    assert f"{then['llf']:.3f}" in str(results.summary())
    if name != "without_data":
        assert_allclose(results.posterior[:12], then["posterior"], atol=1e-9)
        assert results.loo_ccp(results.classes, folds=3, start="warm") > 80
