import os

# Test workers run side by side, and BLAS threads would only compete with them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest

from .helpers import fit, lines


@pytest.fixture
def data():
    return lines()


@pytest.fixture(scope="session")
def results():
    return fit(lines())
