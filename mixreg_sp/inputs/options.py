"""Checks of the arguments that choose an estimator."""

from __future__ import annotations

import numbers
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.laws.bandwidth import KERNELS
from ..core.losses import LOSSES
from ..core.mixture import LAWS
from ..exceptions import SpecificationError, listing, suggest

MAX_COMPONENTS = 50
MAX_PARAMETERS = 2000
_NO_KERNEL: dict[str, Any] = {"kernel": "gaussian", "bandwidth": "auto"}


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise SpecificationError(
            f"{name}={value!r} is not an option.{suggest(value, choices)} "
            f"Use one of {listing(choices, 10)}."
        )
    return value


def check_integer(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise SpecificationError(f"{name} must be a whole number from {least} up, not {value!r}.")
    return int(value)


def check_between(name: str, value: Any, low: float, high: float) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not low < float(value) < high
    ):
        raise SpecificationError(
            f"{name} must be a number above {low:g} and below {high:g}, not {value!r}."
        )
    return float(value)


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise SpecificationError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _check_rounding(value: Any) -> str | float:
    if isinstance(value, str) and value == "auto":
        return value
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not 0 <= float(value) < np.inf:
        raise SpecificationError(
            f"rounding={value!r} is not an option. Use 'auto', the step in which the response "
            "was recorded, such as 0.1, or 0 for none."
        )
    return float(value)


def refuse_keywords(where: str, given: Iterable[str], known: Iterable[str]) -> None:
    for name in given:
        raise TypeError(
            f"{where} got an unexpected keyword argument {name!r}.{suggest(name, known)}"
        )


def refuse_wide(n_params: int, widest: str) -> None:
    if n_params > MAX_PARAMETERS:
        raise SpecificationError(
            f"The model would have {n_params} parameters or more, above the limit of "
            f"{MAX_PARAMETERS}. The widest term is {widest!r}. Use fewer terms or a smaller k."
        )


def seed_from(rng: Any) -> int:
    """A seed from None (always the same one), an integer, or a numpy generator."""
    if rng is None:
        return 0
    if isinstance(rng, np.random.Generator):
        return int(rng.integers(2**32))
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**31 - 1))
    if isinstance(rng, np.random.SeedSequence):
        return int(rng.generate_state(1)[0])
    return check_integer("rng (if not a numpy Generator)", rng, least=0)


def unused_by(error: str) -> dict[str, Any]:
    """The options that a law has no use for, with their defaults."""
    law = LAWS[error]()
    if not law.parametric:
        return {}
    return _NO_KERNEL if law.n_params else {**_NO_KERNEL, "equal_shape": True}


@dataclass(frozen=True)
class Options:
    """The model's arguments other than its data."""

    k: int = 2
    error: str = "kde"
    equal_scale: bool = False
    equal_shape: bool = True
    loss: str = "likelihood"
    kernel: str = "gaussian"
    bandwidth: str | float = "auto"
    common: tuple[str, ...] = ()
    rounding: str | float = "auto"
    re_density: str | None = None
    equal_re: bool = True
    entity_effects: bool = False

    def __post_init__(self) -> None:
        def store(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        store("k", check_integer("k", self.k))
        if self.k > MAX_COMPONENTS:
            raise SpecificationError(
                f"k={self.k} is above the limit of {MAX_COMPONENTS} components. Use a smaller k."
            )
        check_choice("error", self.error, LAWS)
        check_choice("loss", self.loss, ("likelihood", *LOSSES))
        if self.re_density is not None:
            check_choice("re_density", self.re_density, ("kde", "normal"))
        check_choice("kernel", self.kernel, KERNELS)
        for name in ("equal_scale", "equal_shape", "equal_re", "entity_effects"):
            store(name, check_flag(name, getattr(self, name)))
        if isinstance(self.bandwidth, str):
            check_choice("bandwidth", self.bandwidth, ("auto", "sj", "silverman"))
        else:
            store("bandwidth", check_between("bandwidth", self.bandwidth, 0.001, 100))
        common: Any = () if self.common is None else self.common
        if isinstance(common, str) or not isinstance(common, Iterable):
            common = [common]
        store("common", tuple(map(str, common)))
        store("rounding", _check_rounding(self.rounding))
        self._refuse_combinations()

    def _refuse_combinations(self) -> None:
        law, unused = LAWS[self.error](), unused_by(self.error)
        if any(getattr(self, name) != unused[name] for name in unused.keys() & _NO_KERNEL):
            raise SpecificationError(
                f"kernel and bandwidth have no effect with error={self.error!r}. "
                "Leave them out, or use error='kde'."
            )
        if law.n_params and self.loss != "likelihood":
            raise SpecificationError(
                f"error={self.error!r} cannot be combined with loss={self.loss!r}: its likelihood "
                "is already a robust loss. Leave loss out."
            )
        if not self.equal_shape and "equal_shape" in unused:
            others = listing(name for name in LAWS if "equal_shape" not in unused_by(name))
            raise SpecificationError(
                f"equal_shape=False cannot be combined with error={self.error!r}, which has one "
                f"shape. Use one of error={others}."
            )
        if not self.equal_shape and self.equal_scale and self.error == "kde":
            raise SpecificationError(
                "equal_shape=False cannot be combined with equal_scale=True: a density for "
                "each component has its own scale. Leave one of them out."
            )
