"""Recovery and coverage of each feature beyond the paper: data/simulation_features.csv.

Every sample is simulated: 500 rows from the lines 2x and 4 - x with scales 0.8 and 0.5,
proportions 0.65 and 0.35, and gamma(4) errors unless the feature asks for others.
With sampling weights these describe the population, of which the sample is a biased part.
"""

import argparse
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import DATA, SEED, replicate, save
from scipy.special import expit

from mixreg_sp import MixtureOLS

N = 500
# With sampling weights, the population has this many rows for each one in the sample.
POPULATION = 3
CONSTRAINTS = "z[1] = 0, x[0] + 2 * x[1] = 0"
FEATURES: dict[str, tuple[dict[str, Any], int]] = {
    "groups": ({"groups": "subject"}, 200),
    "concomitant": ({"concomitant": "~ z"}, 200),
    "common": ({"common": ["z"]}, 200),
    "weights": ({"weights": "count"}, 200),
    "equal_shape=False": ({"equal_shape": False}, 200),
    "t": ({"error": "t"}, 200),
    "bootstrap": ({}, 50),
    "scale": ({"scale": "~ x"}, 200),
    "censored": ({"censored": (-0.9, 5.0)}, 200),
    "sampling_weights": ({"sampling_weights": "weight"}, 200),
    "sampling_weights_by_group": ({"sampling_weights": "weight", "groups": "subject"}, 200),
    "known": ({"known": "seen"}, 200),
    "constrained": ({}, 200),
}


def draw(feature: str, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
    n = N * POPULATION if feature.startswith("sampling_weights") else N
    x, z, subject = rng.uniform(-1, 1, n), rng.normal(size=n), np.arange(n) // 4
    error, second = (rng.gamma(4, size=n) - 4) / 2, rng.random(n) < 0.35
    truth = {
        "Intercept[0]": 0,
        "x[0]": 2,
        "Intercept[1]": 4,
        "x[1]": -1,
        "sigma[0]": 0.8,
        "sigma[1]": 0.5,
    }
    extra: dict[str, float] = {"proportion[0]": 0.65}
    if "groups" in FEATURES[feature][0]:
        second = second[subject]
    elif feature == "concomitant":
        second, extra = (
            rng.random(N) < expit(z - 0.8),
            {"logit.Intercept[1]": -0.8, "logit.z[1]": 1},
        )
    elif feature == "equal_shape=False":
        error = np.where(second, rng.uniform(-1, 1, N) * np.sqrt(3), error)
    elif feature == "t":
        error, extra["df"] = rng.standard_t(4, N), 4
    elif feature == "weights":
        x = x.round(1)
    elif feature == "scale":
        # sigma is the scale at the sample's mean of x.
        error = error * np.exp(np.where(second, -0.4, 0.7) * (x - x.mean()))
        extra.update({"log_sigma.x[0]": 0.7, "log_sigma.x[1]": -0.4})
    y = np.where(second, 4 - x + 0.5 * error, 2 * x + 0.8 * error)
    if feature == "common":
        y, extra["z"] = y + 0.7 * z, 0.7
    elif feature == "constrained":
        y, extra["z[0]"] = y + 0.7 * z * ~second, 0.7
    data = pd.DataFrame({"y": y, "x": x, "z": z, "subject": subject})
    if feature == "known":
        data["seen"] = np.where(rng.random(n) < 0.2, second, np.nan)
    elif n > N:
        data = sampled(
            data, second, error, subject if feature.endswith("group") else np.arange(n), rng
        )
    if feature == "weights":
        # Rounded measurements, stored as a frequency table.
        data = data.round(1).groupby(["y", "x"]).size().reset_index(name="count")
    return data, {**truth, **extra}


def sampled(
    data: pd.DataFrame, second: Any, error: Any, units: Any, rng: np.random.Generator
) -> pd.DataFrame:
    """About N rows. A unit is likelier to be drawn in the second component, and above its line."""
    chance = (1 + second) * (1 + (pd.Series(error).groupby(units).transform("mean") > 0))
    chance = chance / (POPULATION * chance.mean())
    return data.assign(weight=1 / chance)[rng.random(len(data))[units] < chance]


def one_fit(feature: str, seed: int, i: int) -> pd.DataFrame:
    data, truth = draw(feature, np.random.default_rng([seed, i]))
    model = MixtureOLS.from_formula(
        "y ~ x" + " + z" * (feature in ("common", "constrained")), data, **FEATURES[feature][0]
    )
    options: Any = {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 119}, "rng": i}
    if feature == "constrained":
        results = model.fit_constrained(CONSTRAINTS)
    else:
        results = model.fit(**options if feature == "bootstrap" else {})
    table, true = results.tidy().loc[list(truth)], pd.Series(truth)
    return pd.DataFrame(
        {
            "bias": table["estimate"] - true,
            "rmse": (table["estimate"] - true) ** 2,
            "coverage": true.between(table["conf_low"], table["conf_high"]),
            "failures": not results.converged,
        }
    )


def summarise(feature: str, seed: int, count: int) -> pd.DataFrame:
    fits = replicate(f"{feature}-{seed}", partial(one_fit, feature, seed), count)
    cells = pd.concat(fits).groupby(level=0, sort=False)
    table = cells.mean().assign(failures=cells["failures"].sum(), replicates=count)
    return table.assign(rmse=np.sqrt(table["rmse"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--features", nargs="+", choices=FEATURES, default=list(FEATURES))
    parser.add_argument("--replicates", type=int, help="for a trial, which is not saved")
    parser.add_argument("--seed", type=int, default=SEED, help="another one is not saved")
    chosen = parser.parse_args()
    tables = {
        feature: summarise(feature, chosen.seed, chosen.replicates or FEATURES[feature][1])
        for feature in chosen.features
    }
    table = pd.concat(tables, names=["feature", "parameter"]).reset_index()
    if chosen.replicates or chosen.seed != SEED:
        print(table.round(3).to_string(index=False))
        return
    name = "simulation_features.csv"
    if len(tables) < len(FEATURES):
        saved = pd.read_csv(DATA / name)
        table = pd.concat([saved[~saved["feature"].isin(tables)], table])
    save(table, name)


if __name__ == "__main__":
    main()
