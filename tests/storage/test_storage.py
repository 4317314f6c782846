import copy
import io
import pickle
import struct
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.iolib import load_pickle

from mixreg_sp import MixtureOLS, MixtureResults, select_k
from mixreg_sp.exceptions import MixtureError, MixtureWarning, SpecificationError
from mixreg_sp.storage import current as storage
from mixreg_sp.storage import values

from ..helpers import ROOT, doubts_ignored, fit, mirrored, panel
from ..marks import slow_case

FORMULA = "y ~ center(x) + np.log(z) + C(g)"
OTHER_PROCESS = """
import pickle, sys
from mixreg_sp import MixtureResults
results = MixtureResults.load(sys.argv[1])
new = {"x": [0.3, 1.1], "z": [1.5, 2.5], "g": ["b", "c"], "y": [1.0, 4.0]}
pickle.dump((results.predict(new, "components"), str(results.summary())), sys.stdout.buffer)
"""


@pytest.mark.parametrize("remove_data", [slow_case(False), True])
@pytest.mark.calibration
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
    opened = pickle.loads(pickle.dumps(results))
    assert_array_equal(opened.posterior, results.posterior)
    assert_array_equal(opened.model.fit().params, results.params)
    assert opened.loo_ccp("label", folds=3) == results.loo_ccp("label", folds=3)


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
    opened = pickle.loads(pickle.dumps(results))
    assert opened.notes == results.notes
    assert not opened._estimates.solution.rivals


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


def test_attributes_may_refer_back_to_the_results(data):
    selection = select_k("y ~ x", data, [1, 2], folds=None, error="normal")
    results = selection.results[2]
    results.selection, results.report, results.log = selection, SimpleNamespace(of=results), []
    results.log += [results.log, results]
    for opened in (
        pickle.loads(pickle.dumps(results)),
        pickle.loads(pickle.dumps(selection)).results[2],
        copy.deepcopy(results),
    ):
        assert opened is not results
        assert opened.selection.results[2] is opened.report.of is opened.log[1] is opened
        assert opened.log[0] is opened.log


def zone_from_a_file():
    """As ``tz.gettz()`` gives it where the TZ variable is not set."""
    # One change of the clocks, in March 2024, from one hour east to two.
    body = struct.pack(">6l lB lBB lBB", 0, 0, 0, 1, 2, 4, 1711846800, 1, 3600, 0, 0, 7200, 1, 2)
    file = io.BytesIO(b"TZif" + bytes(16) + body + b"W\0S\0")
    return tz.tzfile(file, filename="/somewhere/localtime")


@pytest.mark.parametrize("kind", ["file", "local", "offset", "named"])
def test_times_in_any_of_dateutils_zones_come_back(data, tmp_path, kind):
    zones = {"file": zone_from_a_file(), "local": tz.tzlocal(), "offset": tz.tzoffset("X", 60)}
    zone = zones.get(kind, tz.gettz("Asia/Tokyo"))
    times = pd.date_range("2024-01-01", periods=len(data), tz="UTC").tz_convert(zone)
    try:
        list(times)
    except AttributeError:
        pytest.skip("this pandas cannot use the zones of this dateutil")
    fit(data.assign(when=times).set_axis(times), error="normal").save(tmp_path / "fit")
    opened = MixtureResults.load(tmp_path / "fit")
    assert list(map(str, opened.posterior.index)) == list(map(str, times))
    assert list(map(str, opened.model._problem.table.frame["when"])) == list(map(str, times))


def test_a_zone_or_a_column_that_cannot_be_opened_does_not_lose_the_fit(data, monkeypatch):
    times = pd.date_range("2024-01-01", periods=len(data), tz="Europe/Paris")
    results = fit(data.assign(when=times, month=pd.Period("2024-01")), error="normal")
    with monkeypatch.context() as elsewhere:
        # Release 0.3.1 wrote the local zone in this way.
        elsewhere.setitem(values._FORMS, "zone", values.Form(lambda _: "/etc/localtime", None))
        elsewhere.setitem(values._FORMS, "offset", values.Form(lambda _: ["Gone", {}], None))
        stored = pickle.dumps(results)
    with pytest.warns(MixtureWarning) as caught:
        opened = pickle.loads(stored)
    assert "shown in UTC" in str(caught[0].message)
    assert "'month' cannot be opened" in str(caught[-1].message)
    assert (opened.model._problem.table.frame["when"] == times).all()
    assert_array_equal(opened.posterior, results.posterior)


def test_a_file_that_would_not_open_is_not_written(results, tmp_path, monkeypatch):
    monkeypatch.setitem(values._FORMS, "range", values.Form(str, lambda text: range(text)))
    with pytest.raises(MixtureError, match="Nothing was saved"):
        results.save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())
