"""Apart from ``helpers``, which the scripts in ``stored/`` import without pytest."""

import pytest


def slow_case(*values):
    """A case of a parametrised test that runs only with ``-m calibration``."""
    return pytest.param(*values, marks=pytest.mark.calibration)
