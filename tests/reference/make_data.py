"""Write the simulated table that R and the tests both fit. Run from the project's root."""

import numpy as np
import pandas as pd

rng = np.random.default_rng(1)
subject = np.repeat(np.arange(100), 4)
z = rng.normal(size=100)
second = (rng.random(100) < 1 / (1 + np.exp(0.6 - 1.2 * z)))[subject]
x, x2, error = rng.uniform(0, 2, 400), rng.normal(size=400), rng.normal(size=400)
y = np.where(second, 3 - x + 0.5 * error, 2 * x + 0.8 * error) + 0.7 * x2
table = {
    "y": y,
    "x": x,
    "x2": x2,
    "z": z[subject],
    "subject": subject,
    "w": rng.integers(1, 4, 400),
}
pd.DataFrame(table).round(5).to_csv("tests/reference/simulated_panel.csv", index=False)
