"""Simulated samples of the size of the horse data, 39 + 6 rows.

Writes data/simulation_small_samples.csv and data/simulation_horse_ccp.csv.
"""

import runpy
from functools import partial

import numpy as np
import pandas as pd
from common import DATA, SEED, replicate, save

from mixreg_sp import MixtureOLS

REPLICATES, CCP_REPLICATES = 150, 20
FITS = {
    "KDEEM, default": ({}, {}),
    "KDEEM, jackknife": ({}, {"cov_type": "jackknife"}),
    "MLEEM, default": ({"error": "normal"}, {}),
}


def horses(i: int) -> tuple[pd.DataFrame, str, np.ndarray]:
    generator = runpy.run_path(str(DATA / "make_simulated_horses.py"))
    return generator["draw"](1000 * SEED + i), generator["FORMULA"], generator["COEFS"].ravel()


def one_fit(name: str, i: int) -> dict[str, float]:
    data, formula, truth = horses(i)
    results = MixtureOLS.from_formula(formula, data, **FITS[name][0]).fit(**FITS[name][1])
    low, high = results.conf_int().to_numpy()[:8].T
    covered = (low < truth) & (truth < high)
    return {
        "coverage_large": covered[:4].mean(),
        "coverage_small": covered[4:].mean(),
        "misclassified": (results.classes != (data["group"] == "unprotected")).sum(),
        "warned": any("Component 1" in note for note in results.notes),
        "converged": results.converged,
    }


def ccps(i: int) -> dict[str, float]:
    data, formula, _ = horses(i)
    models = {"MLEEM": "normal", "KDEEM": "kde"}
    return {
        n: MixtureOLS.from_formula(formula, data, error=e).fit().loo_ccp("group")
        for n, e in models.items()
    }


if __name__ == "__main__":
    rows = [
        {
            "fit": name,
            **pd.DataFrame(replicate(name, partial(one_fit, name), REPLICATES)).mean(),
            "replicates": REPLICATES,
        }
        for name in FITS
    ]
    save(pd.DataFrame(rows), "simulation_small_samples.csv")
    save(pd.DataFrame(replicate("horse CCP", ccps, CCP_REPLICATES)), "simulation_horse_ccp.csv")
