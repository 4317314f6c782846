"""Missed and false components by n, in simulated samples, beside flexmix's BIC on the same ones.

Writes data/simulation_components.csv. The score was set on other seeds, and but for the normal,
uniform and exponential, on other laws. flexmix needs R, and is left out without it.
"""

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import SEED, replicate, save
from real_data import agreement
from scipy import stats

from mixreg_sp import select_k

FLEXMIX = Path(__file__).resolve().with_name("flexmix_k.R")
OF_ONE_LINE = [
    *(stats.norm(), stats.logistic(), stats.t(5), stats.skewnorm(-6), stats.lognorm(0.5)),
    # These have a sharp edge.
    *(stats.uniform(), stats.expon(), stats.halfnorm(), stats.weibull_min(0.9)),
    *(stats.beta(2, 1.2), stats.truncexpon(2), stats.lomax(8)),
]
OF_PARALLEL_LINES = [
    *(stats.norm(), stats.gamma(3), stats.t(4)),
    *(stats.norm(), stats.skewnorm(-6), stats.logistic()),
]
# The true k, the rows and the samples.
STUDIES = [
    *((1, 500, 120), (1, 3000, 72), (1, 30_000, 36)),
    *((2, 600, 60), (2, 5000, 24), (2, 20_000, 12)),
    *((3, 600, 60), (3, 5000, 24), (3, 20_000, 12)),
]


def draw(k: int, n: int, i: int, seed: int = SEED + 1) -> pd.DataFrame:
    """Neighbouring lines lie 3.5 to 5 standard deviations apart, in the wider of the two."""
    rng, laws = np.random.default_rng([seed, k, n, i]), OF_PARALLEL_LINES if k > 1 else OF_ONE_LINE
    law, scales, shares = laws[i % len(laws)], rng.uniform(1, 1.4, k), rng.uniform(1, 3, k)
    gaps = rng.uniform(3.5, 5, k - 1) * np.maximum(scales[1:], scales[:-1])
    x, component = rng.normal(size=n), rng.choice(k, n, p=shares / shares.sum())
    errors = (law.rvs(n, random_state=rng) - law.mean()) / law.std()
    y = x + np.append(0, gaps.cumsum())[component] + scales[component] * errors
    return pd.DataFrame({"y": y, "x": x, "component": component})


def largest(k: int) -> int:
    return max(k + 1, 3)


def ours(k: int, n: int, i: int) -> dict[str, float]:
    table = draw(k, n, i)
    selection = select_k("y ~ x", table, range(1, largest(k) + 1), folds=None, progress=False)
    results = selection.results[k]
    is_denied = any("do not support" in note for note in results.notes)
    return {
        "missed": selection.best_k < k,
        "false": selection.best_k > k,
        "denied_or_misclassified": is_denied
        or agreement(results.classes, table["component"]) < 0.9,
    }


def flexmix(k: int, n: int, i: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        draw(k, n, i).to_csv(path := Path(folder, "table.csv"), index=False)
        chosen = int(subprocess.check_output(["Rscript", FLEXMIX, path, str(largest(k))]))
    return {"missed_flexmix": chosen < k, "false_flexmix": chosen > k}


if __name__ == "__main__":
    rows = [{"lines": k, "n": n, "samples": count} for k, n, count in STUDIES]
    for method in [ours, flexmix] if shutil.which("Rscript") else [ours]:
        for row, (k, n, count) in zip(rows, STUDIES, strict=True):
            samples = count if method is ours else len(OF_ONE_LINE)
            found = replicate(f"{method.__name__} {k} {n}", partial(method, k, n), samples)
            row.update(pd.DataFrame(found).mean())
    save(pd.DataFrame(rows), "simulation_components.csv")
