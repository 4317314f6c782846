"""From a formula or from arrays to a checked table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import DataError, SpecificationError, listing
from . import columns
from .extras import EXTRAS as EXTRAS
from .extras import Extras, columns_named, varies_within
from .extras import checked_weights as checked_weights
from .formula import frame_from_scope, names_in, parse
from .matrices import numeric_matrix
from .options import Options
from .rounding import lower_edges, response_steps
from .rows import RowMask, explained_by
from .schema import Schema, Table
from .side import Side
from .size import refuse_too_many_parameters


def _response(side: Side) -> Array:
    side.learn()
    ((name, (value, _)),) = side.whole_values().items()
    if isinstance(value, pd.Categorical):
        raise DataError(
            f"The response {name!r} must be numeric, but holds {listing(value.categories, 3)}. "
            "Use a continuous measurement as the response."
        )
    if value.ndim > 1:
        raise DataError(f"The response {name!r} has {value.shape[1]} columns. Fit one at a time.")
    side.terms.names = [name]
    return np.array(value)


def _recorded(side: Side) -> Array | None:
    """The one variable that a transformed response is made from."""
    variables = side.terms.variables
    if len(variables) != 1 or variables == side.terms.names:
        return None
    column = side.data[variables[0]]
    if not isinstance(column, pd.Series) or columns.kind_of(column) != "number":
        return None
    return columns.to_numbers(column, variables[0])


def _with_step(
    schema: Schema, table: Table, recorded: Array | None, rounding: str | float
) -> tuple[Schema, Table]:
    y, weights, side = table.y, table.weights, table.side
    if side is not None:
        seen = side == 0
        y, recorded, weights = (None if a is None else a[seen] for a in (y, recorded, weights))  # type: ignore[assignment]
    step, as_recorded = response_steps(y, recorded, weights, rounding)
    if step:
        lower, upper = np.empty((2, 0)) if table.limits is None else table.limits.T
        edges = lower_edges(y, weights, step, lower), lower_edges(-y, weights, step, -upper)
        schema = replace(schema, edges=edges)
    return replace(schema, rounding=as_recorded), replace(table, step=step)


def _absorbed(options: Options, schema: Schema, table: Table) -> tuple[Schema, Table]:
    """Without the terms that are constant within groups, if each group has a fixed effect."""
    if not options.entity_effects or table.groups is None:
        return schema, table
    varies, before = varies_within(table.X, table.groups), schema.xnames
    terms = [term for term, own in schema.term_columns.items() if not varies[own].any()]
    if not varies.any():
        raise SpecificationError(
            "entity_effects=True absorbs every term, as none varies within groups. Add one that "
            "does, or use re_formula='~ 1' in its place."
        )
    gone = [i for term in terms for i in schema.term_columns[term]]
    if schema.design is None:
        schema = replace(schema, exog_columns=tuple(before))
    else:
        schema.design.drop(terms)
    names = [name for i, name in enumerate(before) if i not in gone]
    schema = replace(schema, xnames=names, absorbed=tuple(terms))
    return schema, replace(table, X=np.delete(table.X, gone, axis=1))


def from_formula(
    formula: Any,
    data: Any,
    subset: Any,
    scope: Mapping[str, Any],
    options: Options,
    missing: str,
    extras: Mapping[str, Any],
) -> tuple[Schema, Table]:
    description = parse(formula)
    left, right = description.lhs_termlist, description.rhs_termlist
    if len(left) != 1 or len(left[0].factors) != 1 or not right:
        raise SpecificationError(
            f"formula={formula!r} needs one response and at least one term, as in 'y ~ x'."
        )
    if data is None:
        frame = frame_from_scope(left + right, scope)
    else:
        frame = columns.as_frame(data, needed={*names_in(left + right), *columns_named(extras)})
    mask = RowMask(frame, subset)
    response, design = Side(mask, left, scope), Side(mask, right, scope)
    others = Extras(extras, mask, scope, options.k)
    others.decide(missing, next(iter(response.terms.factors)))
    with explained_by(mask.doubts):
        y = _response(response)
        design.lay_out()
        factors = [*response.terms.factors.values(), *design.terms.factors.values()]
        schema = Schema(
            yname=response.terms.names[0],
            xnames=design.terms.names,
            znames=[],
            is_pandas=True,
            has_names=True,
            formula=formula if isinstance(formula, str) else description.describe(),
            response=response.terms,
            design=design.terms,
            times=tuple(factor.code for factor in factors if factor.is_time),
        )
        schema = others.describe(schema)
        refuse_too_many_parameters(schema, options)
        schema, table = _absorbed(options, schema, others.table(schema, y, design.matrix()))
        return _with_step(schema, table, _recorded(response), options.rounding)


def from_arrays(
    endog: Any,
    exog: Any,
    scope: Mapping[str, Any],
    options: Options,
    missing: str,
    extras: Mapping[str, Any],
    subset: Any = None,
) -> tuple[Schema, Table]:
    if isinstance(endog, str) or exog is None:
        raise SpecificationError(
            "MixtureOLS takes a response and a design matrix. "
            "For a formula, call MixtureOLS.from_formula."
        )
    response = columns.as_series(endog, "endog")
    yname = "y" if response.name is None else str(response.name)
    y = columns.to_numbers(response, yname)
    X, xnames, named = numeric_matrix(exog, "exog", "x")
    if len(X) != len(y):
        raise DataError(f"endog has {len(y)} rows, but exog has {len(X)}. Give both the same rows.")
    indexes = [a.index for a in (endog, exog) if isinstance(a, pd.Series | pd.DataFrame)]
    if indexes and not indexes[0].equals(indexes[-1]):
        raise DataError(
            "endog and exog have different indexes. Align them, as with endog.align(exog)."
        )
    index = indexes[0] if indexes else response.index
    frame = columns.as_frame(exog) if isinstance(exog, pd.DataFrame) else pd.DataFrame(index=index)
    if extras.get("re_formula") is not None and not isinstance(exog, pd.DataFrame):
        frame = pd.DataFrame(X, index, xnames)

    mask, whole = RowMask(frame, subset), {"endog": y.copy(), "exog": X}
    y, X = mask.select(y), mask.select(X)
    for name, absent in zip([yname, *xnames], [np.isnan(y), *np.isnan(X).T], strict=True):
        mask.misses(name, absent)
    others = Extras(extras, mask, scope, options.k)
    others.decide(missing, yname)
    with explained_by(mask.doubts):
        y, X, index = y[mask.keep], mask.kept(X), mask.kept(mask.index)
        for name, values in zip(xnames, X.T, strict=True):
            columns.refuse_infinite(values, name, index)
        times = tuple(str(c) for c, column in frame.items() if columns.kind_of(column) == "time")
        schema = others.describe(
            Schema(yname, xnames, [], bool(indexes) or named, named, times=times)
        )
        refuse_too_many_parameters(schema, options)
        schema, table = _absorbed(options, schema, others.table(schema, y, X))
        if table.X is whole["exog"]:
            del whole["exog"]
        table = replace(table, arguments={**whole, **(table.arguments or {})})
        return _with_step(schema, table, None, options.rounding)
