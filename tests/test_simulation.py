import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mixreg_sp import MixtureOLS, simulation
from mixreg_sp.simulation import CASES, run_study

from .helpers import ROOT, doubts_ignored

sys.path.insert(0, str(ROOT / "data"))
import make_simulated_horses as horses

SMALL = {"cases": ["I"], "sizes": [100], "estimators": ["MLEEM"], "replicates": 3}


@pytest.mark.parametrize(
    ("case", "variance"),
    [
        ("I", 1),
        ("II", 3),
        ("III", 2.5),
        ("IV", 2.25),
        ("V", np.e**2 - np.e),
        ("VI", 0.5),
        ("VII", 18 - 4.5 * np.pi),
    ],
)
def test_the_papers_cases(case, variance):
    table = CASES[case].draw(400_000, 0)
    first = table["component"] == 0
    errors = np.where(first, table["y"] + 3 - 3 * table["x"], 2 * (table["y"] - 3 + 3 * table["x"]))
    assert_allclose([first.mean(), errors.mean()], [0.5, 0], atol=0.01)
    assert_allclose([errors[first].var(), errors[~first].var()], variance, rtol=0.06)
    assert CASES[case].truth["sigma[0]"] ** 2 == pytest.approx(variance)


def test_summary_measures_and_matches_components():
    study = run_study(["VI"], [300], ["MLEEM", "KDEEM"], 4)
    table = study.summary().set_index(["estimator", "parameter"])
    errors = study.replicates.query("estimator == 'KDEEM' and parameter == 'x[0]'")["estimate"] - 3
    row = table.loc["KDEEM", "x[0]"]
    assert_allclose([row["mab"], row["rmse"]], [errors.abs().mean(), np.sqrt((errors**2).mean())])
    assert row["efficiency"] == pytest.approx(
        (table.loc[("MLEEM", "x[0]"), "rmse"] / row["rmse"]) ** 2
    )
    assert table["rmse"].max() < 0.5


@pytest.mark.calibration
def test_the_kernel_fit_is_more_efficient_under_skewed_errors_and_covers():
    study = run_study(["VI"], [300], ["MLEEM", "KDEEM"], 30)
    table = study.summary().set_index(["estimator", "parameter"])
    assert table.loc[("KDEEM", "x[0]"), "efficiency"] > 1.5
    assert table["rmse"].max() < 0.5
    assert table.loc["KDEEM", "coverage"].mean() > 0.88


def test_failures_are_counted_not_dropped():
    table = run_study(["I"], [5, 100], {"hasty": {"error": "normal", "maxiter": 1}}, 3).summary()
    assert (table["failures"] == 3).all()
    assert (table["replicates"] == 3).all()
    assert (table.query("n == 5")["coverage"] == 0).all()


def test_a_study_resumes_from_its_checkpoint(tmp_path, monkeypatch):
    whole = run_study(**SMALL)
    monkeypatch.setattr(simulation, "REPLICATES_PER_TASK", 2)
    run_study(**{**SMALL, "replicates": 2}, checkpoint=tmp_path)
    ran, run = [], simulation._run
    monkeypatch.setattr(simulation, "_run", lambda task: ran.append(task.replicates) or run(task))
    pd.testing.assert_frame_equal(
        run_study(**SMALL, checkpoint=tmp_path).replicates, whole.replicates
    )
    assert ran == [range(2, 3)]
    run_study(**SMALL, checkpoint=tmp_path, seed=1)
    assert len(ran) == 3
    monkeypatch.setattr(simulation, "__version__", "another")
    run_study(**SMALL, checkpoint=tmp_path)
    assert len(ran) == 5


def test_the_stored_horses_are_the_generators():
    stored = pd.read_csv(ROOT / "data/simulated_horses.csv")
    pd.testing.assert_frame_equal(stored, horses.draw(horses.SEED), check_dtype=False)
    assert stored.groupby("group")["horse"].agg(["size", "nunique"]).to_numpy().tolist() == [
        [39, 5],
        [6, 3],
    ]


@pytest.mark.calibration
def test_intervals_cover_at_the_size_of_the_horse_data():
    covered, warned = [], []
    for seed in range(40):
        with doubts_ignored():
            results = MixtureOLS.from_formula(horses.FORMULA, horses.draw(seed)).fit()
        limits, truth = results.conf_int()[:8], horses.COEFS.ravel()
        covered.append((limits[0] < truth) & (truth < limits[1]))
        warned.append(any("thin" in note for note in results.notes))
    assert np.mean(covered, axis=0)[:4].mean() >= 0.9
    assert np.mean(covered, axis=0)[4:].mean() >= 0.8
    assert np.mean(warned) > 0.9
