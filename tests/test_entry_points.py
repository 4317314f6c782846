"""Each kind of formula and of table, through every entry point."""

import io
from itertools import cycle

import numpy as np
import pandas as pd
import patsy
import pytest
from dateutil import tz
from numpy.testing import assert_allclose

from mixreg_sp import MixtureOLS, MixtureResults, select_k, select_model

from .helpers import doubts_ignored, lines
from .marks import slow_case

RATES = {year: 1.01 ** (year - 1900) for year in range(1900, 2030)}
SCOPE = patsy.EvalEnvironment([{"np": np, "bent": lambda v: v**2, "rates": RATES, "CLOUD": 4}])
FORMULAS = {
    "transforms": ("y ~ center(x) + standardize(z)", {}),
    "spline": ("y ~ x + bs(z, df=3)", {"common": ["bs(z, df=3)"]}),
    "categories": ("y ~ x + C(g, Sum) + I((flags & CLOUD) > 0)", {}),
    "own names": ("np.exp(y / 9) ~ I(x - x.mean()) + bent(z) + year.map(rates)", {}),
    "extras": ("y ~ x", {"groups": "id", "concomitant": "~ center(flags)", "scale": "~ bent(z)"}),
}


def with_times(rows):
    when = pd.date_range("2024-03-01", periods=len(rows), tz=tz.gettz() or tz.tzlocal())
    return rows.assign(when=when, g=rows["g"].astype("category")).set_axis(when)


def with_gaps(rows):
    gaps = rows.assign(y=rows["y"].mask(rows.index % 30 == 7)).convert_dtypes()
    return gaps.set_index(["id", "label"], drop=False)


def as_polars(rows):
    pl = pytest.importorskip("polars")
    return pl.DataFrame(rows.to_dict("list"), schema_overrides={"g": pl.Categorical})


TABLES = {
    "times": with_times,
    "gaps": with_gaps,
    "polars": as_polars,
    "dict": lambda rows: rows.to_dict("list"),
}
# The default run has each formula and each table at least once.
QUICK = dict(zip(FORMULAS, cycle(TABLES)))
PAIRS = [
    (kind, table) if QUICK[kind] == table else slow_case(kind, table)
    for kind in FORMULAS
    for table in TABLES
]


@pytest.mark.parametrize(("kind", "table"), PAIRS)
@doubts_ignored()
def test_every_entry_point_takes_it(kind, table):
    rows = lines(120).sort_values("label", ignore_index=True)
    unit = rows.index // 2
    rows = rows.assign(id=unit, flags=unit % 8, year=1990 + rows.index * 7 % 30)
    data, (formula, options) = TABLES[table](rows), FORMULAS[kind]
    options = {**options, "eval_env": SCOPE, "error": "kde" if table == "times" else "normal"}
    few = {"n_starts": 3}

    results = MixtureOLS.from_formula(formula, data, **options).fit(**few)
    used = pd.notna(np.asarray(pd.Series(data["y"]), object))
    fitted = np.asarray(results.predict(which="components"))
    assert_allclose(np.asarray(results.predict(data, "components"))[used], fitted)
    assert_allclose(results.predict(rows[:3], "components"), fitted[:3])
    assert_allclose(results.reorder([1, 0]).predict(rows[:3], "components"), fitted[:3, ::-1])

    one, two = (results.loo("label", folds=2, start="warm", n_jobs=n) for n in (1, 2))
    assert_allclose(two.posterior, one.posterior)

    # Both selections fit on workers, and must find there what a fit finds here.
    sizes = select_k(formula, data, [2], folds=None, n_jobs=2, **options, **few)
    assert_allclose(sizes.results[2].predict(rows[:3], "components"), fitted[:3], rtol=1e-6)
    models = select_model(formula, data, k=[2], n_jobs=2, **options, **few)
    assert np.isclose(models.table["bic"], results.bic).any()

    for remove_data in (False, True):
        file = io.BytesIO()
        results.save(file, remove_data=remove_data)
        opened = MixtureResults.load(io.BytesIO(file.getvalue()))
        assert_allclose(opened.predict(rows[:3], "components"), fitted[:3])
        assert str(opened.summary()) == str(results.summary())
