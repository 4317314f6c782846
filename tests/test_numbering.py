import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.imputation import bayes_mi, mice

from mixreg_sp import MixtureOLS
from mixreg_sp.diagnostics.finding import Finding
from mixreg_sp.exceptions import ComponentWarning, Note, SpecificationError
from mixreg_sp.simulation import Scenario
from mixreg_sp.storage import format_2

from .helpers import doubts_ignored, fit

# By size the slopes are 4, 0, -4 and the intercepts 0, -6, 6: each rule gives another order.
THREE = Scenario([[0, 4, 1], [-6, 0, 1], [6, -4, 1]], [0.4, 0.3, 0.5], [0.5, 0.3, 0.2])
TABLE = THREE.draw(300, 0)
BOOTSTRAP = {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 8}}


@pytest.fixture(scope="module")
def model():
    return MixtureOLS.from_formula(THREE.formula, TABLE, k=3, error="normal", common=["x2"])


@pytest.mark.parametrize(
    ("options", "fit_options"),
    [
        ({"error": "normal", "concomitant": "~ x2"}, BOOTSTRAP),
        ({"error": "normal", "concomitant": "~ x2", "equal_scale": True}, {}),
        ({"error": "t", "equal_shape": False, "common": ["x2"]}, {}),
        ({"equal_shape": False}, {}),
    ],
)
def test_reorder_gives_what_a_fit_in_that_order_gives(options, fit_options):
    model = MixtureOLS.from_formula(THREE.formula, TABLE, k=3, **options)
    with doubts_ignored():
        by_size, sorted_fit = (model.fit(order=o, **fit_options) for o in ("size", "Intercept"))
    assert sorted_fit.coefs.loc["Intercept"].is_monotonic_increasing
    before = by_size.params
    # A cycle of three, so that an order and its inverse differ.
    moved = by_size.reorder([2, 0, 1]).reorder([2, 1, 0])
    assert_allclose(moved.posterior, sorted_fit.posterior, atol=1e-9)
    assert by_size.params.equals(before)
    by_size.remove_data()
    bare = pickle.loads(pickle.dumps(by_size)).reorder([1, 0, 2])
    for results in (moved, bare):
        columns = ["estimate", "std_error", "conf_low", "conf_high"]
        assert_allclose(results.tidy()[columns], sorted_fit.tidy()[columns], rtol=1e-3, atol=1e-5)
        assert_allclose(results.cov_params(), sorted_fit.cov_params(), rtol=1e-3, atol=1e-5)
        ours, theirs = (r.get_prediction(TABLE[:3]).summary_frame() for r in (results, sorted_fit))
        assert_allclose(ours, theirs, rtol=1e-4)


def test_start_params_keep_their_numbers_or_the_fit_says_so(model):
    start = model.fit().reorder([2, 0, 1]).params
    assert_allclose(model.fit(start, order="start").params, start, rtol=1e-5)
    with pytest.warns(ComponentWarning, match="components 2, 0 and 1. Pass order='start'"):
        results = model.fit(start)
    assert "components 0, 1 and 2" in results.reorder([2, 0, 1]).notes[0]
    assert model.fit(results.params).notes == []


def test_notes_follow_their_components():
    table = Scenario([[0, 1], [9, 1]], [0.5, 0.5], [0.5, 0.5]).draw(200, 0)
    table = table[(table["component"] == 0) | (table.index < 16)]
    with doubts_ignored():
        results = fit(table, error="normal")
    assert "Component 1 is thin" in " ".join(results.notes)
    assert "Component 0 is thin" in str(results.reorder([1, 0]).summary())


@pytest.mark.parametrize(
    ("name", "moved"),
    [
        ("x1[0]", "x1[1]"),
        ("logit.x2[1]", "logit.x2[2] - logit.x2[1]"),
        ("logit.x2[2]", "-logit.x2[1]"),
    ],
)
def test_names_of_parameters_in_stored_notes_follow_too(name, moved):
    design = MixtureOLS.from_formula("y ~ x1", TABLE, k=3, concomitant="~ x2")._design
    note = "Another split fits, with {} near 1 in 2 rows"
    finding = Finding(Note, *format_2._parts(note.format(name), design))
    assert finding.message == note.format(name)
    assert finding.renumbered([1, 2, 0]).message == note.format(moved)


@pytest.mark.parametrize("name", ["Component 1", "Component 2"])
def test_reorder_leaves_the_name_of_a_column_alone(name):
    rng = np.random.default_rng(0)
    x, falls = rng.uniform(0, 4, 500), rng.random(500) < 0.4
    y = np.where(falls, 3 - x, 1 + 2 * x) + 0.7 * np.exp(0.5 * (x - 2)) * rng.normal(size=500)
    with doubts_ignored():
        results = fit({name: x, "y": y}, f"y ~ Q('{name}')")
    assert f"Q('{name}')" in results.notes[0]
    assert results.reorder([1, 0]).notes[0] == results.notes[0]


@pytest.mark.parametrize(
    ("order", "words"),
    [("x2", "common="), ("x3", "not a term"), ([1, 0], "reorder"), ("start", "start_params")],
)
def test_bad_rules(model, order, words):
    with pytest.raises(SpecificationError, match=words):
        model.fit(order=order)


def test_a_category_is_named_by_one_of_its_columns(data):
    with pytest.raises(SpecificationError, match=r"one of 'g\[T.b\]'"):
        fit(data, "y ~ x + g", {"order": "g"})


def test_a_covariate_called_size():
    table = TABLE.rename(columns={"x1": "size"})
    results = fit(table, "y ~ size + x2", {"order": "Q('size')"}, k=3, error="normal")
    assert results.coefs.loc["size"].is_monotonic_increasing


@pytest.mark.parametrize("order", [[0, 0], [1], [0, 2], [1.0, 0.0], "x", [True, False]])
def test_bad_permutations(results, order):
    with pytest.raises(SpecificationError, match="each component once"):
        results.reorder(order)


@pytest.fixture
def gappy():
    """Simulated components of one size, whose order by size is left to chance."""
    np.random.seed(0)  # noqa: NPY002  statsmodels imputes with numpy's global generator.
    rng = np.random.default_rng(0)
    table = Scenario([[0, 0, 1], [0, 0, 1]], [0.3, 0.3], [0.5, 0.5]).draw(200, rng)
    table["y"] += np.where(table.index % 2, 3 + 4 * table["x1"], -3 - 4 * table["x1"])
    return table[["y", "x1", "x2"]].assign(x2=table["x2"].mask(rng.random(200) < 0.2))


@pytest.mark.parametrize("order", ["x1", "start"])
def test_mice_pools_like_with_like(gappy, order):
    options = {"init_kwds": {"error": "normal"}, "fit_kwds": {"order": order}, "n_skip": 0}
    chain = mice.MICE("y ~ x1 + x2", MixtureOLS, mice.MICEData(gappy), **options)
    pooled = chain.fit(1, 6)
    chain.exog_names = list(chain.results_list[0].params.index)
    slopes = pooled.summary().tables[1].loc[["x1[0]", "x1[1]"], "Coef."]
    assert_allclose(sorted(slopes), [-4, 4], atol=0.5)


def test_mi_pools_like_with_like(gappy):
    pooled = bayes_mi.MI(
        bayes_mi.BayesGaussMI(gappy),
        MixtureOLS,
        formula="y ~ x1 + x2",
        model_kwds_fn=lambda table: {"data": table, "error": "normal"},
        fit_kwds=lambda _: {"order": "x1"},
        burn=2,
        nrep=6,
        skip=0,
    ).fit()
    slopes = pooled.summary().tables[1].loc[["x1[0]", "x1[1]"], "Coef."]
    assert_allclose(slopes, [-4, 4], atol=0.5)
