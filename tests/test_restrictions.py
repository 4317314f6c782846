"""fit_constrained."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mixreg_sp import MixtureOLS, bootstrap_test
from mixreg_sp.exceptions import SpecificationError
from mixreg_sp.simulation import Scenario

from .helpers import assert_same_fit, doubts_ignored, lines, panel

FORMULA = "y ~ x + x2"
RESTRICTIONS = "x[0] = -1, x2[0] = x2[1]"


@pytest.fixture(scope="module")
def model():
    return MixtureOLS.from_formula(FORMULA, panel(), error="normal")


@pytest.fixture(scope="module")
def restricted(model):
    return model.fit_constrained(RESTRICTIONS)


@pytest.mark.parametrize("error", ["kde", "normal", "t"])
@pytest.mark.parametrize("flat", [0, 1])
def test_the_search_finds_which_group_is_flat(error, flat):
    table = Scenario([[0, 0], [3, 4]], [0.5, 0.5], [0.7, 0.3]).draw(200, 0)
    with doubts_ignored():
        results = MixtureOLS.from_formula("y ~ x", table, error=error).fit_constrained(
            f"x[{flat}] = 0"
        )
    assert results.params[f"x[{flat}]"] == results.bse[f"x[{flat}]"] == 0
    assert results.params[f"x[{1 - flat}]"] == pytest.approx(4, abs=0.6)
    assert results.proportions[flat] == pytest.approx(0.7, abs=0.08)


@pytest.mark.parametrize("alone", [0, 1, 2])
def test_the_search_finds_which_two_of_three_share_a_slope(alone):
    table = Scenario([[0, 2], [4, 2], [-3, -3]], [0.4] * 3, [0.45, 0.2, 0.35]).draw(300, 0)
    a, b = (j for j in range(3) if j != alone)
    model = MixtureOLS.from_formula("y ~ x", table, k=3, error="normal")
    slopes = model.fit_constrained(f"x[{a}] = x[{b}]").coefs.loc["x"]
    assert_allclose(slopes[[a, b, alone]], [2, 2, -3], atol=0.4)


@pytest.mark.parametrize("options", [{"error": "normal"}, {"bandwidth": 0.4}])
def test_an_equality_is_a_common_term(options):
    equal = MixtureOLS.from_formula(FORMULA, panel(), **options).fit_constrained("x2[0] = x2[1]")
    common = MixtureOLS.from_formula(FORMULA, panel(), common="x2", **options).fit()
    assert_allclose(equal.coefs, common.coefs, atol=1e-4)
    assert_allclose(equal.bse["x2[1]"], common.bse["x2"], rtol=0.02)
    assert equal.bic == pytest.approx(common.bic, abs=0.01)
    assert (equal.df_model, equal.df_resid) == (common.df_model, common.df_resid)


def test_a_fixed_coefficient_has_no_test(restricted):
    row = restricted.tidy().loc["x[0]"]
    assert row[["estimate", "std_error", "conf_low", "conf_high"]].tolist() == [-1, 0, -1, -1]
    assert row[["statistic", "p_value"]].isna().all()
    assert np.isnan([restricted.tvalues["x[0]"], restricted.pvalues["x[0]"]]).all()
    assert "x[0] = -1, x2[0] - x2[1] = 0" in " ".join(str(restricted.summary()).split())


def test_tests_are_of_what_the_restrictions_leave_open(restricted):
    each = restricted.t_test("x2[0] = x2[1], x[1] = 0")
    assert np.isnan(each.tvalue).tolist() == [True, False]
    terms = restricted.wald_test_terms().table
    assert terms["df_constraint"].tolist() == [2, 0, 1]
    assert terms.loc["x2", "statistic"] == pytest.approx(restricted.tvalues["x2[0]"] ** 2)
    assert restricted.wald_test_equal().table["pvalue"].isna().tolist() == [False, False, True]
    for decided in ("x2[0] = x2[1]", "x[0] = 0, x[1] = 0"):
        with pytest.raises(SpecificationError, match="already decide"):
            restricted.wald_test(decided)


def test_a_fixed_pair_of_levels_leaves_the_others_their_tests():
    model = MixtureOLS.from_formula("y ~ x + g", lines(), error="normal")
    with doubts_ignored():
        results = model.fit_constrained("g[T.b][0] = 0")
    # The term is 0 in both groups, so either could take the restriction.
    assert any("Another split" in note and "Intercept" in note for note in results.notes)
    frame = results.t_test_pairwise("g").result_frame
    assert frame["pvalue-hs"].isna().tolist() == [True, *[False] * 5]


def test_each_way_to_state_them(model, restricted):
    matrix = np.zeros((2, 9))
    matrix[0, 1], matrix[1, [2, 5]] = 2, [1, -1]
    assert_same_fit(model.fit_constrained((matrix, [-2, 0])), restricted)
    redundant = model.fit_constrained(RESTRICTIONS + ", x[0] + x2[1] = x2[0] - 1")
    assert_same_fit(redundant, restricted)
    assert redundant.bic == restricted.bic


@pytest.mark.parametrize(
    ("constraints", "options", "message"),
    [
        ("x[0] = 1, x[1] = x[0], x[1] = 2", {}, r"x\[1\] = 2 contradicts"),
        ("sigma[0] = sigma[1]", {}, "equal_scale"),
        ("x[2] = 0", {}, "The parameters are"),
        ((np.eye(9)[:1], [np.nan]), {}, "finite"),
        ("x[0] = 0", {"order": "x"}, "number the components"),
    ],
)
def test_refusals(model, constraints, options, message):
    with pytest.raises(SpecificationError, match=message):
        model.fit_constrained(constraints, **options)


def test_a_misspelt_keyword(model):
    with pytest.raises(TypeError, match="n_starts"):
        model.fit_constrained("x[0] = 0", n_start=5)


def test_symmetric_restrictions_take_an_order(model):
    results = model.fit_constrained("x2[0] = x2[1]", order="x")
    assert results.coefs.loc["x"].is_monotonic_increasing


def test_every_coefficient_may_be_fixed():
    model = MixtureOLS.from_formula("y ~ x", panel(), k=1, error="normal")
    with doubts_ignored():
        results = model.fit_constrained("Intercept[0] = 1, x[0] = 2")
    errors = panel().eval("y - 1 - 2 * x")
    assert results.sigma[0] == pytest.approx(np.sqrt((errors**2).mean()))


def test_start_params_are_moved_onto_the_restrictions(model, restricted):
    start = model.fit().reorder([1, 0]).params
    assert_same_fit(model.fit_constrained(RESTRICTIONS, start), restricted, 1e-5)


def test_restrictions_move_with_their_components(model, restricted):
    moved = pickle.loads(pickle.dumps(restricted.reorder([1, 0])))
    assert_same_fit(moved, model.fit_constrained("x[1] = -1, x2[0] = x2[1]"), 1e-5)
    assert "x[1] = -1" in " ".join(str(moved.summary()).split())
    assert moved.loo_ccp(moved.classes, folds=3, start="search") > 95


@pytest.mark.parametrize(("cov_type", "size"), [("jackknife", "folds"), ("bootstrap", "n_boot")])
def test_resampling_keeps_the_restrictions(model, restricted, cov_type, size):
    results = model.fit_constrained(RESTRICTIONS, cov_type=cov_type, cov_kwds={size: 100})
    assert_allclose(results.bse, restricted.bse, rtol=0.35)
    assert results.conf_int().loc["x[0]"].tolist() == [-1, -1]
    assert np.isfinite(results.get_prediction().conf_int()).all()


def test_bootstrap_test_is_refused(restricted):
    with pytest.raises(SpecificationError, match="fit_constrained"):
        bootstrap_test(restricted)
