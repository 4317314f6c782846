"""Single columns: any container and dtype in, floats or a categorical out."""

from __future__ import annotations

import datetime
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import DataError, listing, suggest

# A number as people write it: "1,5", "1 200", "1'200.5", "<50", "12%", "$3", "(4.5)", "5 kg".
_WRITTEN_NUMBER = re.compile(
    r"""\s*['"=]*[<>≤≥~±(]?=?\s*[-+−–]?[$€£¥]?\s*[-+−–]?[.,]?\d[\d.,'’٫٬\s]*([eE][-+]?\d+)?
    [)\-"]?(\s*[^\d\s]{1,5})?\s*""",
    re.VERBOSE,
)
_WRITTEN_DATE = re.compile(r"\s*\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?")
_NUMERIC_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_TIME_KINDS = {"datetime", "datetime64", "date", "timedelta", "timedelta64", "period"}


def is_polars(data: object) -> bool:
    return type(data).__module__.partition(".")[0] == "polars"


def _from_polars(column: Any) -> pd.Series:
    # Going through numpy spares users the pyarrow that `to_pandas` needs.
    values = column.to_numpy()
    if str(column.dtype).startswith("Enum"):
        values = pd.Categorical(values, column.dtype.categories.to_list())
    return pd.Series(values, name=column.name)


def _from_mapping(data: Mapping[Any, Any], name: str) -> pd.DataFrame:
    """Series align by index, other columns by position, and single values repeat."""
    columns = {key: as_series(value, str(key)) for key, value in data.items()}
    lengths = {key: len(column) for key, column in columns.items()}
    if len(set(lengths.values()) - {1}) > 1:
        raise DataError(f"The columns of {name} differ in length: {lengths}. Make them equal.")
    rows = max(lengths.values(), default=0)
    for key, column in columns.items():
        if not isinstance(data[key], pd.Series):
            columns[key] = column.array if len(column) == rows else column.iloc[0]
    try:
        return pd.DataFrame(columns)
    except ValueError as error:
        raise DataError(f"The columns of {name} do not line up: {error}") from None


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A pandas view of a frame, a polars frame, a record array or a dict of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if is_polars(data) and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if isinstance(data, Mapping):
        return _from_mapping(data, name)
    if hasattr(data, "to_pandas"):
        return as_frame(data.to_pandas(), name)
    raise DataError(
        f"{name} must be a pandas or polars DataFrame or a dict of columns, "
        f"not {type(data).__name__}."
    )


def as_series(values: Any, name: str) -> pd.Series:
    """A vector or a one-column matrix as a Series."""
    if is_polars(values):
        values = as_frame(values) if hasattr(values, "get_columns") else _from_polars(values)
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if isinstance(values, list | tuple) and np.asarray(values, dtype=object).ndim == 1:
        return pd.Series(values, dtype=None if len(values) else float)
    array = np.atleast_1d(unmask(values))
    if array.ndim > 2 or array.size != len(array):
        raise DataError(f"{name} must be one column, but has shape {array.shape}. Pick one.")
    return pd.Series(array.ravel())


def unmask(values: Any) -> Array:
    """An ndarray, with NaN where a masked array was masked."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float if values.dtype.kind in "biuf" else object), np.nan)
    return np.asarray(values)


def column_of(frame: pd.DataFrame, name: Any, role: str = "The formula") -> pd.Series:
    """The one column of this name."""
    if name not in frame.columns:
        hint = suggest(name, frame.columns)
        if any(re.search(r"[;\t|]", str(column)) for column in frame.columns):
            hint = " The header looks unsplit: read the file again with the right sep=."
        raise DataError(
            f"{role} names {name!r}, which is not a column.{hint} "
            f"The columns are {listing(frame.columns, 12) or 'none'}."
        )
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"The data have several columns named {name!r}. Rename or drop the others.")
    return column


def kind_of(column: pd.Series) -> str:
    """One of 'number', 'boolean', 'time', 'category' and 'text'."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or str(dtype).startswith("dictionary"):
        return "category"
    if dtype.kind in "iuf":
        return "number"
    if dtype.kind in "Mm":
        return "time"
    inferred = pd.api.types.infer_dtype(column.dropna().astype(object))
    if dtype.kind == "b" or inferred == "boolean":
        return "boolean"
    return "number" if inferred in _NUMERIC_KINDS else "time" if inferred in _TIME_KINDS else "text"


def _days(column: pd.Series) -> Array:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    present = column.dropna()
    if column.dtype.kind == "m" or (
        len(present) and isinstance(present.iloc[0], datetime.timedelta)
    ):
        elapsed = pd.to_timedelta(column)
    else:
        elapsed = pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")
    return (elapsed / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan)


def refuse_written_numbers(column: pd.Series, name: str, categories_allowed: bool = True) -> None:
    """Stop measurements that arrived as text from becoming a dummy for each value."""
    values = pd.Series(column.dropna().unique()[:5000]).astype(str)
    otherwise = f" If they are categories, write C({name})." if categories_allowed else ""
    if len(values) and values.str.fullmatch(_WRITTEN_DATE.pattern).mean() > 0.5:
        raise DataError(
            f"{name!r} holds dates as text, such as {listing(values[:2])}. "
            f"Convert it with pandas.to_datetime.{otherwise}"
        )
    written = np.array([bool(_WRITTEN_NUMBER.fullmatch(value)) for value in values])
    if not len(values) or written.mean() < 0.5:
        return
    unreadable = values[pd.to_numeric(values, errors="coerce").isna()]
    bounds = unreadable[unreadable.str.match(r"\s*[<>≤≥]")]
    if len(bounds):
        raise DataError(
            f"{name!r} holds numbers as text, such as {listing(bounds[:3])}. If it is the "
            "response and these are detection limits, write the limit itself in those rows, "
            "convert the column with pandas.to_numeric, and pass censored=(lower, upper), as in "
            f"censored=(50, None) for '<50'.{otherwise}"
        )
    examples = (unreadable if len(unreadable) else values)[:3]
    raise DataError(
        f"{name!r} holds numbers as text, such as {listing(examples)}. Read the file again with "
        "the decimal=, thousands= or na_values= that it needs, or convert the column with "
        f"pandas.to_numeric.{otherwise}"
    )


def to_numbers(column: pd.Series, name: str) -> Array:
    """Floats with NaN for missing. Times become days since 1970, and booleans 0 and 1."""
    kind = kind_of(column)
    if kind == "time":
        return _days(column)
    if kind in ("number", "boolean"):
        if column.dtype.kind == "O":
            column = column.astype(object).where(column.notna(), np.nan)
        return column.to_numpy(dtype=float, na_value=np.nan)
    if kind == "text":
        refuse_written_numbers(column, name, categories_allowed=False)
    raise DataError(
        f"{name!r} must be numeric, but holds {'categories' if kind == 'category' else 'text'} "
        f"such as {listing(column.dropna().unique()[:3])}. Convert it, or use another column."
    )


def to_categorical(column: pd.Series) -> pd.Categorical:
    """Levels in their declared order, or else sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Categorical(column)
    codes, levels = pd.factorize(column)
    labels = list(levels.tolist())
    try:
        order = sorted(range(len(labels)), key=labels.__getitem__)
    except TypeError:
        order = sorted(range(len(labels)), key=lambda i: str(labels[i]))
    ranks = np.append(np.argsort(order), -1).astype(np.intp)
    categories = pd.Index([labels[i] for i in order], dtype=object, tupleize_cols=False)
    return pd.Categorical.from_codes(ranks[codes], categories)


def plain(column: pd.Series) -> pd.Series:
    """The column in a numpy dtype that arithmetic in a formula treats as users expect."""
    kind = kind_of(column)
    if kind == "number" and column.dtype.kind in "iu" and not (column.dropna() >= 2.0**63).any():
        # Narrow and unsigned integers would overflow in silence in I(x - 1).
        return column.astype("Int64" if column.hasnans else "int64")
    if kind == "number":
        return pd.Series(to_numbers(column, ""), column.index, name=column.name)
    if kind == "boolean" and not column.hasnans:
        return column.astype(bool)
    if kind in ("boolean", "text") or (kind == "category" and column.dtype != "category"):
        return column.astype(object).where(column.notna(), np.nan)
    return column


def refuse_infinite(values: Array, name: str, index: pd.Index) -> None:
    infinite = np.isinf(values).reshape(len(values), -1).any(axis=1)
    if infinite.any():
        raise DataError(
            f"{name!r} is infinite in {infinite.sum()} of the rows "
            f"({listing(index[infinite][:3])}), "
            "as after the log of 0. Drop those rows or use a transform that is finite there."
        )
    largest = np.abs(values).max(initial=0, where=~np.isnan(values))
    if largest and not 1e-100 < largest < 1e100:
        raise DataError(
            f"{name!r} has values of size {largest:.0e}, too extreme to square. Rescale it."
        )


def aligned(value: Any, name: str, frame: pd.DataFrame) -> pd.Series:
    """A column name, a Series matched by index, or an array as long as the frame."""
    if isinstance(value, str):
        if value not in frame.columns and value in frame.index.names:
            return pd.Series(frame.index.get_level_values(value), frame.index)
        return column_of(frame, value, name)
    if np.ndim(value) == 0 and not is_polars(value):
        raise DataError(f"{name} must be a column name, a Series or an array, not {value!r}.")
    column = as_series(value, name)
    if not isinstance(value, pd.Series | pd.DataFrame):
        if len(column) != len(frame):
            raise DataError(
                f"{name} has {len(column)} values, but the data have {len(frame)} rows. Give one "
                "for each row that was passed, those that the model drops included."
            )
        return column.set_axis(frame.index)
    if column.index.equals(frame.index):
        return column
    if not column.index.is_unique or not frame.index.is_unique:
        raise DataError(
            f"{name} cannot be matched to the data by index, because the index has duplicates. "
            "Pass a column name, or an array in the order of the data."
        )
    if not frame.index.isin(column.index).any():
        raise DataError(f"{name} shares no index label with the data. Pass an array instead.")
    return column.reindex(frame.index)
