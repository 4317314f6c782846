"""Choosing among many models: by criteria, and by a bootstrap test."""

from .bootstrap import BootstrapTest, bootstrap_test
from .models import ModelSelection, select_model
from .number_of_components import Selection, select_k

__all__ = [
    "BootstrapTest",
    "ModelSelection",
    "Selection",
    "bootstrap_test",
    "select_k",
    "select_model",
]
