"""The results behave as statsmodels' do."""

import csv
import io
import pydoc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import LikelihoodResultsWrapper
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

import mixreg_sp
from mixreg_sp import MixtureOLS, MixtureResults
from mixreg_sp.exceptions import SpecificationError

from .helpers import ROOT, birds, doubts_ignored, fit, lines, panel

NAMES = ["Intercept[0]", "x[0]", "Intercept[1]", "x[1]", "sigma[0]", "sigma[1]", "proportion[0]"]


@pytest.fixture(scope="module")
def wide():
    return fit(lines(), "y ~ x + g")


def test_names_and_shapes(results):
    assert isinstance(results, LikelihoodResultsWrapper)
    for table in (
        results.params,
        results.bse,
        results.tvalues,
        results.pvalues,
        results.conf_int(),
    ):
        assert list(table.index) == NAMES
    assert list(results.cov_params().columns) == NAMES
    assert results.coefs.loc["x", 1] == results.params["x[1]"]
    assert (
        results.proportions[0]
        > results.proportions[1]
        == pytest.approx(1 - results.params.iloc[-1])
    )
    assert_allclose(results.posterior.sum(axis=1), 1)
    assert (results.classes == results.posterior.idxmax(axis=1)).all()
    assert_allclose(results.fittedvalues + results.resid, lines()["y"])
    assert all(hasattr(mixreg_sp, name) for name in mixreg_sp.__all__)


def test_criteria_pay_for_the_density(data, results):
    normal = fit(data, error="normal")
    assert normal.aic == pytest.approx(-2 * normal.llf + 14)
    assert normal.bic == pytest.approx(-2 * normal.llf + 7 * np.log(240))
    assert results.df_density > 2
    assert results.aic == pytest.approx(-2 * results.llf + 14 + 2 * results.df_density)
    assert results.bic - results.aic == pytest.approx(normal.bic - normal.aic)


def test_cov_params_selects(results):
    cov, contrast = results.cov_params(), np.array([[0, 1, 0, -1, 0, 0, 0.0]])
    assert results.cov_params(column="x[1]") == results.cov_params(column=3) == cov.iloc[3, 3]
    pd.testing.assert_frame_equal(results.cov_params(column=[1, 3]), cov.iloc[[1, 3], [1, 3]])
    assert_allclose(results.cov_params(r_matrix=contrast), contrast @ cov.to_numpy() @ contrast.T)


def test_t_tests_match_the_table(wide):
    test = wide.t_test(np.eye(11)[:8])
    assert_allclose(test.pvalue, wide.pvalues[:8])
    assert_allclose(test.conf_int(), wide.conf_int()[:8])
    one, joint = wide.t_test("g[T.b][0] = g[T.b][1]"), wide.wald_test("g[T.b][0] = g[T.b][1]")
    assert one.effect[0] == pytest.approx(wide.coefs.loc["g[T.b]", 0] - wide.coefs.loc["g[T.b]", 1])
    assert joint.pvalue == pytest.approx(one.pvalue)
    assert "c0" in str(one)
    with pytest.raises(SpecificationError, match=r"parameters are.*x\[0\]"):
        wide.t_test("x = 0")


def test_use_t_can_be_switched_off(data):
    results = fit(data, error="normal")
    results.use_t = False
    assert_allclose(
        results.conf_int().iloc[0, 1],
        results.params.iloc[0] + stats.norm.ppf(0.975) * results.bse.iloc[0],
    )
    assert "P>|z|" in str(results.summary())


def test_term_tests_cover_every_component(wide):
    table = wide.wald_test_terms().table
    assert table["df_constraint"].to_dict() == {"Intercept": 2, "g": 4, "x": 2}
    picked = [name for name in wide.params.index if name.startswith("g")]
    values = wide.params[picked].to_numpy()
    wald = values @ np.linalg.solve(wide.cov_params().loc[picked, picked], values)
    assert table.loc["g", "statistic"] == pytest.approx(wald / 4)
    equal = wide.wald_test_equal().table
    assert equal.loc["x", "pvalue"] == pytest.approx(wide.t_test("x[0] = x[1]").pvalue)
    assert equal.loc["g", "df_constraint"] == 2
    pairs = wide.t_test_pairwise("g").result_frame
    assert pairs.loc[(1, "c-b"), "coef"] == pytest.approx(
        wide.params["g[T.c][1]"] - wide.params["g[T.b][1]"]
    )
    assert len(pairs) == 6


def test_summary_fits_80_columns_and_tests_no_scale():
    with doubts_ignored():
        summary = fit(birds(), "bill_length_mm ~ flipper_length_mm + island", k=3).summary()
    text = str(summary)
    assert isinstance(summary, Summary)
    assert max(map(len, text.splitlines())) <= 80
    for fact in (
        "KDEEM",
        "gaussian",
        "Bandwidth",
        "219",
        "Rows Dropped",
        "sandwich",
        "Component 2",
        "of 20",
    ):
        assert fact in text
    rows = [line.split() for line in text.splitlines() if line.startswith(("sigma", "proportion"))]
    assert [len(row) for row in rows] == [5] * 6


def test_summary_shows_the_digits_of_small_numbers(data):
    results = fit(data.assign(y=data["y"] * 1e-8), error="normal")
    row = next(
        line for line in str(results.summary()).splitlines() if line.startswith("x ")
    ).split()
    assert_allclose(
        [float(row[1]), float(row[2])], [results.params["x[0]"], results.bse["x[0]"]], rtol=1e-3
    )


def test_tidy_has_all_proportions(results):
    table = results.tidy()
    assert list(table.index) == [*NAMES, "proportion[1]"]
    assert_allclose(table["std_error"], [*results.bse, results.bse.iloc[-1]], rtol=1e-6)
    assert table["p_value"].isna().tolist() == [False] * 4 + [True] * 4


def test_summary2_and_summary_col(data, results):
    assert results.summary2().tables[1].loc["x[1]", "Coef."] == results.params["x[1]"]
    assert "proportion[1]" in str(results.summary2())
    assert f"{results.params['x[1]']:.4f}" in str(summary_col([results, fit(data, error="normal")]))


@pytest.mark.parametrize("method", ["summary", "summary2"])
def test_names_stay_text(data, method):
    name = "=<b>a_b,$x$ & \\input{f}%"
    exog = data[["x"]].set_axis([name], axis=1).assign(const=1)
    summary = getattr(MixtureOLS(data["y"].rename("<i>y"), exog, error="normal").fit(), method)()
    assert "<b>" not in summary._repr_html_()
    assert "<i>" not in summary.as_html()
    assert "&lt;b&gt;a_b" in summary.as_html()
    assert (
        r"=\textless{}b\textgreater{}a\_b,\$x\$ \& \textbackslash{}input\{f\}\%"
        in summary.as_latex()
    )
    assert any(row[0].startswith("'" + name) for row in csv.reader(io.StringIO(summary.as_csv())))


def test_init_keywords_rebuild_the_model(data):
    model = MixtureOLS.from_formula(
        "y ~ x", data, k=2, error="normal", equal_scale=True, concomitant="~ z"
    )
    clone = MixtureOLS(model.endog, model.exog, **model._get_init_kwds())
    assert_allclose(clone.fit().params, model.fit().params)


def test_the_results_are_their_own_wrapper(data):
    results = fit(data, error="normal")
    assert type(results) is MixtureResults
    bare = results._results
    for values in (bare.params, bare.bse, bare.pvalues, bare.conf_int(), bare.cov_params()):
        assert type(values) is np.ndarray
    assert_allclose(bare.bse, results.bse)
    edited = results.params
    edited.iloc[0] = 99
    assert results.params.iloc[0] == results.coefs.iloc[0, 0]


MEMBERS = {"summary", "posterior", "params", "bse", "reorder", "get_margeff"}


def test_help_knows_the_results(results):
    text = pydoc.plain(pydoc.render_doc(results))
    assert all(f"|  {name}" in text for name in MEMBERS)


@pytest.mark.calibration
def test_editors_know_the_results():
    jedi = pytest.importorskip("jedi")
    code = "from mixreg_sp import MixtureOLS\nMixtureOLS.from_formula('y ~ x', {}).fit()."
    offered = jedi.Script(code, project=jedi.Project(ROOT)).complete()
    assert {*MEMBERS, "aic", "notes"} <= {completion.name for completion in offered}


def test_reprs(data, results):
    model = MixtureOLS.from_formula("y ~ x", data, error="t", groups="g")
    assert repr(model) == "MixtureOLS('y ~ x', k=2, error='t', groups='g')"
    assert "240 observations" in repr(results)
    assert f"{results.params['x[1]']:.4g}" in repr(results)
    plain = MixtureOLS(model.endog, model.exog, k=1, error="normal").fit()
    assert "y ~ const + x1" in repr(plain)
    assert np.isnan(plain.entropy)


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"groups": "subject", "weights": "w"}])
def test_entropy(options):
    table = panel()
    results = fit(table, error="normal", **options)
    by_row = pd.Series(stats.entropy(results.posterior, axis=1, base=2))
    if "groups" in options:
        average = by_row.groupby(table["subject"]).first().mean()
    else:
        average = np.average(by_row, weights=table["w"] if options else None)
    assert results.entropy == pytest.approx(1 - average)


def test_combined_terms_are_further_rows():
    results = fit(
        lines().assign(g=np.tile(list("abc"), 80)), "y ~ x * g", common=["g", "x:g"], error="normal"
    )
    own, table = results.wald_test_terms().table, results.wald_test_terms(combine_terms=["x"]).table
    pd.testing.assert_frame_equal(table[:-1], own)
    assert (table.index[-1], table["df_constraint"].iloc[-1]) == ("x", 4)
    with pytest.raises(SpecificationError, match="combine_terms"):
        results.wald_test_terms(combine_terms=["w"])


@pytest.mark.parametrize(
    "term", ["band", "C(g, Treatment('b'))", "C(g, Sum)", "C(g, Helmert)", "0 + g", "I(z > 2)"]
)
@pytest.mark.filterwarnings("ignore::mixreg_sp.exceptions.MisfitWarning")
def test_pairwise_differences_are_those_of_ols(data, term):
    data["band"] = pd.cut(data["z"], [0, 2, 3, 9])
    name, methods = term.removeprefix("0 + "), ["hs", "bonferroni"]
    results = fit(data, f"y ~ {term} + x", k=1, error="normal")
    ours = results.t_test_pairwise(name.replace(", ", ","), methods).result_frame
    theirs = smf.ols(f"y ~ {term} + x", data).fit().t_test_pairwise(name, methods).result_frame
    assert_allclose(ours["coef"], theirs["coef"])
    assert list(ours.loc[0].index) == list(theirs.index)
    assert list(ours.columns[-4:]) == list(theirs.columns[-4:])


def test_pairwise_takes_labels_and_refuses_numbers(wide):
    frame = wide.t_test_pairwise("g", factor_labels=list("ABC")).result_frame
    assert list(frame.loc[1].index) == ["B-A", "C-A", "C-B"]
    with pytest.raises(SpecificationError, match="categorical"):
        wide.t_test_pairwise("x")


def test_another_covariance_is_matched_by_name(results):
    doubled = 4 * results.cov_params().iloc[::-1, ::-1]
    assert results.t_test("x[0] = 0", doubled).sd == pytest.approx(2 * results.bse["x[0]"])
    with pytest.raises(SpecificationError, match="cov_p"):
        results.t_test("x[0] = 0", np.eye(9))


@pytest.mark.parametrize("form", ["as_text", "as_html", "as_latex", "as_csv"])
def test_what_is_added_to_a_summary_shows_in_every_format(results, form):
    second = results.summary2()
    second.add_text("NOTE1")
    second.add_dict({"KEY1": "v"})
    second.add_df(pd.DataFrame({"COLUMN1": [0.5]}))
    second.add_title("TITLE1")
    for word in ("NOTE1", "KEY1", "COLUMN1", "TITLE1", "sandwich"):
        assert word in getattr(second, form)()
    first = results.summary(xname=np.array(["NAME1", "b"]))
    first.add_extra_txt(["NOTE1"])
    first.extra_txt += "\nNOTE2"
    for word in ("NOTE1", "NOTE2", "NAME1", "Intervals"):
        assert getattr(first, form)().count(word) == 1 + (word == "NAME1")


def test_summary2_takes_a_latex_label(results):
    assert r"\caption{A\_B}\label{tab:a}" in results.summary2(title="A_B").as_latex(label="tab:a")


@pytest.mark.parametrize("line_break", ["\r", "\n", "\r\n"])
def test_a_line_break_in_a_level_starts_no_cell(data, line_break):
    data["g"] = data["g"].replace("b", f"b{line_break}=2+2")
    text = fit(data, "y ~ x + g", error="normal").summary().as_csv()
    cells = [cell for row in csv.reader(io.StringIO(text, newline="")) for cell in row]
    assert f"g[T.b{line_break}=2+2]" in cells
    assert not any(cell.startswith("=") for cell in cells)
