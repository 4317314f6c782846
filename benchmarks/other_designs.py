"""Designs that the paper does not have, at n = 500: data/simulation_designs.csv."""

import pandas as pd
from common import CHECKPOINTS, SEED, save
from scipy import stats

from mixreg_sp.simulation import CASES, Scenario, run_study

REPLICATES = 100
SKEWED, NORMAL = stats.gamma(4, scale=0.5), stats.norm()
DESIGNS = {
    "five covariates, t(5)": Scenario(
        [[0, 1, 1, 1, 0, 0], [2, -1, 0, 1, 1, -1]], [1, 0.6], [0.7, 0.3], stats.t(5), NORMAL
    ),
    "proportions 0.9 and 0.1": Scenario([[0, 1], [5, -2]], [1, 0.5], [0.9, 0.1], SKEWED, NORMAL),
    "crossing lines, Laplace": Scenario(
        [[0, 2], [0, -1]], [1, 0.6], [0.5, 0.5], stats.laplace(), NORMAL
    ),
    "three components": Scenario(
        [[0, 2], [0, -2], [4, 0]], [0.5, 0.5, 1], [0.4, 0.35, 0.25], SKEWED, NORMAL
    ),
}
# Where KDEEM.H and KDEEM.LSE are correctly specified.
EQUAL_SCALES = {
    f"equal scales, case {case}": Scenario(
        CASES[case].coefs, [0.75, 0.75], [0.5, 0.5], CASES[case].error
    )
    for case in ("I", "VI")
}

if __name__ == "__main__":
    options = {"replicates": REPLICATES, "seed": SEED, "checkpoint": CHECKPOINTS, "n_jobs": -1}
    studies = [
        run_study(DESIGNS, [500], ["MLEEM", "KDEEM"], **options),
        run_study(EQUAL_SCALES, [500], ["MLEEM", "KDEEM.H", "KDEEM.LSE"], **options),
    ]
    save(pd.concat([study.summary() for study in studies]), "simulation_designs.csv")
