"""Time this package beside its peers, on the same rows in one run. Writes data/speed.csv.

Usage: python benchmarks/speed.py [part ...], where the parts are the keys of PARTS.

Our time is always the whole fit: the formula, the search, the standard errors and the checks.
Every row is simulated, and everything runs on one thread unless it says otherwise. The part
``r`` needs R with mixtools and flexmix. Install the package
with ``pip install -e``, so that the compiled loops are in the checkout.
"""

import os

os.environ.update(
    dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
)

import itertools
import subprocess
import sys
import tempfile
import timeit
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from common import DATA
from panels import panel

from mixreg_sp import MixtureOLS, select_k, select_model
from mixreg_sp.exceptions import MixtureWarning
from mixreg_sp.simulation import CASES

BIMODAL = CASES["III"]
ROOT = DATA.parent
# Prints the seconds of a fit and the megabytes by which it raises the peak resident memory.
ONE_FIT = """
import resource, sys, time
from mixreg_sp import MixtureOLS
from mixreg_sp.simulation import CASES
import pandas as pd
n = int(sys.argv[1])
data = pd.concat([CASES["III"].draw(n // 100, i) for i in range(100)], ignore_index=True)
def status(key):
    return next(int(line.split()[1]) for line in open("/proc/self/status") if key in line) / 1024
open("/proc/self/clear_refs", "w").write("5")
before, start = status("VmRSS"), time.perf_counter()
MixtureOLS.from_formula("y ~ x", data).fit()
print(time.perf_counter() - start, status("VmHWM") - before)
"""
NO_COMPILER = "import sys; sys.modules['mixreg_sp.core.loops.compiled'] = None"
MEDIAN_FIT = """
import statistics, sys, timeit
from mixreg_sp import MixtureOLS
from mixreg_sp.simulation import CASES
data = CASES["III"].draw(int(sys.argv[1]), 0)
fit = lambda: MixtureOLS.from_formula("y ~ x", data).fit()
times = timeit.repeat(fit, "import gc; gc.enable()", number=1, repeat=int(sys.argv[2]))
print(statistics.median(times))
"""


class Row(NamedTuple):
    work: str
    ours: float
    unit: str
    against: str
    theirs: float


Timer = Callable[[], Any]


def timer(work: Callable[[], Any], repeats: int = 1) -> Timer:
    """What measures the median seconds of the work."""
    return lambda: np.median(
        timeit.repeat(work, "import gc; gc.enable()", number=1, repeat=repeats)
    )


def in_turn(rounds: int, *timers: Timer) -> np.ndarray:
    """The median of each. They take turns, so that a slow spell of the machine hits them all."""
    return np.median([[measure() for measure in timers] for _ in range(rounds)], axis=0)


def ours(
    data: pd.DataFrame, repeats: int = 1, formula: str = "y ~ x", fit: Any = None, **options: Any
) -> Timer:
    return timer(
        lambda: MixtureOLS.from_formula(formula, data, **options).fit(**fit or {}), repeats
    )


def ols(data: pd.DataFrame, repeats: int = 1, formula: str = "y ~ x") -> Timer:
    return timer(lambda: smf.ols(formula, data).fit().bse, repeats)


def python(arguments: list[str]) -> list[float]:
    """The numbers that a fresh interpreter prints, with the package taken from this checkout."""
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    output = subprocess.check_output([sys.executable, *arguments], cwd=ROOT, env=environment)
    return [float(word) for word in output.split()]


def script(code: str, *arguments: int) -> Timer:
    return lambda: np.squeeze(python(["-c", code, *map(str, arguments)]))


def peer(name: str, data: pd.DataFrame) -> Timer:
    """Each call gives R another seed for its random start."""
    seeds = itertools.count()

    def measure() -> float:
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(path := Path(folder, "table.csv"), index=False)
            command = ["Rscript", Path(__file__).with_name("peers.R"), name, path, str(next(seeds))]
            return float(subprocess.check_output(command).split()[0])

    return measure


def against_r() -> Iterator[Row]:
    small, large = BIMODAL.draw(2000, 0), BIMODAL.draw(100_000, 0)
    # flexmix's tolerance is on the likelihood and ours on the step, so ours is the stricter.
    one_start = {"error": "normal", "fit": {"n_starts": 1, "tol": 1e-8}}
    for label, data, name, options in [
        ("Kernel fit", small, "spregmix", {}),
        ("Normal fit", small, "regmixEM", {"error": "normal"}),
        ("Normal fit from one start", large, "flexmix", one_start),
    ]:
        new, old = in_turn(5, ours(data, 9, **options), peer(name, data))
        yield Row(f"{label}, n = {len(data):,}", new, "s", f"R's {name}", old)
    tables = [case.draw(2000, 0) for case in CASES.values()]
    for label, error, name, rounds in [
        ("Kernel", "kde", "spregmix", 1),
        ("Normal", "normal", "regmixEM", 5),
    ]:
        times = [in_turn(rounds, ours(data, 9, error=error), peer(name, data)) for data in tables]
        new, old = np.mean(times, axis=0)
        yield Row(f"{label} fit, n = 2,000, mean of the seven cases", new, "s", f"R's {name}", old)


def long_tables() -> Iterator[Row]:
    data = BIMODAL.draw(1_000_000, 0)
    alone, two, linear = in_turn(7, ours(data), ours(data, fit={"n_jobs": 2}), ols(data, 5))
    yield Row("1,000,000 rows", alone, "s", "statsmodels' OLS", linear)
    yield Row("The same on two threads", two, "s", "one thread", alone)
    one, ten = in_turn(3, script(ONE_FIT, 1_000_000), script(ONE_FIT, 10_000_000))
    yield Row("10,000,000 rows", ten[0], "s", "1,000,000 rows", one[0])
    yield Row("Peak memory above the data, the same", ten[1], "MB", "1,000,000 rows", one[1])


def without_compiler() -> Iterator[Row]:
    for n, repeats in ((2000, 15), (1_000_000, 1)):
        timers = (script(first + MEDIAN_FIT, n, repeats) for first in (NO_COMPILER, ""))
        plain, compiled = in_turn(3, *timers)
        yield Row(f"Without a compiler, n = {n:,}", plain, "s", "with one", compiled)


def fixed_effects() -> Iterator[Row]:
    for levels in (250, 1000):
        data, formula = BIMODAL.draw(20_000, 0).assign(f=np.arange(20_000) % levels), "y ~ x + C(f)"
        data["y"] += np.random.default_rng(0).normal(size=levels)[data["f"]]
        mixed, linear = in_turn(3, ours(data, 1, formula, common=["C(f)"]), ols(data, 1, formula))
        yield Row(f"20,000 rows, {levels:,} fixed effects", mixed, "s", "statsmodels' OLS", linear)


def many_models() -> Iterator[Row]:
    for name, case in CASES.items():
        tables = [case.draw(2000, i) for i in range(5)]
        two, four = np.median([in_turn(3, ours(data), ours(data, k=4)) for data in tables], axis=0)
        yield Row(f"k = 4 in Case {name}, n = 2,000", four, "s", "k = 2", two)


def beside_one_fit(work: Callable[..., Any], data: pd.DataFrame, rounds: int) -> np.ndarray:
    """The seconds of ``work(results, data)``, and those of the default fit."""
    results = MixtureOLS.from_formula("y ~ x", data).fit()
    return in_turn(rounds, timer(partial(work, results, data)), ours(data, 3))


def repeated_fits() -> Iterator[Row]:
    """Their time varies much between samples, so each gets three of every case."""

    def censored(_: Any, data: pd.DataFrame) -> None:
        MixtureOLS.from_formula("y ~ x", data, censored=(data["y"].quantile(0.15), None)).fit()

    for name, n, work in [
        ("Leave-one-out with searches", 150, lambda results, _: results.loo("component")),
        ("Warm leave-one-out", 2000, lambda results, _: results.loo("component")),
        ("select_k", 500, lambda _, data: select_k("y ~ x", data)),
        ("15% censored", 20_000, censored),
    ]:
        tables = [case.draw(n, seed) for case in CASES.values() for seed in range(3)]
        times = sorted(
            (beside_one_fit(work, data, 1) for data in tables), key=lambda t: t[0] / t[1]
        )
        for label, (many, one) in [
            (f"{name}, n = {n:,}: median of {len(times)} samples", times[len(times) // 2]),
            ("The slowest of those", times[-1]),
        ]:
            yield Row(label, many, "s", "the default fit", one)


def selections() -> Iterator[Row]:
    for name, n, work in [
        ("select_k with its table read", 500, lambda _, data: select_k("y ~ x", data).table),
        ("select_model at one k", 2000, lambda _, data: select_model("y ~ x", data, k=2)),
    ]:
        many, one = beside_one_fit(work, BIMODAL.draw(n, 0), 3)
        yield Row(f"{name}, n = {n:,}", many, "s", "the default fit", one)


def growth() -> Iterator[Row]:
    def fit(subjects: int, **options: Any) -> Timer:
        data = panel(0, "gamma", "gamma", subjects=subjects)
        return ours(data, 1, "y ~ time", groups="id", **options)

    data = panel(0, "gamma", "gamma")
    plain, normal, kernel, larger, one_line = in_turn(
        5,
        fit(250),
        fit(250, re_formula="~ 1", error="normal"),
        fit(250, re_formula="~ 1"),
        fit(2500, re_formula="~ 1"),
        timer(lambda: smf.mixedlm("y ~ time", data, groups="id").fit(reml=False).bse),
    )
    yield Row("Normal growth mixture, 250 subjects", normal, "s", "MixedLM's one line", one_line)
    yield Row("The same", normal, "s", "the default fit with groups", plain)
    yield Row(
        "Kernel growth mixture, 250 subjects", kernel, "s", "the default fit with groups", plain
    )
    yield Row("The same, 2,500 subjects", larger, "s", "250 subjects", kernel)


PARTS = {
    "r": against_r,
    "long": long_tables,
    "plain": without_compiler,
    "wide": fixed_effects,
    "many": many_models,
    "repeated": repeated_fits,
    "selections": selections,
    "growth": growth,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", MixtureWarning)
    table = pd.DataFrame([row for part in sys.argv[1:] or PARTS for row in PARTS[part]()])
    table["ratio"] = table["ours"] / table["theirs"]
    print(table.to_string(index=False, float_format="%.4g"))
    if not sys.argv[1:]:
        table.to_csv(DATA / "speed.csv", index=False, float_format="%.4g")
