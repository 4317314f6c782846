"""Mixtures of linear regressions whose error distribution is unknown."""

from . import datasets, exceptions, simulation
from ._version import __version__ as __version__
from .about import show_versions
from .features.forecast import Forecast
from .features.leave_one_out import LeaveOneOut
from .features.margins.effects import MarginalEffects
from .features.outcome.table import OutcomeResults
from .features.prediction import Prediction
from .model import MixtureOLS
from .report.paper_table import CoefTable
from .results import MixtureResults
from .selection import (
    BootstrapTest,
    ModelSelection,
    Selection,
    bootstrap_test,
    select_k,
    select_model,
)
from .storage import migration as _migration
from .storage.pickling import restore as restore

__all__ = [
    "BootstrapTest",
    "CoefTable",
    "Forecast",
    "LeaveOneOut",
    "MarginalEffects",
    "MixtureOLS",
    "MixtureResults",
    "ModelSelection",
    "OutcomeResults",
    "Prediction",
    "Selection",
    "bootstrap_test",
    "datasets",
    "exceptions",
    "select_k",
    "select_model",
    "show_versions",
    "simulation",
]

_migration.serve_old_names()
