"""One expression of a formula, such as ``center(x)``: evaluated, checked and remembered."""

from __future__ import annotations

import ast
import builtins
import copy
import hashlib
import math
import types
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ..core.arrays import Array
from ..exceptions import DataError, MixtureError, SpecificationError, listing
from . import columns, expressions, r_syntax, summaries

# A formula may use numpy under its usual name, whether or not the caller imported it.
_AMBIENT = {"np": np, **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}}
_PATSY_NAMES = frozenset(_AMBIENT) - {"np"}
_SPLINES = frozenset({"bs", "cc", "cr", "te"})


def is_vector(value: Any) -> bool:
    kinds = np.ndarray | pd.Series | pd.DataFrame | pd.Index | pd.Categorical | list
    return (isinstance(value, kinds) or columns.is_polars(value)) and np.ndim(value) > 0


def take_rows(data: Mapping[str, Any], rows: Array | slice) -> dict[str, Any]:
    if not isinstance(rows, slice) and rows.all():
        return dict(data)
    return {name: getattr(values, "iloc", values)[rows] for name, values in data.items()}


@dataclass
class Factor:
    """An expression, with everything needed to evaluate it again on new rows."""

    code: str
    variables: list[str] = field(default_factory=list)  # one value for each row
    constants: dict[str, Any] = field(default_factory=dict)  # other names from the caller
    eval_code: str = ""
    transforms: dict[str, Any] = field(default_factory=dict)
    levels: list[Any] | None = None  # None for numbers
    is_time: bool = False
    # If a row's value depends on the other rows: a hash of the rows it was fitted on.
    fitted_rows: str | None = None
    # The variables that are matrices: a table's column names, or an array's width.
    matrices: dict[str, list[Any] | int] = field(default_factory=dict)

    @classmethod
    def resolve(
        cls, code: str, frame: pd.DataFrame, scope: Mapping[str, Any], found: dict[str, Any]
    ) -> Factor:
        """Look up the names, in the frame first. Their values for each row go into ``found``."""
        factor = cls(code, eval_code=code.strip())
        names, called = expressions.references(code)
        for name in names:
            value = scope.get(name)
            if name in frame.columns and name not in called:
                found[name] = columns.column_of(frame, name)
            elif name in called and name in _PATSY_NAMES and not callable(value):
                continue
            elif is_vector(value) and len(value) == len(frame):  # type: ignore[arg-type]
                found[name] = rows = _per_row(value, name, frame)
                if rows.ndim == 2:
                    is_table = isinstance(rows, pd.DataFrame)
                    factor.matrices[name] = rows.columns.tolist() if is_table else rows.shape[1]
            elif name in scope and name != code:
                factor.constants[name] = _own_copy(value)
                continue
            elif is_vector(value):
                raise DataError(
                    f"{name!r} is not a column, and the variable of that name has {len(value)} "  # type: ignore[arg-type]
                    f"values for {len(frame)} rows. Give it one value for each row."
                )
            elif name != code and (
                name in _AMBIENT or (name in called and hasattr(builtins, name))
            ):
                continue
            elif name in called:
                hint = r_syntax.hint_for_function(name)
                raise DataError(f"The formula calls {name!r}, which is not defined. {hint}")
            elif name != code and name in ("int", "float", "str", "bool"):
                continue
            elif code in frame.columns:
                raise DataError(f"Write the column {code!r} as Q({code!r}) in the formula.")
            elif name in ("TRUE", "FALSE"):
                raise DataError(f"Write {name} as {name.title()} in the formula.")
            else:
                columns.column_of(frame, name)
            factor.variables.append(name)
        return factor

    @property
    def is_stateful(self) -> bool:
        """Whether it learns from the rows, as ``center`` and the splines do."""
        called = expressions.references(self.code)[1]
        functions = [self.constants.get(name, _AMBIENT.get(name)) for name in called]
        return any(hasattr(function, "__patsy_stateful_transform__") for function in functions)

    @property
    def has_splines(self) -> bool:
        return bool(expressions.references(self.code)[1] & _SPLINES)

    @property
    def least_width(self) -> int:
        """A lower bound on the columns of a spline or of a tensor product, from their ``df``."""
        root = expressions.nodes_of(self.code)[0]
        if not (isinstance(root, ast.Call) and getattr(root.func, "id", "") in _SPLINES):
            return 1
        calls = [call for call in (root, *root.args) if isinstance(call, ast.Call)]
        stated = [word.value for call in calls for word in call.keywords if word.arg == "df"]
        sizes = [
            self.constants.get(getattr(df, "id", ""), getattr(df, "value", 1)) for df in stated
        ]
        return math.prod(size for size in sizes if isinstance(size, int)) - 1

    def absent(self, data: Mapping[str, Any], n: int) -> Array:
        """The rows in which one of its variables is missing."""
        absent = np.zeros(n, bool)
        for name in self.variables:
            values = data[name]
            if isinstance(values, pd.DataFrame):
                named = expressions.attributes(self.code) | expressions.literals(self.code)
                used = [column in named for column in values.columns]
                values = values.loc[:, used] if any(used) else values
            absent |= columns.missing_rows(values)
        return absent

    def learn(self, data: Mapping[str, Any]) -> None:
        factor, state = patsy.EvalFactor(self.code), dict[str, Any]()
        environment = patsy.EvalEnvironment([self.constants, _AMBIENT])
        for which in range(factor.memorize_passes_needed(state, environment)):
            self._guarded(data, lambda rows, i=which: factor.memorize_chunk(state, i, rows))
            self._guarded(data, lambda _, i=which: factor.memorize_finish(state, i))
        self.eval_code, self.transforms = state["eval_code"], state["transforms"]
        for learnt in self.transforms.values():
            for name, value in vars(learnt).items():
                # patsy sums in extended precision, which other platforms could not unpickle.
                if getattr(value, "dtype", float) == np.longdouble:
                    setattr(learnt, name, value.astype(float))

    def _for_arithmetic(self, column: pd.Series, name: str) -> pd.Series:
        """Use floats where integers could overflow silently, or be held as pd.NA or objects."""
        if column.dtype.kind != "i" and not columns.holds_long_integers(column):
            return column
        if "*" not in self.code:
            if self.code.startswith("C(") or column.dtype == np.int64:
                return column
            if expressions.has_comparison(self.code) and columns.holds_long_integers(column):
                return column.astype(object).where(column.notna(), np.nan)
        return pd.Series(columns.to_numbers(column, name), column.index)

    def _guarded(self, data: Mapping[str, Any], action: Any) -> Any:
        rows = {name: data[name] for name in self.variables}
        for name, value in rows.items():
            if isinstance(value, pd.Series):
                rows[name] = self._for_arithmetic(value, name)
        try:
            with np.errstate(all="ignore"):
                return action(rows)
        except MixtureError:
            raise
        except Exception as error:  # The expression is the user's own code.
            for name, value in rows.items():
                if isinstance(value, pd.Series) and columns.kind_of(value) == "text":
                    columns.refuse_written_numbers(value, name, categories_allowed=False)
            cause = error.__cause__ or error
            raise DataError(
                f"{self.code!r} in the formula cannot be evaluated: {type(cause).__name__}: {cause}"
                + "".join(columns.hint_for_categories(value, name) for name, value in rows.items())
            ) from error

    def run(self, code: str, data: Mapping[str, Any]) -> Any:
        """Evaluate the expression, or a part of it."""
        # As globals, the names are seen inside a lambda too.
        names = {**_AMBIENT, **self.constants, **self.transforms}
        names[summaries.ON_LEVELS] = summaries.on_levels
        return self._guarded(data, lambda rows: eval(code.strip(), {**names, **rows}))

    def evaluate(self, data: Mapping[str, Any], n: int) -> tuple[Any, Any]:
        """Floats (n,) or (n, columns), or a Categorical; and the contrast that ``C`` named."""
        value = self.run(self.eval_code, data)
        declared = hasattr(value, "contrast") and hasattr(value, "levels")
        contrast, levels, value = (
            (value.contrast, value.levels, value.data) if declared else (None, None, value)
        )
        if np.ndim(value) == 0 or len(value) != n:
            raise DataError(f"{self.code!r} in the formula does not give one value for each row.")
        if np.ndim(value) == 2 and np.shape(value)[1] > 1:
            return columns.to_matrix(pd.DataFrame(value, copy=False), self.code), None
        column = columns.as_series(value, self.code)
        kind = columns.kind_of(column)
        self.is_time = self.is_time or (kind == "time" and not declared)
        if not declared and kind in ("number", "time") and self.levels is None:
            return columns.to_numbers(column, self.code), None
        categorical = columns.to_categorical(column)
        if not declared and kind == "text":
            columns.refuse_written_numbers(column, self.code)
        return (categorical if levels is None else self.recoded(categorical, levels)), contrast

    def prepare_for_new_rows(self, data: Mapping[str, Any], value: Any) -> None:
        """Keep only the variables and constants that are needed to evaluate new rows.

        Summaries such as ``x.mean()`` become constants. If a row's value still depends on the
        other rows, prediction at new rows will raise an error.
        """
        root, n = expressions.nodes_of(self.eval_code)[0], len(value)
        run = partial(self.run, data=data)
        if n and not summaries.is_plainly_by_row(root, run, self.transforms):
            objects = [name for name, constant in self.constants.items() if _is_data(constant)]
            code, learnt = summaries.frozen(self.eval_code, run, n, [*self.variables, *objects])
            frozen = replace(self, eval_code=code, constants={**self.constants, **learnt})
            if frozen.treats_rows_alone(data, value):
                self.eval_code, self.constants = frozen.eval_code, frozen.constants
            elif not (learnt and self.treats_rows_alone(data, value)):
                self.fitted_rows = self._digest(data)
        needed = expressions.references(self.eval_code)[0]
        self.variables = [name for name in self.variables if name in needed]
        self.constants = {name: c for name, c in self.constants.items() if name in needed}

    def treats_rows_alone(self, data: Mapping[str, Any], value: Any) -> bool:
        """Whether evaluating subsets of the rows reproduces those rows of ``value``."""
        every = range(len(value))
        return summaries.is_by_row(
            value, lambda rows: self.evaluate(take_rows(data, rows), len(every[rows]))[0]
        )

    def _digest(self, data: Mapping[str, Any]) -> str:
        digest = hashlib.sha256()
        for name in self.variables:
            for _, column in pd.DataFrame(data[name]).items():
                is_number = columns.kind_of(column) in ("number", "time")
                digest.update(
                    columns.to_numbers(column, name).tobytes()
                    if is_number
                    else repr(column.tolist()).encode()
                )
        return digest.hexdigest()

    def new_data(self, frame: pd.DataFrame) -> dict[str, Any]:
        """Its variables, from new rows."""
        for name in self.variables:
            if name not in frame.columns and self.code.startswith((f"{name}.", f"{name}[")):
                inner = expressions.attributes(self.code) | expressions.literals(self.code)
                for column in inner & set(frame.columns):
                    raise DataError(
                        f"{self.code!r} takes its values from {name!r}, not from the new rows. "
                        f"Fit again with {column!r} alone in the formula, and the table as data=."
                    )
        return {
            name: _new_matrix(frame, name, self.matrices[name])
            if name in self.matrices
            else columns.column_of(frame, name)
            for name in self.variables
        }

    def refuse_other_rows(self, data: Mapping[str, Any]) -> None:
        if self.fitted_rows is not None and self.fitted_rows != self._digest(data):
            raise SpecificationError(
                f"{self.code!r} in the formula depends on its whole column, so its value at new "
                "rows is not known. Compute it as a column of both tables and fit again, or use "
                "center(), standardize() or a summary such as x.mean(), which are remembered."
            )

    def recoded(self, values: pd.Categorical, levels: Any) -> pd.Categorical:
        """The same values on these levels. One that is not among them is an error."""
        position = {level: i for i, level in enumerate(levels)}
        values = columns.drop_unused(values)
        unseen = [level for level in values.categories if level not in position]
        if unseen:
            raise DataError(
                f"{self.code!r} has the level {listing(unseen)}, which the model does not know. "
                f"Its levels are {listing(levels, 10)}. Drop or recode those rows."
            )
        codes = np.array([*(position[level] for level in values.categories), -1])[values.codes]
        return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object, tupleize_cols=False))


def _new_matrix(frame: pd.DataFrame, name: str, layout: list[Any] | int) -> Any:
    """A variable that is a matrix: from a dict's entry, or from columns named as its own were."""
    labels = [] if isinstance(layout, int) else layout
    width = layout if isinstance(layout, int) else len(layout)
    if name in frame.columns:
        matrix = pd.DataFrame(columns.column_of(frame, name).tolist(), frame.index)
    elif labels and set(labels) <= set(frame.columns):
        matrix = frame
    else:
        raise DataError(
            f"{name!r} in the formula is a matrix, which the new rows lack. "
            f"Pass them as a dict, such as {{{name!r}: new_matrix, ...}}."
        )
    if labels and set(labels) <= set(matrix.columns):
        return matrix[labels]
    is_unlabelled = not labels or width == 1 or list(matrix.columns) == list(range(width))
    if matrix.shape[1] != width or not is_unlabelled:
        wanted = f"the columns {listing(labels)}" if labels else f"{width} columns"
        raise DataError(f"{name!r} must have {wanted} in the new rows, as it had in the fit.")
    return matrix.set_axis(labels, axis=1) if labels else matrix.to_numpy()


def _is_data(value: Any) -> bool:
    return not (callable(value) or isinstance(value, types.ModuleType))


def _own_copy(value: Any) -> Any:
    """Copy a mutable value, so that later edits by the caller do not change predictions."""
    if isinstance(value, pd.DataFrame):
        return columns.as_frame(value).copy()
    return copy.copy(value) if is_vector(value) or isinstance(value, dict | set) else value


def _per_row(value: Any, name: str, frame: pd.DataFrame) -> Any:
    if isinstance(value, pd.DataFrame):
        value = columns.as_frame(value)
        if value.index.equals(frame.index):
            return value
        return pd.DataFrame({c: columns.aligned(v, name, frame) for c, v in value.items()})
    if columns.is_polars(value) and hasattr(value, "get_columns"):
        return columns.as_frame(value).set_axis(frame.index)
    if np.ndim(value) == 2:
        return columns.unmask(value)
    return columns.aligned(value, name, frame)
