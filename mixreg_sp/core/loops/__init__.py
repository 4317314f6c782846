"""The innermost loops, compiled if the installation had a C compiler and in numpy otherwise.

``plain.py`` defines each loop, and ``compiled.c`` must give the same numbers. No statistics is
decided here, so a reader of the estimator can skip both.
"""

from contextlib import suppress
from typing import TYPE_CHECKING

from .plain import add_outer, asinh, exp, gather, log, scatter, softmax, weight_matrix

if not TYPE_CHECKING:
    with suppress(ImportError):
        from .compiled import add_outer, asinh, exp, gather, log, scatter, softmax

__all__ = ["add_outer", "asinh", "exp", "gather", "log", "scatter", "softmax", "weight_matrix"]
