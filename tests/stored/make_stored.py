"""Write the fixture of the current storage format, once, under the oldest dependencies.

Run from the project's root as ``python -m tests.stored.make_stored``.
"""

import pickle

import numpy as np

from mixreg_sp.storage.current import FORMAT_VERSION
from tests.helpers import ROOT, doubts_ignored, fit, panel

table = panel()[:160]
formula = "y ~ center(x) + np.arcsinh(x2) + C(w)"
extras = {"groups": "subject", "weights": "w", "concomitant": "~ standardize(z)", "common": ["x2"]}
bootstrap = {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 20}}
with doubts_ignored():
    fits = {
        "kernel": fit(table, formula),
        "everything": fit(
            table, "y ~ x + x2", bootstrap, equal_shape=False, bandwidth="sj", **extras
        ),
        "t": fit(table, "y ~ bs(x, df=3) + x2", error="t"),
        "without_data": fit(table, formula, error="normal"),
    }
fits["without_data"].remove_data()
stored = {
    name: (
        results,
        {
            "params": results.params.tolist(),
            "conf_int": results.conf_int().to_numpy().tolist(),
            "posterior": results.predict(table[:12], "posterior").to_numpy().tolist(),
            "prediction": results.get_prediction(table[:12]).summary_frame().to_numpy().tolist(),
            "pdf": results.error_pdf(np.arange(-3.0, 4)).tolist(),
            "llf": results.llf,
        },
    )
    for name, results in fits.items()
}
with (ROOT / f"tests/stored/format_{FORMAT_VERSION}.pickle").open("xb") as file:
    pickle.dump(stored, file, protocol=4)
