"""Convert a column of any container and dtype to floats or to a categorical."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import DataError, listing, suggest
from .containers import LONG_INTEGER, reindexed
from .containers import as_frame as as_frame
from .containers import as_series as as_series
from .containers import is_polars as is_polars
from .containers import unmask as unmask

# A number as people write it: "1,5", "1 200", "1'200.5", "<50", "12%", "$3", "(4.5)", "5 kg".
_WRITTEN_NUMBER = re.compile(
    r"""\s*['"=]*[<>≤≥~±(]?=?\s*[-+−–]?[$€£¥]?\s*[-+−–]?[.,]?\d[\d.,'’٫٬\s]*([eE][-+]?\d+)?
    [)\-"]?(\s*[^\d\s]{1,5})?\s*""",
    re.VERBOSE,
)
_WRITTEN_DATE = re.compile(r"\s*\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?")
_DIGIT = re.compile(r"\d")
_NUMERIC_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_TIME_KINDS = {"datetime", "datetime64", "date", "timedelta", "timedelta64", "period"}


def column_of(frame: pd.DataFrame, name: Any, role: str = "The formula") -> pd.Series:
    """The one column of this name."""
    if name not in frame.columns:
        hint = suggest(name, frame.columns)
        if any(re.search(r"[;\t|]", str(column)) for column in frame.columns):
            hint = " The header looks unsplit: read the file again with the right sep=."
        elif {"Unnamed: 1", "__UNNAMED__1", "_duplicated_0"} & set(frame.columns):
            hint += (
                " Columns without names suggest a title above the header: read the file again "
                "with skiprows= for the lines above it."
            )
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
    if dtype.kind == "b":
        return "boolean"
    if pd.api.types.infer_dtype(column) == "string" and (
        dtype == np.object_ or column.notna().any()
    ):
        return "text"
    inferred = pd.api.types.infer_dtype(column.dropna().astype(object))
    if inferred == "boolean":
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
    """Raise if text holds numbers or dates, which would otherwise get a dummy for each value."""
    values = pd.Series(column.unique()[:5000]).dropna().astype(str)
    if not any(map(_DIGIT.search, values)):
        return
    otherwise = f" If they are categories, write C({name})." if categories_allowed else ""
    if values.str.fullmatch(_WRITTEN_DATE.pattern).mean() > 0.5:
        raise DataError(
            f"{name!r} holds dates as text, such as {listing(values[:2])}. "
            f"Convert it with pandas.to_datetime.{otherwise}"
        )
    written = np.array([bool(_WRITTEN_NUMBER.fullmatch(value)) for value in values])
    if written.mean() < 0.5:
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


def labelled_codes(levels: Iterable[Any], name: str) -> str:
    """A hint for an error message, if most of these categories are numbers and a few are text."""
    levels = list(levels)
    texts = [level for level in levels if isinstance(level, str)]
    n_numbers = sum(isinstance(level, int | float | np.number) for level in levels)
    if not texts or n_numbers <= max(len(texts), 2):
        return ""
    return (
        f" {name!r} holds numbers beside {listing(texts, 3)}, as when Stata or SPSS labels a code. "
        "If the labels mean missing, use pandas.to_numeric(column.astype(object), errors='coerce')"
        ". To keep the codes, read the file with convert_categoricals=False."
    )


def hint_for_categories(column: Any, name: str) -> str:
    is_categorical = isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)
    return labelled_codes(column.dtype.categories, name) if is_categorical else ""


def to_numbers(column: pd.Series, name: str) -> Array:
    """Floats with NaN for missing. Times become days since 1970, and booleans 0 and 1."""
    if column.dtype == np.float64:
        return column.to_numpy()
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
        + hint_for_categories(column, name)
    )


def to_matrix(frame: pd.DataFrame, name: str | list[str]) -> Array:
    """A new matrix of floats, with each column contiguous."""
    dtypes = set(frame.dtypes)
    if len(dtypes) == 1 and all(isinstance(d, np.dtype) and d.kind in "biuf" for d in dtypes):
        return np.array(frame.to_numpy(), float, order="F")
    matrix = np.empty(frame.shape, order="F")
    for i, (_, column) in enumerate(frame.items()):
        matrix[:, i] = to_numbers(column, name if isinstance(name, str) else name[i])
    return matrix


def missing_rows(values: Any) -> Array:
    missing = np.asarray(pd.isna(values.array if isinstance(values, pd.Series) else values))
    return missing if missing.ndim == 1 else np.asarray(missing.any(axis=1))


def holds_long_integers(column: pd.Series) -> bool:
    """Whether floats could merge its values, as they would identifiers of 18 digits."""
    if column.dtype.kind not in "iuO" or kind_of(column) != "number":
        return False
    if column.dtype == object and pd.api.types.infer_dtype(column) == "floating":
        return False
    return bool((np.abs(to_numbers(column, "")) >= LONG_INTEGER).any())


def drop_unused(values: pd.Categorical) -> pd.Categorical:
    """As ``remove_unused_categories``, without its sort."""
    used = np.zeros(len(values.categories) + 1, bool)
    used[values.codes] = True
    if used[:-1].all():
        return values
    codes = np.append(np.cumsum(used[:-1]) - 1, -1)[values.codes]
    return pd.Categorical.from_codes(codes, values.categories[used[:-1]], values.ordered)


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
    if column.dtype == np.float64 or column.dtype == np.int64 or str(column.dtype) == "str":
        return column
    kind = kind_of(column)
    if kind == "number" and column.dtype.kind in "iu" and not (column.dropna() >= 2.0**63).any():
        # Narrow and unsigned integers would overflow silently in I(x - 1).
        return column.astype("Int64" if column.hasnans else "int64")
    if kind == "number" and not holds_long_integers(column):
        return pd.Series(to_numbers(column, ""), column.index, name=column.name)
    if kind == "boolean" and not column.hasnans:
        return column.astype(bool)
    if kind == "category" and column.dtype != "category":
        return pd.Series(to_categorical(column.astype(object)), column.index, name=column.name)
    if kind in ("number", "boolean", "text"):
        objects = column if column.dtype == object else column.astype(object)
        return objects.where(column.notna(), np.nan) if column.hasnans else objects
    return column


def refuse_infinite(values: Array, name: str, index: pd.Index) -> None:
    largest = max(np.fmax.reduce(values, None, initial=0), -np.fmin.reduce(values, None, initial=0))
    if largest == np.inf:
        infinite = np.isinf(values).reshape(len(values), -1).any(axis=1)
        raise DataError(
            f"{name!r} is infinite in {infinite.sum()} of the rows "
            f"({listing(index[infinite][:3])}), "
            "as after the log of 0. Drop those rows or use a transform that is finite there."
        )
    if largest and not 1e-100 < largest < 1e100:
        raise DataError(
            f"{name!r} has values of size {largest:.0e}, too extreme to square. Rescale it."
        )


def _refuse_list_of_names(values: pd.Series, argument: str, frame: pd.DataFrame) -> None:
    known = {*frame.columns, *frame.index.names}
    if values.empty or not all(isinstance(v, str) and v in known for v in values):
        return
    names = values.tolist()
    remedy = f"Pass one name, such as {names[0]!r}."
    if "cov_kwds" in argument and len(names) > 1:
        # A cluster of each combination would allow for less correlation than either column does.
        remedy = (
            "Two-way clustering is not supported. Pass one name: if the levels are nested, "
            "that of the larger clusters."
        )
    elif "groups" in argument and len(names) > 1:
        remedy = (
            "Nested levels are not supported. Pass the name of one level, or "
            f"data.groupby({names}).ngroup() for a group of each combination."
        )
    raise DataError(f"{argument} takes one column, but got the list {names}. {remedy}")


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
            _refuse_list_of_names(column, name, frame)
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
    return reindexed(column, frame.index)
