"""Parts of an expression that summarise a column, such as ``x.mean()``, turned into constants.

New rows must be centred at the mean of the fitted rows, not at their own.
"""

from __future__ import annotations

import ast
import copy
import datetime
import numbers
import operator
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from ..exceptions import listing
from .expressions import nodes_of, references

Run = Callable[[str], Any]  # evaluates a part of the expression, or raises a ValueError

ON_LEVELS = "_on_levels"  # what stored expressions call `on_levels`

_SCALARS = numbers.Number | str | np.generic | datetime.date | datetime.timedelta | pd.Period
_COLLECTIONS = np.ndarray | pd.Series | pd.Index | list | tuple | dict | set
# No transform is among these: patsy remembers ``center(x)``, but not ``patsy.center(x)``.
_CODING = ("I", "Q", "C", "Treatment", "Sum", "Poly", "Helmert", "Diff")
_BY_ROW = (np.where, np.clip, np.round, abs, *(getattr(patsy.builtins, name) for name in _CODING))
_ARITHMETIC = (
    ast.Name | ast.Constant | ast.BinOp | ast.UnaryOp | ast.Compare | ast.List | ast.Tuple
    | ast.keyword | ast.operator | ast.unaryop | ast.cmpop | ast.expr_context
)  # fmt: skip
# Their inner names are not the columns, even if they are spelt alike.
_SCOPES = ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp


def is_plainly_by_row(node: ast.AST, run: Run, transforms: Collection[str]) -> bool:
    """Whether it is only arithmetic and functions known to treat each row alone."""
    if isinstance(node, ast.Call):
        owner = node.func.value if isinstance(node.func, ast.Attribute) else node.func
        if not isinstance(owner, ast.Name):
            return False
        if owner.id not in transforms:
            function = run(ast.unparse(node.func))
            elementwise = isinstance(function, np.ufunc) and function.signature is None
            if not elementwise and not any(function is known for known in _BY_ROW):
                return False
        parts: Any = [*node.args, *node.keywords]
    elif isinstance(node, _ARITHMETIC) and not isinstance(node, ast.MatMult):
        parts = ast.iter_child_nodes(node)
    else:
        return False
    return all(is_plainly_by_row(part, run, transforms) for part in parts)


class _Freezer(ast.NodeTransformer):
    """Replaces each outermost subexpression that summarises the data by a named constant."""

    def __init__(self, run: Run, n: int, data_names: Collection[str]) -> None:
        self.run, self.n, self.data_names = run, n, data_names
        self.constants: dict[str, Any] = {}

    def constant(self, value: Any) -> ast.Name:
        name = f"_learnt{len(self.constants)}"
        self.constants[name] = value
        return ast.Name(name, ast.Load())

    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, _SCOPES):
            return node
        if not isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
            return self.generic_visit(node)
        code = ast.unparse(node)
        if not any(name in self.data_names for name in references(code)[0]):
            return node
        try:
            value = self.run(code)
        except ValueError:  # It is in a branch that is not taken.
            return node
        is_table = isinstance(value, _COLLECTIONS) and operator.length_hint(value) != self.n
        if isinstance(value, _SCALARS) or is_table:
            return self.constant(copy.copy(value))
        if isinstance(node, ast.Call):
            function = self.run(ast.unparse(node.func))
            if function in (pd.cut, pd.qcut):
                return self.with_fixed_bins(node)
            if function is pd.get_dummies and node.args:
                return self.with_fixed_levels(node)
        return self.generic_visit(node)

    def with_fixed_levels(self, call: ast.Call) -> ast.AST:
        """``pd.get_dummies(g)`` with a column for each fitted level, whatever new rows hold."""
        values = self.run(ast.unparse(call.args[0]))
        if np.ndim(values) != 1:
            return call
        levels = self.constant(pd.Categorical(values).categories.tolist())
        call.args[0] = ast.Call(ast.Name(ON_LEVELS), [self.visit(call.args[0]), levels], [])  # type: ignore[list-item]
        return call

    def with_fixed_bins(self, call: ast.Call) -> ast.AST:
        """``pd.qcut(x, 4)`` as a cut at the fitted edges, with the outer bins left open."""
        if len(call.args) + len(call.keywords) < 2 or not call.args:
            return call
        keywords = {keyword.arg: keyword.value for keyword in call.keywords}
        bins = call.args[1] if len(call.args) > 1 else keywords.get("bins", keywords.get("q"))
        is_quantile = self.run(ast.unparse(call.func)) is pd.qcut
        if bins is None or not (is_quantile or np.ndim(self.run(ast.unparse(bins))) == 0):
            return self.generic_visit(call)
        retbins = ast.keyword("retbins", ast.Constant(True))
        asking = ast.Call(call.func, call.args, [*call.keywords, retbins])
        binned, edges = self.run(ast.unparse(asking))
        if edges.dtype.kind != "f":
            return call
        if not pd.isna(binned).any() or not is_quantile:
            edges = np.concatenate([[-np.inf], edges[1:-1], [np.inf]])
        labels = getattr(binned.dtype, "categories", None)
        fixed = [
            ast.keyword("labels", self.constant(False if labels is None else labels.tolist())),
            ast.keyword("right", keywords.get("right", ast.Constant(True))),
            ast.keyword("include_lowest", ast.Constant(True)),
        ]
        values = self.visit(call.args[0])
        return ast.Call(self.constant(pd.cut), [values, self.constant(edges)], fixed)  # type: ignore[list-item]


def on_levels(values: Any, levels: list[Any]) -> pd.Series:
    """The values as a category with these levels. Another level is an error."""
    column = pd.Series(values, dtype=object)
    unseen = column[column.notna() & ~column.isin(levels)].unique()
    if len(unseen):
        raise ValueError(f"the model does not know the level {listing(unseen)}. Recode those rows.")
    return column.astype(pd.CategoricalDtype(levels))


def frozen(code: str, run: Run, n: int, data_names: Collection[str]) -> tuple[str, dict[str, Any]]:
    """The expression with constants for its summaries of ``data_names``, and those constants."""
    freezer = _Freezer(run, n, data_names)
    return ast.unparse(freezer.visit(copy.deepcopy(nodes_of(code)[0]))), freezer.constants


def is_by_row(whole: Any, evaluate: Callable[[slice], Any]) -> bool:
    """Whether evaluating slices of the rows gives the same values as evaluating them all.

    A missing value is allowed, as in the first row of a lag.
    """
    n = len(whole)
    length = min((n + 1) // 2, 2000)
    numeric = whole.codes if isinstance(whole, pd.Categorical) else whole.reshape(n, -1)[:, 0]
    numeric = np.nan_to_num(numeric)
    # A long slice may have the same range or levels as the whole, so try single rows too.
    singles = [slice(row, row + 1) for row in (numeric.argmin(), numeric.argmax())]
    for rows in (slice(length), slice(n - length, n), *singles):
        try:
            part = np.asarray(evaluate(rows))
        except ValueError:
            if rows in singles:  # An error is safe: it cannot give a wrong prediction.
                continue
            return False
        if not _agrees(part, np.asarray(whole[rows])):
            return False
    return True


def _agrees(part: Any, whole: Any) -> bool:
    if part.shape != whole.shape:
        return False
    present = ~pd.isna(part)
    part, whole = part[present], whole[present]
    if part.dtype.kind == whole.dtype.kind == "f":
        size = np.abs(whole).max(initial=0, where=np.isfinite(whole))
        return bool(np.allclose(part, whole, rtol=0, atol=1e-12 * size))
    return part.tolist() == whole.tolist()
