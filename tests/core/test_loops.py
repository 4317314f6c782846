"""The compiled loops give the numbers of the plain ones, and touch no memory but their own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mixreg_sp.core import loops
from mixreg_sp.core.loops import plain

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
        assert_allclose(ours, theirs, rtol=1e-12, atol=1e-12, strict=True)


def test_every_compiled_loop_is_in_use():
    names = [name for name in dir(compiled) if not name.startswith("_")]
    assert names
    assert all(getattr(loops, name) is getattr(compiled, name) for name in names)


@pytest.mark.parametrize("name", ["exp", "log", "asinh"])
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


def test_add_outer():
    arguments = normal(size=(4, 4)), positions(600), positions(600)[::-1], normal(size=600)
    ours, theirs = np.ones((2, SIZE, SIZE))
    compiled.add_outer(*arguments, ours)
    plain.add_outer(*arguments, theirs)
    assert_allclose(ours, theirs, atol=1e-10)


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
    ],
)
def test_shapes_that_do_not_fit_are_refused(name, shapes, others):
    with pytest.raises(ValueError, match=r"must|match|axes|nodes"):
        getattr(compiled, name)(*map(np.ones, shapes), *others)
