"""How often select_k finds the true k, and the size of bootstrap_test, on simulated samples.

Writes data/simulation_choosing_k.csv and data/simulation_test_size.csv.
"""

from functools import partial

import numpy as np
import pandas as pd
from common import SEED, replicate, save
from scipy import stats

from mixreg_sp import MixtureOLS, bootstrap_test, select_k
from mixreg_sp.simulation import CASES, Scenario

REPLICATES, TEST_REPLICATES = 20, 100
SKEWED = stats.gamma(2, scale=0.5)
DESIGNS = {
    **{f"case {name}": scenario for name, scenario in CASES.items()},
    "one line": Scenario([[-3, 3]], [1], [1], SKEWED),
    "three lines": Scenario([[-3, 3], [3, -3], [0, 6]], [1, 0.5, 0.7], [0.4, 0.35, 0.25], SKEWED),
}
NULLS = {
    "one line, kde": ("one line", "kde"),
    "case VI, kde": ("case VI", "kde"),
    "case I, normal": ("case I", "normal"),
}


def correct(design: str, i: int) -> dict[str, bool]:
    scenario = DESIGNS[design]
    data = scenario.draw(500, [SEED, i])
    return {
        error: select_k("y ~ x", data, range(1, 5), error=error, folds=None).best_k
        == len(scenario.coefs)
        for error in ("kde", "normal")
    }


def statistics(null: str, i: int) -> tuple[float, float]:
    design, error = NULLS[null]
    data, k = DESIGNS[design].draw(250, [SEED, i]), len(DESIGNS[design].coefs)
    test = bootstrap_test(MixtureOLS.from_formula("y ~ x", data, k=k, error=error).fit(), 1, rng=i)
    return test.statistic, test.replicates[0]


def size(null: str) -> float:
    """The critical value comes from one bootstrap draw of each sample, pooled over samples."""
    observed, simulated = np.transpose(replicate(null, partial(statistics, null), TEST_REPLICATES))
    return float((observed > np.quantile(np.nan_to_num(simulated, nan=np.inf), 0.95)).mean())


if __name__ == "__main__":
    rows = [
        {
            "design": d,
            **pd.DataFrame(replicate(d, partial(correct, d), REPLICATES)).mean(),
            "replicates": REPLICATES,
        }
        for d in DESIGNS
    ]
    save(pd.DataFrame(rows), "simulation_choosing_k.csv")
    sizes = [{"null": null, "size": size(null), "replicates": TEST_REPLICATES} for null in NULLS]
    save(pd.DataFrame(sizes), "simulation_test_size.csv")
