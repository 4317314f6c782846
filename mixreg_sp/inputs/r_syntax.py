"""Detect R syntax that fails or means something else in Python, and suggest what to write."""

from __future__ import annotations

import ast
import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..exceptions import SpecificationError

_POWER = "Write a power as I(x ** 2), and all pairs of terms as (a + b) ** 2."
_GROUPS = (
    "For (1 | id), pass groups='id', re_formula='~ 1', and for (time | id), re_formula='~ time'. "
    "groups= alone puts each subject in one component, with no random effect."
)
_CONDITION = "Write a condition as I((a > 0) & (b != 0)), with | for 'or' and ~ for 'not'."
_CATEGORY = "Write C(g), or C(g, Treatment('b')) to choose the reference."
_SPLINE = "Write cr(x, df=4, constraints='center') for a natural spline, or bs(x, df=4)."

_FOR_TEXT = {
    r"(as\.)?factor\(": _CATEGORY,
    r"\bas\.(numeric|integer)\(": "Write I(x.astype(float)).",
    r"\bis\.na\(": "Write x.isna().",
    r"%in%": "Write g.isin(['a', 'b']) for %in%, and a / b for nested terms.",
    r"\^": _POWER,
    r"&&|!(?!=)|I\(.*\|\|": _CONDITION,
    r"\|": _GROUPS,
    r"(^|[~+])\s*\.\s*($|[-+])": "There is no '.' for all other columns: list them.",
}
_FOR_FUNCTION = {
    "poly": "Write a polynomial as x + I(x ** 2), or as center(x) + I(center(x) ** 2).",
    "factor": _CATEGORY,
    "relevel": _CATEGORY,
    "ns": _SPLINE,
    "s": _SPLINE,
    "rcs": _SPLINE,
    "ifelse": "Write np.where(condition, a, b).",
    "pmin": "Write np.minimum(a, b).",
    "pmax": "Write np.maximum(a, b).",
    "cut": "Write pd.cut(x, [0, 1, 2]), after importing pandas as pd.",
    "sd": "Write x.std(), or standardize(x).",
    "lag": "Write x.shift(), or x.groupby(id).shift() in a panel.",
    "diff": "Write x.diff(), or x.groupby(id).diff() in a panel.",
    "c": "Write a list as [1, 2].",
    "offset": "Subtract it from the response, as in I(y - z) ~ x.",
    "cbind": "Fit one response at a time.",
    "Surv": "Name the response itself, and pass its limits as censored=(lower, upper).",
}


def hint_for_text(text: str) -> str:
    """The remedy for a formula that cannot be read, if it looks like R's."""
    return next((hint for pattern, hint in _FOR_TEXT.items() if re.search(pattern, text)), "")


def hint_for_function(name: str) -> str:
    """The remedy for a call of a function that is not defined."""
    if name in _FOR_FUNCTION:
        return _FOR_FUNCTION[name]
    in_numpy = name in vars(np) and callable(vars(np)[name])
    return f"Did you mean np.{name}?" if in_numpy else "Define or import it."


def refuse_operators(code: str, nodes: Sequence[ast.AST], run: Callable[[str], Any]) -> None:
    """Raise on an operator that Python would silently apply bitwise to numbers.

    ``run`` evaluates a part of the expression. Operators between conditions pass.
    """

    def refuse(problem: str, remedy: str) -> NoReturn:
        raise SpecificationError(
            f"{code!r} in the formula does not mean what it does in R: {problem}. {remedy}"
        )

    def kinds(*operands: ast.expr) -> set[str]:
        return {_kind(operand, run) for operand in operands}

    def is_constant(operand: ast.expr) -> bool:
        try:
            value = run(ast.unparse(operand))
        except ValueError:
            return False
        return isinstance(value, numbers.Integral) and not isinstance(value, bool)

    for node in nodes:
        match node:
            case ast.BinOp(left, ast.BitXor(), right):
                if kinds(left, right) - {"condition", "indicator"}:
                    refuse("^ is Python's exclusive or", _POWER)
            case ast.BinOp(left, ast.BitOr(), right) if node is nodes[0]:
                if kinds(left, right) != {"condition"}:
                    refuse("| is Python's or", f"{_GROUPS} For a condition, write I(a | b).")
            case ast.BinOp(left, ast.BitOr() | ast.BitAnd() as operator, right):
                # A mask is applied with &, and masks are joined with |.
                needed = any if isinstance(operator, ast.BitAnd) else all
                is_mask = needed(map(is_constant, (left, right)))
                if not is_mask and kinds(left, right) & {"number", "literal"}:
                    refuse("& and | work on the bits of numbers", _CONDITION)
            case ast.UnaryOp(ast.Invert(), operand) if not is_constant(operand):
                if kinds(operand) & {"number", "indicator"}:
                    refuse("~ flips the bits of a number", "Write I(a == 0).")
            case ast.Compare(ast.BinOp(_, ast.BitAnd(), mask), _, [value]) if all(
                map(is_constant, (mask, value))
            ):
                pass  # As in flags & CLOUD > 0, where & is meant to bind first.
            case ast.Compare(left, _, others) if any(_is_bare(n, code) for n in (left, *others)):
                refuse("& and | bind before a comparison", _CONDITION)
            case ast.BinOp(left, ast.Add(), right) if all(map(_may_be_condition, (left, right))):
                if kinds(left, right) == {"condition"}:
                    refuse("+ between conditions is 'or'", "To count them, write I(1 * a + b).")


def _may_be_condition(node: ast.expr) -> bool:
    return isinstance(node, ast.Compare | ast.Name)


def _is_bare(node: ast.expr, code: str) -> bool:
    """Whether this is an & or an | without parentheses around it."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)):
        return False
    text = code.strip().encode()
    before, after = text[: node.col_offset].rstrip(), text[node.end_col_offset :].lstrip()
    return not (before.endswith(b"(") and after.startswith(b")"))


def _kind(node: ast.expr, run: Callable[[str], Any]) -> str:
    """One of 'literal', 'condition', 'indicator' (all 0 or 1), 'number' and 'other'."""
    if isinstance(node, ast.Constant) and not isinstance(node.value, bool):
        return "literal"
    if isinstance(node, ast.Compare):
        return "condition"
    try:
        values = np.ravel(run(ast.unparse(node)))
    except ValueError:  # The whole expression will fail too, and say why.
        return "other"
    if values.dtype.kind == "O":
        values = pd.Series(values).dropna().infer_objects().to_numpy()
    if values.dtype.kind in "iuf":
        is_indicator = ((values == 0) | (values == 1) | np.isnan(values)).all()
        return "indicator" if is_indicator else "number"
    return "condition" if values.dtype.kind == "b" else "other"
