"""The size and power of each test of `diagnose`, and how often the fit warns, on simulated samples.

python benchmarks/diagnostics.py [replicates] [seed]
"""

import sys
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import SEED, replicate, save

from mixreg_sp import MixtureOLS
from mixreg_sp.exceptions import MisfitWarning, Note
from mixreg_sp.features.diagnose import diagnose
from mixreg_sp.results import record_of

ROWS, GROUP_SIZE, LEVEL = 400, 4, 0.05
ERRORS = {
    "normal": lambda rng: rng.normal(size=ROWS),
    "skewed": lambda rng: (rng.gamma(3, size=ROWS) - 3) / 3**0.5,
    "heavy": lambda rng: rng.standard_t(3, ROWS) / 3**0.5,
}
# Each design's arguments of `draw`. In the last four, the test of that name should reject.
DESIGNS: dict[str, dict[str, Any]] = {
    "normal": {"error": "normal"},
    "skewed": {},
    "heavy tails": {"error": "heavy"},
    "overlap": {"sigma": 1.6},
    "groups": {"correlation": 0.0},
    "sampling weights": {"weighted": True},
    "censored": {"floor": 1.0},
    "spread": {"fan": 0.2},
    "curvature": {"bend": 0.2},
    "membership": {"tilt": 0.5},
    "within_groups": {"correlation": 0.2},
}


def draw(
    rng: np.random.Generator,
    error: str = "skewed",
    sigma: float = 0.8,
    fan: float = 0.0,
    bend: float = 0.0,
    tilt: float = 0.0,
    correlation: float | None = None,
    weighted: bool = False,
    floor: float | None = None,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Two simulated lines that cross at x = 1, and the model's arguments for them."""
    x, e, options = rng.uniform(0, 4, ROWS), ERRORS[error](rng), dict[str, Any]()
    second = rng.logistic(size=ROWS) < tilt * (x - 2) - 0.4
    if correlation is not None:
        options["groups"] = groups = np.arange(ROWS) // GROUP_SIZE
        second = second[groups]
        e = (1 - correlation) ** 0.5 * e + correlation**0.5 * rng.normal(size=ROWS)[groups]
    if weighted:
        options["sampling_weights"] = rng.uniform(0.3, 2, ROWS) * (1 + x / 4)
    y = np.where(second, 4 - x, 1 + 2 * x) + bend * (x - 2) ** 2 + sigma * np.exp(fan * (x - 2)) * e
    if floor is not None:
        y, options["censored"] = np.maximum(y, floor), (floor, None)
    return {"x": x, "y": y}, options


def one(design: str, error: str, seed: int, i: int) -> dict[str, float]:
    rng = np.random.default_rng([seed, list(DESIGNS).index(design), i])
    data, options = draw(rng, **DESIGNS[design])
    record = record_of(MixtureOLS.from_formula("y ~ x", data, error=error, **options).fit())
    pvalues = diagnose(record)["pvalue"].dropna()
    kinds = {finding.category for finding in record.findings}
    return {
        **(pvalues < LEVEL).astype(float),
        "misfit_warning": float(MisfitWarning in kinds),
        "any_warning": float(bool(kinds - {Note})),
    }


def main(replicates: int = 120, seed: int = SEED) -> None:
    rows = []
    for design in DESIGNS:
        # A kernel fit costs several normal ones, and the tests hardly depend on the fit's law.
        for error, count in (("kde", max(replicates // 4, 1)), ("normal", replicates)):
            name = f"diagnostics-{seed}-{design}-{error}"
            rates = pd.DataFrame(replicate(name, partial(one, design, error, seed), count))
            rows.append({"design": design, "error": error, "replicates": count, **rates.mean()})
    save(pd.DataFrame(rows), "simulation_diagnostics.csv")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
