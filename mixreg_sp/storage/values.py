"""Any value as builtins, which every version of Python and of our dependencies can read.

None, numbers, text, bytes, lists and dicts with text for keys are stored as they are. Anything
else is a tuple of a tag and its parts. Arrays are stored as bytes, because numpy 1 cannot open all
of numpy 2's pickles. Only the user's own functions and objects are pickled.
"""

from __future__ import annotations

import datetime as dt
import decimal
import functools
import importlib
import io
import pickle
import sys
import types
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import cloudpickle
import numpy as np
import pandas as pd
import patsy.builtins

from ..exceptions import MixtureError, MixtureWarning, warn
from . import tables

_ATOMS = frozenset({type(None), bool, int, float, str, bytes})
_PYTHON = "{}.{}".format(*sys.version_info)
# Objects of these libraries are stored by their public names, not by where they are defined.
_LIBRARIES = ("numpy", "pandas", "scipy.special", "scipy.stats")
_ZONE_LIBRARIES = ("zoneinfo", "pytz", "dateutil")
_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_PATSY |= {
    f"{name} state": function.__patsy_stateful_transform__
    for name, function in _PATSY.items()
    if hasattr(function, "__patsy_stateful_transform__")
}
_SHARED = {**_PATSY, "NA": pd.NA, "NaT": pd.NaT}
_SHARED_NAMES = {id(value): name for name, value in _SHARED.items()}


class Form(NamedTuple):
    """How one kind of value is taken apart into simpler ones, and built from them."""

    parts: Callable[[Any], Any]
    build: Callable[[Any], Any]


class Unavailable:
    """A placeholder for a user's object that cannot be loaded here. Calling it raises an error."""

    def __init__(self, stored: Any, reason: str) -> None:
        self.stored, self.reason = stored, reason

    def __call__(self, *_: Any, **__: Any) -> NoReturn:
        raise MixtureError(self.reason)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self


def _array_parts(array: Any) -> list[Any]:
    array = np.asarray(array)
    order: Any = "F" if np.isfortran(array) else "C"
    return [array.dtype.str, list(array.shape), order, array.tobytes(order)]


def _array_of(parts: list[Any]) -> Any:
    dtype, shape, order, data = parts
    return np.ndarray(shape, dtype, data, order=order).copy(order)


def _objects_parts(array: Any) -> list[Any]:
    cells = array.ravel().tolist()
    examples = dict(zip(map(type, cells), cells, strict=True)).values()
    is_known = all(_is_plain(cell) or _tag_of(cell) for cell in examples)
    return [list(array.shape), cells if is_known else _Together(cells)]


class _Together(list[Any]):
    """Cells that share one pickle."""


def _objects_of(parts: list[Any]) -> Any:
    shape, cells = parts
    if isinstance(cells, Unavailable):
        return np.full(shape, None)
    return np.fromiter(cells, object, len(cells)).reshape(shape)


def _zone_parts(zone: Any) -> Any:
    """Its name in the time zone database, or its fixed offset. None if it has neither."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    name = name or getattr(zone, "_filename", "").rpartition("zoneinfo/")[2]
    return name if name != "UTC" and _named_zone(name) else zone.utcoffset(None)


@functools.cache
def _named_zone(name: str) -> dt.tzinfo | None:
    """The time zone of this name, from the library that the installed pandas uses."""
    try:
        return pd.Timestamp(0, tz=name).tzinfo
    except (LookupError, OSError, TypeError, ValueError):
        return None


def _zone_of(parts: str | dt.timedelta | None) -> dt.tzinfo:
    if isinstance(parts, dt.timedelta):
        return dt.timezone(parts)
    if parts and (zone := _named_zone(parts)):
        return zone
    # Release 0.3.1 stored the local zone as the path of its file.
    warn(MixtureWarning, f"The time zone {parts!r} is not known here. Its times are shown in UTC.")
    return dt.timezone.utc


def _datetime_parts(value: dt.datetime) -> list[Any]:
    zone = value.tzinfo
    return [(value if zone is None else value.astimezone(dt.timezone.utc)).isoformat(), zone]


def _datetime_of(parts: list[Any]) -> dt.datetime:
    value = dt.datetime.fromisoformat(parts[0])
    return value if parts[1] is None else value.astimezone(parts[1])


def _timestamp_of(parts: list[Any]) -> pd.Timestamp:
    value = pd.Timestamp(parts[0])
    return value if parts[1] is None else value.tz_localize("UTC").tz_convert(parts[1])


def _offset_parts(offset: Any) -> list[Any]:
    """By its class, because the short names of frequencies change between versions."""
    keywords = {name: value for name, value in offset.kwds.items() if name != "calendar"}
    return [type(offset).__name__, {"n": offset.n, "normalize": offset.normalize, **keywords}]


def _public_name(value: Any) -> list[str] | None:
    for name in (getattr(value, "__name__", None), getattr(value, "name", None)):
        for library in _LIBRARIES if isinstance(name, str) else ():
            if getattr(sys.modules.get(library), "__dict__", {}).get(name) is value:
                return [library, str(name)]
    return None


def _named(parts: list[str]) -> Any:
    return getattr(importlib.import_module(parts[0]), parts[1])


def _is_scipy_law(value: Any) -> bool:
    """Whether it is one of scipy's distributions with its parameters, as ``norm(0, 1)`` is."""
    stats = sys.modules.get("scipy.stats")
    if stats is None or not isinstance(value, stats.distributions.rv_frozen):
        return False
    return type(getattr(stats, value.dist.name, None)) is type(value.dist)


_FORMS = {
    "tuple": Form(list, tuple),
    "set": Form(list, set),
    "frozenset": Form(list, frozenset),
    "dict": Form(lambda v: [list(v), list(v.values())], lambda p: dict(zip(*p, strict=True))),
    "range": Form(lambda v: [v.start, v.stop, v.step], lambda p: range(*p)),
    "complex": Form(lambda v: [v.real, v.imag], lambda p: complex(*p)),
    "decimal": Form(str, decimal.Decimal),
    "date": Form(dt.date.toordinal, dt.date.fromordinal),
    "time": Form(dt.time.isoformat, dt.time.fromisoformat),
    "datetime": Form(_datetime_parts, _datetime_of),
    "timedelta": Form(lambda v: [v.days, v.seconds, v.microseconds], lambda p: dt.timedelta(*p)),
    "zone": Form(_zone_parts, _zone_of),
    "array": Form(_array_parts, _array_of),
    "objects": Form(_objects_parts, _objects_of),
    "scalar": Form(_array_parts, lambda p: _array_of(p)[()]),
    "timestamp": Form(lambda v: [v.to_datetime64(), v.tzinfo], _timestamp_of),
    "duration": Form(pd.Timedelta.to_timedelta64, pd.Timedelta),
    "period": Form(lambda v: [v.ordinal, v.freq], lambda p: pd.Period(ordinal=p[0], freq=p[1])),
    "interval": Form(lambda v: [v.left, v.right, v.closed], lambda p: pd.Interval(*p)),
    "offset": Form(_offset_parts, lambda p: getattr(pd.offsets, p[0])(**p[1])),
    "frame": Form(tables.frame_parts, tables.frame_of),
    "series": Form(tables.series_parts, tables.series_of),
    "index": Form(tables.index_parts, tables.index_of),
    "column": Form(tables.column_parts, lambda p: tables.column_of(p).array),
    "law": Form(
        lambda v: [v.dist.name, v.args, v.kwds],
        lambda p: _named(["scipy.stats", p[0]])(*p[1], **p[2]),
    ),
    "joint normal": Form(
        lambda v: [v.mean, v.cov, v.allow_singular],
        lambda p: _named(["scipy.stats", "multivariate_normal"])(*p),
    ),
    "shared": Form(lambda v: _SHARED_NAMES[id(v)], _SHARED.__getitem__),
    "named": Form(_public_name, _named),
    "module": Form(lambda v: v.__name__, importlib.import_module),
}
_TAG_OF_TYPE: dict[type, str] = {
    **{kind: kind.__name__ for kind in (tuple, set, frozenset, dict, range, complex)},
    **{kind: kind.__name__ for kind in (dt.date, dt.time, dt.datetime, dt.timedelta)},
    decimal.Decimal: "decimal",
    dt.timezone: "zone",
    pd.Timestamp: "timestamp",
    pd.Timedelta: "duration",
    pd.Period: "period",
    pd.Interval: "interval",
    pd.DataFrame: "frame",
    pd.Series: "series",
}
_TAG_OF_FAMILY: dict[Any, str] = {
    np.number | np.bool_ | np.character | np.datetime64: "scalar",
    pd.Index: "index",
    pd.api.extensions.ExtensionArray: "column",
    types.ModuleType: "module",
}


def _is_plain(value: Any) -> bool:
    """Whether it is left to pickle: an atom, or an object of ours that stores itself."""
    return type(value) in _ATOMS or hasattr(type(value), "__stored_as__")


def _tag_of(value: Any) -> str | None:
    if type(value) in _TAG_OF_TYPE:
        return _TAG_OF_TYPE[type(value)]
    if type(value) in (np.ndarray, np.memmap) and value.dtype.kind in "biufcmMSUO":
        return "objects" if value.dtype == object else "array"
    if id(value) in _SHARED_NAMES:
        return "shared"
    for family, tag in _TAG_OF_FAMILY.items():
        if isinstance(value, family):
            return tag
    if isinstance(value, dt.tzinfo) and type(value).__module__.startswith(_ZONE_LIBRARIES):
        return None if _zone_parts(value) is None else "zone"
    if isinstance(value, pd.offsets.BaseOffset) and hasattr(pd.offsets, type(value).__name__):
        return "offset"
    if callable(value) and _public_name(value):
        return "named"
    if type(value).__name__ == "multivariate_normal_frozen":
        return "joint normal"
    return "law" if _is_scipy_law(value) else None


def encode(value: Any) -> Any:
    if _is_plain(value):
        return value
    if type(value) is list:
        return value if _ATOMS.issuperset(map(type, value)) else list(map(encode, value))
    if type(value) is dict and all(type(key) is str for key in value):
        return {key: encode(part) for key, part in value.items()}
    if isinstance(value, Unavailable):
        return value.stored
    tag = _tag_of(value)
    if tag is None:
        return "pickled", _pickled(list(value) if isinstance(value, _Together) else value)
    return tag, encode(_FORMS[tag].parts(value))


def encode_with_cycles(value: Any) -> Any:
    """As `encode`, for a value of the user's that may contain itself."""
    try:
        return encode(value)
    except RecursionError:
        return "pickled", _pickled(value)


def decode(stored: Any) -> Any:
    if type(stored) is list:
        return list(stored if _ATOMS.issuperset(map(type, stored)) else map(decode, stored))
    if type(stored) is dict:
        return {key: decode(part) for key, part in stored.items()}
    if type(stored) is not tuple:
        return stored
    tag, parts = stored
    if tag not in ("pickled", "module", "named", "offset"):
        return _FORMS[tag].build(decode(parts))
    try:
        return _unpickled(**parts) if tag == "pickled" else _FORMS[tag].build(decode(parts))
    except Exception as error:  # It is the user's own code, and the estimates do not need it.
        return unavailable(stored, error)


def unavailable(stored: Any, error: Exception) -> Unavailable:
    """Warn that this cannot be opened, and return a placeholder."""
    reason = f"A function or an object of yours in this file cannot be opened here ({error})."
    warn(MixtureWarning, f"{reason} Cells that held it are empty, and terms that use it fail.")
    return Unavailable(stored, f"{reason} Open the file where it was made, or fit again.")


def is_library_code(value: Any) -> bool:
    """Whether it is stored by name, so that nothing that it holds is written."""
    return _tag_of(value) in ("shared", "named", "module")


def parts_of(value: Any) -> Any:
    """The simpler values that are written for one of pandas' objects."""
    return _FORMS[_tag_of(value) or "series"].parts(value)


def _pickled(value: Any) -> dict[str, Any]:
    """The user's own function or object. Any table or array inside it is still encoded."""
    inner: list[Any] = []
    places: dict[int, int] = {}
    python = None

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            nonlocal python
            if isinstance(part, types.CodeType):
                python = _PYTHON
            # Containers stay with pickle, which can follow their cycles.
            if type(part).__module__ == "builtins" and not callable(part):
                return None
            # Our own objects stay with the outer pickle, because they may be what holds this one.
            if _tag_of(part) is None and not _is_plain(part):
                return None
            if id(part) not in places:
                places[id(part)] = len(inner)
                inner.append(part)
            return places[id(part)]

    file = io.BytesIO()
    Pickler(file, protocol=4).dump(value)
    return {"data": file.getvalue(), "inner": encode(inner), "python": python}


def _unpickled(data: bytes, inner: list[Any], python: str | None) -> Any:
    if python not in (None, _PYTHON):
        raise MixtureError(f"it is bytecode of Python {python}")
    parts = decode(inner)

    class PartsUnpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return parts[place]

    return PartsUnpickler(io.BytesIO(data)).load()
