"""Time this package beside its peers, on the same rows in one run. Writes data/speed.csv.

Usage: python benchmarks/speed.py [part ...], where the parts are the keys of PARTS.

Our time is always the whole fit: the formula, the search, the standard errors and the checks.
Every row is simulated, and everything runs on one thread unless it says otherwise. The part
``r`` needs R with mixtools and flexmix, and ``release`` needs the git history. Install the package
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

from mixreg_sp import MixtureOLS, select_model
from mixreg_sp.exceptions import MixtureWarning
from mixreg_sp.simulation import CASES

BIMODAL = CASES["III"]
ROOT, RELEASE = DATA.parent, "80c2fbb"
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
SMALL_FITS = """
import sys, time, warnings
from mixreg_sp import MixtureOLS
from mixreg_sp.simulation import CASES
warnings.simplefilter("ignore")
tables = [case.draw(int(sys.argv[1]), i) for case in CASES.values() for i in range(3)]
MixtureOLS.from_formula("y ~ x", tables[0]).fit()
start = time.perf_counter()
for table in tables:
    MixtureOLS.from_formula("y ~ x", table).fit()
print((time.perf_counter() - start) / len(tables))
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


def python(arguments: list[str], package: Path = ROOT) -> list[float]:
    """The numbers that a fresh interpreter prints, with the package taken from this folder."""
    environment = {**os.environ, "PYTHONPATH": str(package)}
    output = subprocess.check_output([sys.executable, *arguments], cwd=package, env=environment)
    return [float(word) for word in output.split()] if "-c" in arguments else []


def script(code: str, *arguments: int, package: Path = ROOT) -> Timer:
    return lambda: np.squeeze(python(["-c", code, *map(str, arguments)], package))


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
    new, old = np.mean([in_turn(1, ours(data, 9), peer("spregmix", data)) for data in tables], 0)
    yield Row("Kernel fit, n = 2,000, mean of the seven cases", new, "s", "R's spregmix", old)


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
    data = BIMODAL.draw(2000, 0)
    results = MixtureOLS.from_formula("y ~ x", data).fit()
    one, choosing = in_turn(5, ours(data, 3), timer(lambda: select_model("y ~ x", data, k=2)))
    yield Row("select_model at one k, n = 2,000", choosing, "s", "the default fit", one)
    one, leaving = in_turn(1, ours(data, 9), timer(lambda: results.loo("component")))
    yield Row("Warm leave-one-out, n = 2,000", leaving, "s", "the default fit", one)


def against_release() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        packages = ROOT, Path(folder)
        for n in (45, 219):
            new, old = in_turn(3, *(script(SMALL_FITS, n, package=p) for p in packages))
            yield Row(f"Default fit, n = {n}", new, "s", "release 0.2.0", old)
        new, old = in_turn(11, *(timer(partial(python, ["docs/penguins.py"], p)) for p in packages))
        yield Row("The README's example, with its imports", new, "s", "release 0.2.0", old)


PARTS = {
    "r": against_r,
    "long": long_tables,
    "plain": without_compiler,
    "wide": fixed_effects,
    "many": many_models,
    "release": against_release,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", MixtureWarning)
    table = pd.DataFrame([row for part in sys.argv[1:] or PARTS for row in PARTS[part]()])
    table["ratio"] = table["ours"] / table["theirs"]
    print(table.to_string(index=False, float_format="%.4g"))
    if not sys.argv[1:]:
        table.to_csv(DATA / "speed.csv", index=False, float_format="%.4g")
