"""Time this package beside its peers, on the same rows in one run. Writes data/speed.csv.

Usage: python benchmarks/speed.py [part ...], where the parts are the keys of PARTS.

Our time is always the whole fit: the formula, the search, the standard errors and the checks.
Every row is simulated, and everything runs on one thread unless it says otherwise. The part
``r`` needs R with mixtools and flexmix, and ``release`` needs the git history.
"""

import os

os.environ.update(
    dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
)

import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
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


def seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The median."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def ours(
    data: pd.DataFrame, repeats: int = 5, formula: str = "y ~ x", fit: Any = None, **options: Any
) -> float:
    def work() -> None:
        MixtureOLS.from_formula(formula, data, **options).fit(**(fit or {}))

    return seconds(work, repeats)


def python(arguments: list[str], package: Path = ROOT) -> list[float]:
    """The numbers that a fresh interpreter prints, with the package taken from this folder."""
    environment = {**os.environ, "PYTHONPATH": str(package)}
    output = subprocess.check_output([sys.executable, *arguments], cwd=package, env=environment)
    return [float(word) for word in output.split()] if "-c" in arguments else []


def peer(name: str, data: pd.DataFrame, repeats: int) -> float:
    """The median seconds over R's random starts."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "table.csv"), index=False)
        command = ["Rscript", str(Path(__file__).with_name("peers.R")), name, str(path)]
        outputs = [subprocess.check_output([*command, str(seed)]) for seed in range(repeats)]
    return float(np.median([float(output.split()[0]) for output in outputs]))


def against_r() -> Iterator[Row]:
    small, large = BIMODAL.draw(2000, 0), BIMODAL.draw(100_000, 0)
    # flexmix's tolerance is on the likelihood and ours on the step, so ours is the stricter.
    one_start = {"error": "normal", "fit": {"n_starts": 1, "tol": 1e-8}}
    for label, data, name, options in [
        ("Kernel fit", small, "spregmix", {}),
        ("Normal fit", small, "regmixEM", {"error": "normal"}),
        ("Normal fit from one start", large, "flexmix", one_start),
    ]:
        work = f"{label}, n = {len(data):,}"
        yield Row(work, ours(data, 9, **options), "s", f"R's {name}", peer(name, data, 3))


def long_tables() -> Iterator[Row]:
    million = BIMODAL.draw(1_000_000, 0)
    ols, alone = seconds(lambda: smf.ols("y ~ x", million).fit().bse), ours(million, 3)
    yield Row("1,000,000 rows", alone, "s", "statsmodels' OLS", ols)
    yield Row(
        "The same on two threads", ours(million, 3, fit={"n_jobs": 2}), "s", "one thread", alone
    )
    (time_1, memory_1), (time_10, memory_10) = (
        python(["-c", ONE_FIT, str(n)]) for n in (1_000_000, 10_000_000)
    )
    yield Row("10,000,000 rows", time_10, "s", "1,000,000 rows", time_1)
    yield Row("Peak memory above the data, the same", memory_10, "MB", "1,000,000 rows", memory_1)


def fixed_effects() -> Iterator[Row]:
    for levels, repeats in ((250, 3), (1000, 1)):
        data, formula = BIMODAL.draw(20_000, 0).assign(f=np.arange(20_000) % levels), "y ~ x + C(f)"
        data["y"] += np.random.default_rng(0).normal(size=levels)[data["f"]]
        ols = seconds(lambda: smf.ols(formula, data).fit().bse, repeats)  # noqa: B023
        work = f"20,000 rows, {levels:,} fixed effects"
        yield Row(work, ours(data, repeats, formula, common=["C(f)"]), "s", "statsmodels' OLS", ols)


def many_models() -> Iterator[Row]:
    for name, case in CASES.items():
        tables = [case.draw(2000, i) for i in range(3)]
        two, four = (np.median([ours(data, 1, k=k) for data in tables]) for k in (2, 4))
        yield Row(f"k = 4 in Case {name}, n = 2,000", four, "s", "k = 2", two)
    data = BIMODAL.draw(2000, 0)
    one, results = ours(data), MixtureOLS.from_formula("y ~ x", data).fit()
    choosing = seconds(lambda: select_model("y ~ x", data, k=2), 3)
    yield Row("select_model at one k, n = 2,000", choosing, "s", "the default fit", one)
    leaving = seconds(lambda: results.loo("component"), 1)
    yield Row("Warm leave-one-out, n = 2,000", leaving, "s", "the default fit", one)


def against_release() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        packages = ROOT, Path(folder)
        for n in (45, 219):
            runs = [[python(["-c", SMALL_FITS, str(n)], p)[0] for p in packages] for _ in range(3)]
            new, old = np.median(runs, axis=0)
            yield Row(f"Default fit, n = {n}", new, "s", "release 0.2.0", old)
        runs = [
            [seconds(lambda p=p: python(["docs/penguins.py"], p), 1) for p in packages]
            for _ in range(5)
        ]
        new, old = np.median(runs, axis=0)
        yield Row("The README's first command", new, "s", "release 0.2.0", old)


PARTS = {
    "r": against_r,
    "long": long_tables,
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
