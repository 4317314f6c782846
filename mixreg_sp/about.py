"""What an installation consists of."""

from __future__ import annotations

import platform
import sys

from ._version import __version__
from .core import loops


def show_versions() -> None:
    """Print the versions in use, and whether the innermost loops are compiled or run in numpy."""
    print(f"mixreg_sp: {__version__}\nloops: {loops.IN_USE}")
    print(f"Python: {platform.python_version()} on {platform.platform()}")
    for name in ("numpy", "pandas", "patsy", "scipy", "statsmodels"):
        print(f"{name}: {sys.modules[name].__version__}")
