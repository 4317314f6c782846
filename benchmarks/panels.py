"""Simulated panels: two classes of subjects with random effects, or one."""

import numpy as np
import pandas as pd

# Each has mean 0 and variance 1.
LAWS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "gamma": lambda rng, n: (rng.gamma(2, size=n) - 2) / np.sqrt(2),
    "lognormal": lambda rng, n: (rng.lognormal(size=n) - np.exp(0.5)) / np.sqrt(np.e**2 - np.e),
}
SLOPES, SHARE = np.array([0.0, 0.6]), 0.35


def panel(
    seed: object,
    errors: str = "normal",
    intercepts: str = "normal",
    slope_sd: float = 0.0,
    subjects: int = 250,
    share: float = SHARE,
    visits: tuple[int, int] = (4, 8),
) -> pd.DataFrame:
    """The visits are at uneven times from 0 to 5. ``share`` of the subjects rise."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(subjects), rng.integers(*visits, subjects, endpoint=True))
    rises, time = rng.random(subjects) < share, rng.uniform(0, 5, len(subject))
    slopes = SLOPES[1 * rises] + slope_sd * rng.normal(size=subjects)
    y = LAWS[intercepts](rng, subjects)[subject] + slopes[subject] * time
    y += LAWS[errors](rng, len(subject))
    return pd.DataFrame({"y": y, "time": time, "id": subject, "rises": rises[subject]})
