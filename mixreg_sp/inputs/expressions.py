"""Inspect a factor's expression without evaluating it."""

from __future__ import annotations

import ast
from functools import lru_cache

from ..exceptions import DataError
from .r_syntax import hint_for_text


@lru_cache(maxsize=1024)
def nodes_of(code: str) -> tuple[ast.AST, ...]:
    """Every node of the expression, the outermost first. They are shared: do not change them."""
    try:
        return tuple(ast.walk(ast.parse(code.strip(), mode="eval").body))
    except SyntaxError:
        hint = hint_for_text(code) or f"Write a name with spaces or signs as Q({code!r})."
        raise DataError(f"{code!r} in the formula is not valid. {hint}") from None


@lru_cache(maxsize=1024)
def references(code: str) -> tuple[tuple[str, ...], frozenset[str]]:
    """The free names in an expression, those in ``Q()`` too, and the ones that it calls."""
    nodes = nodes_of(code)
    assigned = frozenset(node.target.id for node in nodes if isinstance(node, ast.NamedExpr))
    free = _free_names(nodes[0], assigned)
    called = set()
    for call in nodes:
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Name):
            called.add(call.func.id)
            if call.func.id == "Q" and call.args and isinstance(call.args[0], ast.Constant):
                free.append(str(call.args[0].value))
    return tuple(dict.fromkeys(free)), frozenset(called)


def _free_names(node: ast.AST, bound: frozenset[str]) -> list[str]:
    if isinstance(node, ast.Name):
        return [] if node.id in bound else [node.id]
    outer = []
    if isinstance(node, ast.Lambda):
        bound |= {arg.arg for arg in ast.walk(node.args) if isinstance(arg, ast.arg)}
    elif generators := getattr(node, "generators", None):
        # In [f(x) for x in x], the last x is the column.
        outer = _free_names(generators[0].iter, bound)
        bound |= {name for loop in generators for name in _free_names(loop.target, frozenset())}
    return outer + [n for child in ast.iter_child_nodes(node) for n in _free_names(child, bound)]


def attributes(code: str) -> set[str]:
    """The names after a dot."""
    return {node.attr for node in nodes_of(code) if isinstance(node, ast.Attribute)}


def literals(code: str) -> set[object]:
    return {node.value for node in nodes_of(code) if isinstance(node, ast.Constant)}


def has_comparison(code: str) -> bool:
    return any(isinstance(node, ast.Compare) for node in nodes_of(code))
