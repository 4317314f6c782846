"""Read files from older releases.

`upgraded` brings a stored state to today's format. `serve_old_names` lets ``pickle.load`` find
the modules and classes that release 0.2.0 named in its files, and that have since moved or gone.
`Unpickler` also stands in for what those files named of pandas, pytz and pyarrow.
"""

from __future__ import annotations

import contextlib
import copy
import datetime
import importlib
import inspect
import io
import itertools
import pickle
import re
import sys
import zoneinfo
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..exceptions import MixtureError
from ..features.leave_one_out import LeaveOneOut
from ..features.prediction import Prediction
from ..features.summary import MixtureSummary, MixtureSummary2
from ..inputs import summaries
from ..inputs.expressions import nodes_of
from ..inputs.factors import Factor
from ..inputs.formula import Terms, plain_data
from ..inputs.table import Table
from ..report.estimate_tables import wrapped_notes
from ..report.markup import TextTable
from . import bytecode, current, format_2, values
from .current import State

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


def refuse_later_format(version: int) -> None:
    if version > current.FORMAT_VERSION:
        raise MixtureError(
            f"This was stored in format {version}, and this release of mixreg_sp reads up to "
            f"format {current.FORMAT_VERSION}. Upgrade mixreg_sp."
        )


def upgraded(state: State) -> State:
    """A stored state in today's format."""
    refuse_later_format(state["format_version"])
    for version in range(state["format_version"], current.FORMAT_VERSION):
        state = {**_STEPS[version](state), "format_version": version + 1}
    return state


# From format 1 to format 2.

_OLD_SIDES = ("response", "design", "concomitant")


def _from_format_1(state: State) -> State:
    """Only models and results had a version."""
    if "schema" not in state:
        return {**state, "attributes": {}}
    schema, table = dict(state["schema"]), state["table"] and Table(**state["table"])
    fitted = dict(zip(_OLD_SIDES, (table.y, table.X, table.Z), strict=True)) if table else {}
    for side in filter(schema.get, _OLD_SIDES):
        factors = {code: _old_factor(old) for code, old in schema[side]["factors"].items()}
        terms = current.load_terms({**schema[side], "factors": factors})
        relearnt = table and _relearnt(terms, table, fitted[side])
        schema[side] = current.dump_terms(relearnt or _with_refusals(terms))
    return {**state, "schema": schema, "table": table}


def _from_format_3(state: State) -> State:
    """A flag said whether normal errors had replaced the kernel, and no lead was stored."""
    if "estimates" not in state:
        return state
    solution = dict(state["estimates"]["solution"])
    law = "normal" if solution.pop("is_normal") else format_2.design_of(state).mixture.law_name
    return {**state, "estimates": {**state["estimates"], "solution": {**solution, "law": law}}}


# Entry v turns a state of version v into one of version v + 1.
_STEPS: dict[int, Callable[[State], State]] = {
    1: _from_format_1,
    2: format_2.upgraded,
    3: _from_format_3,
}


def _old_factor(old: State) -> State:
    """Its modules were stored by name, and its other constants in a pickle of their own."""
    try:
        constants, transforms = Unpickler(io.BytesIO(old["transforms"])).load()
        constants.update({name: importlib.import_module(m) for name, m in old["constants"].items()})
    except Exception as error:  # It is the user's own code, and the estimates do not need it.
        stored = "pickled", {"data": b"", "inner": [], "python": "of an unknown version"}
        constants = {"_unavailable": values.unavailable(stored, error)}
        return {**old, "eval_code": "_unavailable()", "constants": constants, "transforms": {}}
    return {**old, "constants": constants, "transforms": transforms}


def _relearnt(old: Terms, table: Table, fitted: Any) -> Terms | None:
    """The terms with summaries such as ``x.mean()`` remembered, which 0.2.0 did not do.

    The file does not say whether a summary saw the rows that were then left out. Both are tried,
    and None is returned unless one gives the matrix that was fitted.
    """
    kept = table.frame.iloc[table.rows]
    for seen in (table.frame, kept):
        terms = replace(old, factors={code: copy.copy(f) for code, f in old.factors.items()})
        with contextlib.suppress(MixtureError):
            for factor in terms.factors.values():
                rows = kept if factor.transforms else seen
                data = plain_data(factor.new_data(rows))
                factor.prepare_for_new_rows(data, factor.evaluate(data, len(rows))[0])
            # A term that depends on its whole column already refuses other rows.
            if any(factor.fitted_rows for factor in terms.factors.values()):
                rebuilt = terms.new_matrix(seen)[table.rows if seen is table.frame else ...]
            else:
                rebuilt = terms.new_matrix(kept)
            expected = fitted.reshape(len(kept), -1)
            if (np.abs(rebuilt - expected) <= 1e-9 * np.abs(expected).max(axis=0)).all():
                return terms
    return None


def _with_refusals(terms: Terms) -> Terms:
    """For a file without data: block prediction by terms that summarise a column of test values."""
    numbers = pd.Series(np.linspace(1, 2, 12) ** 2)
    made_up = (numbers, pd.Series(list("aaaaaabbbbcc")), pd.to_datetime(numbers, unit="D"))
    for factor in terms.factors.values():
        choices = itertools.product(made_up, repeat=len(factor.variables))
        for chosen in itertools.islice(choices, 3**4):
            data = dict(zip(factor.variables, chosen, strict=True))
            with contextlib.suppress(MixtureError):
                if _summarises(copy.copy(factor), data, len(numbers)):
                    factor.fitted_rows = "unknown"
                break
    return terms


def _summarises(factor: Factor, data: State, n: int) -> bool:
    run = partial(factor.run, data=data)
    if summaries.is_plainly_by_row(nodes_of(factor.eval_code)[0], run, factor.transforms):
        return False
    if summaries.frozen(factor.eval_code, run, n, factor.variables)[1]:
        return True
    return not factor.treats_rows_alone(data, factor.evaluate(data, n)[0])


# Classes of other libraries that files of release 0.2.0 refer to.

_RENAMED_FREQUENCIES = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}


def _period_dtype(name: str) -> pd.PeriodDtype:
    with contextlib.suppress(TypeError, ValueError):
        return pd.PeriodDtype(name)
    old = rf"(?<=[\[\d])[{''.join(_RENAMED_FREQUENCIES)}](?=[-\]])"
    return pd.PeriodDtype(re.sub(old, lambda found: _RENAMED_FREQUENCIES[found[0]], name))


def _arrow_texts(parts: tuple[Any, ...]) -> list[str | None]:
    """Arrow lays out text as a bit for each value that is present, offsets, and UTF-8."""
    kind, length, _, first, buffers = parts[:5]
    if kind not in ("string", "large_string"):
        _needs_pyarrow()
    present, ends, text = buffers
    ends = np.frombuffer(ends, "<i4" if kind == "string" else "<i8").tolist()
    return [
        text[ends[i] : ends[i + 1]].decode()
        if not present or present[i // 8] >> i % 8 & 1
        else None
        for i in range(first, first + length)
    ]


def _needs_pyarrow() -> NoReturn:
    raise MixtureError(
        "This file is from release 0.2.0, and holds Arrow columns other than text. Open it "
        "where pyarrow is installed and save it again: it will then open anywhere."
    )


# Before pandas 2.3, missing text could only be NA, and a later text type cannot be rebuilt.
_TEXT_TAKES_NAN = "na_value" in inspect.signature(pd.StringDtype).parameters


class _TextDtype:
    """Text in Python's own storage, whatever the file asks for."""

    def __new__(cls, storage: str = "", na_value: Any = pd.NA) -> Any:
        missing: Any = {"na_value": na_value} if _TEXT_TAKES_NAN else {}
        return pd.StringDtype("python", **missing)


class _ArrowTexts(pd.arrays.StringArray):
    def __setstate__(self, state: State) -> None:
        dtype: Any = _TextDtype(na_value=state["_dtype"].na_value)
        real: Any = pd.array(state.get("_pa_array", state.get("_data")), dtype=dtype)
        self.__class__ = type(real)
        self.__setstate__(real.__reduce__()[2])


_PANDAS_TEXT: dict[str, Any] = {
    "StringDtype": _TextDtype,
    "ArrowStringArray": _ArrowTexts,
    "ArrowStringArrayNumpySemantics": _ArrowTexts,
}
_PYARROW: dict[str, Any] = {
    "_restore_array": _arrow_texts,
    "type_for_alias": str,
    "py_buffer": bytes,
}
_PYTZ: dict[str, Any] = {
    "_p": lambda name, *_: zoneinfo.ZoneInfo(name),
    "_UTC": lambda: datetime.timezone.utc,
    "FixedOffset": lambda minutes: datetime.timezone(datetime.timedelta(minutes=minutes)),
}


def _lacks(library: str) -> bool:
    try:
        importlib.import_module(library)
    except ImportError:
        return True
    return False


class Unpickler(pickle.Unpickler):
    """Opens files of format 1 that hold pandas' internals from another environment."""

    def find_class(self, module: str, name: str) -> Any:
        library = module.partition(".")[0]
        if library == "pytz" and name in _PYTZ and _lacks("pytz"):
            return _PYTZ[name]
        if library == "pandas" and name == "PeriodDtype":
            return _period_dtype
        is_text = library == "pandas" and name in _PANDAS_TEXT
        if is_text and (_lacks("pyarrow") or not _TEXT_TAKES_NAN):
            return _PANDAS_TEXT[name]
        if library == "pyarrow" and _lacks("pyarrow"):
            return _PYARROW.get(name) or _needs_pyarrow()
        if library == "cloudpickle" and name == "_builtin_type":
            builtin = super().find_class(module, name)
            return lambda kind: bytecode.checked_code if kind == "CodeType" else builtin(kind)
        if module == "numpy._core.numeric" and _lacks(module):
            module = "numpy.core.numeric"
        return super().find_class(module, name)


# Classes of this package that files of release 0.2.0 refer to.


def serve_old_names() -> None:
    """Called once, by the package. The old modules are made only when a file asks for one."""
    vars(sys.modules["mixreg_sp.results"])["MixtureResultsWrapper"] = _OldWrapper
    # As the last finder, it is asked only for modules that no longer exist.
    sys.meta_path.append(_OldModules())


class _OldModules:
    """An import finder and loader for the modules of release 0.2.0."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in (*_PREDICTION_PARTS, *_MOVED):
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update(_MOVED.get(module.__name__, {}))
        if module.__name__ == "mixreg_sp.prediction":
            # A file names the Prediction before any of its parts.
            for path, names in _PREDICTION_PARTS.items():
                for name in names:
                    vars(importlib.import_module(path)).setdefault(name, _OldPart)


class _OldPart:
    """Stands in for a class that is gone, and only holds what was pickled.

    Where today's core has a class of the old name, pickle fills an instance of that one
    instead. So nothing here calls a part: it is read through ``vars`` alone.
    """

    arguments: tuple[Any, ...]  # a named tuple's values

    def __new__(cls, *arguments: Any) -> _OldPart:
        part = super().__new__(cls)
        if arguments:
            part.arguments = arguments
        return part


def _become(stand_in: object, real: object) -> None:
    """Convert the placeholder in place, because pickle already holds references to it."""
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
        model = upgraded(_model_state(vars(parts["design"])))
        design = current.load_model(model).design
        results = {**_results_state(vars(parts["estimates"])), "design": model}
        estimates = current.load_estimates(design, upgraded(results))
        lines = state["predicted_mean"], state["se_mean"], state["_index"], state["_df"]
        _become(self, Prediction(*lines, True, estimates))


class _OldSummary:
    def __setstate__(self, state: State) -> None:
        del state["_text_tables"]
        self.__class__ = MixtureSummary  # type: ignore[assignment]
        vars(self).update(state, _notes_text="\n".join(wrapped_notes(state["_notes"])))


class _OldSummary2:
    def __setstate__(self, state: State) -> None:
        del state["_text_tables"]
        notes = state.pop("_notes")
        added = state["extra_txt"][len(wrapped_notes(notes)) :]
        self.__class__ = MixtureSummary2  # type: ignore[assignment]
        vars(self).update(state, extra_txt=[*notes, *added])


_MOVED: dict[str, dict[str, type]] = {
    "mixreg_sp.crossval": {"LeaveOneOut": LeaveOneOut},
    "mixreg_sp.markup": {"TextTable": TextTable},
    "mixreg_sp.prediction": {"Prediction": _OldPrediction, "Predictor": _OldPart},
    "mixreg_sp.summary": {"MixtureSummary": _OldSummary, "MixtureSummary2": _OldSummary2},
}


def _model_state(design: State) -> State:
    """An old Design, as format 1 stores a model without data."""
    schema = dict(vars(design["schema"]))
    for side in _OLD_SIDES:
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
