"""Whether the default fit finds the truth in hard simulated designs: simulation_families.csv."""

from functools import partial

import families
import numpy as np
import pandas as pd
from common import SEED, replicate, save

from mixreg_sp import MixtureOLS, select_k
from mixreg_sp.exceptions import Note
from mixreg_sp.results import record_of

# Each family, its rows, and its samples.
STUDIES = [
    (families.nearly_parallel, 800, 200),
    (families.nearly_parallel, 20_000, 100),
    (families.random_design, 10_000, 40),
    (families.left_skew, 20_000, 40),
    (families.three_lines, 20_000, 40),
    (families.dummy_matters_most, 20_000, 40),
    (families.rare_component, 50_000, 40),
    (families.one_line, 600, 100),
]


def one_fit(family: families.Family, n: int, i: int) -> dict[str, bool]:
    table = family(np.random.default_rng([SEED, i]), n)
    formula, k = families.formula(table), table["component"].nunique()
    if k == 1:
        results = select_k(formula, table, [1, 2], folds=None).best
        is_wrong = len(results.proportions) > 1
    else:
        results = MixtureOLS.from_formula(formula, table, k=k).fit(progress=False)
        is_wrong = families.is_wrong(results.proportions, results.posterior, table)
    warns = any(finding.category is not Note for finding in record_of(results).findings)
    return {
        "wrong": is_wrong,
        "wrong_with_no_warning": is_wrong and not warns,
        "right_with_a_warning": warns and not is_wrong,
    }


if __name__ == "__main__":
    rows = []
    for family, n, count in STUDIES:
        name = family.__name__.replace("_", " ")
        fits = pd.DataFrame(replicate(f"{name} {n}", partial(one_fit, family, n), count))
        rows.append({"family": name, "n": n, "samples": count, **fits.mean()})
    save(pd.DataFrame(rows), "simulation_families.csv")
