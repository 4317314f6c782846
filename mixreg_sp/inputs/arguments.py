"""The arguments that a model was built from, and the same model with some of them changed."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..exceptions import DataError, SpecificationError
from . import table as tables
from .columns import to_numbers
from .design import Design
from .extras import EXTRAS
from .factors import Factor
from .formula import plain_data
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
    # A list of names was kept as a matrix, whose columns are still in the table.
    matrices = {}
    if table.Z is not None and schema.concomitant is None:
        first = int(schema.adds_z_constant)
        matrices["concomitant"] = schema.znames[first:], table.Z[:, first:]
    if table.V is not None and schema.scale is None:
        matrices["scale"] = schema.vnames, table.V
    if (
        schema.design is None
        or "" in (*names.values(), *(schema.limits or ()))
        or any(not _are_columns(*matrix, table) for matrix in matrices.values())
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
    lists = {role: columns for role, (columns, _) in matrices.items()}
    return {**names, **lists, **others, "subset": None, "missing": "drop"}


def _are_columns(names: list[str], matrix: np.ndarray, table: Table) -> bool:
    return all(
        name in table.frame and np.array_equal(to_numbers(table.extra(name, name), name), values)
        for name, values in zip(names, matrix.T, strict=True)
    )


def formula_of(terms: list[str]) -> str:
    """The right-hand side with these terms, of which ``"Intercept"`` may be one."""
    others = [term for term in terms if term != "Intercept"]
    return "~ " + (" + ".join(["0"] * ("Intercept" not in terms) + others) or "1")


def _sides(schema: Schema) -> list[Any]:
    sides = schema.response, schema.design, schema.concomitant, schema.scale, schema.effects
    return [side for side in sides if side is not None]


def _factors(schema: Schema) -> list[Factor]:
    return [factor for side in _sides(schema) for factor in side.factors.values()]


def _scope(schema: Schema, table: Table, caller: Mapping[str, Any]) -> Mapping[str, Any]:
    """A name that the model uses keeps its value. Only a new one is looked up in the caller's."""
    constants = (factor.constants for factor in _factors(schema))
    return ChainMap(table.variables or {}, *constants, caller)  # type: ignore[arg-type]


def _is_mask_of_rows_in_use(value: Any, table: Table) -> bool:
    if not (isinstance(value, np.ndarray) and value.dtype == bool and value.shape == table.y.shape):
        return False
    # Where a subset only reorders the table, a mask is in the table's order.
    return len(value) != len(table.frame) or bool((np.diff(table.rows) > 0).all())


def _staying(rows: np.ndarray, mask: np.ndarray, table: Table) -> np.ndarray:
    """The places in ``rows`` that the mask does not reject. An unused row may supply a lag."""
    in_use = np.flatnonzero(np.isin(rows, table.rows))
    return np.delete(np.arange(len(rows)), in_use[np.flatnonzero(~mask)])


def _values(factor: Factor, table: Table, rows: np.ndarray) -> pd.DataFrame:
    """A factor, evaluated on these rows of the frame and labelled by their positions."""
    variables = table.variables or {}
    data = {
        name: (variables[name] if name in variables else table.frame[name]).take(rows, axis=0)
        for name in factor.variables
    }
    return pd.DataFrame(np.asarray(factor.evaluate(plain_data(data), len(rows))[0]), rows)


def _refuse_changed_terms(
    schema: Schema, table: Table, before: np.ndarray, at: np.ndarray, used: np.ndarray
) -> None:
    """Keeping the places ``at`` of the rows ``before`` must change no term in a row in use."""
    in_use = np.isin(before[at], np.union1d(used, table.rows))
    for factor in _factors(schema):
        if factor.transforms:
            # Such a term is learnt again from the rows that stay.
            is_same = factor.fitted_rows is None
        else:
            try:
                old = _values(factor, table, before).iloc[at]
            except DataError:
                # It has levels for the rows that stay, and no others.
                continue
            new = _values(factor, table, before[at])
            is_same = bool(((old == new) | (old.isna() & new.isna()))[in_use].all(axis=None))
        if not is_same:
            raise SpecificationError(
                f"{factor.code!r} depends on other rows, so leaving some out would change it in "
                "the rest. Make it a column of the table, and build the model with that column."
            )


def _refuse_rebound(old: Schema, new: Schema, table: Table, rows: np.ndarray) -> None:
    """Of ``x.quantile(q)`` a model keeps the result and not q, so the caller's q must give it."""
    fitted = {factor.code: factor for factor in _factors(old)}
    for factor in _factors(new):
        had = fitted.get(factor.code)
        if had is None or factor.transforms or "_learnt0" not in had.constants:
            continue
        if not _values(had, table, rows).equals(_values(factor, table, rows)):
            raise SpecificationError(
                f"A constant in {factor.code!r} has changed since the fit, which did not keep it. "
                "Restore it, or write its value in the formula."
            )


def _on_every_row(name: str, value: Any, table: Table) -> Any:
    """An array with a value for each row in use, such as ``model.exog``, on the whole table."""
    if name == "censored" and isinstance(value, tuple | list):
        limits = tuple(_on_every_row("limit", limit, table) for limit in value)
        return value if all(a is b for a, b in zip(limits, value, strict=True)) else limits
    is_array = isinstance(value, np.ndarray) or (name == "exog" and hasattr(value, "iloc"))
    if not is_array or not np.ndim(value) or not len(value) == len(table.y) != len(table.frame):
        return value
    if name == "subset":
        return value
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
    before = (
        np.arange(len(table.frame)) if arguments["subset"] is None else arguments["subset"].rows
    )
    staying, used = None, table.rows
    for name, value in changes.items():
        if name == "subset" and _is_mask_of_rows_in_use(value, table):
            staying = _staying(before, value, table)
            arguments[name] = Positions(before[staying])
            continue
        arguments[name] = _on_every_row(name, value, table)
        if arguments[name] is not value and "missing" not in changes:
            arguments["missing"] = "drop"
    options = Options(**{name: arguments[name] for name in OPTIONS})
    extras, subset = {name: arguments[name] for name in EXTRAS}, arguments["subset"]
    rest = _scope(design.schema, table, caller), options, arguments["missing"], extras
    if "formula" in arguments:
        schema, table = tables.from_formula(arguments["formula"], table.frame, subset, *rest)
    else:
        schema, table = tables.from_arrays(arguments["endog"], arguments["exog"], *rest, subset)
    if "subset" not in changes:
        _refuse_rebound(design.schema, schema, table, before)
    if staying is not None:
        _refuse_changed_terms(schema, table, before, staying, used)
    return Design(options, schema), table
