"""The bias and coverage of `MixtureResults.fit_outcome`, on simulated samples.

The lines are those of the profile's study. Each sample has one later outcome of each family,
which depends on the component and on age. Writes data/simulation_outcome.csv.
"""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import SEED, replicate, save
from scipy.special import expit

from mixreg_sp import MixtureOLS

REPLICATES, SIZE, SHARE, SHAPE = 300, 500, 0.4, 1.5
EFFECTS = {"gaussian": 1.0, "binomial": 1.2, "poisson": 0.6, "weibull": 0.8}
# The errors' spread, the visits of a subject, and the model's arguments.
DESIGNS = {
    "normal errors and fit": (0.56, 1, {"error": "normal"}),
    "skewed errors": (0.63, 1, {}),
    "skewed errors, well apart": (0.25, 1, {}),
    "age predicts membership": (0.7, 1, {"concomitant": "~ age"}),
    "groups of three": (1.38, 3, {"groups": "id"}),
}


def draw(name: str, rng: np.random.Generator) -> pd.DataFrame:
    spread, visits, options = DESIGNS[name]
    age = rng.normal(size=SIZE)
    second = rng.random(SIZE) < (expit(age - 0.5) if "concomitant" in options else SHARE)
    x = rng.uniform(0, 2, (SIZE, visits))
    error = rng.normal(size=x.shape) if "error" in options else (rng.gamma(4, size=x.shape) - 4) / 2
    y = np.where(second[:, None], 1.4 - x, x - 0.6) * 1.25 + spread * error
    eta = {family: effect * second + 0.4 * age for family, effect in EFFECTS.items()}
    time = (rng.exponential(size=SIZE) / np.exp(eta["weibull"])) ** (1 / SHAPE)
    end = rng.uniform(0, 2.5, SIZE)
    subjects = {
        "age": age,
        "gaussian": eta["gaussian"] + rng.exponential(size=SIZE),
        "binomial": rng.random(SIZE) < expit(eta["binomial"] - 1),
        "poisson": rng.poisson(np.exp(eta["poisson"]) * rng.gamma(2, 1, SIZE)),
        "weibull": np.minimum(time, end),
        "event": time < end,
    }
    table = pd.DataFrame(subjects).loc[np.repeat(np.arange(SIZE), visits)].reset_index(names="id")
    return table.assign(x=x.ravel(), y=y.ravel())


def by_class(subjects: pd.DataFrame, family: str) -> float:
    """The usual estimate, which takes each subject's likeliest class as known."""
    y, X = 1.0 * subjects[family].to_numpy(), subjects[["likeliest", "age"]].to_numpy()
    if family == "weibull":
        # At its true shape, a Weibull regression is a Poisson regression of the events.
        events, law = 1.0 * subjects["event"].to_numpy(), sm.families.Poisson()
        return sm.GLM(events, sm.add_constant(X), law, exposure=y**SHAPE).fit().params[1]
    law = getattr(sm.families, family.capitalize())()
    return sm.GLM(y, sm.add_constant(X), law).fit().params[1]


def one_sample(name: str, i: int, seed: int = SEED) -> list[dict[str, object]]:
    table, options = draw(name, np.random.default_rng([seed, i])), DESIGNS[name][2]
    results = MixtureOLS.from_formula("y ~ x", table, **options).fit(
        order="Intercept", progress=False
    )
    subjects = table.assign(likeliest=results.classes).drop_duplicates("id")
    rows = []
    for family, truth in EFFECTS.items():
        call = f"{family} ~ age", family, "event" if family == "weibull" else None
        outcome = results.fit_outcome(*call)
        low, high = outcome.conf_int().loc["component[1]"]
        rows.append(
            {
                "design": name,
                "family": family,
                "entropy": results.entropy,
                "bias": outcome.params["component[1]"] / truth - 1,
                "bias_by_class": by_class(subjects, family) / truth - 1,
                "coverage": low < truth < high,
            }
        )
    return rows


if __name__ == "__main__":
    samples = [
        row
        for name in DESIGNS
        for rows in replicate(f"outcome, {name}", partial(one_sample, name), REPLICATES)
        for row in rows
    ]
    means = pd.DataFrame(samples).groupby(["design", "family"], sort=False).mean()
    save(means.assign(samples=REPLICATES).reset_index(), "simulation_outcome.csv")
