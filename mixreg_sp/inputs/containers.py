"""Convert the user's containers to pandas objects without changing any value.

polars and Arrow columns are converted here one at a time: their own ``to_pandas`` and
``to_numpy``, which narwhals calls too, round long integers beside a null, or need pyarrow.
"""

from __future__ import annotations

import contextlib
import pickle
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import DataError

# From this size on, float64 cannot tell neighbouring integers apart.
LONG_INTEGER = 2**53


def _library(data: object) -> str:
    return type(data).__module__.partition(".")[0]


def is_polars(data: object) -> bool:
    return _library(data) == "polars"


def exactly(column: pd.Series, originals: Callable[[], Any]) -> pd.Series:
    """The column, or its original objects if conversion to float may have lost digits."""
    if column.dtype != float:
        return column
    sizes = np.abs(column.to_numpy())
    if sizes.max(initial=0, where=np.isfinite(sizes)) < LONG_INTEGER:
        return column
    return pd.Series(originals(), column.index, dtype=object, name=column.name)


def _from_polars(column: Any) -> pd.Series:
    dtype = column.dtype
    if dtype.is_nested() or str(dtype).endswith("Int128"):
        return pd.Series(column.to_list(), dtype=object, name=column.name)
    values = column.to_numpy()
    if str(dtype).startswith("Enum"):
        values = pd.Categorical(values, dtype.categories.to_list())
    elif str(dtype).startswith("Categorical"):
        values = pd.Categorical(values)
    series = pd.Series(values, name=column.name)
    if getattr(dtype, "time_zone", None):
        return series.dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    return exactly(series, column.to_list) if dtype.is_integer() else series


def _is_view(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and "_view" in str(dtype)


def _without_view(column: pd.Series) -> pd.Series:
    """pandas holds Arrow's ``string_view`` and its relatives, but cannot compute with them."""
    if not _is_view(column.dtype):
        return column
    values = column.array.__arrow_array__().to_pylist()
    return pd.Series(values, column.index, dtype=object, name=column.name)


def _without_views(frame: pd.DataFrame) -> pd.DataFrame:
    places = [i for i, dtype in enumerate(frame.dtypes) if _is_view(dtype)]
    if places or _is_view(frame.index.dtype):
        frame = frame.copy(deep=False)
    if _is_view(frame.index.dtype):
        frame.index = pd.Index(_without_view(pd.Series(frame.index)))
    for i in places:
        frame.isetitem(i, _without_view(frame.iloc[:, i]))
    return frame


def _from_arrow(table: Any) -> pd.DataFrame:
    with contextlib.suppress(NotImplementedError, ValueError):
        return table.to_pandas(integer_object_nulls=True)
    return _from_mapping(dict(zip(table.column_names, table.columns, strict=True)), "data", ())


def _rows_of(matrix: Any) -> pd.Series | None:
    """A matrix as one column, with a row in each cell, for a formula that names it."""
    with contextlib.suppress(Exception):  # Then it is no matrix.
        if isinstance(matrix, pd.DataFrame) or is_polars(matrix):
            frame = as_frame(matrix)
            return pd.Series(frame.to_dict("records"), frame.index, dtype=object)
        if np.ndim(matrix) == 2:
            return pd.Series(unmask(matrix).tolist(), dtype=object)
    return None


def _from_mapping(data: Mapping[Any, Any], name: str, needed: Collection[Any]) -> pd.DataFrame:
    """Series align by index, other columns by position, and single values repeat.

    The entries in ``needed`` define the rows. Other entries are dropped if they do not match.
    """
    columns, matrices = {}, {}
    for key, value in data.items():
        try:
            columns[key] = as_series(value, str(key))
        except Exception:  # Each library fails in its own way.
            if key in needed:
                raise
            if not needed and (rows_of_matrix := _rows_of(value)) is not None:
                matrices[key] = rows_of_matrix
    deciding = [key for key in columns if key in needed] or list(columns) or list(matrices)
    columns.update(matrices)
    lengths = {key: len(columns[key]) for key in deciding}
    if len(set(lengths.values()) - {1}) > 1:
        raise DataError(f"The columns of {name} differ in length: {lengths}. Make them equal.")
    rows = max(lengths.values(), default=0)
    labelled = {key for key in columns if isinstance(data[key], pd.Series)}
    labelled |= {key for key in matrices if isinstance(data[key], pd.DataFrame)}
    try:
        index = pd.DataFrame({key: columns[key] for key in deciding if key in labelled}).index
    except ValueError as error:
        raise DataError(f"The columns of {name} do not line up: {error}") from None
    if labelled.isdisjoint(deciding):
        indexes = [c.index for key, c in columns.items() if key in labelled and len(c) == rows]
        index = indexes[0] if indexes else pd.RangeIndex(rows)
    fitting = {}
    for key, column in columns.items():
        if key in labelled and (column.index.is_unique or column.index.equals(index)):
            fitting[key] = reindexed(column, index).array
        elif key not in labelled and len(column) in (1, len(index)):
            fitting[key] = column.array.repeat(len(index)) if len(column) == 1 else column.array
        elif key in deciding:
            raise DataError(f"The columns of {name} do not line up: {key!r} has other rows.")
    return pd.DataFrame(fitting, index)


def reindexed(column: pd.Series, index: pd.Index) -> pd.Series:
    if column.index.equals(index):
        return column
    return exactly(column.reindex(index), lambda: column.astype(object).reindex(index))


def as_frame(data: Any, name: str = "data", needed: Collection[Any] = ()) -> pd.DataFrame:
    """A pandas view of a frame, a polars or Arrow table, a record array or a dict of columns.

    Only a column in ``needed`` can be the cause of an error.
    """
    if isinstance(data, pd.DataFrame):
        # pandas copies `attrs` at every step, whatever they hold.
        is_plain = type(data) is pd.DataFrame and not data.attrs
        return _without_views(data if is_plain else pd.DataFrame(data))
    if is_polars(data) and hasattr(data, "get_columns"):
        return _from_mapping({column.name: column for column in data.get_columns()}, name, needed)
    if _library(data) == "pyarrow" and hasattr(data, "column_names"):
        return _from_arrow(data)
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _from_mapping({key: data[key] for key in data.dtype.names}, name, needed)
    if isinstance(data, Mapping):
        return _from_mapping(data, name, needed)
    if hasattr(data, "to_pandas"):
        return as_frame(data.to_pandas(), name)
    raise DataError(
        f"{name} must be a pandas or polars DataFrame or a dict of columns, "
        f"not {type(data).__name__}.{' Call .collect() first.' * hasattr(data, 'collect')}"
    )


def as_series(values: Any, name: str) -> pd.Series:
    """A vector or a one-column matrix as a Series."""
    if is_polars(values):
        values = as_frame(values) if hasattr(values, "get_columns") else _from_polars(values)
    if isinstance(values, pd.Series):
        return _without_view(values)
    if _library(values) == "pyarrow" and hasattr(values, "null_count"):
        return exactly(values.to_pandas(), values.to_pylist)
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return _without_view(pd.Series(values))
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return _without_view(values.iloc[:, 0])
    if isinstance(values, list | tuple) and np.asarray(values, dtype=object).ndim == 1:
        return exactly(pd.Series(values, dtype=None if len(values) else float), lambda: values)
    array = np.atleast_1d(unmask(values))
    if array.ndim > 2 or array.size != len(array):
        raise DataError(f"{name} must be one column, but has shape {array.shape}. Pick one.")
    column = pd.Series(array.ravel(), name=next(iter(patsy_names(values)), None), copy=False)
    if isinstance(values, np.ma.MaskedArray):
        return exactly(column, lambda: values.ravel().tolist())
    return column


def patsy_names(values: Any) -> list[str]:
    """The column names of a matrix from ``patsy.dmatrices``, and otherwise none."""
    info = getattr(values, "design_info", None) if isinstance(values, np.ndarray) else None
    return [] if info is None else list(info.column_names)


def unmask(values: Any) -> Array:
    """An ndarray, with NaN where a masked array was masked."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float if values.dtype.kind in "biuf" else object), np.nan)
    return np.asarray(values)


def _can_be_stored(column: pd.Series) -> bool:
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    if values.dtype != object or pd.api.types.infer_dtype(values) == "string":
        return True
    try:
        pickle.dumps(pd.unique(values))
    except Exception:  # The cells are the user's own objects.
        return False
    return True


def own_copy(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy for the model to keep, of the columns that a later argument could name.

    Columns of lists, open files and the like are dropped: they cannot serve as labels, and
    could make the model impossible to save.
    """
    doubtful = [i for i, dtype in enumerate(frame.dtypes) if dtype.kind == "O"]
    unfit = {i for i in doubtful if not _can_be_stored(frame.iloc[:, i])}
    if unfit:
        frame = frame.iloc[:, [i for i in range(frame.shape[1]) if i not in unfit]]
    # From pandas 3 on, a column is copied only when either side writes to it.
    return frame.copy(deep=int(pd.__version__.partition(".")[0]) < 3)
