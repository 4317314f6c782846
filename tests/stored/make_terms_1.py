"""Write more files of format 1: terms that summarise a column, summaries, and Arrow text.

It ran under release 0.2.0 as ``python make_terms_1.py simulated_panel.csv terms_1.pickle``, with
the oldest dependencies. The entry "arrow" is from a second run, with pandas 3 and pyarrow.
"""

import pickle
import sys

import numpy as np
import pandas as pd

from mixreg_sp import MixtureOLS

table = pd.read_csv(sys.argv[1])[:100]
named = table.assign(name=["Zoë", None, "b", "c"] * 25, g=["a", "b"] * 50)
table.columns = table.columns.astype(object)
gaps = table.assign(y=table["y"].mask(table["x"] > table["x"].quantile(0.9)))
CENTRED = "y ~ I(x - x.mean()) + x2"


def fit(formula, data=table, **options):
    return MixtureOLS.from_formula(formula, data, **{"error": "normal", **options}).fit()


fits = {
    "centred": fit(CENTRED),
    "gaps": fit(CENTRED, gaps),
    "subset": fit(CENTRED, subset=table.index[:80]),
    "subset and gaps": fit(CENTRED, gaps, subset=table.index[:80]),
    "spline": fit("y ~ bs(x - x.mean(), df=3) + x2"),
    "rank": fit("y ~ x.rank() + x2"),
    "centred without data": fit(CENTRED),
    "rank without data": fit("y ~ x.rank() + x2"),
    "by row without data": fit("y ~ x.clip(-1, 1) + np.sin(x2)"),
    "kernel": fit("y ~ x + x2", table.round(1), error="kde", k=3),
    "arrow": fit("y ~ x + g", named),
}
stored = {}
for name, results in fits.items():
    then = {
        "rows": results.posterior.index.tolist(),
        "lines": results.predict(which="components").to_numpy().tolist(),
        "posterior": results.posterior.to_numpy().tolist(),
        "conf_int": results.conf_int().to_numpy().tolist(),
        "criteria": np.array([results.llf, results.aic, results.bic, results.icl]).tolist(),
        "notes": results.notes,
    }
    if name.endswith("without data"):
        results.remove_data()
    results.project = "wages"
    stored[name] = pickle.dumps(results, protocol=4), then
for name in ("summary", "summary2"):
    summary = getattr(fits["kernel"], name)()
    stored[name] = pickle.dumps(summary, protocol=4), str(summary)
with open(sys.argv[2], "xb") as file:
    pickle.dump(stored, file, protocol=4)
