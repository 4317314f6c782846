"""The compiled loops give the numbers of the plain ones, and touch no memory but their own."""

import subprocess
import sys
import sysconfig

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mixreg_sp import show_versions
from mixreg_sp.core import loops
from mixreg_sp.core.loops import plain
from mixreg_sp.simulation import CASES

from ..helpers import fit

compiled = pytest.importorskip("mixreg_sp.core.loops.compiled")

SIZE = 23
normal = np.random.default_rng(0).normal


def positions(*shape):
    """Some lie beyond the grid, and some are no numbers."""
    values = np.random.default_rng(1).uniform(-3, SIZE + 3, shape)
    values.flat[:6] = [np.nan, np.inf, -np.inf, 1.0, SIZE - 3.0, 1e300][: values.size]
    return values


def agree(name, *arguments):
    with np.errstate(all="ignore"):
        expected = getattr(plain, name)(*arguments)
    actual = getattr(compiled, name)(*arguments)
    if not isinstance(expected, tuple):
        actual, expected = [actual], [expected]
    for ours, theirs in zip(actual, expected, strict=True):
        assert np.shape(ours) == np.shape(theirs)
        assert np.asarray(ours).dtype == np.asarray(theirs).dtype
        assert_allclose(ours, theirs, rtol=1e-12, atol=1e-12)


def test_every_compiled_loop_is_in_use():
    names = [name for name in dir(compiled) if not name.startswith("_")]
    assert names
    assert all(getattr(loops, name) is getattr(compiled, name) for name in names)


@pytest.mark.parametrize("name", ["exp", "log"])
def test_elementary_functions(name):
    special = [0.0, np.nan, np.inf, -np.inf, 1e-310, 800.0, -800.0, 1e150]
    agree(name, np.append(normal(size=1001) * 10, special))
    agree(name, normal(size=(4, 6, 5))[::2, ::-1].T)
    agree(name, np.arange(3))


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 2, 700), (2, 5, 256), (2, 2, 0)])
def test_softmax(shape):
    logs = normal(size=shape) * 100
    logs[:, 1:, ::7] = -np.inf
    logs[-1, -1, 3:4] = np.nan
    agree("softmax", logs)


@pytest.mark.parametrize("n", [0, 1, 600])
@pytest.mark.parametrize("d", [1, 3])
def test_gather_and_scatter(n, d):
    position = positions(2, 3, n)
    for width in (4, 6):
        agree("gather", normal(size=(4, width)), position, normal(size=(2, 2, d, SIZE)))
    agree("scatter", normal(size=(4, 4)), position, normal(size=(2, 2, 3, n)), d, SIZE)


@pytest.mark.parametrize("count", [0, 1, 4, 7])
def test_group_sums(count):
    agree("group_sums", normal(size=(count, 12)), np.array([0, 1, 6, 8, 12]))
    for beyond in (-1, 13, np.nan):
        with pytest.raises(ValueError, match="within the rows"):
            compiled.group_sums(normal(size=(count, 12)), np.array([0, beyond]))


def test_add_outer():
    arguments = normal(size=(4, 4)), positions(600), positions(600)[::-1], normal(size=600)
    ours, theirs = np.ones((2, SIZE, SIZE))
    compiled.add_outer(*arguments, ours)
    plain.add_outer(*arguments, theirs)
    assert_allclose(ours, theirs, atol=1e-10)


@pytest.mark.parametrize(("p", "n"), [(1, 1), (2, 1025), (3, 512), (8, 70)])
def test_residuals_and_products(p, n):
    X, weights = normal(size=(p, n)), normal(size=(2, 3, n))
    agree("residuals", normal(size=n), X, normal(size=(2, 3, p)), normal(size=(2, 3, 1)))
    for count in (0, 1, 4):
        agree("products", weights, X, *normal(size=(count, 2, 3, n)))


@pytest.mark.parametrize("is_warped", [False, True])
@pytest.mark.parametrize("d", [1, 3])
def test_frames(d, is_warped):
    r, frames = normal(size=(2, 3, 300)) ** 5, np.abs(normal(size=(2, d, 4))) + 0.1
    r[0, 0, :2] = np.nan, 1e100
    agree("locate", r, frames, is_warped)
    agree("log_tail", r, frames[..., :1])
    agree("score", r, normal(size=r.shape), frames, is_warped)


@pytest.mark.parametrize("size", [2, 31, 32, 333])
def test_gaussians(size):
    """The widest kernels go round the grid."""
    variances = np.geomspace(0.3, 1e5, 12).reshape(2, 3, 2, 1)
    agree("smooth", normal(size=(2, 3, 2, size)), variances)
    agree("damped_sum", normal(size=(3, 2, size)), np.linspace(0, 10, size), variances[0])


@pytest.mark.parametrize("m", [0, 1, 7])
def test_solve_psd(m):
    roots = normal(size=(2, 3, m, 40))
    matrices, sides = roots @ roots.swapaxes(2, 3), normal(size=(2, 3, m, 2))
    # An empty component, and a matrix that needs pivots.
    matrices[0, 0] = sides[0, 0] = 0
    matrices[0, 1] = np.eye(m)[::-1]
    before = matrices.copy()
    agree("solve_psd", matrices, sides)
    agree("solve_psd", matrices[1, 0], sides[1, 0])
    assert (matrices == before).all()


def test_extrapolate():
    changes, targets = normal(size=(2, 3, 8, 51))
    changes[0], changes[1, 3:] = 0, 0
    agree("extrapolate", changes, targets, *normal(size=(2, 3, 51)))


WITHOUT_COMPILER = """
import sys
sys.modules["mixreg_sp.core.loops.compiled"] = None
from mixreg_sp import MixtureOLS, show_versions
from mixreg_sp.core import loops
from mixreg_sp.simulation import CASES
assert loops.gather is loops.plain.gather
results = MixtureOLS.from_formula("y ~ x", CASES["III"].draw(500, 0)).fit()
print(*results.params, *results.bse)
show_versions()
"""


@pytest.fixture(scope="module")
def without_compiler():
    return subprocess.check_output([sys.executable, "-c", WITHOUT_COMPILER], text=True)


def test_users_can_see_which_loops_they_have(capsys, without_compiler):
    show_versions()
    assert "loops: compiled\n" in capsys.readouterr().out
    assert "loops: numpy, because" in without_compiler


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="this Python has a GIL")
def test_the_loops_leave_the_gil_off():
    script = "import sys, mixreg_sp.core.loops.compiled; print(sys._is_gil_enabled())"
    assert subprocess.check_output([sys.executable, "-c", script]).strip() == b"False"


def test_a_fit_is_the_same_without_a_compiler(without_compiler):
    output = without_compiler.splitlines()[0]
    results = fit(CASES["III"].draw(500, 0))
    assert_allclose(np.array(output.split(), float), [*results.params, *results.bse], rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "shapes", "others"),
    [
        ("softmax", [(2, 3)], []),
        ("softmax", [(2, 0, 3)], []),
        ("gather", [(4, 5), (1, 2, 9), (1, 1, 1, 9)], []),
        ("gather", [(4, 4), (2, 2, 9), (1, 1, 1, 9)], []),
        ("gather", [(4, 4), (1, 3, 9), (1, 1, 2, 9)], []),
        ("gather", [(4, 4), (1, 2, 9), (1, 1, 1, 3)], []),
        ("scatter", [(4, 4), (1, 2, 9), (1, 1, 2, 8)], [1, 9]),
        ("scatter", [(4, 4), (1, 2, 9), (1, 1, 2, 9)], [0, 9]),
        ("add_outer", [(4, 4), (9,), (8,), (9,), (5, 5)], []),
        ("add_outer", [(4, 4), (9,), (9,), (9,), (5, 4)], []),
        ("residuals", [(9,), (2, 8), (1, 2, 2), (1, 2, 1)], []),
        ("residuals", [(9,), (2, 9), (1, 2, 3), (1, 2, 1)], []),
        ("products", [(1, 2, 9), (2, 9), (1, 2, 8)], []),
        ("locate", [(1, 3, 9), (1, 2, 4)], [True]),
        ("locate", [(1, 3, 9), (1, 0, 4)], [True]),
        ("log_tail", [(2, 3, 9), (1, 1, 1)], []),
        ("score", [(1, 3, 9), (1, 3, 8), (1, 1, 4)], [True]),
        ("smooth", [(1, 1, 1, 9), (2, 1, 1, 1)], []),
        ("smooth", [(1, 1, 1, 0), (1, 1, 1, 1)], []),
        ("damped_sum", [(1, 1, 9), (8,), (1, 1, 1)], []),
        ("solve_psd", [(3, 3), (3,)], []),
        ("solve_psd", [(2, 3), (2, 1)], []),
        ("solve_psd", [(2, 3, 3), (1, 3, 1)], []),
        ("extrapolate", [(1, 8, 9), (1, 7, 9), (1, 9), (1, 9)], []),
    ],
)
def test_shapes_that_do_not_fit_are_refused(name, shapes, others):
    with pytest.raises(ValueError, match=r"must|match|axes|nodes"):
        getattr(compiled, name)(*map(np.ones, shapes), *others)
