"""What a pickle holds: builtins, arrays and pandas objects, under a format version.

No class of the core is pickled, so the core may change freely. A change to what is stored,
or to the meaning of the state vector, needs a new version and an entry in `_MIGRATIONS`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from .. import exceptions
from ..core.scaling import Scaling, Whitening
from ..core.search.multistart import Settings, Solution
from ..diagnostics.checks import Finding
from ..inference.covariance import Covariance
from ..inference.estimates import Estimates
from ..inputs.design import Design
from ..inputs.formula import Terms
from ..inputs.options import Options
from ..inputs.table import Schema, Table

FORMAT_VERSION = 1

State = dict[str, Any]

# Entry v turns the state of a model or of results from version v into version v + 1.
_MIGRATIONS: dict[int, Callable[[State], State]] = {}
_SIDES = ("response", "design", "concomitant")
_SOLUTION = ("state", "converged", "iterations", "n_starts", "n_at_optimum")


def _fields(value: Any) -> State:
    return {field.name: getattr(value, field.name) for field in fields(value)}


def _current(state: State) -> State:
    version = state["format_version"]
    if version > FORMAT_VERSION:
        raise exceptions.MixtureError(
            f"This was stored in format {version}, and this release of mixreg_sp reads up to "
            f"format {FORMAT_VERSION}. Upgrade mixreg_sp."
        )
    for step in range(version, FORMAT_VERSION):
        state = _MIGRATIONS[step](state)
    return state


def dump_model(design: Design, table: Table | None) -> State:
    schema = _fields(design.schema)
    schema.update({side: schema[side] and schema[side].to_state() for side in _SIDES})
    return {
        "format_version": FORMAT_VERSION,
        "options": _fields(design.options),
        "schema": schema,
        "table": table and _fields(table),
    }


def load_model(state: State) -> tuple[Options, Schema, Table | None]:
    state = _current(state)
    schema = dict(state["schema"])
    schema.update({side: schema[side] and Terms.from_state(schema[side]) for side in _SIDES})
    return Options(**state["options"]), Schema(**schema), state["table"] and Table(**state["table"])


def dump_results(
    model: object, estimates: Estimates, covariance: Covariance, findings: list[Finding]
) -> State:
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
            },
            "settings": _fields(estimates.settings),
            "solution": {name: getattr(estimates.solution, name) for name in _SOLUTION},
        },
        "covariance": _fields(covariance),
        "findings": [(category.__name__, message) for category, message in findings],
    }


def load_results(state: State) -> tuple[Any, Estimates, Covariance, list[Finding]]:
    state = _current(state)
    stored = dict(state["estimates"])
    scaling = dict(stored["scaling"])
    scaling.update({side: scaling[side] and Whitening(**scaling[side]) for side in "xz"})
    stored.update(
        scaling=Scaling(**scaling),
        settings=Settings(**stored["settings"]),
        solution=Solution(**stored["solution"]),
    )
    findings = [Finding(getattr(exceptions, name), message) for name, message in state["findings"]]
    return state["model"], Estimates(**stored), Covariance(**state["covariance"]), findings
