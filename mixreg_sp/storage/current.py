"""What a pickle holds: builtins, arrays and pandas objects, under a format version.

No class of the core is pickled, so the core may change freely. A change to what is stored,
or to the meaning of the state vector, needs a new version and a step in `migration`.
"""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from .. import exceptions
from ..core.scaling import Scaling, Whitening
from ..core.search.multistart import Settings, Solution
from ..diagnostics.checks import Finding
from ..fitting.problem import Problem
from ..fitting.record import Record
from ..inference.covariance import Covariance
from ..inference.estimates import Estimates
from ..inputs.formula import Terms
from ..inputs.options import Options
from ..inputs.table import Schema, Table

FORMAT_VERSION = 1

State = dict[str, Any]

_SIDES = ("response", "design", "concomitant", "scale")
_SOLUTION = ("state", "converged", "iterations", "n_starts", "n_at_optimum", "smoothed")


def _fields(value: Any) -> State:
    return {field.name: getattr(value, field.name) for field in fields(value)}


def dump_model(problem: Problem) -> State:
    design, table = problem.design, problem.kept_table
    schema = _fields(design.schema)
    schema.update({side: schema[side] and schema[side].to_state() for side in _SIDES})
    return {
        "format_version": FORMAT_VERSION,
        "options": _fields(design.options),
        "schema": schema,
        "table": table and _fields(table),
    }


def load_model(state: State) -> Problem:
    schema = dict(state["schema"])
    schema.update({side: schema.get(side) and Terms.from_state(schema[side]) for side in _SIDES})
    table = state["table"] and Table(**state["table"])
    return Problem.of(Options(**state["options"]), Schema(**schema), table)


def dump_results(model: object, record: Record, use_t: bool) -> State:
    estimates = record.estimates
    scaling = estimates.scaling
    return {
        "format_version": FORMAT_VERSION,
        "model": model,
        "estimates": {
            **_fields(estimates),
            "scaling": {
                **_fields(scaling),
                "x": _fields(scaling.x),
                "z": scaling.z and _fields(scaling.z),
                "v": scaling.v and _fields(scaling.v),
            },
            "settings": _fields(estimates.settings),
            "solution": {name: getattr(estimates.solution, name) for name in _SOLUTION},
        },
        "covariance": _fields(record.covariance),
        "findings": [(category.__name__, message) for category, message in record.findings],
        "use_t": use_t,
    }


def load_estimates(state: State) -> Estimates:
    stored = dict(state["estimates"])
    scaling = dict(stored["scaling"])
    scaling.update({side: scaling.get(side) and Whitening(**scaling[side]) for side in "xzv"})
    stored.update(
        scaling=Scaling(**scaling),
        settings=Settings(**stored["settings"]),
        solution=Solution(**stored["solution"]),
    )
    return Estimates(**stored)


def load_record(problem: Problem, state: State) -> Record:
    findings = [Finding(getattr(exceptions, name), message) for name, message in state["findings"]]
    return Record(problem, load_estimates(state), Covariance(**state["covariance"]), findings)
