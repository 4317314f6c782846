"""The size and power of each test of `diagnose` in growth mixtures, on simulated panels.

python benchmarks/growth_checks.py [replicates] [seed]
"""

import sys
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import SEED, replicate, save
from panels import LAWS

from mixreg_sp import MixtureOLS, MixtureResults

SUBJECTS, LEVEL = 200, 0.05
# Power is counted in the panels where mending the fault gains this much in BIC.
GAIN = 20
FORMULA = "y ~ time + age"
MODEL = {"formula": FORMULA, "groups": "id", "re_formula": "~ 1", "error": "normal"}
# The arguments of `draw`, and those of the model.
SOUND: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "random intercept": ({}, {}),
    "three visits": ({"visits": (3, 3)}, {}),
    "random slope": ({"slope_sd": 0.3}, {"re_formula": "~ time"}),
    "censored": ({}, {"censored": (-1, None)}),
    "skewed, kernel fit": ({"skew": 1.4}, {"error": "kde"}),
}
# The test, the argument of `draw` with the range of its size, and the change that mends it.
FAULTS: dict[str, tuple[str, str, tuple[float, float], dict[str, Any]]] = {
    "spread": ("spread", "fan", (0.09, 0.14), {}),
    "curvature": ("curvature", "bend", (0.09, 0.14), {"formula": FORMULA + " + I(time**2)"}),
    "membership": ("membership", "tilt", (0.9, 1.4), {"concomitant": "~ age"}),
    "heavy tails": ("shape", "tails", (0.13, 0.2), {"error": "t"}),
    "skewness": ("shape", "skew", (0.6, 0.9), {"error": "kde"}),
    "missing slope": ("within_groups", "slope_sd", (0.22, 0.32), {"re_formula": "~ time"}),
}


def draw(
    rng: np.random.Generator,
    subjects: int = SUBJECTS,
    visits: tuple[int, int] = (4, 8),
    fan: float = 0.0,
    bend: float = 0.0,
    tilt: float = 0.0,
    tails: float = 0.0,
    skew: float = 0.0,
    slope_sd: float = 0.0,
) -> pd.DataFrame:
    """Two classes, of which one rises. ``tails`` is 1 over the degrees of freedom."""
    subject = np.repeat(np.arange(subjects), rng.integers(visits[0], visits[1] + 1, subjects))
    age, n = rng.normal(size=subjects), len(subject)
    rises, time = rng.logistic(size=subjects) < tilt * age - 0.6, rng.uniform(0, 5, n)
    e = rng.standard_t(1 / tails, n) if tails else rng.normal(size=n)
    if skew:
        e = (rng.gamma(4 / skew**2, size=n) - 4 / skew**2) * skew / 2
    levels = 0.5 * age + LAWS["gamma" if skew > 1 else "normal"](rng, subjects)
    slopes = 1.5 * rises + slope_sd * rng.normal(size=subjects)
    spread = np.exp(fan * (time - 2.5))
    y = levels[subject] + slopes[subject] * time + bend * (time - 2.5) ** 2 + spread * e
    return pd.DataFrame({"y": y, "time": time, "age": age[subject], "id": subject, "s": spread})


def fit(data: pd.DataFrame, **changes: Any) -> MixtureResults:
    return MixtureOLS.from_formula(data=data, **(MODEL | changes)).fit(n_starts=4)


def sound(design: str, seed: int, i: int) -> dict[str, float]:
    drawn, arguments = SOUND[design]
    data = draw(np.random.default_rng([seed, list(SOUND).index(design), i]), **drawn)
    pvalues = fit(data, **arguments).diagnose()["pvalue"].dropna()
    # Skewed errors are no fault of a kernel fit, but they are not normal.
    return dict(pvalues.drop(["shape"] * ("skew" in drawn)) < LEVEL)


def _bic_with_true_spread(data: pd.DataFrame) -> float:
    """That of the rows divided by their spread, as if each class had a slope for it."""
    formula = "I(y / s) ~ 0 + I(1 / s) + I(time / s) + I(age / s)"
    weighted = fit(data, formula=formula, re_formula="~ 0 + I(1 / s)")
    return float(weighted.bic + 2 * np.log(data["s"]).sum() + 2 * np.log(len(data)))


def faulty(design: str, seed: int, i: int) -> dict[str, float]:
    test, argument, sizes, mended = FAULTS[design]
    rng = np.random.default_rng([seed, len(SOUND) + list(FAULTS).index(design), i])
    data = draw(rng, **{argument: rng.uniform(*sizes)})
    results = fit(data)
    gain = results.bic - (fit(data, **mended).bic if mended else _bic_with_true_spread(data))
    return {"gain": gain, test: results.diagnose().loc[test, "pvalue"] < LEVEL}


def main(replicates: int = 80, seed: int = SEED) -> None:
    rows = []
    for design, (_, arguments) in SOUND.items():
        # A fit that needs quadrature costs several others.
        count = replicates // 2 if arguments else replicates
        name = f"growth-checks-{seed}-{design}"
        rates = pd.DataFrame(replicate(name, partial(sound, design, seed), count))
        rows.append({"design": design, "replicates": count, **rates.mean()})
    for design in FAULTS:
        name = f"growth-checks-{seed}-{design}"
        found = pd.DataFrame(replicate(name, partial(faulty, design, seed), replicates // 4))
        gains = found.pop("gain")
        found = found[gains >= GAIN]
        rows.append({"design": design, "replicates": len(found), **found.mean()})
        print(f"{design}: a median gain of {gains[gains >= GAIN].median():.0f}")
    save(pd.DataFrame(rows), "simulation_growth_checks.csv")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
