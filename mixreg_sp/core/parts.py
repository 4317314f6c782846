"""What each part of a mixture says about its own parameters."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from .arrays import Array
from .scaling import Scaling


class Link(NamedTuple):
    """A parameter's range, and the scale on which its intervals are symmetric."""

    low: float
    high: float
    shifted: Callable[[Array, Array], Array]  # a value, moved on that scale by this much of itself


def _shifted_log(x: Array, by: Array) -> Array:
    return x * np.exp(np.clip(by / x, -200, 200))


def _shifted_logit(x: Array, by: Array) -> Array:
    return special.expit(special.logit(x) + by / (x * (1 - x)))


def _shifted_atanh(x: Array, by: Array) -> Array:
    return np.tanh(np.arctanh(x) + by / (1 - x * x))


REAL = Link(-np.inf, np.inf, np.add)
POSITIVE = Link(0, np.inf, _shifted_log)
SHARE = Link(0, 1, _shifted_logit)
CORRELATION = Link(-1, 1, _shifted_atanh)


class Parameter(NamedTuple):
    """One estimate, as users see it."""

    kind: str
    term: str
    component: int | None  # None if all components share it
    stem: str  # its name, without the component
    link: Link = REAL

    @property
    def name(self) -> str:
        return self.stem if self.component is None else f"{self.stem}[{self.component}]"


class Columns(NamedTuple):
    """The names of each design's columns, in the core's order."""

    x: list[str]
    scale: list[str]
    concomitant: list[str]
    effects: list[str]


def owners(size: int, is_shared: bool) -> list[int | None]:
    """The ``component`` of a parameter that each component has, or that all share."""
    return [None] if is_shared else list(range(size))


class Part:
    """A part's values (S, n_params) are in the core's units, where every real number is valid."""

    @property
    def n_params(self) -> int:
        return 0

    def parameters(self, columns: Columns) -> list[Parameter]:
        return []

    def to_user(self, values: Array, scaling: Scaling) -> Array:
        """It must take complex values too, unless the part has a `jacobian` of its own."""
        return values

    def from_user(self, params: Array, scaling: Scaling) -> Array:
        return params

    def jacobian(self, values: Array, scaling: Scaling) -> Array:
        """Of `to_user` at one vector of values. A complex step loses no digits."""
        return self.to_user(values + 1e-30j * np.eye(len(values)), scaling).imag.T * 1e30
