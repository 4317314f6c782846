"""The state of the objects that are more than their attributes, in today's format.

No class of the core is pickled, so the core may change freely. A change to what is stored,
or to the meaning of the state vector, needs a new version and a step in `migration`.
"""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from .. import exceptions
from ..core.laws.tabulated import FittedDensity
from ..core.scaling import Scaling, Whitening
from ..core.search.finishing import Settings, Solution
from ..diagnostics.finding import Finding
from ..features.prediction import Prediction
from ..fitting.problem import Problem
from ..fitting.record import Record
from ..inference.covariance import Covariance
from ..inference.estimates import Estimates
from ..inference.levels import Levels
from ..inputs.design import Design
from ..inputs.factors import Factor
from ..inputs.formula import Terms
from ..inputs.options import Options
from ..inputs.table import Schema
from ..report.markup import TextTable
from .values import Unavailable

FORMAT_VERSION = 4

State = dict[str, Any]

SIDES = ("response", "design", "concomitant", "scale", "effects")
_SOLUTION = ("state", "converged", "iterations", "law", "n_starts", "n_at_optimum", "lead")


def _fields(value: Any) -> State:
    return {field.name: getattr(value, field.name) for field in fields(value)}


def dump_terms(terms: Terms) -> State:
    factors = {}
    for code, factor in terms.factors.items():
        # patsy's transforms refuse to be pickled, but their attributes do not.
        learnt = {name: (type(t), vars(t)) for name, t in factor.transforms.items()}
        factors[code] = {**_fields(factor), "transforms": learnt}
    return {**_fields(terms), "factors": factors}


def load_terms(state: State) -> Terms:
    factors = {}
    for code, factor in state["factors"].items():
        learnt = {name: _transform(*pair) for name, pair in factor["transforms"].items()}
        factors[code] = Factor(**{**factor, "transforms": learnt})
    return Terms(**{**state, "factors": factors})


def _transform(kind: Any, attributes: State) -> Any:
    if isinstance(kind, Unavailable):
        return kind
    transform = kind.__new__(kind)
    vars(transform).update(attributes)
    return transform


def dump_model(problem: Problem) -> State:
    schema = _fields(problem.design.schema)
    schema.update({side: schema[side] and dump_terms(schema[side]) for side in SIDES})
    options = _fields(problem.design.options)
    return {"options": options, "schema": schema, "table": problem.kept_table}


def load_model(state: State) -> Problem:
    schema = dict(state["schema"])
    schema.update({side: schema.get(side) and load_terms(schema[side]) for side in SIDES})
    return Problem.of(Options(**state["options"]), Schema(**schema), state["table"])


def dump_results(model: object, record: Record, use_t: bool, attributes: State) -> State:
    """``attributes`` are those that the user has set."""
    return {
        "model": model,
        "estimates": _dump_estimates(record.estimates),
        "covariance": _fields(record.covariance),
        "findings": [[found.category.__name__, *found.parts] for found in record.findings],
        "keywords": record.keywords,
        "use_t": use_t,
        "attributes": attributes,
    }


def _dump_estimates(estimates: Estimates) -> State:
    scaling = _fields(estimates.scaling)
    scaling.update({side: scaling[side] and _fields(scaling[side]) for side in "xzv"})
    return {
        **{name: value for name, value in _fields(estimates).items() if name != "design"},
        "scaling": scaling,
        "settings": _fields(estimates.settings),
        "density": estimates.density and _fields(estimates.density),
        "levels": estimates.levels and list(estimates.levels),
        "solution": {name: getattr(estimates.solution, name) for name in _SOLUTION},
    }


def load_estimates(design: Design, state: State) -> Estimates:
    stored = dict(state["estimates"])
    scaling = dict(stored["scaling"])
    scaling.update({side: scaling.get(side) and Whitening(**scaling[side]) for side in "xzv"})
    stored.update(
        scaling=Scaling(**scaling),
        settings=Settings(**stored["settings"]),
        solution=Solution(**stored["solution"]),
        density=stored["density"] and FittedDensity(**stored["density"]),
        levels=stored.get("levels") and Levels(*stored["levels"]),
    )
    return Estimates(design, **stored)


def load_record(problem: Problem, state: State) -> Record:
    findings = [Finding(getattr(exceptions, name), *parts) for name, *parts in state["findings"]]
    estimates, covariance = load_estimates(problem.design, state), Covariance(**state["covariance"])
    # Releases to 0.4.0 kept no keywords.
    return Record(problem, estimates, covariance, findings, state.get("keywords", {}))


def dump_prediction(prediction: Prediction) -> State:
    lines = _fields(prediction)
    estimates = lines.pop("_estimates")
    model = dump_model(Problem(estimates.design))
    for side in filter(None, map(model["schema"].get, SIDES)):
        # A Prediction evaluates no formula, so the names of the terms are enough.
        side["factors"] = {}
    return {"lines": lines, "design": model, "estimates": _dump_estimates(estimates)}


def fill_prediction(blank: Prediction, state: State) -> None:
    estimates = load_estimates(load_model(state["design"]).design, state)
    Prediction.__init__(blank, **state["lines"], _estimates=estimates)


def dump_text_table(table: TextTable) -> State:
    """From its cells, which the user may have edited."""
    parts, rows = vars(table), [[str(cell.data) for cell in row] for row in table]
    header = rows.pop(0) if parts["_header"] else None
    layout = {"aligns": parts["_aligns"], "widths": table.output_formats["txt"]["colwidths"]}
    return {"table": {"rows": rows, "header": header, "title": table.title, **layout}}


def fill_text_table(blank: TextTable, state: State) -> None:
    TextTable.__init__(blank, **state["table"])
