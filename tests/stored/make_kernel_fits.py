"""Kernel fits of every kind, with the numbers that their release gave. The data are simulated.

``python make_kernel_fits.py FILE``, run with a release on the path, wrote each
``kernel_fits_N.pickle`` once: format 1 with release 0.2.0, and format 2 with release 0.3.1.
"""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mixreg_sp as mix

OF_EVERY_RELEASE = {
    "default": {},
    "few rows": {"n": 40},
    "three lines": {"k": 3},
    "own shapes": {"equal_shape": False},
    "biweight": {"kernel": "biweight"},
    "sj": {"bandwidth": "sj", "kernel": "epanechnikov"},
    "fixed bandwidth": {"bandwidth": 0.4},
    "huber": {"loss": "huber"},
    "groups": {"groups": "subject", "equal_scale": True},
    "concomitant": {"concomitant": "~ z"},
}
OF_FORMAT_2 = {"censored": {"censored": (0.2, 5.5)}, "scale": {"scale": "~ x"}}
WIDE = {
    "wide": {},
    "wide, own shapes": {"equal_shape": False},
    "wide, censored": {"censored": (-1, None)},
}


def table(seed, n=100, parallel=False):
    rng = np.random.default_rng(seed)
    subject = np.arange(n) // 2
    x, second = rng.uniform(0, 2, n), (rng.random(n) < 0.45)[subject]
    if parallel:
        y = x + 3 * second + rng.normal(size=n)
    else:
        y = np.where(second, 6 - x, 2 * x) + 0.5 * (rng.gamma(2, size=n) - 2)
    z = rng.normal(size=n) + second
    return pd.DataFrame({"y": y, "x": x, "z": z, "subject": subject.astype(float)})


def fit(seed, n=100, parallel=False, **options):
    return mix.MixtureOLS.from_formula("y ~ x", table(seed, n, parallel), **options).fit()


def wide(options):
    fits = (fit(seed, parallel=True, **options) for seed in range(200))
    return next(results for results in fits if results._estimates.solution.smoothed)


def numbers(results):
    """All that depends on the density."""
    new = table(99, 20).assign(y=np.linspace(-9, 14, 20))
    values = [
        results.posterior,
        results.predict(new, "posterior"),
        results.get_prediction(new).summary_frame(),
        results.error_pdf(np.linspace(-8, 8, 41)),
        results.bandwidth,
        [results.llf, results.aic, results.bic, results.icl, results.df_density],
    ]
    return [np.asarray(value, float).tolist() for value in values]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    fits = {name: fit(0, **options) for name, options in OF_EVERY_RELEASE.items()}
    if mix.__version__ != "0.2.0":
        fits |= {name: fit(0, **options) for name, options in OF_FORMAT_2.items()}
        fits |= {name: wide(options) for name, options in WIDE.items()}
    frozen = {name: (pickle.dumps(r, 4), numbers(r), r.notes) for name, r in fits.items()}
    with Path(sys.argv[1]).open("xb") as file:
        pickle.dump(frozen, file, protocol=4)
