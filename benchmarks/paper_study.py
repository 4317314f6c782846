"""The paper's simulation study: data/simulation_results.csv.

Usage: python benchmarks/paper_study.py [replicates]
"""

import sys

from common import CHECKPOINTS, SEED, save

from mixreg_sp.simulation import run_study


def main(replicates: int = 1000) -> None:
    study = run_study(replicates=replicates, seed=SEED, checkpoint=CHECKPOINTS, n_jobs=-1)
    fits, keys = study.replicates, ["n", "case", "estimator"]
    cell = [*keys, "parameter"]
    warned = fits.assign(
        heavy_tail_warnings=fits["warnings"].str.contains("HeavyTail"),
        identification_warnings=fits["warnings"].str.contains("Identification"),
    )
    shares = warned.groupby(keys)[["heavy_tail_warnings", "identification_warnings"]].mean()
    widths = (fits["conf_high"] - fits["conf_low"]).groupby([fits[key] for key in cell]).median()
    table = study.summary().join(shares, on=keys).join(widths.rename("median_width"), on=cell)
    table = table[table["parameter"] != "proportion[1]"]
    save(table.sort_values(["n", "case"], kind="stable"), "simulation_results.csv")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
