"""One doubt about a fit. It holds the numbers of components as data, so they can change."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..core.parts import Parameter
from ..exceptions import MixtureWarning, warn

# Text; the number of a component; or a logit coefficient's stem, component and reference.
Part = str | int | tuple[str, int, int]


@dataclass(init=False)
class Finding:
    """As in ``Finding(ComponentWarning, "Component ", j, " is empty.")``."""

    category: type[MixtureWarning]
    parts: tuple[Part, ...]

    def __init__(self, category: type[MixtureWarning], *parts: Part) -> None:
        self.category = category
        self.parts = tuple(part if isinstance(part, str | tuple) else int(part) for part in parts)

    @property
    def message(self) -> str:
        return "".join(map(_text, self.parts))

    def warn(self) -> None:
        warn(self.category, self.message)

    def renumbered(self, new_number: Sequence[int]) -> Finding:
        def moved(part: Part) -> Part:
            if isinstance(part, tuple):
                return part[0], new_number[part[1]], new_number[part[2]]
            return part if isinstance(part, str) else new_number[part]

        return Finding(self.category, *map(moved, self.parts))


def _text(part: Part) -> str:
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
