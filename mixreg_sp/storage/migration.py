"""All that serves files from older releases.

`upgraded` brings a stored state to today's format. `serve_old_names` lets ``pickle.load`` find
the modules and classes that release 0.2.0 named in its files, and that have since moved or gone.
"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from ..exceptions import MixtureError
from ..inference.prediction import Prediction
from ..inference.predictor import Predictor
from ..resampling.leave_one_out import LeaveOneOut
from . import current
from .current import State

# Entry v turns the state of a model or of results from version v into version v + 1.
_STEPS: dict[int, Callable[[State], State]] = {}

# A Prediction of release 0.2.0 was pickled with all its parts, under these names.
_PREDICTION_PARTS = {
    "mixreg_sp.core.adaptive": ["AdaptiveDensity"],
    "mixreg_sp.core.bandwidth": ["Kernel", "_biweight", "_epanechnikov", "_gaussian"],
    "mixreg_sp.core.density": ["KernelDensity"],
    "mixreg_sp.core.laws": ["Normal", "StudentT"],
    "mixreg_sp.core.layout": ["Layout"],
    "mixreg_sp.core.losses": ["KernelLikelihood", "Robust", "Squared", "StudentLikelihood"],
    "mixreg_sp.core.mixing": ["Logit", "Proportions"],
    "mixreg_sp.core.mixture": ["Mixture"],
    "mixreg_sp.core.scaling": ["Scaling", "Whitening"],
    "mixreg_sp.core.search": ["Settings", "Solution"],
    "mixreg_sp.design": ["Design"],
    "mixreg_sp.estimates": ["Estimates"],
    "mixreg_sp.options": ["Options"],
    "mixreg_sp.tables": [],
    "mixreg_sp.tables.factors": ["Factor"],
    "mixreg_sp.tables.formula": ["Terms"],
    "mixreg_sp.tables.table": ["Schema"],
}


def upgraded(state: State) -> State:
    """The state of a model or of results, in today's format."""
    version = state["format_version"]
    if version > current.FORMAT_VERSION:
        raise MixtureError(
            f"This was stored in format {version}, and this release of mixreg_sp reads up to "
            f"format {current.FORMAT_VERSION}. Upgrade mixreg_sp."
        )
    for step in range(version, current.FORMAT_VERSION):
        state = _STEPS[step](state)
    return state


def serve_old_names() -> None:
    """Called once, by the package. The old modules are made only when a file asks for one."""
    vars(sys.modules["mixreg_sp.results"])["MixtureResultsWrapper"] = _OldWrapper
    # As the last finder, it is asked only for modules that no longer exist.
    sys.meta_path.append(_OldModules())


class _OldModules:
    """An import finder and loader for the modules of release 0.2.0."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in (*_PREDICTION_PARTS, "mixreg_sp.crossval", "mixreg_sp.prediction"):
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ == "mixreg_sp.crossval":
            vars(module).update(LeaveOneOut=LeaveOneOut)
        elif module.__name__ == "mixreg_sp.prediction":
            # A file names the Prediction before any of its parts.
            vars(module).update(Prediction=_OldPrediction, Predictor=_Part)
            for path, names in _PREDICTION_PARTS.items():
                for name in names:
                    vars(importlib.import_module(path)).setdefault(name, _Part)


class _Part:
    """Stands in for a class that is gone, and only holds what was pickled.

    Where today's core has a class of the old name, pickle fills an instance of that one
    instead. So nothing here calls a part: it is read through ``vars`` alone.
    """

    arguments: tuple[Any, ...]  # a named tuple's values

    def __new__(cls, *arguments: Any) -> _Part:
        part = super().__new__(cls)
        if arguments:
            part.arguments = arguments
        return part


def _become(stand_in: object, real: object) -> None:
    """Pickle has already handed out the stand-in, so it must turn into the real thing."""
    stand_in.__class__ = type(real)
    vars(stand_in).update(vars(real))


class _OldWrapper:
    """Results were stored inside a wrapper, with any attributes that the user had set."""

    def __setstate__(self, state: State) -> None:
        _become(self, state.pop("_results"))
        state.pop("__doc__", None)
        vars(self).update(state)


class _OldPrediction:
    def __setstate__(self, state: State) -> None:
        parts = vars(state["_predictor"])
        design = current.load_model(upgraded(_model_state(vars(parts["design"])))).design
        estimates = current.load_estimates(upgraded(_results_state(vars(parts["estimates"]))))
        lines = state["predicted_mean"], state["se_mean"], state["_index"], state["_df"]
        _become(self, Prediction(*lines, True, Predictor(design, estimates)))


def _model_state(design: State) -> State:
    """An old Design, as format 1 stores a model without data."""
    schema = dict(vars(design["schema"]))
    for side in ("response", "design", "concomitant"):
        # A Prediction evaluates no formula, so the names of the terms are enough.
        schema[side] = schema[side] and {**vars(schema[side]), "factors": {}}
    options = vars(design["options"])
    return {"format_version": 1, "options": options, "schema": schema, "table": None}


def _results_state(estimates: State) -> State:
    """Old Estimates, as format 1 stores them in results."""
    scaling = dict(vars(estimates["scaling"]))
    scaling.update({side: scaling[side] and vars(scaling[side]) for side in "xz"})
    solution: Any = getattr(estimates["solution"], "arguments", estimates["solution"])
    names = ("state", "converged", "iterations", "n_starts", "n_at_optimum")
    parts = {
        "scaling": scaling,
        "settings": vars(estimates["settings"]),
        "solution": dict(zip(names, solution, strict=False)),
    }
    return {"format_version": 1, "estimates": {**estimates, **parts}}
