"""The paper's simulation study: data/simulation_results.csv.

Usage: python benchmarks/paper_study.py [replicates [replicates of KDEEM.H and KDEEM.LSE]]
"""

import sys

import pandas as pd
from common import CHECKPOINTS, SEED, save

from mixreg_sp.simulation import run_study


def main(replicates: int = 1000, of_equal_scale: int | None = None) -> None:
    options = {"seed": SEED, "checkpoint": CHECKPOINTS, "n_jobs": -1}
    first = run_study(estimators=["MLEEM", "KDEEM"], replicates=replicates, **options)
    second = run_study(
        estimators=["MLEEM", "KDEEM.H", "KDEEM.LSE"],
        replicates=of_equal_scale or replicates,
        **options,
    )
    tables = [first.summary(), second.summary().query("estimator != 'MLEEM'")]
    fits = pd.concat([first.replicates, second.replicates.query("estimator != 'MLEEM'")])
    keys = ["n", "case", "estimator"]
    warned = fits.assign(heavy_tail_warnings=fits["warnings"].str.contains("HeavyTail"))
    table = pd.concat(tables).join(warned.groupby(keys)["heavy_tail_warnings"].mean(), on=keys)
    table = table[table["parameter"] != "proportion[1]"]
    save(table.sort_values(["n", "case"], kind="stable"), "simulation_results.csv")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
