"""How often a fit warns though its model is right and its lines lie apart, on simulated samples.

python benchmarks/sound_fits.py [replicates] [seed]
"""

import sys
from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import SEED, replicate, save
from panels import LAWS

from mixreg_sp import MixtureOLS
from mixreg_sp.exceptions import Note
from mixreg_sp.results import record_of

ERRORS = {
    **LAWS,
    "t": lambda rng, n: rng.standard_t(4, n) / 2**0.5,
    "uniform": lambda rng, n: rng.uniform(-(3**0.5), 3**0.5, n),
}
GROWTH = {"groups": "id", "re_formula": "~ 1"}
# For each kind of data: the arguments of `draw` and those of the model, in each of its designs.
KINDS: dict[str, list[tuple[dict[str, Any], dict[str, Any]]]] = {
    "five error laws": [({"error": law}, {}) for law in ERRORS],
    "parallel lines": [({"error": law, "turn": 0}, {}) for law in ("normal", "gamma")],
    "one or three lines": [({"k": k}, {"k": k}) for k in (1, 3)],
    "100 or 5,000 rows": [({"n": n}, {}) for n in (100, 5000)],
    "rounded or censored": [({"step": 0.5}, {}), ({}, {"censored": (0, None)})],
    "other estimators": [
        ({"error": "normal"}, {"error": "normal"}),
        ({"error": "t"}, {"error": "t"}),
        ({}, {"error": "sgt"}),
        ({"error": "t"}, {"loss": "huber"}),
    ],
    "more terms": [
        ({}, {"formula": "y ~ x + z + g"}),
        ({"tilt": 1}, {"concomitant": "~ z"}),
        ({"fan": 0.2}, {"scale": "~ x"}),
    ],
    "weights or labels": [
        ({}, {"weights": "count"}),
        ({}, {"sampling_weights": "weight"}),
        ({}, {"known": "label"}),
    ],
    "panels": [
        ({"visits": 5}, {"groups": "id"}),
        ({"visits": 5, "effect": 1}, GROWTH),
        ({"visits": 5, "effect": 1, "error": "normal"}, {**GROWTH, "error": "normal"}),
    ],
}


def draw(
    rng: np.random.Generator,
    n: int = 400,
    k: int = 2,
    error: str = "gamma",
    turn: float = 1.0,
    step: float = 0.0,
    tilt: float = 0.0,
    fan: float = 0.0,
    visits: int = 1,
    effect: float = 0.0,
) -> pd.DataFrame:
    """Each line starts five standard deviations above the last, and is steeper by ``turn``."""
    x, z, unit = rng.uniform(0, 4, n), rng.normal(size=n), np.arange(n) // visits
    line = (rng.gumbel(size=(k, n)) + np.arange(k)[:, None] * (tilt * z - 0.4)).argmax(axis=0)[unit]
    y = 5 * line + (1 + turn * line) * x + np.exp(fan * (x - 2)) * ERRORS[error](rng, n)
    y += effect * rng.normal(size=n)[unit]
    return pd.DataFrame(
        {
            "y": step * np.round(y / step) if step else y,
            "x": x,
            "z": z,
            "g": rng.choice(list("abc"), n),
            "id": unit,
            "count": 1 + (rng.random(n) < 0.1),
            "weight": rng.uniform(0.3, 2, n),
            "label": np.where(rng.random(n) < 0.2, line, np.nan),
        }
    )


def one(kind: str, seed: int, i: int) -> list[tuple[str, str]]:
    """The findings of replicate i, which takes the kind's designs in turn."""
    drawn, arguments = KINDS[kind][i % len(KINDS[kind])]
    data = draw(np.random.default_rng([seed, list(KINDS).index(kind), i]), **drawn)
    results = MixtureOLS.from_formula(data=data, **{"formula": "y ~ x", **arguments}).fit()
    return [(found.category.__name__, found.message) for found in record_of(results).findings]


def main(replicates: int = 20, seed: int = SEED) -> None:
    """``replicates`` are those of each design."""
    fits = {
        kind: replicate(f"sound-{seed}-{kind}", partial(one, kind, seed), replicates * len(designs))
        for kind, designs in KINDS.items()
    }
    fits["all"] = [found for some in fits.values() for found in some]
    rows = [
        {
            "data": kind,
            "replicates": len(some),
            "warning": np.mean([any(name != Note.__name__ for name, _ in f) for f in some]),
            "note": np.mean([any(name == Note.__name__ for name, _ in f) for f in some]),
        }
        for kind, some in fits.items()
    ]
    save(pd.DataFrame(rows), "simulation_sound_fits.csv")
    print(Counter(name for found in fits["all"] for name, _ in found))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
