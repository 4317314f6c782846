"""Growth mixtures on simulated panels of 250 subjects: simulation_growth.csv."""

import sys
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import SEED, replicate, save
from panels import SHARE, SLOPES, panel

from mixreg_sp import MixtureOLS, select_k


class Design(NamedTuple):
    errors: str
    intercepts: str
    slope_sd: float
    samples: int

    @property
    def options(self) -> dict[str, str]:
        return {"groups": "id", "re_formula": "~ time" if self.slope_sd else "~ 1"}


DESIGNS = [
    Design("normal", "normal", 0.0, 200),
    Design("gamma", "gamma", 0.0, 200),
    Design("lognormal", "normal", 0.0, 200),
    Design("lognormal", "normal", 0.15, 50),
]
# Choosing k takes several fits, so it gets this share of the samples.
SELECTED = 0.15


def estimates(design: Design, error: str, seed: int, i: int) -> dict[str, float]:
    table = panel([seed, i], *design[:3])
    model = MixtureOLS.from_formula("y ~ time", table, error=error, **design.options)
    results = model.fit(order="time", progress=False)
    truth = [0, SLOPES[0], 0, SLOPES[1], 1, 1, 1 - SHARE, 1]
    truth += [design.slope_sd, 0] * bool(design.slope_sd)
    low, high = results.conf_int().to_numpy().T
    covered = dict(zip(results.params.index, (low <= truth) & (truth <= high), strict=True))
    return {
        "slope_mse": ((results.coefs.loc["time"] - SLOPES) ** 2).mean(),
        "subjects_right": (results.classes == table["rises"]).groupby(table["id"]).first().mean(),
        **{f"covers {name}": value for name, value in covered.items()},
    }


def finds_two(design: Design, error: str, share: float, seed: int, i: int) -> bool:
    table = panel([seed, i], *design[:3], share=share)
    return select_k("y ~ time", table, [1, 2], folds=None, error=error, **design.options).best_k > 1


def study(design: Design, error: str, seed: int) -> dict[str, object]:
    name, fewer = f"growth {seed} {design[:3]} {error}", round(SELECTED * design.samples)
    means = pd.DataFrame(
        replicate(name, partial(estimates, design, error, seed), design.samples)
    ).mean()
    two = {
        label: np.mean(
            replicate(f"{name} {label}", partial(finds_two, design, error, share, seed), fewer)
        )
        for label, share in (("spurious_class", 0.0), ("true_class_found", SHARE))
    }
    rmse = np.sqrt(means.pop("slope_mse"))
    return {
        **design._asdict(),
        "fit": error,
        "slope_rmse": rmse,
        "selections": fewer,
        **two,
        **means,
    }


if __name__ == "__main__":
    seed = int(sys.argv[1]) if sys.argv[1:] else SEED
    rows = [study(design, error, seed) for design in DESIGNS for error in ("normal", "kde")]
    save(pd.DataFrame(rows), "simulation_growth.csv")
