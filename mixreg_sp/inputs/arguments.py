"""The arguments that a model was built from, and the same model with some of them changed."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..exceptions import SpecificationError
from . import table as tables
from .design import Design
from .extras import EXTRAS, FORMULAS
from .formula import names_in, parse
from .options import Options
from .rows import Positions
from .schema import Schema, Table

OPTIONS = tuple(field.name for field in fields(Options))


def arguments_of(design: Design, table: Table) -> dict[str, Any]:
    """Every keyword that can change, with its present value."""
    schema = design.schema
    given = _of_an_older_file(schema, table) if table.arguments is None else table.arguments
    arguments = {**asdict(design.options), **dict.fromkeys(EXTRAS), **given}
    if arguments["subset"] is not None:
        arguments["subset"] = Positions(arguments["subset"])
    if schema.design is not None:
        return {"formula": schema.formula, **arguments}
    y, X, index = given["endog"], given.get("exog", table.X), table.frame.index
    names = list(schema.exog_columns or schema.xnames)
    if not schema.has_names:
        X = patsy.DesignMatrix(X, patsy.DesignInfo(names))
    elif table.frame.shape == X.shape:
        X = table.frame
    else:
        X = pd.DataFrame(X, index, names)
    if schema.is_pandas:
        return {**arguments, "endog": pd.Series(y, index, name=schema.yname), "exog": X}
    y = patsy.DesignMatrix(y[:, None], patsy.DesignInfo([schema.yname]))
    return {**arguments, "endog": y, "exog": X}


def _of_an_older_file(schema: Schema, table: Table) -> dict[str, Any]:
    """Releases to 0.4.0 kept the names of the columns that were used, but no array or subset."""
    names = {
        role: getattr(schema, f"{role}_name")
        for role in ("groups", "weights", "sampling_weights", "known")
    }
    variables = {name for side in _sides(schema) for name in side.variables}
    is_whole = len(table.y) + schema.n_missing + schema.n_weightless == len(table.frame)
    if (
        schema.design is None
        or "" in (*names.values(), *(schema.limits or ()))
        or (schema.znames and schema.concomitant is None)
        or (schema.vnames and schema.scale is None)
        or not (is_whole and variables <= set(table.frame.columns))
    ):
        raise SpecificationError(
            "The release that stored these results did not keep the model's arrays or its subset. "
            "Build the model again."
        )
    for role in ("concomitant", "scale"):
        terms = getattr(schema, role)
        names[role] = terms and formula_of(list(terms.slices))
    others = {"censored": schema.limits, "re_formula": schema.re_formula}
    return {**names, **others, "subset": None, "missing": "drop"}


def formula_of(terms: list[str]) -> str:
    """The right-hand side with these terms, of which ``"Intercept"`` may be one."""
    others = [term for term in terms if term != "Intercept"]
    return "~ " + (" + ".join(["0"] * ("Intercept" not in terms) + others) or "1")


def _sides(schema: Schema) -> list[Any]:
    sides = schema.response, schema.design, schema.concomitant, schema.scale, schema.effects
    return [side for side in sides if side is not None]


def _scope(
    schema: Schema, table: Table, changes: Mapping[str, Any], caller: Mapping[str, Any]
) -> Mapping[str, Any]:
    """The model's own variables and constants. A new formula takes the caller's constants first."""
    constants = {
        name: value
        for side in _sides(schema)
        for factor in side.factors.values()
        for name, value in factor.constants.items()
    }
    for argument in ("formula", *FORMULAS):
        if isinstance(changes.get(argument), str | patsy.ModelDesc):
            parsed = parse(changes[argument], argument)
            for name in names_in(parsed.lhs_termlist + parsed.rhs_termlist):
                if name in caller:
                    constants.pop(name, None)
    return ChainMap(table.variables or {}, constants, caller)  # type: ignore[arg-type]


def _on_every_row(name: str, value: Any, table: Table) -> Any:
    """An array with a value for each row in use, such as ``model.exog``, on the whole table."""
    if name == "censored" and isinstance(value, tuple | list):
        limits = tuple(_on_every_row("limit", limit, table) for limit in value)
        return value if all(a is b for a, b in zip(limits, value, strict=True)) else limits
    is_array = isinstance(value, np.ndarray) or (name == "exog" and hasattr(value, "iloc"))
    if not is_array or not np.ndim(value) or not len(value) == len(table.y) != len(table.frame):
        return value
    if name == "subset":
        is_mask = value.dtype == bool
        return Positions(table.rows[value]) if is_mask else value
    rows = pd.DataFrame(value).set_axis(table.rows)
    rows = rows[~rows.index.duplicated()].reindex(range(len(table.frame)))
    if isinstance(value, np.ndarray):
        return rows.to_numpy().reshape(-1, *value.shape[1:])
    return rows.set_axis(table.frame.index)


def changed(
    design: Design, table: Table, changes: Mapping[str, Any], caller: Mapping[str, Any]
) -> tuple[Design, Table]:
    """Read the table again, as if these had been among the model's arguments."""
    arguments = arguments_of(design, table)
    for name, value in changes.items():
        arguments[name] = _on_every_row(name, value, table)
        if arguments[name] is not value and "missing" not in changes:
            arguments["missing"] = "drop"
    options = Options(**{name: arguments[name] for name in OPTIONS})
    extras, subset = {name: arguments[name] for name in EXTRAS}, arguments["subset"]
    rest = _scope(design.schema, table, changes, caller), options, arguments["missing"], extras
    if "formula" in arguments:
        schema, table = tables.from_formula(arguments["formula"], table.frame, subset, *rest)
    else:
        schema, table = tables.from_arrays(arguments["endog"], arguments["exog"], *rest, subset)
    return Design(options, schema), table
