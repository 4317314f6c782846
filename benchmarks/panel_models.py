"""Serial errors, unequal random effects and fixed effects, in simulated panels of 200 subjects.

Writes data/simulation_panels.csv.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import SEED, replicate, save
from scipy import stats

from mixreg_sp import MixtureOLS, select_k
from mixreg_sp.exceptions import MisfitWarning

SUBJECTS, VISITS, SHARE, SLOPES = 200, 6, 0.4, np.array([0.5, 1.5])
SAMPLES, SELECTIONS = 100, 30
LAWS = {"normal": stats.norm(), "gamma": stats.gamma(2), "lognormal": stats.lognorm(1)}
MODELS = {
    "ar": {"ar": "time"},
    "equal_re": {"re_formula": "~ 1", "equal_re": False},
    "entity_effects": {"entity_effects": True},
}


def draw_errors(law: str, rho: float, rng: np.random.Generator) -> np.ndarray:
    """(subjects, visits), with variance 1. The series starts 30 steps before the first visit."""
    errors = LAWS[law].rvs((SUBJECTS, 30 + VISITS), random_state=rng)
    errors = (errors - LAWS[law].mean()) / LAWS[law].std()
    for t in range(1, errors.shape[1]):
        errors[:, t] = rho * errors[:, t - 1] + np.sqrt(1 - rho**2) * errors[:, t]
    return errors[:, -VISITS:]


def draw(model: str, law: str, k: int, rng: np.random.Generator) -> pd.DataFrame:
    """With serial errors, a tenth of the visits are missed."""
    second = rng.random((SUBJECTS, 1)) < SHARE * (k - 1)
    x, effects = rng.normal(size=(SUBJECTS, VISITS)), rng.normal(size=(SUBJECTS, 1))
    errors = draw_errors(law, 0.7 * (model == "ar"), rng)
    if model == "ar":
        effects = 0 * effects
    elif model == "equal_re":
        effects = effects * np.where(second, 2.0, 0.7)
    else:
        x = x + effects
    y = effects + SLOPES[1 * second] * x + errors
    subject, time = np.indices(y.shape)
    columns = {"y": y, "x": x, "subject": subject, "time": time, "second": second + 0 * time}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return table[rng.random(len(table)) > 0.1 * (model == "ar")]


def one_fit(model: str, law: str, error: str, i: int, seed: int = SEED) -> dict[str, float]:
    table = draw(model, law, 2, np.random.default_rng([seed, 2, i]))
    options = {"groups": "subject", "error": error, **MODELS[model]}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = MixtureOLS.from_formula("y ~ x", table, **options).fit(order="x", progress=False)
    slopes = results.tidy().loc[["x[0]", "x[1]"]]
    return {
        "squared_error": ((slopes["estimate"] - SLOPES) ** 2).mean(),
        "warned": any(issubclass(w.category, MisfitWarning) for w in caught),
        "coverage": ((slopes["conf_low"] < SLOPES) & (slopes["conf_high"] > SLOPES)).mean(),
    }


def chooses_two(model: str, law: str, k: int, i: int, seed: int = SEED) -> bool:
    table = draw(model, law, k, np.random.default_rng([seed, k, i]))
    options = {"groups": "subject", "folds": None, "progress": False, **MODELS[model]}
    return select_k("y ~ x", table, [1, 2], **options).best_k == 2


def row(model: str, law: str) -> dict[str, object]:
    kernel, normal = (
        pd.DataFrame(replicate(f"{model} {law} {e}", partial(one_fit, model, law, e), SAMPLES))
        for e in ("kde", "normal")
    )
    false, found = (
        np.mean(replicate(f"{model} {law} {k}", partial(chooses_two, model, law, k), SELECTIONS))
        for k in (1, 2)
    )
    return {
        "model": model,
        "errors": law,
        "slope_rmse": np.sqrt(kernel["squared_error"].mean()),
        "slope_rmse_normal": np.sqrt(normal["squared_error"].mean()),
        "coverage": kernel["coverage"].mean(),
        "warned_of_misfit": kernel["warned"].mean(),
        "false_class": false,
        "true_class_found": found,
        "samples": SAMPLES,
        "selections": SELECTIONS,
    }


if __name__ == "__main__":
    rows = [row(model, law) for model in MODELS for law in LAWS]
    save(pd.DataFrame(rows), "simulation_panels.csv")
