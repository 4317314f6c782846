"""Write one of every public object in the current storage format, with what each then gave.

Run once for each format, under the oldest dependencies, from the project's root:
``python -m tests.stored.make_objects 1``.
"""

import pickle
import sys

import pandas as pd

from mixreg_sp import MixtureOLS, bootstrap_test, select_k
from mixreg_sp.simulation import run_study
from tests.helpers import ROOT, doubts_ignored, fit, panel

table = panel()[:120]
table["label"] = (table["y"] > 1.5).map({True: "high", False: "low"})
dated = table.assign(when=pd.date_range("2020-03-01", periods=120, tz="Europe/Paris"))
yearly = table.set_axis(pd.period_range("1900", periods=120, freq="Y"))
arrays = table["y"], table[["x", "x2"]].assign(const=1.0)

with doubts_ignored():
    results = fit(table, "y ~ x + x2")
    objects = {
        "results": results,
        "dated": fit(dated, "y ~ x + when", error="normal"),
        "yearly": fit(yearly, "y ~ x + x2", error="normal"),
        "model": MixtureOLS.from_formula("y ~ x + C(w)", table, groups="subject", error="normal"),
        "loo": results.loo("label", folds=3),
        "prediction": results.get_prediction(table[:4]),
        "prediction_t": fit(table, error="t", concomitant="~ z").get_prediction(table[:4]),
        "prediction_sj": MixtureOLS(*arrays, bandwidth="sj", kernel="biweight", loss="huber")
        .fit()
        .get_prediction(arrays[1][:4]),
        "selection": select_k("y ~ x + x2", table, [1, 2], folds=2, error="normal"),
        "bootstrap_test": bootstrap_test(fit(table, k=1, error="normal"), 3),
        "study": run_study(["I"], [100], ["MLEEM"], 2),
    }
    then = {
        **{
            name: objects[name].predict(which="components").to_numpy()[:4].tolist()
            for name in ("results", "dated", "yearly")
        },
        **{
            name: value.summary_frame().to_numpy().tolist()
            for name, value in objects.items()
            if name.startswith("prediction")
        },
        "model": objects["model"].fit().params.tolist(),
        "loo": objects["loo"].posterior.to_numpy().tolist(),
        "selection": objects["selection"].table["bic"].tolist(),
        "bootstrap_test": objects["bootstrap_test"].replicates.tolist(),
        "study": objects["study"].summary()["rmse"].tolist(),
    }

# Each object is a pickle of its own, so that one that fails to open hides no other.
stored = {name: (pickle.dumps(value, protocol=4), then[name]) for name, value in objects.items()}
with (ROOT / f"tests/stored/objects_{sys.argv[1]}.pickle").open("xb") as file:
    pickle.dump(stored, file, protocol=4)
