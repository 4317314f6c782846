"""What the test modules share."""

import json
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from mixreg_sp import MixtureOLS, datasets
from mixreg_sp.exceptions import MixtureWarning
from mixreg_sp.simulation import Scenario

ROOT = Path(__file__).parent.parent
R = json.loads((ROOT / "tests/reference/reference.json").read_text())


def panel():
    """400 simulated rows of 100 subjects."""
    return pd.read_csv(ROOT / "tests/reference/simulated_panel.csv")


def birds():
    return datasets.load_penguins().query("species != 'Gentoo'")


def lines(n=240, seed=0):
    """Two simulated lines that meet at x = 2, with mildly skewed errors."""
    rng = np.random.default_rng(seed)
    x, second = rng.uniform(0, 2, n), rng.random(n) < 0.4
    error = (rng.gamma(9, size=n) - 9) / 3
    return pd.DataFrame(
        {
            "y": np.where(second, 6 - x + 0.3 * error, 2 * x + 0.5 * error),
            "x": x,
            "z": rng.uniform(1, 3, n) + second * rng.random(n),
            "g": rng.choice(["a", "b", "c"], n),
            "label": np.where(second, "second", "first"),
        }
    )


def mirrored():
    """Simulated lines at 0 and on both sides of it. Two components can take either side."""
    half = Scenario([[0, 0], [3, 3]], [0.5, 0.5], [0.3, 0.7]).draw(150, 0)
    return pd.concat([half, half.assign(y=-half["y"])], ignore_index=True)


@contextmanager
def doubts_ignored():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MixtureWarning)
        yield


def fit(data, formula="y ~ x", fit_options=None, **options):
    return MixtureOLS.from_formula(formula, data, **options).fit(**(fit_options or {}))


def assert_same_fit(a, b, rtol=1e-6):
    np.testing.assert_allclose(a.params, b.params, rtol=rtol, atol=rtol * 1e-2)
    np.testing.assert_allclose(a.bse, b.bse, rtol=100 * rtol)
