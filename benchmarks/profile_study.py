"""The bias and coverage of `MixtureResults.profile`, on simulated samples.

There are two lines, and a later outcome is higher in the smaller component. Each design's spread
was set for an entropy near 0.6, but for the last. Writes data/simulation_profile.csv.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from common import SEED, replicate, save

from mixreg_sp import MixtureOLS

REPLICATES, SIZE, SHARE = 300, 500, 0.4


@dataclass(frozen=True)
class Design:
    spread: float = 0.49
    error: str = "kde"
    skewed: bool = True
    slope: float = 1.5  # of the outcome in x, within the components
    binary: bool = False
    missing: str = ""
    visits: int = 1
    survey: bool = False
    crossing: bool = True


DESIGNS = {
    "normal errors and fit": Design(0.44, error="normal", skewed=False),
    "outcome unrelated to x": Design(slope=0),
    "outcome related to x": Design(),
    "binary outcome": Design(binary=True),
    "missing more in one component": Design(missing="component"),
    "missing by the response": Design(missing="response"),
    "groups of three": Design(1.2, visits=3),
    "survey weights": Design(survey=True),
    "nearly parallel lines": Design(0.5, crossing=False),
    "low entropy": Design(0.75),
}


def draw(design: Design, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """A sample, and the two true means."""
    size = 2 * SIZE if design.survey else SIZE
    second = rng.random(size) < SHARE
    x = rng.uniform(0, 2, (size, design.visits))
    error = (rng.gamma(4, size=x.shape) - 4) / 2 if design.skewed else rng.normal(size=x.shape)
    other = 1.4 - x if design.crossing else 0.8 + 0.6 * x
    y = np.where(second[:, None], other, x - 0.6) * 1.25 + design.spread * error
    centred = x.mean(axis=1) - 1
    outcome, truth = second + design.slope * centred + rng.normal(size=size), np.array([0.0, 1.0])
    if design.binary:
        truth = np.array([0.2, 0.6])
        outcome = 1.0 * (rng.random(size) < truth[1 * second] + 0.15 * centred)
    absent = {"": 0, "component": 0.1 + 0.3 * second, "response": 0.1 + 0.3 * (y[:, 0] > 0.5)}
    outcome = np.where(rng.random(size) < absent[design.missing], np.nan, outcome)
    # The survey finds high outcomes three times as often.
    chance = np.where(outcome > 0.5, 0.75, 0.25) if design.survey else np.ones(size)
    ids = np.repeat(np.arange(size), design.visits)
    columns = {"id": ids, "x": x.ravel(), "y": y.ravel(), "outcome": outcome[ids]}
    table = pd.DataFrame({**columns, "weight": 1 / chance[ids]})
    return table[(rng.random(size) < chance)[ids]], truth


def one_sample(name: str, i: int) -> dict[str, float]:
    design, rng = DESIGNS[name], np.random.default_rng([SEED, i])
    table, truth = draw(design, rng)
    # This follows x, and has one mean in both components.
    table["noise"] = table.groupby("id")["x"].transform("mean")
    table["noise"] += rng.normal(size=2 * SIZE)[table["id"]]
    results = MixtureOLS.from_formula(
        "y ~ x",
        table,
        error=design.error,
        groups="id" if design.visits > 1 else None,
        sampling_weights="weight" if design.survey else None,
    ).fit(order="Intercept", progress=False)
    outcome, noise = results.profile(["outcome", "noise"]).to_numpy()
    means, errors, gap = outcome[[0, 2]], outcome[[1, 3]], truth[1] - truth[0]
    naive = table["outcome"].groupby(results.classes).mean()
    covered = np.abs(means - truth) < 1.96 * errors
    return {
        "entropy": results.entropy,
        "bias_of_gap": (means[1] - means[0]) / gap - 1,
        "bias_within_classes": (naive[1] - naive[0]) / gap - 1,
        "coverage_large": covered[0],
        "coverage_small": covered[1],
        "false_rejections": noise[-1] < 0.05,
    }


if __name__ == "__main__":
    rows = []
    for name in DESIGNS:
        samples = replicate(f"profile, {name}", partial(one_sample, name), REPLICATES)
        rows.append({"design": name, **pd.DataFrame(samples).mean(), "samples": REPLICATES})
    save(pd.DataFrame(rows), "simulation_profile.csv")
