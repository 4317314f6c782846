"""What each calibrated rule buys: the default fit with one switched off. Writes data/ablation.csv.

Every variant sees the same tables: simulated samples of the paper's cases at n = 250, simulated
horses, and the separable real tables of the tuning half. The seed is a tuning seed.
"""

import runpy
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import real_tables
from common import DATA, replicate, save
from real_data import accuracy

from mixreg_sp import MixtureOLS
from mixreg_sp.core.laws.kernel import Use
from mixreg_sp.simulation import CASES

SEED, CASE_REPLICATES, HORSE_REPLICATES = 11, 20, 30
ADAPTIVE, PENALTY = "core.laws.adaptive.", "core.scale_penalty."
FREEDOM, SEARCH = "inference.degrees_of_freedom.", "core.search."
# Each rule, and the values that switch it off.
RULES: dict[str, dict[str, Any]] = {
    "none (the default)": {},
    "narrow kernel in the E step": {
        ADAPTIVE + "FACTORS": {Use.CLASSIFY: 1.0, Use.SCORE: 1.05, Use.COMPARE: 1.5}
    },
    "wide kernel to compare fits": {
        ADAPTIVE + "FACTORS": {Use.CLASSIFY: 0.45, Use.SCORE: 1.05, Use.COMPARE: 1.05}
    },
    "smoother score for near-normal errors": {ADAPTIVE + "NORMAL_BONUS": 0.0},
    "bandwidth floor in small samples": {ADAPTIVE + "FLOOR": 0.0},
    "wider kernels in the tails": {ADAPTIVE + "TAIL_FACTORS": dict.fromkeys(Use, 0.0)},
    "discount of a lone row's kernel": {
        ADAPTIVE + "AdaptiveDensity.discounted": lambda _, smoothed, *rest: smoothed
    },
    "penalty on unequal scales": {PENALTY + "PENALTY_ROWS": 0.0},
    "bandwidth floor for rounding": {"core.laws.kernel.LEAST_BANDWIDTH_IN_STEPS": 0.0},
    "price of leaving the normal split": {SEARCH + "reference.PRICE": 0.0},
    "membership in that split": {SEARCH + "reference.with_membership": lambda *_: None},
    "lone rows at the nearest line": {SEARCH + "finishing.FAR": np.inf},
    "fewer df under heavy tails": {FREEDOM + "MOST_UNDERSTATED": 1.0},
    "fewer df under overlap": {FREEDOM + "OVERLAP_COST": 0.0},
}


def samples() -> list[tuple[str, pd.DataFrame, str, int, Any]]:
    """The kind, the table, the formula, k, and the true lines where they are known."""
    horses = runpy.run_path(str(DATA / "make_simulated_horses.py"))
    real = pd.read_csv(DATA / "real_tables.csv").query("split == 'tuning' and separable")
    return [
        *(
            (name, case.draw(250, [SEED, i]), case.formula, 2, case.truth)
            for name, case in CASES.items()
            for i in range(CASE_REPLICATES)
        ),
        *(
            ("horses", horses["draw"](SEED + i), horses["FORMULA"], 2, horses["COEFS"])
            for i in range(HORSE_REPLICATES)
        ),
        *(("real", real_tables.load(e), e.formula, e.k, None) for e in real.itertuples()),
    ]


def one_fit(rule: str, tables: list[Any], i: int) -> dict[str, Any]:
    kind, data, formula, k, truth = tables[i]
    with ExitStack() as patches:
        for name, value in RULES[rule].items():
            patches.enter_context(mock.patch(f"mixreg_sp.{name}", value))
        results = MixtureOLS.from_formula(formula, data, k=k).fit()
    row = {"kind": kind, "unconverged": not results.converged}
    if kind == "real":
        return {**row, "real_accuracy": accuracy(results, data)}
    if kind == "horses":
        low, high = results.conf_int().to_numpy()[4:8].T
        covered = ((low < truth[1]) & (truth[1] < high)).mean()
        wrong = (results.classes != (data["group"] == "unprotected")).sum()
        return {**row, "horse_coverage": covered, "horses_misclassified": wrong}
    table = results.reorder(np.argsort(-results.coefs.loc["x"].to_numpy())).tidy().loc[truth.index]
    covered = truth.between(table["conf_low"], table["conf_high"])
    return {**row, **((table["estimate"] - truth)[:4] ** 2), "coverage": covered.mean()}


def summarise(rule: str, tables: list[Any]) -> dict[str, Any]:
    fits = pd.DataFrame(replicate(f"without {rule}", partial(one_fit, rule, tables), len(tables)))
    squares = fits.groupby("kind")[CASES["I"].truth.index[:4]].mean().dropna()
    means = ["coverage", "horse_coverage", "horses_misclassified", "real_accuracy"]
    return {
        "switched_off": rule,
        "rmse": np.exp(np.log(squares).mean(axis=None) / 2),
        **fits[means].mean(),
        "unconverged": fits["unconverged"].sum(),
    }


if __name__ == "__main__":
    tables = samples()
    table = pd.DataFrame([summarise(rule, tables) for rule in RULES])
    save(table.assign(rmse=table["rmse"] / table["rmse"][0]), "ablation.csv")
