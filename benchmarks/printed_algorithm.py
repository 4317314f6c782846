"""KDEEM.H and KDEEM.LSE by the paper's steps as printed: data/simulation_printed_algorithm.csv.

It asks why some of their published RMSEs differ from ours. Each run starts from the normal fit
nearest the truth, and is scored after a few numbers of steps. Every sample is simulated.
"""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd
from common import DATA, replicate, save
from scipy import ndimage, optimize

from mixreg_sp import MixtureOLS
from mixreg_sp.core.laws.bandwidth import sheather_jones
from mixreg_sp.simulation import CASES

SEED = 2021
N, REPLICATES, STEPS = 1000, 50, (1, 3, 10, 30, 100)
CELLS = [("KDEEM.H", case) for case in ("II", "III", "V", "VII")]
CELLS += [("KDEEM.LSE", case) for case in ("III", "V")]
GRID, SPACING = np.linspace(-16, 16, 2048, retstep=True)


def log_density(residuals: np.ndarray, posterior: np.ndarray) -> np.ndarray:
    """On the grid, with the Sheather-Jones bandwidth."""
    cells = np.rint((residuals.ravel() - GRID[0]) / SPACING).astype(int).clip(0, len(GRID) - 1)
    masses = np.bincount(cells, posterior.ravel(), len(GRID)) / N
    bandwidth = sheather_jones(masses, np.array([N]), passes=8)
    return np.log(ndimage.gaussian_filter1d(masses, bandwidth, truncate=8) + 1e-20)


def m_step(
    X: np.ndarray, y: np.ndarray, weights: np.ndarray, start: np.ndarray, logs: np.ndarray | None
) -> np.ndarray:
    """One line, by the density's likelihood, or by least squares if there is none."""
    if logs is None:
        return np.linalg.solve((X.T * weights) @ X, (X.T * weights) @ y)

    def loss(coefs: np.ndarray) -> float:
        return -weights @ np.interp(y - X @ coefs, GRID, logs)

    options = {"xatol": 1e-3, "fatol": 1e-3}
    return optimize.minimize(loss, start, method="Nelder-Mead", options=options).x


def steps(estimator: str, case: str, i: int) -> Iterator[np.ndarray]:
    scenario = CASES[case]
    model = MixtureOLS.from_formula("y ~ x", scenario.draw(N, [SEED, i]), error="normal")
    normal = model.fit(scenario.truth.to_numpy()[:-1])
    order = np.argsort(-normal.coefs.loc["x"].to_numpy())
    coefs, posterior = normal.coefs.to_numpy().T[order], normal.posterior.to_numpy().T[order]
    X, y = model.exog, model.endog
    while True:
        residuals = y - coefs @ X.T
        logs = log_density(residuals, posterior)
        joint = posterior.mean(axis=1, keepdims=True) * np.exp(np.interp(residuals, GRID, logs))
        posterior = joint / joint.sum(axis=0)
        used = logs if estimator == "KDEEM.H" else None
        coefs = np.array([m_step(X, y, p, b, used) for p, b in zip(posterior, coefs, strict=True)])
        yield coefs


def errors(estimator: str, case: str, i: int) -> np.ndarray:
    path = np.array(list(islice(steps(estimator, case, i), max(STEPS))))
    return (path[np.subtract(STEPS, 1)] - CASES[case].coefs).reshape(len(STEPS), -1)


def summarise(estimator: str, case: str) -> dict[str, object]:
    """The RMSE over the published one: the geometric mean of the four coefficients."""
    published = pd.read_csv(DATA / "published_simulation.csv").set_index(["n", "case", "estimator"])
    theirs = published.sort_index().loc[(N, case, estimator), "rmse_x100"].to_numpy() / 100
    runs = replicate(f"printed {estimator} {case}", partial(errors, estimator, case), REPLICATES)
    ratios = np.exp(np.log(np.sqrt(np.square(runs).mean(axis=0)) / theirs).mean(axis=1))
    columns = {f"steps_{count}": ratio for count, ratio in zip(STEPS, ratios, strict=True)}
    return {"estimator": estimator, "case": case, **columns, "replicates": REPLICATES}


if __name__ == "__main__":
    save(pd.DataFrame([summarise(*cell) for cell in CELLS]), "simulation_printed_algorithm.csv")
