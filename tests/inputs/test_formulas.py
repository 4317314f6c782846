"""A formula means what its author meant, on the fitted rows and on new ones, or is refused."""

import pickle
import threading
import tracemalloc
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from mixreg_sp import MixtureOLS
from mixreg_sp.exceptions import DataError, SpecificationError
from mixreg_sp.inputs.options import Options
from mixreg_sp.inputs.size import count_parameters
from mixreg_sp.storage.current import dump_terms, load_terms
from mixreg_sp.storage.values import decode, encode

from ..helpers import doubts_ignored, lines
from ..marks import slow_case
from .build import build

ROWS = np.arange(240)


@pytest.fixture
def panel(data):
    return data.assign(id=ROWS // 6, t=ROWS % 6, a=ROWS % 2, b=ROWS // 7 % 2, on=ROWS % 5 == 0)


def stored(terms):
    return load_terms(decode(pickle.loads(pickle.dumps(encode(dump_terms(terms))))))


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "0 + x:z + g",
        "z:x + g * label * x",
        "0 + g:label + C(t, Poly):x",
        "C(g, Sum) * bs(x, df=4) + C(t, Helmert) + on",
        "C(g, [[1], [2], [4]]) + te(cr(x, df=3), cc(z, df=3))",
        "C(g, Treatment('b'), levels=['c', 'b', 'a']) / standardize(z)",
    ],
)
def test_the_design_is_patsys(panel, terms):
    panel = pd.concat([panel] * 3, ignore_index=True)
    schema, table = build(panel, f"y ~ {terms}")
    expected = patsy.dmatrix(terms, panel)
    assert schema.xnames == expected.design_info.column_names
    assert_allclose(table.X, expected, atol=1e-12)
    assert_allclose(schema.design.new_matrix(panel[5:6]), expected[5:6], atol=1e-12)


@pytest.mark.parametrize("argument", ["formula", "concomitant", "scale"])
@pytest.mark.parametrize(
    ("terms", "remedy"),
    [
        ("t + I(t^2)", r"I\(x \*\* 2\)"),
        ("x^2", r"I\(x \*\* 2\)"),
        ("center(I(a^2))", r"I\(x \*\* 2\)"),
        ("(x + z)^2", r"\(a \+ b\) \*\* 2"),
        ("t | id", "groups="),
        ("a | b", "groups="),
        ("x | g", "groups="),
        ("t + (1|id)", "groups="),
        ("t + (1 + t || id)", "groups="),
        ("I(t & id)", "Write a condition"),
        ("I(t > 1 & a)", "Write a condition"),
        ("I(~a)", "a == 0"),
        ("I(!on)", "Write a condition"),
        ("I((t > 1) + on)", "To count"),
        ("poly(x, 2)", r"x \+ I\(x \*\* 2\)"),
        ("as.factor(t)", r"C\(g\)"),
        ("ns(x, 3)", r"cr\(x"),
        (".", "list them"),
    ],
)
def test_r_spellings_are_refused_with_ours(panel, argument, terms, remedy):
    with pytest.raises((DataError, SpecificationError), match=remedy):
        build(panel, **{argument: f"{'y' * (argument == 'formula')} ~ {terms}"})


@pytest.mark.parametrize(
    "condition",
    ["(t > 1) & (x < 3)", "on | (t == 2)", "~on", "a | b", "on ^ (a == 1)", "(t & 4) > 0", "a + b"],
)
def test_conditions_work(panel, condition):
    X = build(panel, f"y ~ I({condition})")[1].X
    assert_array_equal(X[:, 1], eval(condition, dict(panel)))


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I((x - np.mean(x)) / np.std(x))",
        "I(x - x.sum() / len(x))",
        "I(x - x[g == 'a'].median())",
        "I(x > x.quantile(0.3))",
        "I(x - x.iloc[0])",
        "I(x - d.x.mean())",
        "I(x - d['x'].mean() * settings.slope)",
        "I(x - g.map(x.groupby(g).mean()))",
        "I(Q('x') / Q('x').max())",
        "I((day - day.min()).dt.days)",
        "np.minimum(x, np.percentile(x, 90))",
        "I(x * np.ones(len(x)))",
        "center(x / x.max())",
        "bs(x, knots=np.quantile(x, [0.3, 0.6]))",
        "pd.qcut(x, 4)",
        "pd.qcut(x, q=4, labels=False)",
        "C(pd.cut(x, 3, right=False, labels=['low', 'mid', 'high']))",
        "pd.cut(x, [-99, x.median(), 99])",
        "x.apply(lambda x: np.max([x, 1]))",
    ],
)
def test_summaries_of_a_column_are_remembered(panel, term):
    panel["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(ROWS, "D")
    lock = threading.Lock()
    scope = {"d": panel.assign(lock=lock), "pd": pd, "settings": SimpleNamespace(slope=2, l=lock)}
    schema, table = build(panel, f"y ~ {term}", scope=scope, scale=f"~ {term}")
    for rows in (np.argsort(panel["x"].to_numpy())[-3:], [7], ROWS[::-1]):
        assert_allclose(stored(schema.design).new_matrix(panel.iloc[rows]), table.X[rows])
        assert_allclose(schema.new_covariates("scale", panel.iloc[rows]), table.V[rows])


@pytest.mark.parametrize(
    "term",
    [
        "x.rank()",
        "x.cumsum()",
        "stats.zscore(x)",
        "centred(x)",
        "patsy.center(x)",
        "center(centred(x))",
        "I(x - x.groupby(id).transform('mean'))",
        "g.astype('category').cat.codes",
        "np.arange(len(x))",
    ],
)
def test_other_terms_of_a_whole_column_refuse_new_rows(panel, term):
    scope = {"stats": stats, "patsy": patsy, "centred": lambda v: v - v.mean()}
    schema, table = build(panel, f"y ~ {term}", scope=scope)
    terms = stored(schema.design)
    assert_allclose(terms.new_matrix(panel), table.X)
    with pytest.raises(SpecificationError, match="depends on its whole column") as refusal:
        terms.new_matrix(panel[3:9])
    assert repr(term) in str(refusal.value)


def test_lags_are_those_of_the_new_rows(panel):
    terms = build(panel, "y ~ x.groupby(id).shift()")[0].design
    assert_array_equal(terms.new_matrix(panel[6:9])[:, 1], [np.nan, *panel["x"][6:8]])


def test_a_factor_keeps_the_number_and_not_the_table(panel):
    secret = panel.assign(name="SECRET", gap=np.nan)
    for table, scope in ((panel, secret), (panel[:100], secret)):
        formula = "y ~ bs(x - d.x.mean(), df=4)"
        schema, built = build(table, formula, scope={"d": scope, "bs": patsy.bs})
        (factor,) = schema.design.factors.values()
        assert (factor.variables, list(factor.constants.values())) == (["x"], [panel["x"].mean()])
        assert len(built.y) == len(table)


def test_a_column_of_another_table_cannot_be_predicted(panel):
    terms = build(panel, "y ~ d.x", scope={"d": panel})[0].design
    with pytest.raises(DataError, match=r"'d\.x' takes its values from 'd'"):
        terms.new_matrix(panel[:3])


@pytest.mark.parametrize("intercept", ["", "0 + "])
@pytest.mark.parametrize(
    "term", ["g", "on", "C(g,Treatment('b'))", "C(t, contrast=Poly)", "C(g, Sum)", "pd.qcut(x, 3)"]
)
def test_pairwise_contrasts_follow_the_coding_of_levels(panel, intercept, term):
    model = MixtureOLS.from_formula(f"y ~ {intercept}{term} + z", panel, k=1, error="normal")
    with doubts_ignored():
        results = pickle.loads(pickle.dumps(model.fit()))
    levels = eval(term[2] if term.startswith("C(") else term, {**panel, "pd": pd})
    rows = model.exog[np.unique(pd.Categorical(levels).codes, return_index=True)[1], :-1]
    expected = [second - first for first, second in combinations(rows, 2)]
    contrasts = results.t_test_pairwise(term).contrasts
    assert_allclose(contrasts[:, : rows.shape[1]], expected, atol=1e-12)
    with pytest.raises(SpecificationError, match="categorical"):
        results.t_test_pairwise("z")


@pytest.mark.parametrize(
    "keywords",
    [{}, {"k": 3, "common": ["g", "x"]}, {"concomitant": "~ z + g", "equal_scale": True}],
)
def test_parameters_are_counted_exactly(data, keywords):
    model = MixtureOLS.from_formula("y ~ x * g", data, **keywords)
    schema = build(data, "y ~ x * g", **keywords)[0]
    options = Options(**{k: v for k, v in keywords.items() if k != "concomitant"})
    assert count_parameters(schema, options) == len(model.data.param_names)


def test_the_limit_itself_is_allowed():
    table = lines(4000).assign(f=np.arange(4000) % 1993)
    # Two intercepts, slopes and scales, a proportion, and the 1,993 common columns.
    assert build(table, "y ~ x + z + C(f)", common=["C(f)", "z"])[1].X.shape == (4000, 1995)
    with pytest.raises(SpecificationError, match="2001 parameters"):
        build(table, "y ~ x + z + C(f)", common=["C(f)"])


@pytest.mark.parametrize(
    ("formula", "keywords"),
    [
        ("y ~ x + C(a):C(b)", {"k": 1}),
        ("y ~ x + C(a)", {"common": ["x"]}),
        slow_case("y ~ x + bs(x, df=1100)", {}),
        ("y ~ te(cr(x, df=50), cr(z, df=50), constraints='center')", {}),
        ("y ~ C(c)", {"concomitant": "~ C(c)"}),
        ("y ~ C(c)", {"scale": "~ C(c)"}),
    ],
)
def test_a_wide_model_is_refused_before_it_is_built(formula, keywords):
    i = np.arange(50_000)
    table = lines(len(i)).assign(a=i % 1100, b=i // 25_000, c=i % 700)
    tracemalloc.start()
    try:
        with pytest.raises(SpecificationError, match="limit of 2000"):
            build(table, formula, **keywords)
        assert tracemalloc.get_traced_memory()[1] < 50e6  # a design would take 280 MB or more
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "condition",
    [
        "(flags & CLOUD) > 0",
        "flags & CLOUD > 0",
        "(masks['cloud'] & flags) == CLOUD",
        "(flags & (CLOUD | SNOW)) > 0",
        "(flags & (1 << 2)) > 0",
        "(flags & ~LOW) > 0",
    ],
)
def test_a_bit_mask_may_have_a_name(data, condition):
    scope = patsy.EvalEnvironment([{"CLOUD": 4, "SNOW": 8, "LOW": 3, "masks": {"cloud": 4}}])
    data["flags"] = data.index % 8
    model = MixtureOLS.from_formula(f"y ~ I({condition})", data, eval_env=scope)
    assert (model.exog[:, 1] == (data["flags"] >= 4)).all()
