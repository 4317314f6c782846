"""Time this package beside its peers, on the same rows in one run, with one thread each.

Usage: python benchmarks/speed.py [creek.csv]

Needs R with mixtools and flexmix. The optional table is the Mack Creek vertebrates of the
lterdatasampler package, with columns length_mm and weight_g. All other rows are simulated.
Our time is always the whole fit: the formula, the search and the standard errors.
"""

import os

os.environ.update(
    dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
)

import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import stats

from mixreg_sp import MixtureOLS
from mixreg_sp.exceptions import MixtureWarning
from mixreg_sp.simulation import CASES, Scenario

BIMODAL = CASES["III"]


def timed(work: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """The median seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def error(coefs: Any, truth: np.ndarray = BIMODAL.coefs) -> float:
    """The largest error in a coefficient, each true line taking the nearest fitted one."""
    return float(
        np.abs(np.reshape(coefs, truth.shape) - truth[:, None]).max(axis=2).min(axis=1).max()
    )


def ours(
    data: pd.DataFrame, repeats: int = 5, law: str = "kde", **options: Any
) -> tuple[float, float]:
    seconds, results = timed(
        lambda: MixtureOLS.from_formula("y ~ x", data, error=law).fit(**options), repeats
    )
    return seconds, error(results.coefs.T)


def peer(name: str, data: pd.DataFrame, repeats: int) -> tuple[float, float]:
    """The median seconds and error over R's random starts."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "table.csv"), index=False)
        command = ["Rscript", str(Path(__file__).with_name("peers.R")), name, str(path)]
        outputs = [
            subprocess.check_output([*command, str(seed)]).split() for seed in range(repeats)
        ]
    runs = np.array(outputs, dtype=float)
    return float(np.median(runs[:, 0])), float(np.median([error(run[1:]) for run in runs]))


def against_r() -> None:
    small, large = BIMODAL.draw(2000, 0), BIMODAL.draw(100_000, 0)
    # flexmix's tolerance is on the likelihood and ours on the step, so ours is the stricter.
    one_start = {"law": "normal", "n_starts": 1, "tol": 1e-8}
    for label, data, name, repeats, options in [
        ("kernel", small, "spregmix", 1, {}),
        ("normal", small, "regmixEM", 5, {"law": "normal"}),
        ("normal, one start", small, "flexmix", 3, one_start),
        ("normal, one start", large, "flexmix", 1, one_start),
    ]:
        (seconds, ours_off), (theirs, theirs_off) = ours(data, **options), peer(name, data, repeats)
        print(
            f"{label}, n = {len(data):,}: {seconds:.3f} s (error {ours_off:.2f}); "
            f"{name} {theirs:.2f} s (error {theirs_off:.2f}); {theirs / seconds:.0f} times as fast"
        )


def scaling() -> None:
    million = BIMODAL.draw(1_000_000, 0)
    ols = timed(lambda: smf.ols("y ~ x", million).fit().bse)[0]
    (tenth, tenth_off), (whole, whole_off) = ours(million[:100_000], 3), ours(million, 3)
    print(f"kernel, n = 100,000: {tenth:.2f} s (error {tenth_off:.3f})")
    print(
        f"kernel, n = 1,000,000: {whole:.2f} s (error {whole_off:.3f}), "
        f"{whole / tenth:.1f} times as long"
    )
    print(f"OLS, n = 1,000,000: {ols:.3f} s; the kernel fit takes {whole / ols:.0f} times that")
    tracemalloc.start()
    ours(million, 1)
    print(f"peak memory above the data: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
    tracemalloc.stop()


def cases() -> None:
    seconds = {
        name: np.mean([ours(case.draw(4000, i), 1)[0] for i in range(5)])
        for name, case in CASES.items()
    }
    slowest = max(seconds, key=seconds.__getitem__)
    middle = np.median(list(seconds.values()))
    print(
        f"seven cases, n = 4,000: median {middle:.3f} s; "
        f"{slowest} takes {seconds[slowest] / middle:.1f} times that"
    )


def leave_one_out() -> None:
    data = BIMODAL.draw(1000, 0)
    one, results = timed(lambda: MixtureOLS.from_formula("y ~ x", data).fit())
    seconds = timed(lambda: results.loo("component"), 3)[0]
    print(f"warm leave-one-out, n = 1,000: {seconds:.2f} s, or {seconds / one:.0f} default fits")


def wide() -> None:
    coefs = np.random.default_rng(0).normal(size=(4, 21))
    scenario = Scenario(coefs, [1, 0.5, 0.7, 1], [0.4, 0.3, 0.2, 0.1], BIMODAL.error, stats.norm())
    data = scenario.draw(100_000, 0)
    seconds, results = timed(lambda: MixtureOLS.from_formula(scenario.formula, data, k=4).fit(), 1)
    print(
        f"20 covariates, k = 4, n = 100,000: {seconds:.1f} s "
        f"(error {error(results.coefs.T, coefs):.3f})"
    )


def creek(path: str) -> None:
    data, formula = pd.read_csv(path), "np.log(weight_g) ~ np.log(length_mm)"
    seconds, results = timed(lambda: MixtureOLS.from_formula(formula, data).fit())
    print(f"Mack Creek, {results.nobs:,.0f} real rows: {seconds:.2f} s")


def imports() -> None:
    def seconds(module: str) -> float:
        return timed(
            lambda: subprocess.run([sys.executable, "-c", f"import {module}"], check=True)
        )[0]

    base, whole = seconds("statsmodels.base.model"), seconds("mixreg_sp")
    print(f"import: {whole:.2f} s, against {base:.2f} s for statsmodels.base.model")


if __name__ == "__main__":
    warnings.simplefilter("ignore", MixtureWarning)
    for part in (against_r, scaling, cases, leave_one_out, wide, imports):
        part()
    if len(sys.argv) > 1:
        creek(sys.argv[1])
