"""How the public objects are pickled.

A file names one function, ``mixreg_sp.restore``, and gives it the kind of object, the format
version and builtins. So every class and module may move or change.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from ..exceptions import MixtureError
from ..features.forecast import Forecast
from ..features.leave_one_out import LeaveOneOut
from ..features.margins.effects import EffectsSummary, MarginalEffects
from ..features.outcome.table import OutcomeResults
from ..features.prediction import Prediction
from ..features.summary import MixtureSummary, MixtureSummary2
from ..inputs.formula import Terms
from ..inputs.table import Table
from ..report.estimate_tables import NotedSummary
from ..report.markup import TextTable
from ..report.paper_table import CoefTable
from . import current, migration, values
from .current import State

Class = TypeVar("Class", bound=type)


class _Kind(NamedTuple):
    cls: type
    dump: Callable[[Any], State]
    fill: Callable[[Any, State], None]  # sets up a blank instance


_KINDS: dict[str, _Kind] = {}


def _fill_attributes(blank: Any, state: State) -> None:
    vars(blank).update({name: state[name] for name in state if name != "format_version"})


def _fill_terms(blank: Terms, state: State) -> None:
    del state["format_version"]
    vars(blank).update(vars(current.load_terms(state)))


def stored_as(
    name: str,
    dump: Callable[[Any], State] = vars,
    fill: Callable[[Any, State], None] = _fill_attributes,
) -> Callable[[Class], Class]:
    """Make a class pickle in today's format, under a name that never changes.

    Its state is that of its own ``__getstate__`` and ``__setstate__``, or else its attributes.
    """

    def register(cls: Any) -> Any:
        if "__setstate__" in vars(cls):
            _KINDS[name] = _Kind(cls, lambda v: v.__getstate__(), lambda v, s: v.__setstate__(s))
        else:
            _KINDS[name] = _Kind(cls, dump, fill)
        cls.__stored_as__, cls.__reduce__ = name, _reduce
        return cls

    return register


def _reduce(value: Any) -> tuple[Any, ...]:
    kind = _KINDS[value.__stored_as__]
    state, later = kind.dump(value), None
    # What the user has added to results may refer back to them, so it is set once they exist.
    if value.__stored_as__ == "MixtureResults" and state["attributes"]:
        later = {"added": {n: values.encode_with_cycles(v) for n, v in state["attributes"].items()}}
        state["attributes"] = {}
    arguments = value.__stored_as__, current.FORMAT_VERSION, values.encode(state)
    return restore, arguments if type(value) is kind.cls else (*arguments, type(value)), later


def added_attributes(later: State) -> State:
    """The user's attributes, from what pickle hands to results after `restore`."""
    return {name: values.decode(stored) for name, stored in later["added"].items()}


def checked_pickle(value: Any) -> bytes:
    """Pickle the value, and check that the result can be loaded."""
    stored = pickle.dumps(value, protocol=4)
    # Opening a class that cloudpickle stored by value would replace the methods of the user's.
    if b"_make_skeleton_" not in stored:
        try:
            pickle.loads(stored)
        except Exception as error:
            raise MixtureError(
                f"Nothing was saved, because the file would not open ({error!r}). Delete the "
                "attributes that you have added, or fit again on plain columns and a plain index."
            ) from error
    return stored


def restore(name: str, version: int, stored: State, subclass: type | None = None) -> Any:
    """Rebuild a stored object. Files name this function, and ``pickle.load`` calls it.

    Parameters
    ----------
    name : str
        The kind of object.
    version : int
        The format in which it was stored.
    stored : dict
        Its state, as builtins.
    subclass : type, optional
        The user's own subclass, if the object was of one.

    Returns
    -------
    object
    """
    migration.refuse_later_format(version)
    cls: Any = subclass or _KINDS[name].cls
    blank = cls.__new__(cls)
    state = migration.upgraded({**values.decode(stored), "format_version": version})
    _KINDS[name].fill(blank, state)
    return blank


restore.__module__ = "mixreg_sp"

# These classes lie in lower layers, which know nothing of storage.
stored_as("Prediction", current.dump_prediction, current.fill_prediction)(Prediction)
stored_as("Forecast")(Forecast)
stored_as("MarginalEffects")(MarginalEffects)
stored_as("CoefTable")(CoefTable)
stored_as("LeaveOneOut")(LeaveOneOut)
stored_as("OutcomeResults")(OutcomeResults)
stored_as("summary with notes")(NotedSummary)
stored_as("summary")(MixtureSummary)
stored_as("summary2")(MixtureSummary2)
stored_as("summary of effects")(EffectsSummary)
stored_as("table of a summary", current.dump_text_table, current.fill_text_table)(TextTable)
# As an object of its own, a table that several models share is written once.
stored_as("table")(Table)
# Workers get a problem's terms, whose transforms, modules and functions pickle would refuse.
stored_as("terms", current.dump_terms, _fill_terms)(Terms)
