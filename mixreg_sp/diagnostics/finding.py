"""One doubt about a fit. It holds its components and its remedies as data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.parts import Parameter
from ..exceptions import MixtureWarning, warn

# Keywords of `refit`. An array is given as `code`, so that a finding holds no rows.
Changes = dict[str, Any]
# Text; the number of a component; a logit coefficient's stem, component and reference; or a remedy.
Part = str | int | tuple[str, int, int] | Changes


@dataclass(init=False)
class Finding:
    """As in ``Finding(ComponentWarning, "Component ", j, " is empty.")``."""

    category: type[MixtureWarning]
    parts: tuple[Part, ...]

    def __init__(self, category: type[MixtureWarning], *parts: Part) -> None:
        self.category = category
        self.parts = tuple(int(p) if isinstance(p, np.integer) else p for p in parts)

    @property
    def message(self) -> str:
        return "".join(map(_text, self.parts))

    @property
    def remedies(self) -> list[Changes]:
        """The changes that the message offers, best first. The model accepts each."""
        return [part for part in self.parts if isinstance(part, dict)]

    def warn(self) -> None:
        warn(self.category, self.message)

    def renumbered(self, new_number: Sequence[int]) -> Finding:
        def moved(part: Part) -> Part:
            if isinstance(part, tuple):
                return part[0], new_number[part[1]], new_number[part[2]]
            return new_number[part] if isinstance(part, int) else part

        return Finding(self.category, *map(moved, self.parts))


def code(expression: str) -> dict[str, str]:
    """A value that Python code computes from ``results.model``."""
    return {"code": expression}


def is_code(value: Any) -> bool:
    return isinstance(value, dict) and value.keys() == {"code"}


def as_keywords(changes: Changes) -> str:
    return ", ".join(f"{name}={_literal(value)}" for name, value in changes.items())


def _literal(value: Any) -> str:
    if is_code(value):
        return str(value["code"])
    if isinstance(value, tuple | list):
        items = ", ".join(map(_literal, value))
        return f"({items})" if isinstance(value, tuple) else f"[{items}]"
    if isinstance(value, float):
        return repr(float(value) + 0.0).removesuffix(".0")
    text = repr(value)
    return f'"{text[1:-1]}"' if isinstance(value, str) and '"' not in text else text


def _text(part: Part) -> str:
    if isinstance(part, dict):
        return f"results.refit({as_keywords(part)})"
    if not isinstance(part, tuple):
        return str(part)
    # Component 0 is the reference in ``params``. Log odds against another are a difference.
    stem, j, reference = part
    if not reference:
        return f"{stem}[{j}]"
    return f"{stem}[{j}] - {stem}[{reference}]" if j else f"-{stem}[{reference}]"


def parameter(one: Parameter) -> list[Part]:
    """The name of a parameter, as parts of a finding."""
    if one.component is None:
        return [one.stem]
    return (
        [(one.stem, one.component, 0)]
        if one.kind == "logit"
        else [f"{one.stem}[", one.component, "]"]
    )
