"""pandas' tables taken apart into arrays, and put together again by any version of pandas.

Each function that takes apart gives a dict of simpler values, which `values` encodes in turn.
"""

from __future__ import annotations

import contextlib
import datetime
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import MixtureWarning, warn

Parts = dict[str, Any]

_MASKED: dict[str, Any] = {
    "b": pd.arrays.BooleanArray,
    "i": pd.arrays.IntegerArray,
    "u": pd.arrays.IntegerArray,
    "f": pd.arrays.FloatingArray,
}


def frame_parts(frame: pd.DataFrame) -> Parts:
    columns = [column_parts(column) for _, column in frame.items()]
    return {"index": frame.index, "names": frame.columns, "columns": columns}


def frame_of(parts: Parts) -> pd.DataFrame:
    columns = dict(enumerate(map(_column_or_none, parts["columns"], parts["names"])))
    frame = pd.DataFrame(columns, pd.RangeIndex(len(parts["index"])))
    frame.index, frame.columns = parts["index"], parts["names"]
    return frame


def _column_or_none(parts: Parts, name: Any) -> pd.Series | None:
    try:
        return column_of(parts)
    except Exception as error:  # The estimates do not need it.
        warn(MixtureWarning, f"The column {name!r} cannot be opened here ({error}), and is empty.")
        return None


def series_parts(series: pd.Series) -> Parts:
    return {"index": series.index, "name": series.name, "column": column_parts(series)}


def series_of(parts: Parts) -> pd.Series:
    series = column_of(parts["column"])
    series.index, series.name = parts["index"], parts["name"]
    return series


def index_parts(index: pd.Index) -> Parts:
    if isinstance(index, pd.MultiIndex):
        return {"levels": list(index.levels), "codes": list(index.codes), "names": [*index.names]}
    if isinstance(index, pd.RangeIndex):
        return {"range": range(index.start, index.stop, index.step), "name": index.name}
    freq = index.freq if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) else None
    return {"column": column_parts(index), "name": index.name, "freq": freq}


def index_of(parts: Parts) -> pd.Index:
    if "levels" in parts:
        return pd.MultiIndex(**parts)
    if "range" in parts:
        return pd.RangeIndex.from_range(parts["range"], parts["name"])
    column = column_of(parts["column"])
    index: Any = pd.Index(column, dtype=column.dtype).set_names([parts["name"]])
    if isinstance(parts["freq"], pd.offsets.BaseOffset):
        # Versions differ on what a day is where the clocks change.
        with contextlib.suppress(ValueError):
            index.freq = parts["freq"]
    return index


def column_parts(column: Any) -> Parts:
    """The values of a Series, an index or one of pandas' arrays."""
    dtype, array = column.dtype, getattr(column, "array", column)
    if isinstance(dtype, np.dtype):
        return {"kind": "numpy", "values": np.asarray(column)}
    if isinstance(dtype, pd.CategoricalDtype):
        levels = {"categories": dtype.categories, "ordered": dtype.ordered}
        return {"kind": "category", "codes": array.codes, **levels}
    if isinstance(dtype, pd.StringDtype):
        texts = array.to_numpy(dtype=object, na_value=None)
        nullable = dtype.na_value is pd.NA
        return {"kind": "text", "values": texts, "nullable": nullable, "storage": dtype.storage}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"kind": "zoned", "utc": np.asarray(array.tz_convert(None)), "zone": dtype.tz}
    if isinstance(dtype, pd.PeriodDtype):
        return {"kind": "period", "ordinals": array.asi8, "freq": array.freq}
    if isinstance(dtype, pd.IntervalDtype):
        return {"kind": "interval", "left": array.left, "right": array.right, "side": array.closed}
    if isinstance(dtype, pd.SparseDtype):
        return {"kind": "sparse", "values": array.to_dense(), "fill": dtype.fill_value}
    if isinstance(dtype, pd.ArrowDtype):
        return _arrow_parts(array)
    if isinstance(array, tuple(_MASKED.values())):
        return _masked_parts(array)
    return {"kind": "numpy", "values": np.asarray(array, dtype=object)}


def _masked_parts(array: Any) -> Parts:
    dtype = array.dtype.numpy_dtype
    values = array.to_numpy(dtype=dtype, na_value=dtype.type(0).item())
    return {"kind": "masked", "values": values, "missing": np.asarray(array.isna())}


def _arrow_parts(array: Any) -> Parts:
    """The nearest column that needs no pyarrow, and the type in Arrow's own stable format."""
    import pyarrow as pa

    kind, values = array.dtype.pyarrow_dtype, pa.chunked_array(array.__arrow_array__())
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind) or kind in ("float", "double"):
        nearest = _masked_parts(array)
    elif kind in ("string", "large_string"):
        nearest = column_parts(pd.array(values.to_pylist(), dtype="string[python]"))
    elif pa.types.is_timestamp(kind) or pa.types.is_duration(kind) or pa.types.is_dictionary(kind):
        nearest = column_parts(values.to_pandas())
    else:
        nearest = column_parts(pd.Series(values.to_pylist(), dtype=object))
    schema = pa.schema([("values", kind)]).serialize().to_pybytes()
    return {"kind": "arrow", "nearest": nearest, "schema": schema}


def column_of(parts: Parts) -> pd.Series:
    values = _values_of(parts)
    # With its dtype stated, pandas does not guess another for objects.
    return pd.Series(values, dtype=object if values.dtype == object else None, copy=False)


def _values_of(parts: Parts) -> Any:
    match parts["kind"]:
        case "category":
            return pd.Categorical.from_codes(parts["codes"], parts["categories"], parts["ordered"])
        case "text":
            return _texts(parts["values"], parts["nullable"], parts["storage"])
        case "zoned":
            zone = parts["zone"] if isinstance(parts["zone"], datetime.tzinfo) else "UTC"
            return pd.DatetimeIndex(parts["utc"]).tz_localize("UTC").tz_convert(zone)
        case "period":
            return pd.arrays.PeriodArray(parts["ordinals"], dtype=pd.PeriodDtype(parts["freq"]))
        case "interval":
            return pd.arrays.IntervalArray.from_arrays(parts["left"], parts["right"], parts["side"])
        case "sparse":
            dtype = pd.SparseDtype(parts["values"].dtype, parts["fill"])
            return pd.arrays.SparseArray(parts["values"], dtype=dtype)
        case "masked":
            return _MASKED[parts["values"].dtype.kind](parts["values"], parts["missing"])
        case "arrow":
            return _in_arrow(column_of(parts["nearest"]), parts["schema"])
    return parts["values"]


def _texts(values: Any, nullable: bool, storage: str) -> Any:
    missing: Any = {} if nullable else {"na_value": np.nan}
    for choice in (storage, "python"):
        with contextlib.suppress(ImportError, TypeError, ValueError):
            return pd.array(values, dtype=pd.StringDtype(choice, **missing))  # type: ignore[arg-type]
    # Before pandas 2.3, text with NaN for its gaps is held as objects.
    return np.where(pd.isna(values), np.nan, values)


def _in_arrow(nearest: pd.Series, schema: bytes) -> Any:
    with contextlib.suppress(ImportError, NotImplementedError, TypeError, ValueError):
        import pyarrow as pa

        kind = pa.ipc.read_schema(pa.py_buffer(schema)).types[0]
        is_objects = nearest.dtype == object
        values = pa.array(nearest.tolist(), kind) if is_objects else pa.array(nearest).cast(kind)
        return pd.arrays.ArrowExtensionArray(values)
    return nearest
