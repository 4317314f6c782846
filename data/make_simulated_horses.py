"""Write two simulated stand-ins for the paper's EIAV data, which are not public.

From Ma, Wang, Xu and Yao (2021) come the design (39 rows from 5 vaccinated horses, then 6
rows from 3 others) and the KDEEM coefficients. The paper gives no covariates and no scales,
so the rest is assumed: independent covariates, uniform from 0 to 3, and normal errors with
standard deviation 0.5.

In simulated_horses.csv, the steep slopes of the unprotected horses then give impossible loads.
In simulated_horses_plausible.csv, such a horse's covariates are drawn again until its expected
log load lies from 4 to 8, which is our assumption for an acute infection in log10 copies per ml.

The seeds are the years of the experiment and of the paper. Each was fixed before any fit.
"""

from pathlib import Path

import numpy as np
import pandas as pd

SEED, PLAUSIBLE_SEED = 2017, 2021
PLAUSIBLE_LOADS = (4, 8)
FORMULA = "logviral ~ SLFN11 + viperin + Tetherin"
COEFS = np.array([[3.50, -0.06, -0.42, -0.32], [11.81, 3.75, -9.25, 2.26]])
ROWS_PER_HORSE = [8, 8, 8, 8, 7, 2, 2, 2]


def draw(seed: int, loads: tuple[float, float] = (-np.inf, np.inf)) -> pd.DataFrame:
    """The unprotected horses' expected log loads lie within ``loads``."""
    rng = np.random.default_rng(seed)
    horse = np.repeat(np.arange(1, 9), ROWS_PER_HORSE)
    component = (horse > 5).astype(int)
    X = rng.uniform(0, 3, (45, 3)).round(3)
    for row in np.flatnonzero(component):
        while not loads[0] < COEFS[1, 0] + X[row] @ COEFS[1, 1:] < loads[1]:
            X[row] = rng.uniform(0, 3, 3).round(3)
    mean = COEFS[component, 0] + (X * COEFS[component, 1:]).sum(axis=1)
    return pd.DataFrame(
        {
            "horse": horse,
            "group": np.array(["protected", "unprotected"])[component],
            "logviral": (mean + rng.normal(0, 0.5, 45)).round(3),
            **dict(zip(["SLFN11", "viperin", "Tetherin"], X.T, strict=True)),
        }
    )


if __name__ == "__main__":
    folder = Path(__file__).parent
    draw(SEED).to_csv(folder / "simulated_horses.csv", index=False)
    plausible = draw(PLAUSIBLE_SEED, PLAUSIBLE_LOADS)
    plausible.to_csv(folder / "simulated_horses_plausible.csv", index=False)
