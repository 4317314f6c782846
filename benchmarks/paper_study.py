"""The paper's simulation study: data/simulation_results.csv.

Usage: python benchmarks/paper_study.py [replicates]
"""

import sys

from common import CHECKPOINTS, SEED, save

from mixreg_sp.simulation import run_study


def main(replicates: int = 1000) -> None:
    study = run_study(replicates=replicates, seed=SEED, checkpoint=CHECKPOINTS, n_jobs=-1)
    fits, keys = study.replicates, ["n", "case", "estimator"]
    warned = fits.assign(
        heavy_tail_warnings=fits["warnings"].str.contains("HeavyTail"),
        identification_warnings=fits["warnings"].str.contains("Identification"),
    )
    shares = warned.groupby(keys)[["heavy_tail_warnings", "identification_warnings"]].mean()
    table = study.summary().join(shares, on=keys)
    table = table[table["parameter"] != "proportion[1]"]
    save(table.sort_values(["n", "case"], kind="stable"), "simulation_results.csv")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
