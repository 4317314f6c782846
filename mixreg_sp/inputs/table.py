"""One row mask for the response, the design and every extra."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.scaling import constant_combination
from ..exceptions import DataError, SpecificationError, listing
from . import columns
from .formula import Terms, frame_from_scope, missing_rows, parse, plain_data
from .options import Options, check_choice


@dataclass(frozen=True)
class Schema:
    """What a table's columns are called and how to build them from new data. Holds no rows."""

    yname: str
    xnames: list[str]
    znames: list[str]
    is_pandas: bool
    has_names: bool  # whether the user named the columns of the design
    formula: str | None = None
    response: Terms | None = None
    design: Terms | None = None
    concomitant: Terms | None = None
    adds_z_constant: bool = False
    groups_name: str | None = None
    weights_name: str | None = None
    times: tuple[str, ...] = ()  # the columns that were converted to days
    n_missing: int = 0
    n_weightless: int = 0

    @property
    def term_columns(self) -> dict[str, list[int]]:
        if self.design is None:
            return {name: [i] for i, name in enumerate(self.xnames)}
        return {name: list(range(*span)) for name, span in self.design.slices.items()}


@dataclass(frozen=True)
class Table:
    """The rows that a model uses, in the user's order."""

    y: Array
    X: Array  # (n, p)
    Z: Array | None
    weights: Array | None
    groups: Array | None  # codes from 0
    frame: pd.DataFrame  # a copy of all that was passed, for later arguments that name a column
    rows: Array  # positions in the frame

    @property
    def index(self) -> pd.Index:
        return self.frame.index[self.rows]

    @property
    def counts(self) -> Array:
        return np.ones(len(self.y)) if self.weights is None else self.weights

    def extra(self, value: Any, name: str) -> pd.Series:
        """A further column, on the rows that the model kept."""
        return columns.aligned(value, name, self.frame).iloc[self.rows]

    def codes(self, value: Any, name: str) -> Array:
        """A further column of identifiers as codes from 0, with none missing."""
        codes = columns.to_categorical(self.extra(value, name)).remove_unused_categories().codes
        if (codes < 0).any():
            raise DataError(
                f"{name} is missing in {(codes < 0).sum()} of the rows that the model uses. "
                "Fill it in, or drop those rows before building the model."
            )
        return codes.astype(np.intp)


def _subset_rows(subset: Any, frame: pd.DataFrame) -> Array:
    positions = np.arange(len(frame))
    if subset is None:
        return positions
    if (
        isinstance(subset, str)
        or callable(subset)
        or (np.ndim(subset) == 0 and not isinstance(subset, slice))
    ):
        raise SpecificationError(
            f"subset must be a boolean mask or index labels, not {subset!r}. "
            "To set the number of components, write k=."
        )
    if (
        not isinstance(subset, slice)
        and columns.kind_of(columns.as_series(subset, "subset")) == "boolean"
    ):
        return positions[
            columns.to_numbers(columns.aligned(subset, "subset", frame), "subset") == 1
        ]
    try:
        return pd.Series(positions, frame.index).loc[subset].to_numpy()
    except (KeyError, TypeError) as error:
        raise DataError(f"subset has labels that are not in the index: {error}") from None


def checked_weights(values: Array, index: pd.Index) -> Array:
    columns.refuse_infinite(values, "weights", index)
    if (values < 0).any():
        raise DataError(
            f"weights is negative in rows {listing(index[values < 0][:3])}. "
            "Frequency weights count how often each row occurs."
        )
    return values


class _Rows:
    """Collects what each column misses, and then decides which rows stay."""

    def __init__(self, frame: pd.DataFrame, subset: Any, groups: Any, weights: Any) -> None:
        self.frame, self.subset = frame, subset
        self.positions = _subset_rows(subset, frame)
        self.index = self.select(frame.index)
        self.missing: dict[str, Array] = {}
        self.groups = self.weights = None
        self.names = {
            f"{role}_name": None if value is None else value if isinstance(value, str) else ""
            for role, value in (("groups", groups), ("weights", weights))
        }
        if groups is not None:
            self.groups = columns.to_categorical(
                self.select(columns.aligned(groups, "groups", frame))
            )
            self.missing["groups"] = missing_rows(self.groups)
        if weights is not None:
            values = columns.to_numbers(
                self.select(columns.aligned(weights, "weights", frame)), "weights"
            )
            self.weights = checked_weights(values, self.index)
            self.missing["weights"] = np.isnan(values)

    def select(self, values: Any) -> Any:
        return values if self.subset is None else values.take(self.positions, axis=0)

    def decide(self, missing: str) -> Array:
        check_choice("missing", missing, ("drop", "raise", "none"))
        absent = np.zeros(len(self.index), bool)
        for rows in self.missing.values():
            absent |= rows
        tally = ", ".join(
            f"{rows.sum()} in {name!r}" for name, rows in self.missing.items() if rows.any()
        )
        if absent.any() and missing != "drop":
            raise DataError(
                f"Values are missing: {tally}. Pass missing='drop' to leave those rows out."
            )
        keep = ~absent if self.weights is None else ~absent & (self.weights > 0)
        if not keep.any():
            cause = (
                "the data have none" if not len(self.frame)
                else "subset selects none" if not len(keep)
                else f"each misses a value ({tally})" if absent.all()
                else "weights is 0 in all that are complete"
            )  # fmt: skip
            raise DataError(f"No rows are left to fit: {cause}. Check the data and the selection.")
        self.tally = {"n_missing": int(absent.sum()), "n_weightless": int((~keep & ~absent).sum())}
        self.keep = keep
        return keep

    def finish(self, schema: Schema, y: Array, X: Array, Z: Array | None) -> tuple[Schema, Table]:
        keep, groups = self.keep, None
        if self.groups is not None:
            groups = self.groups[keep].remove_unused_categories().codes.astype(np.intp)
        if groups is not None and Z is not None:
            leader = np.unique(groups, return_index=True)[1]
            varies = ~np.isclose(Z, Z[leader[groups]], rtol=1e-12, atol=0).all(axis=0)
            if varies.any():
                raise DataError(
                    f"The concomitant variable {listing(np.array(schema.znames)[varies])} varies "
                    "within groups, but a group has one membership. Use its mean in each group."
                )
        weights = None if self.weights is None else self.weights[keep]
        table = Table(y, X, Z, weights, groups, self.frame.copy(), self.positions[keep])
        return replace(schema, **self.names, **self.tally), table  # type: ignore[arg-type]


class _Sides:
    """The sides of formulas over one frame, from their names to their matrices."""

    def __init__(self, rows: _Rows, sides: list[Any], scope: Mapping[str, Any]) -> None:
        found: dict[str, Any] = {}
        self.rows = rows
        self.terms = [Terms.resolve(side, rows.frame, scope, found) for side in sides]
        self.data = plain_data({name: rows.select(value) for name, value in found.items()})
        self.values = []
        for terms in self.terms:
            values, missing = terms.first_pass(self.data, rows.index)
            self.values.append(values)
            rows.missing.update(missing)

    def matrix(self, i: int, k: int) -> Array:
        terms, rows = self.terms[i], self.rows
        values = terms.second_pass(self.values[i], self.data, rows.keep, rows.index)
        n = int(rows.keep.sum())
        terms.check_size(values, n, k)
        return terms.matrix(values, n)


def _concomitant_terms(text: str) -> Any:
    description = parse(text, "concomitant")
    if description.lhs_termlist or not description.rhs_termlist:
        raise SpecificationError(f"concomitant={text!r} must have the form '~ z1 + z2'.")
    return description.rhs_termlist


def numeric_matrix(values: Any, name: str, prefix: str) -> tuple[Array, list[str], bool]:
    """A matrix of floats, the names of its columns, and whether those came with it."""
    if isinstance(values, pd.Series) or (columns.is_polars(values) and np.ndim(values) == 1):
        series = columns.as_series(values, name)
        values = series.to_frame() if series.name else series.to_numpy()
    named = isinstance(values, pd.DataFrame | Mapping) or columns.is_polars(values)
    if named:
        frame = columns.as_frame(values, name)
        names = [str(column) for column in frame.columns]
    else:
        try:
            array = columns.unmask(values)
        except ValueError:
            raise DataError(f"The rows of {name} differ in length. Pass a matrix.") from None
        if array.ndim not in (1, 2):
            raise DataError(f"{name} must be a vector or a matrix, not of shape {array.shape}.")
        frame = pd.DataFrame(array)
        names = [f"{prefix}{i + 1}" for i in range(frame.shape[1])]
    if not names or len(set(names)) < len(names):
        raise DataError(f"{name} needs at least one column, and a different name for each.")
    parts = [columns.to_numbers(frame.iloc[:, i], label) for i, label in enumerate(names)]
    matrix = np.column_stack(parts)
    if not named and len(matrix):
        # As statsmodels names them.
        constant = np.fmin.reduce(matrix) == np.fmax.reduce(matrix)
        if constant.any():
            names.insert(int(constant.argmax()), "const")
            names.pop()
    return matrix, names, named


def _concomitant_array(value: Any, rows: _Rows) -> tuple[Array, list[str]]:
    if isinstance(value, list) and value and all(isinstance(v, str) for v in value):
        value = pd.DataFrame({v: columns.column_of(rows.frame, v, "concomitant") for v in value})
    if isinstance(value, pd.Series):
        value = value.to_frame(value.name or "z1")
    if isinstance(value, pd.DataFrame):
        value = pd.DataFrame(
            {c: columns.aligned(v, "concomitant", rows.frame) for c, v in value.items()}
        )
    Z, names, _ = numeric_matrix(value, "concomitant", "z")
    if len(Z) != len(rows.frame):
        raise DataError(f"concomitant has {len(Z)} rows, but the data have {len(rows.frame)}.")
    Z = rows.select(Z)
    rows.missing["concomitant"] = missing_rows(Z)
    return Z, names


class _Concomitant:
    """The concomitant variables, given as a formula or as an array."""

    def __init__(self, value: Any, rows: _Rows, scope: Mapping[str, Any]) -> None:
        self.rows, self.sides, self.array = rows, None, None
        if isinstance(value, str):
            self.sides = _Sides(rows, [_concomitant_terms(value)], scope)
        elif value is not None:
            self.array = _concomitant_array(value, rows)

    def build(self, schema: Schema, k: int) -> tuple[Schema, Array | None]:
        if self.sides is not None:
            Z, terms = self.sides.matrix(0, k - 1), self.sides.terms[0]
            return replace(schema, znames=terms.names, concomitant=terms), Z
        if self.array is None:
            return schema, None
        Z, names = self.array[0][self.rows.keep], self.array[1]
        columns.refuse_infinite(Z, "concomitant", self.rows.index[self.rows.keep])
        if constant_combination(Z.T) is not None:
            return replace(schema, znames=names), Z
        schema = replace(schema, znames=["Intercept", *names], adds_z_constant=True)
        return schema, np.column_stack([np.ones(len(Z)), Z])


def response_values(terms: Terms, values: Mapping[str, tuple[Any, Any]]) -> Array:
    (name,) = terms.factors
    value = values[name][0]
    if isinstance(value, pd.Categorical):
        raise DataError(
            f"The response {name!r} must be numeric, but holds {listing(value.categories, 3)}. "
            "Use a continuous measurement as the response."
        )
    if value.ndim > 1:
        raise DataError(f"The response {name!r} has {value.shape[1]} columns. Fit one at a time.")
    return np.array(value)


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
    frame = frame_from_scope(left + right, scope) if data is None else columns.as_frame(data)
    rows = _Rows(frame, subset, extras["groups"], extras["weights"])
    sides = _Sides(rows, [left, right], scope)
    concomitant = _Concomitant(extras["concomitant"], rows, scope)
    keep = rows.decide(missing)
    response, design = sides.terms
    y = response_values(
        response, response.second_pass(sides.values[0], sides.data, keep, rows.index)
    )
    response.names = list(response.factors)
    X = sides.matrix(1, 1 if options.common else options.k)
    text = formula if isinstance(formula, str) else description.describe()
    schema = Schema(
        next(iter(response.factors)), design.names, [], True, True, text, response, design
    )
    times = tuple(f.code for side in sides.terms for f in side.factors.values() if f.is_time)
    schema, Z = concomitant.build(replace(schema, times=times), options.k)
    return rows.finish(schema, y, X, Z)


def from_arrays(
    endog: Any,
    exog: Any,
    scope: Mapping[str, Any],
    options: Options,
    missing: str,
    extras: Mapping[str, Any],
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
    frame = (
        exog
        if isinstance(exog, pd.DataFrame)
        else pd.DataFrame(index=(indexes or [response.index])[0])
    )

    rows = _Rows(frame, None, extras["groups"], extras["weights"])
    rows.missing.update({yname: np.isnan(y), **dict(zip(xnames, np.isnan(X).T, strict=True))})
    concomitant = _Concomitant(extras["concomitant"], rows, scope)
    keep = rows.decide(missing)
    y, X = y[keep], X[keep]
    for name, values in zip([yname, *xnames], [y, *X.T], strict=True):
        columns.refuse_infinite(values, name, rows.index[keep])
    times = tuple(str(c) for c, column in frame.items() if columns.kind_of(column) == "time")
    schema = Schema(yname, xnames, [], bool(indexes) or named, named, times=times)
    schema, Z = concomitant.build(schema, options.k)
    return rows.finish(schema, y, X, Z)
