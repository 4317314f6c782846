import os
import signal
import subprocess
import sys
import threading
import time

import joblib
import pandas as pd
import pytest

from mixreg_sp import bootstrap_test, select_k, select_model
from mixreg_sp.exceptions import SpecificationError
from mixreg_sp.resampling.parallel import run_tasks
from mixreg_sp.simulation import run_study

from ..helpers import doubts_ignored, fit, lines


@pytest.mark.calibration
def test_results_do_not_depend_on_the_workers(data, results):
    def everything(n_jobs):
        how = {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 40}, "n_jobs": n_jobs}
        return [
            results.loo("label", n_jobs=n_jobs).posterior,
            fit(data, fit_options=how).bse,
            select_k("y ~ x", data, [1, 2], folds=2, n_jobs=n_jobs).table,
            bootstrap_test(fit(data, k=1, error="normal"), 4, n_jobs=n_jobs).replicates,
            run_study(["I"], [100], ["MLEEM"], 30, n_jobs=n_jobs).replicates,
        ]

    for one, two in zip(everything(1), everything(2), strict=True):
        pd.testing.assert_frame_equal(pd.DataFrame(one), pd.DataFrame(two), check_exact=True)


def test_progress_is_silent_in_a_log_unless_asked_for(results, capsys, monkeypatch):
    monkeypatch.setattr("mixreg_sp.resampling.parallel.SECONDS_BEFORE_BAR", 0)
    results.loo("label", folds=3)
    assert capsys.readouterr().err == ""
    results.loo("label", folds=3, progress=True)
    assert "3-fold: 100%" in capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    results.loo("label", folds=3)
    assert "3-fold" in capsys.readouterr().err


INTERRUPTED = """
import multiprocessing, signal, time
from mixreg_sp.resampling.parallel import run_tasks
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    for _ in run_tasks(time.sleep, [0, 600, 600, 600], "", 2, False):
        print("running", flush=True)
except KeyboardInterrupt:
    print("workers left:", len(multiprocessing.active_children()))
"""


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.calibration
def test_ctrl_c_stops_the_workers():
    with subprocess.Popen(
        [sys.executable, "-c", INTERRUPTED], stdout=subprocess.PIPE, text=True
    ) as process:
        assert process.stdout.readline() == "running\n"
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=120)[0] == "workers left: 0\n"


@pytest.mark.filterwarnings("default")
@pytest.mark.calibration
def test_a_dask_cluster_gives_the_same_results_and_survives_losing_a_worker(results, tmp_path):
    distributed = pytest.importorskip("distributed")
    expected = results.loo("label").posterior
    with doubts_ignored():
        chosen = select_model("y ~ center(x)", lines(100))
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    marker = tmp_path / "died"

    def classify_or_die(task):
        if task == 1 and not marker.exists():
            marker.write_text(threading.current_thread().name)
            os._exit(1)
        return results.loo("label", n_jobs=1).posterior

    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        with distributed.get_task_stream(client) as stream:
            pd.testing.assert_frame_equal(results.loo("label").posterior, expected)
        assert stream.data
        with distributed.get_task_stream(client) as stream, doubts_ignored():
            pd.testing.assert_frame_equal(
                select_model("y ~ center(x)", lines(100)).table, chosen.table
            )
        assert stream.data
        with pytest.raises(SpecificationError, match="cannot be sent"):
            list(run_tasks(id, [threading.Lock()], "", None, False))
        survivors = list(run_tasks(classify_or_die, range(4), "", None, False))
    assert "Dask" in marker.read_text()
    assert len(survivors) == 4
    for posterior in survivors:
        pd.testing.assert_frame_equal(posterior, expected)
