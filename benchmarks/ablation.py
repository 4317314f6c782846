"""Each calibrated rule of the default fit, and a simulated case that is worse without it.

Writes data/ablation.csv. Every measure is a loss, and the seed is a tuning seed.
"""

import runpy
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import families
import numpy as np
import pandas as pd
from common import DATA, replicate, save
from real_data import agreement

from mixreg_sp import MixtureOLS, MixtureResults
from mixreg_sp.core.laws.kernel_estimate import Use
from mixreg_sp.core.search import optima
from mixreg_sp.simulation import CASES, Scenario

SEED = 11
ADAPTIVE, SEARCH, FREEDOM = "core.laws.adaptive.", "core.search.", "inference.degrees_of_freedom."


def fit(table: pd.DataFrame, formula: str = "y ~ x", **options: Any) -> MixtureResults:
    return MixtureOLS.from_formula(formula, table, **options).fit(progress=False)


def paper_fit(case: str, n: int, i: int) -> tuple[pd.DataFrame, pd.Series]:
    scenario = CASES[case]
    results = fit(scenario.draw(n, [SEED, i]))
    table = results.reorder(np.argsort(-results.coefs.loc["x"].to_numpy())).tidy()
    return table.loc[scenario.truth.index], scenario.truth


def squared_error(case: str, n: int, i: int) -> float:
    table, truth = paper_fit(case, n, i)
    return ((table["estimate"] - truth)[:4] ** 2).mean()


def missed(case: str, kind: str, i: int) -> float:
    table, truth = paper_fit(case, 250, i)
    return 1 - truth.between(table["conf_low"], table["conf_high"]).filter(like=kind).mean()


def wrong(family: families.Family, n: int, i: int) -> float:
    table = family(np.random.default_rng([SEED, i]), n)
    results = fit(table, families.formula(table), k=table["component"].nunique())
    return families.is_wrong(results.proportions, results.posterior, table)


def misclassified_parallel(i: int) -> float:
    table = families.parallel_normal(np.random.default_rng([SEED, i]), 500)
    return 1 - agreement(fit(table, "y ~ x0").classes, table["component"])


def horses() -> dict[str, Any]:
    return runpy.run_path(str(DATA / "make_simulated_horses.py"))


def misclassified_horses(i: int) -> float:
    table = horses()["draw"](SEED + i)
    return 1 - agreement(fit(table, horses()["FORMULA"]).classes, table["group"])


def scale_ratio_error(i: int) -> float:
    sigma = fit(horses()["draw"](SEED + i), horses()["FORMULA"]).sigma
    return np.log(sigma[1] / sigma[0]) ** 2


def outlier_misplaced(i: int) -> float:
    table = Scenario([[0, 1], [10, -1]], [0.5, 0.5], [0.95, 0.05]).draw(1000, [SEED, i])
    table.loc[0, ["x", "y"]] = 0.0, 16.0
    return fit(table).posterior.loc[0, 0]


def rounded_slope_error(i: int) -> float:
    rng, t = np.random.default_rng([SEED, i]), np.tile(np.arange(7), 200)
    y = np.where(rng.random(len(t)) < 0.4, 18 - 0.9 * t, 8 + 0.03 * t) + 1.5 * rng.normal(
        size=len(t)
    )
    slopes = fit(pd.DataFrame({"x": t, "y": y.round()}), bandwidth="sj").coefs.loc["x"]
    return (slopes.min() + 0.9) ** 2


def lines_missed(i: int) -> float:
    coefs = [[4 * j, (-1) ** j] for j in range(8)]
    table = Scenario(coefs, [0.3] * 8, np.arange(5, 13) / 68).draw(800, [SEED, i])
    intercepts = fit(table, k=8, error="normal").coefs.loc["Intercept"]
    return abs(np.sort(intercepts) - 4 * np.arange(8)).max() > 1


class Case(NamedTuple):
    measure: str
    loss: Callable[[int], float]
    samples: int


def paper(case: str, n: int = 250) -> Case:
    return Case(f"squared error, case {case}, n = {n:,}", partial(squared_error, case, n), 100)


def family(draw: families.Family, n: int, samples: int) -> Case:
    name = draw.__name__.replace("_", " ")
    return Case(f"wrong fits, {name}, n = {n:,}", partial(wrong, draw, n), samples)


def no_outlying_starts(*arguments: Any, starts: Any = optima.first_starts) -> Any:
    own, _ = starts(*arguments)
    return own, own._make(part[:1] for part in own)


HORSES = Case("horses misclassified", misclassified_horses, 60)
OUTLIER = Case("an outlier's probability of the far line", outlier_misplaced, 20)
# Each rule, the values that switch it off, and its case.
RULES: dict[str, tuple[dict[str, Any], Case]] = {
    "narrow kernel in the E step": (
        {ADAPTIVE + "FACTORS": {Use.CLASSIFY: 1.0, Use.SCORE: 1.05}},
        paper("II", 1000),
    ),
    "smoother score for near-normal errors": ({ADAPTIVE + "NORMAL_BONUS": 0.0}, paper("I")),
    "bandwidth floor in small samples": ({ADAPTIVE + "FLOOR": 0.0}, HORSES),
    "wider kernels in the tails": (
        {ADAPTIVE + "TAIL_FACTORS": dict.fromkeys(Use, 0.0)},
        paper("V"),
    ),
    "discount of a lone row's kernel": (
        {ADAPTIVE + "AdaptiveDensity.discounted": lambda _, smoothed, *rest: smoothed},
        OUTLIER,
    ),
    "lone rows at the nearest line": ({SEARCH + "finishing.FAR": np.inf}, OUTLIER),
    "penalty on unequal scales": (
        {"core.penalty.PENALTY_ROWS": 0.0},
        Case("squared log ratio of two equal scales, horses", scale_ratio_error, 60),
    ),
    "bandwidth floor for rounding": (
        {"core.laws.kernel.LEAST_BANDWIDTH_IN_STEPS": 0.0},
        Case("squared error of a slope, whole numbers", rounded_slope_error, 20),
    ),
    "the kernel fit keeps the best split": (
        {SEARCH + "score.Scored.has_split": lambda *_: True},
        Case("rows misclassified, parallel normal lines", misclassified_parallel, 40),
    ),
    "starts from an equal-scale t fit": (
        {SEARCH + "optima.equal_scale_pilot": optima.pilot_of},
        family(families.nearly_parallel, 5000, 60),
    ),
    "starts from the farthest rows": (
        {SEARCH + "optima.first_starts": no_outlying_starts},
        family(families.rare_component, 50_000, 20),
    ),
    "more rows until k is supported": (
        {SEARCH + "optima.Optima.is_clearly_supported": True},
        family(families.rare_component, 50_000, 20),
    ),
    "more steps and rows for close finalists": (
        {SEARCH + "finalists._compared": lambda _, sample, part, pool: (pool, part)},
        family(families.rare_component, 50_000, 40),
    ),
    "starts from the fit with k - 1": (
        {SEARCH + "optima.Optima._nested_starts": []},
        Case("a line missed, of eight", lines_missed, 20),
    ),
    "fewer df under heavy tails": (
        {FREEDOM + "MOST_UNDERSTATED": 1.0},
        Case("scales not covered, case V", partial(missed, "V", "sigma"), 200),
    ),
    "fewer df under overlap": (
        {FREEDOM + "OVERLAP_FACTOR": 0.0},
        Case("proportion not covered, case VII", partial(missed, "VII", "proportion"), 200),
    ),
}


def patched_loss(rule: str, i: int) -> float:
    values, case = RULES[rule]
    with ExitStack() as patches:
        for name, value in values.items():
            patches.enter_context(mock.patch(f"mixreg_sp.{name}", value))
        return case.loss(i)


if __name__ == "__main__":
    rows = [
        {
            "rule": rule,
            "measure": case.measure,
            "samples": case.samples,
            "with": np.mean(replicate(case.measure, case.loss, case.samples)),
            "without": np.mean(replicate(f"no {rule}", partial(patched_loss, rule), case.samples)),
        }
        for rule, (_, case) in RULES.items()
    ]
    save(pd.DataFrame(rows), "ablation.csv")
