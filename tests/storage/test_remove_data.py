"""No row stays in the file, or the call refuses."""

import functools
import io
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy import interpolate, stats

from mixreg_sp import MixtureOLS
from mixreg_sp.exceptions import SpecificationError

from ..helpers import doubts_ignored
from ..stored.make_objects import table

DATA = table().assign(name=[f"SECRET {i}" for i in range(120)])


class Centre:
    def __init__(self, rows):
        self.rows = rows

    def apply(self, v):
        return v - 1


class Remember:
    def memorize_chunk(self, v):
        self.seen = np.array(v)

    def memorize_finish(self):
        pass

    def transform(self, v):
        return v - self.seen.mean()


def less_one(v, rows):
    return v - 1


def holding(rows):
    return lambda v: less_one(v, rows)


LEAKS = {
    "global": lambda v: v - DATA.x.mean(),
    "closure": holding(DATA),
    "default": lambda v, rows=DATA: v - 1,
    "partial": functools.partial(less_one, rows=DATA),
    "method": Centre(DATA).apply,
    "transform": patsy.stateful_transform(Remember),
    "interpolator": interpolate.interp1d(DATA.x, DATA.x**2),
    "list": holding(DATA.y.tolist()),
    "dict": holding(dict(zip(DATA.name, DATA.g, strict=True))),
    "text": holding(DATA.to_csv()),
    "other rows": holding(DATA[110:]),
    "some records": holding(DATA[:3].to_dict("records")),
    "one row": holding(DATA.iloc[0]),
    "part of a column": holding(DATA.y.to_numpy()[:30]),
    "some names": holding(set(DATA.name[:30])),
    "unused levels": holding(DATA.name.astype("category")[:1]),
    "nested": holding(np.array([None, {"rows": DATA}])),
}


@doubts_ignored()
def fit(formula, scope=None, how=None, data=DATA[:100], **options):
    scope = patsy.EvalEnvironment([scope or {}])
    model = MixtureOLS.from_formula(formula, data, eval_env=scope, **{"error": "normal", **options})
    return model.fit(n_starts=2, **(how or {}))


def assert_no_rows(results):
    file = io.BytesIO()
    results.save(file, remove_data=True)
    stored = file.getvalue()
    assert b"SECRET" not in stored
    for order in "<>":
        cells = DATA[["y", "x", "z"]].to_numpy(f"{order}f8").reshape(-1, 1)
        assert not any(cell.tobytes() in stored for cell in cells)
    return pickle.loads(stored)


@pytest.mark.parametrize("name", LEAKS)
def test_rows_that_a_function_holds_are_refused(name, tmp_path):
    results = fit("y ~ f(x)", {"f": LEAKS[name]}, k=1)
    with pytest.raises(SpecificationError, match=r"'f\(x\)' holds .* unchanged"):
        results.save(tmp_path / "fit.pickle", remove_data=True)
    assert not list(tmp_path.iterdir())
    assert len(results.posterior) == len(results.model.endog) == 100


@pytest.mark.parametrize("argument", ["scale", "concomitant"])
def test_so_are_those_in_the_other_formulas(argument):
    with pytest.raises(SpecificationError, match="holds a table"):
        fit("y ~ x", {"f": LEAKS["global"]}, **{argument: "~ f(z)"}).remove_data()


def test_so_are_those_that_a_term_learnt():
    with pytest.raises(SpecificationError, match="values from rows"):
        fit("y ~ np.searchsorted(np.sort(x)[1:], x)", k=1).remove_data()


def test_so_are_those_that_the_user_attached():
    results = fit("y ~ x", k=1)
    results.kept = results.resid
    with pytest.raises(SpecificationError, match="attribute 'kept'"):
        results.remove_data()


@pytest.mark.parametrize(
    "term",
    [
        "I(x - d.x.mean())",
        "I(x - g.map(means))",
        "norm.cdf(x)",
        "f(x)",
        "np.digitize(x, edges)",
        "C(g, levels=levels) + standardize(x)",
    ],
)
def test_summaries_of_the_data_may_stay(term):
    means, levels = DATA.groupby("g").x.mean(), ["c", "b", "a"]
    scope = {"d": DATA, "means": means, "norm": stats.norm, "f": holding(means), "levels": levels}
    scope["edges"] = np.linspace(0, 2, 30)
    results = fit(f"y ~ {term}", scope, k=1)
    expected = results.predict(DATA)
    assert assert_no_rows(results).predict(DATA).equals(expected)


def test_no_feature_keeps_anything_as_long_as_the_data():
    def size(n):
        data = DATA[:n]
        given = {"scale": data[["x"]], "censored": (None, data.z + 4), "known": data.seen}
        how = {"cov_type": "jackknife"}
        results = fit("y ~ x", None, how, data, sampling_weights=data.z, **given)
        assert_no_rows(results)
        return len(pickle.dumps(results)) - len("".join(results.notes))

    assert size(80) - size(40) < 40


CODED = DATA.assign(age=np.arange(120) * 7 % 30, number=np.arange(120) + 5000)
BY_AGE = pd.Series(np.sqrt(np.arange(150) + 0.5))
LOOKUPS = {
    "age.map(lookup)": BY_AGE.to_dict(),
    "age.map(lookup) + x": BY_AGE,
    "age.add(200).map(lookup)": BY_AGE.set_axis(range(200, 350)).to_dict(),
    "age.map(lookup.rate)": BY_AGE.rename_axis("age").to_frame("rate"),
    "I(lookup[age])": BY_AGE.to_numpy(),
    "np.interp(x, np.arange(150) / 50, lookup)": BY_AGE.tolist(),
    "lookup(x, age)": lambda x, age, rates=BY_AGE.to_dict(): x / age.map(rates),  # noqa: B008
}


@pytest.mark.parametrize("term", LOOKUPS)
def test_a_lookup_table_may_be_longer_than_the_data(term):
    results = fit(f"y ~ {term}", {"lookup": LOOKUPS[term]}, data=CODED[:100], k=1)
    expected = results.predict(CODED)
    results.remove_data()
    assert assert_no_rows(results).predict(CODED).equals(expected)


@pytest.mark.parametrize("term", ["number.map(lookup)", "number.abs().map(lookup)"])
@pytest.mark.parametrize("form", [pd.Series.to_dict, pd.Series.copy])
def test_a_lookup_with_an_entry_for_each_row_is_refused(term, form):
    lookup = form(pd.Series(np.arange(120) ** 2 % 17, CODED["number"]))
    with pytest.raises(SpecificationError, match="one from each row"):
        fit(f"y ~ {term}", {"lookup": lookup}, data=CODED[:100], k=1).remove_data()


def test_an_attribute_that_refers_back_keeps_no_rows():
    results = fit("y ~ x", k=1)
    results.versions = {"first": results}
    opened = assert_no_rows(results)
    assert opened.versions["first"] is opened
