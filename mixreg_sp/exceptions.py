"""The package's own errors and warnings."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from pathlib import Path

from statsmodels.tools import sm_exceptions

__all__ = [
    "ComponentWarning",
    "ConvergenceWarning",
    "CovarianceWarning",
    "DataError",
    "DataWarning",
    "EstimationError",
    "HeavyTailWarning",
    "IdentificationWarning",
    "MisfitWarning",
    "MixtureError",
    "MixtureWarning",
    "RefitWarning",
    "SeparationWarning",
    "SpecificationError",
    "ThinComponentWarning",
]


class MixtureError(ValueError):
    """The base of every error that the package raises about its input."""


class DataError(MixtureError):
    """The table cannot be fitted as it stands."""


class SpecificationError(MixtureError):
    """An argument, or a combination of arguments, is not valid."""


class EstimationError(MixtureError):
    """No finite estimate was found."""


class MixtureWarning(UserWarning):
    """The base of every warning about a doubtful fit. Each also appears in the summary."""


class ConvergenceWarning(MixtureWarning, sm_exceptions.ConvergenceWarning):
    """The iteration stopped short of a fixed point."""


class DataWarning(MixtureWarning):
    """The data have ties, a pile at a limit, a stray value, or weights that are not counts."""


class ComponentWarning(MixtureWarning):
    """A component is empty, has collapsed, cannot be told from another, or was renumbered."""


class ThinComponentWarning(MixtureWarning):
    """A component, or a category within it, rests on few rows, or on mostly censored ones."""


class IdentificationWarning(MixtureWarning):
    """The data cannot distinguish this split of the rows from others."""


class MisfitWarning(MixtureWarning):
    """The data contradict an assumption of the model."""


class HeavyTailWarning(MixtureWarning):
    """A few large errors dominate the mean and the variance of the error."""


class SeparationWarning(MixtureWarning):
    """The concomitant variables predict membership perfectly."""


class CovarianceWarning(MixtureWarning):
    """The covariance of the estimates is singular or rests on too little."""


class RefitWarning(MixtureWarning):
    """Some of the refits behind a result failed."""


class Note(MixtureWarning):
    """A remark for the summary that need not change the next step. It is never raised."""


_silent: ContextVar[bool] = ContextVar("silent", default=False)


@contextmanager
def silenced() -> Iterator[None]:
    """Keep `warn` quiet in this thread alone; Python's own filters are shared by all threads."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def warn(category: type[MixtureWarning], message: str) -> None:
    """Warn from the first line outside the package, which is the user's."""
    if _silent.get() or category is Note:
        return
    package, frame, level = str(Path(__file__).parent), inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggest(word: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest choice, or nothing if none is near."""
    by_folded = {str(choice).casefold().strip(): choice for choice in choices}
    nearest = get_close_matches(str(word).casefold(), list(by_folded), n=1)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def listing(items: Iterable[object], most: int = 6) -> str:
    """The first few items, quoted."""
    shown = [repr(item.item() if hasattr(item, "item") else item) for item in items]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more
