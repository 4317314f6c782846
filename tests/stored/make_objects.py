"""One of every public object in today's format, with what each gives. The data are simulated.

From the project's root, ``python -m tests.stored.make_objects write FILE`` writes them, and
``check FILE`` opens them and compares. Each format has one frozen ``objects_N.pickle``, written
under the oldest dependencies and never again.
"""

import datetime as dt
import pickle
import sys
from decimal import Decimal
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose, assert_equal
from patsy import bs  # noqa: F401  (a formula names it)
from scipy import stats

import mixreg_sp as mix
from mixreg_sp.simulation import CASES, Scenario, Study, run_study
from tests.helpers import doubts_ignored, lines

N = 120
IDS = [10**17 + 1, 10**17 + 2, None]
FORMULA = "y ~ bs(x, df=3) + center(z) + C(g, Sum) + I(z > z.median())"


def odd_table():
    """Three rows of every kind of column."""
    times = pd.to_datetime(["2021-10-31 00:30", "2021-10-31 01:30", None], utc=True)
    local = times.tz_convert("Europe/Paris")
    columns = {
        **{kind: np.arange(3).astype(kind) for kind in ("int8", "uint64", "float32", "bool")},
        **{kind: pd.array([1, 0, None], kind) for kind in ("UInt8", "Float32", "boolean")},
        "complex": [1j, 2, 3],
        "id": pd.array(IDS, "Int64"),
        "id objects": np.array(IDS, object),
        "text": ["Zoë", None, ""],
        "string": pd.array(["a", None, "b"], "string"),
        "ordered": pd.Categorical(["lo", "hi", None], ["lo", "mid", "hi"], ordered=True),
        "bins": pd.cut([1, 5, np.nan], [0, 2, 6]),
        "interval": pd.arrays.IntervalArray.from_breaks([0, 1, 2, 3], "left"),
        "naive": times.tz_localize(None).as_unit("s"),
        "utc": times,
        "zoned": local,
        "offset": times.tz_convert(dt.timezone(dt.timedelta(hours=5.5))),
        "elapsed": times - times[0],
        **{f"period {f}": pd.PeriodIndex(["2001", "1900", None], freq=f) for f in "YQMWDh"},
        "sparse": pd.arrays.SparseArray([0, 0, 2]),
        "dates": np.array([dt.date(1, 1, 1), dt.time(1, 2), local[1].to_pydatetime()], object),
        "mixed": np.array([Decimal("1.10"), (1, "a"), local[1]], object),
        "scalars": np.array([np.float32(1.5), pd.Period("2001", "Y"), pd.Interval(0, 1)], object),
    }
    if find_spec("pyarrow"):
        import pyarrow as pa

        arrays = [
            pa.array(IDS),
            pa.array([1.5, None, 2]),
            pa.array([True, None, False]),
            pa.array(["a", None, "b"]),
            pa.array(["a", None, "b"]).dictionary_encode(),
            pa.array(local),
            pa.array([dt.date(2020, 1, 1), None, dt.date(1, 1, 1)]),
            pa.array([Decimal("1.10"), None, Decimal("2.00")]),
        ]
        columns |= {f"arrow {a.type}": pd.arrays.ArrowExtensionArray(a) for a in arrays}
        columns["arrow text"] = pd.array(["a", None, "b"], "string[pyarrow]")
    return pd.DataFrame(columns)


def table():
    data = lines(N)
    data["seen"] = (data["label"] == "first").astype(float).rsub(1).where(data.index < 20)
    data["subject"] = data.groupby("label").cumcount() // 3 * 2 + (data["label"] == "first")
    return data


def fit(data, formula="y ~ x", how=None, **options):
    model = mix.MixtureOLS.from_formula(formula, data, **{"error": "normal", **options})
    return model.fit(n_starts=4, **(how or {}))


def smoothed():
    """Between parallel lines, the search sometimes settles on normal errors."""
    parallel = Scenario([[0, 1], [3, 1]], [1, 1], [0.5, 0.5])
    fits = (fit(parallel.draw(N, seed), error="kde") for seed in range(40))
    return next(results for results in fits if results._estimates.solution.law == "normal")


@doubts_ignored()
def objects():
    data = table()
    odd = data.join(odd_table().iloc[np.arange(N) % 3].reset_index(drop=True))
    years, days = pd.period_range("1900", periods=N, freq="Y"), pd.date_range("2020", periods=N)
    odd.index = pd.MultiIndex.from_arrays([years, data["g"]], names=["year", None])
    month_ends = pd.date_range("2020", periods=N, freq=pd.offsets.MonthEnd(), tz="Asia/Tokyo")
    features = {"scale": "~ x", "censored": (None, 5.8), "sampling_weights": "z", "known": "seen"}
    bootstrap = {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 5}}
    kernel, terms, bare = fit(data, error="kde"), fit(data, FORMULA), fit(data, FORMULA)
    featured = fit(data.round(1), error="kde", rounding=0.1, **features)
    growth = fit(data, error="kde", groups="subject", re_formula="~ 1")
    logged = fit(data, "np.log(y + 2) ~ x", groups="subject", re_formula="~ 1")
    bare.remove_data()
    return {
        "kernel": kernel,
        "smoothed": smoothed(),
        "terms": terms,
        "without data": bare,
        "features": featured,
        "groups": fit(data, "y ~ x + z", bootstrap, groups="subject", common=["z"], error="t"),
        "restricted": fit(data, concomitant="~ z").model.fit_constrained("x[1] = -1", n_starts=4),
        "growth": growth,
        "sgt": fit(data, error="sgt"),
        "serial errors": fit(data, error="kde", groups="subject", ar="z"),
        "unequal effects": fit(data, groups="subject", re_formula="~ 1", equal_re=False),
        "fixed effects": fit(data, groups="subject", entity_effects=True),
        "prediction of growth": growth.get_prediction(data[:4]),
        "forecast": logged.get_prediction(data[:4], which="conditional", original_scale=True),
        "prediction on the original scale": logged.get_prediction(data[:4], original_scale=True),
        "elasticities": logged.get_margeff(method="eyex", which="components", original_scale=True),
        "odd table": fit(odd, "y ~ x + C(id)", missing="drop"),
        "dated": fit(data.assign(day=days).set_axis(month_ends), "y ~ x + day"),
        "model": terms.model,
        "arrays": mix.MixtureOLS(data["y"].to_numpy(), np.vander(data["x"], 2)),
        "prediction": terms.get_prediction(data[:4]),
        "prediction with features": featured.get_prediction(data[:4]),
        "effects": terms.get_margeff(),
        "outcome": kernel.fit_outcome("z ~ g", "weibull"),
        "summary of an outcome": kernel.fit_outcome("I(z > 2) ~ x", "binomial").summary(),
        "loo": terms.loo("label", folds=2, start="warm"),
        "selection": mix.select_k("y ~ x", data, [1, 2], error="normal"),
        "model selection": mix.select_model("y ~ x", data[:60], [1]),
        "report": mix.select_k("y ~ x", data, [1, 2], error="normal", folds=None).report(),
        "bootstrap test": mix.bootstrap_test(fit(data, k=1), 2),
        "study": run_study(["I"], [60], ["MLEEM"], 2),
        "scenario": CASES["IV"],
        "own scenario": Scenario([[0, 1]], [1], [1], stats.t(df=5), stats.gamma(2, scale=3)),
        "correlated": Scenario([[0, 1, 1]], [1], [1], covariates=stats.multivariate_normal([0, 1])),
        "coef table": kernel.coef_table(["a", "b"]),
        "coef table with stars": terms.coef_table(drop="C(g, Sum)", stars=True),
        "summary": kernel.summary(),
        "summary2": kernel.summary2(),
        "summary of effects": terms.get_margeff().summary(),
    }


def cells(frame):
    """Each column and the index as text, which reads alike under every version of pandas."""
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    parts = [*levels, *(column for _, column in frame.items())]
    return [[None if pd.isna(v) is True else str(v) for v in p.astype(object)] for p in parts]


def reading(value):
    """What a user would read off the object: numbers, and text."""
    match value:
        case mix.MixtureResults():
            numbers = [value.params, value.conf_int(), value.llf, value.bic, value.error_pdf(0.5)]
            if value.model.endog is None:
                return [*numbers, value.predict(table()[:9])], value.notes
            frame = value.model._problem.table.frame
            new = frame[:9]
            numbers += [value.posterior, value.get_prediction(new).summary_frame()]
            return [*numbers, value.predict(new, "posterior")], [value.notes, cells(frame)]
        case mix.MixtureOLS():
            return [value.endog, value.exog], value.exog_names
        case mix.Prediction() | mix.Forecast() | mix.MarginalEffects():
            return [value.summary_frame()], cells(value.summary_frame()[[]])
        case mix.OutcomeResults():
            return [value.params, value.conf_int()], value.summary().as_text()
        case mix.LeaveOneOut():
            return [value.ccp, value.posterior, value.confusion], value.labels.tolist()
        case mix.Selection() | mix.ModelSelection():
            return [value.table["bic"], value.best.posterior], list(value.table)
        case mix.BootstrapTest():
            return [value.pvalue, value.replicates], value.k
        case Study():
            return [value.summary()["rmse"]], value.replicates["parameter"].tolist()
        case Scenario():
            return [value.truth, value.covariates.entropy()], value.formula
    return [], [value.as_text(), value.as_html()]


def frozen(value):
    numbers, text = reading(value)
    numbers = [np.asarray(part, float).tolist() for part in numbers]
    return pickle.dumps(value, pickle.HIGHEST_PROTOCOL), type(value).__name__, numbers, text


def check(stored, kind, numbers, text):
    value = pickle.loads(stored)
    assert type(value).__name__ == kind
    now = reading(value)
    for part, then in zip(now[0], numbers, strict=True):
        assert_allclose(part, then, rtol=1e-7, atol=1e-9)
    assert_equal(now[1], text)


if __name__ == "__main__":
    action, path = sys.argv[1], Path(sys.argv[2])
    if action == "write":
        # Each object is a pickle of its own, so that one that fails to open hides no other.
        entries = {name: frozen(value) for name, value in objects().items()}
        with path.open("xb") as file:
            pickle.dump(entries, file, protocol=4)
    else:
        entries = pickle.loads(path.read_bytes())
        for entry in entries.values():
            check(*entry)
        print(f"{len(entries)} objects of {path.name} open whole with {sys.executable}")
