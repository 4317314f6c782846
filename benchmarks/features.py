"""Recovery and coverage of each feature beyond the paper: data/simulation_features.csv.

Every sample is simulated: 500 rows from the lines 2x and 4 - x with scales 0.8 and 0.5,
proportions 0.65 and 0.35, and gamma(4) errors unless the feature asks for others.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import SEED, replicate, save
from scipy.special import expit

from mixreg_sp import MixtureOLS

N = 500
FEATURES: dict[str, tuple[dict[str, Any], int]] = {
    "groups": ({"groups": "subject"}, 400),
    "concomitant": ({"concomitant": "~ z"}, 400),
    "common": ({"common": ["z"]}, 400),
    "weights": ({"weights": "count"}, 400),
    "equal_shape=False": ({"equal_shape": False}, 400),
    "t": ({"error": "t"}, 400),
    "bootstrap": ({}, 100),
}


def draw(feature: str, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
    x, z, subject = rng.uniform(-1, 1, N), rng.normal(size=N), np.arange(N) // 4
    error, second = (rng.gamma(4, size=N) - 4) / 2, rng.random(N) < 0.35
    truth = {
        "Intercept[0]": 0,
        "x[0]": 2,
        "Intercept[1]": 4,
        "x[1]": -1,
        "sigma[0]": 0.8,
        "sigma[1]": 0.5,
    }
    extra: dict[str, float] = {"proportion[0]": 0.65}
    if feature == "groups":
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
    y = np.where(second, 4 - x + 0.5 * error, 2 * x + 0.8 * error)
    if feature == "common":
        y, extra["z"] = y + 0.7 * z, 0.7
    data = pd.DataFrame({"y": y, "x": x, "z": z, "subject": subject})
    if feature == "weights":
        # Rounded measurements, stored as a frequency table.
        data = data.round(1).groupby(["y", "x"]).size().reset_index(name="count")
    return data, {**truth, **extra}


def one_fit(feature: str, i: int) -> pd.DataFrame:
    data, truth = draw(feature, np.random.default_rng([SEED, i]))
    model = MixtureOLS.from_formula(
        "y ~ x" + " + z" * (feature == "common"), data, **FEATURES[feature][0]
    )
    options: Any = {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 119}, "rng": i}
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


def summarise(feature: str) -> pd.DataFrame:
    count = FEATURES[feature][1]
    cells = pd.concat(replicate(feature, partial(one_fit, feature), count)).groupby(
        level=0, sort=False
    )
    table = cells.mean().assign(failures=cells["failures"].sum(), replicates=count)
    return table.assign(rmse=np.sqrt(table["rmse"]))


if __name__ == "__main__":
    table = pd.concat(
        {feature: summarise(feature) for feature in FEATURES}, names=["feature", "parameter"]
    )
    save(table.reset_index(), "simulation_features.csv")
