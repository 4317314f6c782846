"""The results behave as statsmodels' do."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import LikelihoodResultsWrapper
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

import mixreg_sp
from mixreg_sp import MixtureOLS
from mixreg_sp.exceptions import SpecificationError

from .helpers import birds, doubts_ignored, fit, lines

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
