"""Write files of format 1 whose formulas call the user's functions, under one Python.

It ran under release 0.2.0 as ``python make_functions_1.py simulated_panel.csv functions_1.pickle``,
once with each Python from 3.10 to 3.14. Each run adds its own entry.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from mixreg_sp import MixtureOLS


def bent(x):
    return np.log1p(np.abs(x))


def scale(x):
    """It has the name of one of patsy's transforms, which must not take its place."""
    return np.array([v**3 if v > 0 else -v for v in x])


table = pd.read_csv(sys.argv[1])[["y", "x", "x2"]][:60]
table.columns = table.columns.astype(object)
results = MixtureOLS.from_formula("y ~ center(bent(x)) + scale(x2)", table, error="normal").fit()
lines = results.predict(table[:3], "components").to_numpy().tolist()
path = Path(sys.argv[2])
stored = pickle.loads(path.read_bytes()) if path.exists() else {}
results.remove_data()
stored[sys.version_info[:2]] = pickle.dumps(results, 4), results.params.tolist(), lines
path.write_bytes(pickle.dumps(stored, 4))
