"""Families of simulated designs that satisfy the model, and on which a search can go wrong.

Each function draws one design and its n rows: ``y``, covariates, and the true ``component``.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import optimize, stats

SKEWED = [stats.gamma(2), stats.lognorm(0.75)]
LAWS = [*SKEWED, stats.norm(), stats.t(4), stats.uniform()]
ONE_LINE_LAWS = [stats.uniform(), stats.expon(), stats.gamma(2)]
Generator = np.random.Generator


def _errors(rng: Generator, laws: list, n: int) -> np.ndarray:
    """From one of these laws, with mean 0 and variance 1."""
    law = laws[rng.integers(len(laws))]
    return (law.rvs(n, random_state=rng) - law.mean()) / law.std()


def _covariates(rng: Generator, n: int, p: int) -> np.ndarray:
    """Normal, lognormal and 0-1 columns in turn. From three columns up they are correlated."""
    shared = rng.uniform(0.2, 0.6) * (p > 2)
    X = np.sqrt(shared) * rng.normal(size=(n, 1)) + np.sqrt(1 - shared) * rng.normal(size=(n, p))
    X[:, 1::3], X[:, 2::3] = np.exp(0.7 * X[:, 1::3]), X[:, 2::3] > 0.4
    return X


def _table(
    rng: Generator, X: np.ndarray, gaps: np.ndarray, shares: list[float], errors: np.ndarray
) -> pd.DataFrame:
    """``gaps`` has each component's intercept and slopes, less those of a common line."""
    component = rng.choice(len(shares), len(X), p=shares)
    coefs = (gaps + rng.normal(size=gaps.shape[1]))[component]
    scales = np.append(1, 1.5 ** rng.uniform(-1, 1, len(shares) - 1))[component]
    y = coefs[:, 0] + (coefs[:, 1:] * X).sum(axis=1) + scales * errors
    return pd.DataFrame(X).add_prefix("x").assign(y=y, component=component)


def nearly_parallel(rng: Generator, n: int, sign: int = 1) -> pd.DataFrame:
    """A smaller component lies in the long tail of the larger one's skewed errors."""
    share = rng.uniform(0.2, 0.45)
    gaps = np.array([[0, 0, 0], [sign * rng.uniform(2.2, 3.5), rng.uniform(0.25, 0.6), 0]])
    errors = sign * _errors(rng, SKEWED, n)
    return _table(rng, _covariates(rng, n, 2), gaps, [1 - share, share], errors)


def left_skew(rng: Generator, n: int) -> pd.DataFrame:
    """The same with the long tail below, and the smaller component on either side."""
    share = rng.uniform(0.2, 0.8)
    gaps = np.array([[0, 0, 0], [rng.uniform(2.2, 3.5), rng.uniform(0.25, 0.6), 0]])
    errors = -_errors(rng, SKEWED, n)
    return _table(rng, _covariates(rng, n, 2), gaps, [1 - share, share], errors)


def three_lines(rng: Generator, n: int) -> pd.DataFrame:
    steps = np.column_stack([rng.uniform(2.5, 3.5, 2), rng.uniform(0.4, 0.8, 2), np.zeros(2)])
    gaps, shares = np.vstack([np.zeros(3), steps.cumsum(axis=0)]), rng.uniform(1, 2.5, 3)
    return _table(rng, _covariates(rng, n, 2), gaps, shares / shares.sum(), _errors(rng, SKEWED, n))


def rare_component(rng: Generator, n: int) -> pd.DataFrame:
    share = rng.uniform(0.002, 0.01)
    gaps = np.array([[0, 0, 0], [rng.uniform(-8, 8), rng.uniform(2, 4), 0]])
    return _table(rng, _covariates(rng, n, 2), gaps, [1 - share, share], _errors(rng, LAWS, n))


def dummy_matters_most(rng: Generator, n: int) -> pd.DataFrame:
    share = rng.uniform(0.2, 0.45)
    gaps = np.array([[0, 0, 0, 0], [0, rng.uniform(0.3, 0.6), 0, rng.uniform(3, 5)]])
    return _table(rng, _covariates(rng, n, 3), gaps, [1 - share, share], _errors(rng, LAWS, n))


def random_design(rng: Generator, n: int) -> pd.DataFrame:
    """Two or three components and six covariates, of which a random few have other slopes."""
    k = rng.integers(2, 4)
    differs = np.append([rng.random() < 0.5, True], rng.random(5) < 0.4)
    gaps = np.array([rng.permutation(k) * rng.uniform(1, 2.5) for _ in differs]).T * differs
    shares = rng.uniform(1, 3.5, k)
    return _table(rng, _covariates(rng, n, 6), gaps, shares / shares.sum(), _errors(rng, LAWS, n))


def parallel_normal(rng: Generator, n: int) -> pd.DataFrame:
    """Theorem 1 does not identify this one, but normal errors do."""
    share, gaps = rng.uniform(0.3, 0.5), np.array([[0, 0], [rng.uniform(2.5, 4), 0]])
    return _table(rng, _covariates(rng, n, 1), gaps, [1 - share, share], rng.normal(size=n))


def one_line(rng: Generator, n: int) -> pd.DataFrame:
    """With one or five covariates, and errors that have a sharp edge."""
    p = rng.choice([1, 5])
    errors = _errors(rng, ONE_LINE_LAWS, n)
    return _table(rng, _covariates(rng, n, p), np.zeros((1, p + 1)), [1], errors)


def formula(table: pd.DataFrame) -> str:
    return "y ~ " + " + ".join(table.columns.drop(["y", "component"]))


def is_wrong(proportions: pd.Series, posterior: pd.DataFrame, table: pd.DataFrame) -> bool:
    """Whether a share is out by over 0.1, or by over half of its own size."""
    truth = pd.get_dummies(table["component"]).to_numpy(float)
    order = optimize.linear_sum_assignment(truth.T @ posterior.to_numpy(), maximize=True)[1]
    shares = truth.mean(axis=0)
    return bool((abs(proportions.to_numpy()[order] - shares) > np.minimum(0.1, shares / 2)).any())


Family = Callable[[Generator, int], pd.DataFrame]
