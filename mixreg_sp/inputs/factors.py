"""One expression of a formula, such as ``center(x)``: evaluated, checked and remembered."""

from __future__ import annotations

import ast
import builtins
import copy
import importlib
import types
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ..exceptions import DataError, MixtureError, listing
from . import columns

# A formula may use numpy under its usual name, whether or not the caller imported it.
_AMBIENT = {"np": np, **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}}
_PATSY_NAMES = frozenset(_AMBIENT) - {"np"}


def references(code: str) -> tuple[list[str], set[str]]:
    """The free names in an expression, those in ``Q()`` too, and the ones that it calls."""
    try:
        nodes = list(ast.walk(ast.parse(code.strip(), mode="eval")))
    except SyntaxError:
        raise DataError(
            f"{code!r} in the formula is not valid. "
            f"Write a name with spaces or signs as Q({code!r})."
        ) from None
    calls = [
        node for node in nodes if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    ]
    names = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    free = [node.id for node in names if node.id not in bound]
    called = set()
    for call in calls:
        assert isinstance(call.func, ast.Name)
        called.add(call.func.id)
        if call.func.id == "Q" and call.args and isinstance(call.args[0], ast.Constant):
            free.append(str(call.args[0].value))
    return list(dict.fromkeys(free)), called


def is_vector(value: Any) -> bool:
    kinds = np.ndarray | pd.Series | pd.DataFrame | pd.Index | pd.Categorical | list
    return (isinstance(value, kinds) or columns.is_polars(value)) and np.ndim(value) > 0


@dataclass
class Factor:
    """An expression, with everything needed to evaluate it again on new rows."""

    code: str
    variables: list[str] = field(default_factory=list)  # one value for each row
    constants: dict[str, Any] = field(default_factory=dict)  # the rest of the caller's names
    eval_code: str = ""
    transforms: dict[str, Any] = field(default_factory=dict)
    levels: list[Any] | None = None  # None for numbers
    is_time: bool = False

    @classmethod
    def resolve(
        cls, code: str, frame: pd.DataFrame, scope: Mapping[str, Any], found: dict[str, Any]
    ) -> Factor:
        """Look up the names, in the frame first. Their values for each row go into ``found``."""
        factor = cls(code)
        names, called = references(code)
        for name in names:
            value = scope.get(name)
            if name in frame.columns and name not in called:
                found[name] = columns.column_of(frame, name)
            elif name in called and name in _PATSY_NAMES and not callable(value):
                continue
            elif is_vector(value) and len(value) == len(frame):  # type: ignore[arg-type]
                found[name] = _per_row(value, name, frame)
            elif name in scope and name != code:
                factor.constants[name] = copy.deepcopy(value) if is_vector(value) else value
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
                hint = f" Did you mean np.{name}?" if hasattr(np, name) else " Define or import it."
                raise DataError(f"The formula calls {name!r}, which is not defined.{hint}")
            elif name != code and name in ("int", "float", "str", "bool"):
                continue
            elif code in frame.columns:
                raise DataError(f"Write the column {code!r} as Q({code!r}) in the formula.")
            else:
                columns.column_of(frame, name)
            factor.variables.append(name)
        return factor

    @property
    def _environment(self) -> patsy.EvalEnvironment:
        return patsy.EvalEnvironment([self.constants, _AMBIENT])

    @property
    def is_stateful(self) -> bool:
        """Whether it learns from the rows, as ``center`` and the splines do."""
        return bool(patsy.EvalFactor(self.code).memorize_passes_needed({}, self._environment))

    def learn(self, data: Mapping[str, Any]) -> None:
        factor, state = patsy.EvalFactor(self.code), dict[str, Any]()
        for which in range(factor.memorize_passes_needed(state, self._environment)):
            self._guarded(data, lambda rows, i=which: factor.memorize_chunk(state, i, rows))
            self._guarded(data, lambda _, i=which: factor.memorize_finish(state, i))
        self.eval_code, self.transforms = state["eval_code"], state["transforms"]
        for learnt in self.transforms.values():
            for name, value in vars(learnt).items():
                # patsy sums in extended precision, which other platforms could not unpickle.
                if getattr(value, "dtype", float) == np.longdouble:
                    setattr(learnt, name, value.astype(float))

    def _guarded(self, data: Mapping[str, Any], action: Any) -> Any:
        rows = {name: data[name] for name in self.variables}
        for name, value in rows.items():
            # Integer powers overflow without a word, and few functions take pd.NA.
            is_integer = isinstance(value, pd.Series) and value.dtype.kind == "i"
            if is_integer and (
                "*" in self.code or (value.hasnans and not self.code.startswith("C("))
            ):
                rows[name] = pd.Series(columns.to_numbers(value, name), value.index)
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
            ) from error

    def evaluate(self, data: Mapping[str, Any], n: int) -> tuple[Any, Any]:
        """Floats (n,) or (n, columns), or a Categorical; and the contrast that ``C`` named."""
        environment = self._environment
        value = self._guarded(
            data,
            lambda rows: environment.eval(
                self.eval_code, inner_namespace={**rows, **self.transforms}
            ),
        )
        declared = hasattr(value, "contrast") and hasattr(value, "levels")
        contrast, levels, value = (
            (value.contrast, value.levels, value.data) if declared else (None, None, value)
        )
        if np.ndim(value) == 0 or len(value) != n:
            raise DataError(f"{self.code!r} in the formula does not give one value for each row.")
        if np.ndim(value) == 2 and np.shape(value)[1] > 1:
            parts = pd.DataFrame(value).items()
            return np.column_stack([columns.to_numbers(c, self.code) for _, c in parts]), None
        column = columns.as_series(value, self.code)
        kind = columns.kind_of(column)
        self.is_time = self.is_time or (kind == "time" and not declared)
        if not declared and kind in ("number", "time") and self.levels is None:
            return columns.to_numbers(column, self.code), None
        if not declared and kind == "text":
            columns.refuse_written_numbers(column, self.code)
        categorical = columns.to_categorical(column)
        return (categorical if levels is None else self.recoded(categorical, levels)), contrast

    def recoded(self, values: pd.Categorical, levels: Any) -> pd.Categorical:
        """The same values on these levels. One that is not among them is an error."""
        position = {level: i for i, level in enumerate(levels)}
        values = values.remove_unused_categories()
        unseen = [level for level in values.categories if level not in position]
        if unseen:
            raise DataError(
                f"{self.code!r} has the level {listing(unseen)}, which the model does not know. "
                f"Its levels are {listing(levels, 10)}. Drop or recode those rows."
            )
        codes = np.array([*(position[level] for level in values.categories), -1])[values.codes]
        return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object, tupleize_cols=False))

    def to_state(self) -> dict[str, Any]:
        """Modules are stored by name, and the caller's own functions by value."""
        modules = {
            k: v.__name__ for k, v in self.constants.items() if isinstance(v, types.ModuleType)
        }
        others = {k: v for k, v in self.constants.items() if k not in modules}
        # patsy's transforms refuse to be pickled, but their attributes do not.
        transforms = {
            name: (type(learnt), vars(learnt)) for name, learnt in self.transforms.items()
        }
        code = cloudpickle.dumps((others, transforms), protocol=4)
        return {**vars(self), "constants": modules, "transforms": code}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Factor:
        constants, stored = cloudpickle.loads(state["transforms"])
        constants.update({k: importlib.import_module(v) for k, v in state["constants"].items()})
        transforms = {name: kind.__new__(kind) for name, (kind, _) in stored.items()}
        for name, (_, attributes) in stored.items():
            vars(transforms[name]).update(attributes)
        return cls(**{**state, "constants": constants, "transforms": transforms})


def _per_row(value: Any, name: str, frame: pd.DataFrame) -> Any:
    if isinstance(value, pd.DataFrame):
        return pd.DataFrame({c: columns.aligned(v, name, frame) for c, v in value.items()})
    if np.ndim(value) == 2:
        return columns.unmask(value)
    return columns.aligned(value, name, frame)
