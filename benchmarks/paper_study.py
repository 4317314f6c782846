"""The paper's simulation study: data/simulation_results.csv.

Usage: python benchmarks/paper_study.py [replicates of KDEEM and MLEEM] [of the other two]
"""

import sys

import pandas as pd
from common import CHECKPOINTS, SEED, save

from mixreg_sp.simulation import Study, run_study


def main(replicates: int = 500, fewer: int = 50) -> None:
    options = {"seed": SEED, "checkpoint": CHECKPOINTS, "n_jobs": -1}
    parts = [
        run_study(estimators=["MLEEM", "KDEEM"], replicates=replicates, **options),
        run_study(estimators=["KDEEM.H", "KDEEM.LSE"], replicates=fewer, **options),
    ]
    fits, keys = pd.concat([part.replicates for part in parts]), ["n", "case", "estimator"]
    fits, cell = fits.reset_index(drop=True), [*keys, "parameter"]
    warned = fits.assign(warned=fits["warnings"].str.contains("Warning")).groupby(keys)["warned"]
    widths = (fits["conf_high"] - fits["conf_low"]).groupby([fits[key] for key in cell]).median()
    table = Study(fits).summary().join(warned.mean(), on=keys)
    table = table.join(widths.rename("median_width"), on=cell)
    table = table[table["parameter"] != "proportion[1]"]
    save(table.sort_values(["n", "case"], kind="stable"), "simulation_results.csv")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
