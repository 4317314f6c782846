"""Time this package beside its peers, on the same rows in one run. Writes data/speed.csv.

Usage: python benchmarks/speed.py [part ...], where the parts are the keys of PARTS. It resumes
after the last finished part, and times those that are named again.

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
from common import CHECKPOINTS, DATA
from panels import LAWS, panel

from mixreg_sp import MixtureOLS, __version__, bootstrap_test, select_k, select_model
from mixreg_sp.exceptions import MixtureWarning
from mixreg_sp.simulation import CASES

BIMODAL = CASES["III"]
SLOPE = {"groups": "id", "re_formula": "~ time"}
ROOT = DATA.parent
# Prints the seconds of a fit and the megabytes by which it raises the peak resident memory.
ONE_FIT = """
import sys, time
sys.path.append("benchmarks")
from speed import BIMODAL, SLOPE, MixtureOLS, pd, sloped
n, has_groups = map(int, sys.argv[1:])
if has_groups:
    formula, data, options = "y ~ time", sloped(n), SLOPE
else:
    parts = (BIMODAL.draw(n // 100, i) for i in range(100))
    formula, data, options = "y ~ x", pd.concat(parts, ignore_index=True), {}
def status(key):
    return next(int(line.split()[1]) for line in open("/proc/self/status") if key in line) / 1024
open("/proc/self/clear_refs", "w").write("5")
before, start = status("VmRSS"), time.perf_counter()
MixtureOLS.from_formula(formula, data, **options).fit()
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
    one, ten = in_turn(3, script(ONE_FIT, 1_000_000, 0), script(ONE_FIT, 10_000_000, 0))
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
    data = CASES["I"].draw(200, 0)
    results = MixtureOLS.from_formula("y ~ x", data, scale="~ x").fit()
    many, one = in_turn(3, timer(lambda: bootstrap_test(results, 9)), ours(data, 3, scale="~ x"))
    yield Row("A replicate of bootstrap_test, scale=, n = 200", many / 10, "s", "that fit", one)


def growth() -> Iterator[Row]:
    data = panel(0, "gamma", "gamma", subjects=500, visits=(5, 5))

    def fit(**options: Any) -> Timer:
        return ours(data, 1, "y ~ time", groups="id", **options)

    plain, normal, kernel, serial, fixed, one_line = in_turn(
        5,
        fit(),
        fit(re_formula="~ 1", error="normal"),
        fit(re_formula="~ 1"),
        fit(ar="time"),
        fit(entity_effects=True),
        timer(lambda: smf.mixedlm("y ~ time", data, groups="id").fit(reml=False).bse),
    )
    yield Row("Random intercept, normal fit", normal, "s", "MixedLM's one line", one_line)
    yield Row("Random intercept, kernel fit", kernel, "s", "groups alone", plain)
    yield Row("ar=, kernel fit", serial, "s", "a random intercept", kernel)
    yield Row("entity_effects=True, kernel fit", fixed, "s", "a random intercept", kernel)


def sloped(subjects: int, errors: str = "gamma", more: float = 0.5) -> pd.DataFrame:
    """With a random slope. The rising class rises by ``more`` than it usually does."""
    data = panel(0, errors, "normal", 0.15, subjects, visits=(5, 5))
    return data.assign(y=data["y"] + more * data["rises"] * data["time"])


def random_slopes() -> Iterator[Row]:
    def times(data: pd.DataFrame) -> np.ndarray:
        limit = data["y"].quantile(0.15)
        floored, normal = data.assign(y=data["y"].clip(lower=limit)), {"error": "normal", **SLOPE}
        return in_turn(
            3,
            ours(data, 3, "y ~ time", **normal),
            ours(data, 1, "y ~ time", **SLOPE),
            ours(floored, 1, "y ~ time", censored=(limit, None), **normal),
        )

    for name, more in (("Random slope", 0.5), ("The same, classes barely apart", 0.0)):
        normal, kernel, censored = np.mean([times(sloped(500, law, more)) for law in LAWS], axis=0)
        yield Row(f"{name}, kernel fit", kernel, "s", "the normal fit", normal)
        yield Row(f"{name}, 15% censored, normal fit", censored, "s", "the normal fit", normal)
    data = sloped(500).assign(z=lambda rows: np.cos(rows["id"]) + rows["rises"])
    results = MixtureOLS.from_formula("y ~ time", data, **SLOPE).fit()
    later = partial(results.profile, ["z"]), partial(results.fit_outcome, "z ~ 1", "gaussian")
    fit, *seconds = in_turn(3, ours(data, 1, "y ~ time", **SLOPE), *map(timer, later))
    for name, each in zip(("profile", "fit_outcome"), seconds, strict=True):
        yield Row(f"{name}, with a random slope", each, "s", "the kernel fit", fit)


def many_subjects() -> Iterator[Row]:
    few, some, many = in_turn(1, *(script(ONE_FIT, n, 1) for n in (500, 5000, 50_000)))
    yield Row("Random slope, kernel fit, 50,000 subjects", many[0], "s", "5,000 subjects", some[0])
    yield Row("Peak memory above the data, the same", many[1], "MB", "500 subjects", few[1])


PARTS = {
    "r": against_r,
    "long": long_tables,
    "plain": without_compiler,
    "wide": fixed_effects,
    "many": many_models,
    "repeated": repeated_fits,
    "selections": selections,
    "growth": growth,
    "slopes": random_slopes,
    "subjects": many_subjects,
}


def measured(part: str, again: bool) -> pd.DataFrame:
    path = CHECKPOINTS / __version__ / f"speed {part}.csv"
    if again or not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        pd.DataFrame(PARTS[part]()).to_csv(path, index=False)
    return pd.read_csv(path)


if __name__ == "__main__":
    warnings.simplefilter("ignore", MixtureWarning)
    table = pd.concat([measured(part, bool(sys.argv[1:])) for part in sys.argv[1:] or PARTS])
    table["ratio"] = table["ours"] / table["theirs"]
    print(table.to_string(index=False, float_format="%.4g"))
    if not sys.argv[1:]:
        table.to_csv(DATA / "speed.csv", index=False, float_format="%.4g")
