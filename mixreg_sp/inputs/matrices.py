"""Convert a matrix that the user built, in any container, to floats and column names."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import DataError, listing
from . import columns
from .containers import patsy_names


def numeric_matrix(values: Any, name: str, prefix: str) -> tuple[Array, list[str], bool]:
    """A matrix of floats, the names of its columns, and whether it is a table with labels."""
    if isinstance(values, pd.Series) or (columns.is_polars(values) and np.ndim(values) == 1):
        series = columns.as_series(values, name)
        values = series.to_frame() if series.name else series.to_numpy()
    named = is_labelled(values)
    if named:
        frame = columns.as_frame(values, name, list(getattr(values, "columns", values)))
        names = [str(column) for column in frame.columns]
    else:
        try:
            array = columns.unmask(values)
        except ValueError:
            raise DataError(f"The rows of {name} differ in length. Pass a matrix.") from None
        if array.ndim not in (1, 2):
            raise DataError(f"{name} must be a vector or a matrix, not of shape {array.shape}.")
        frame = pd.DataFrame(array, copy=False)
        names = patsy_names(values) or [f"{prefix}{i + 1}" for i in range(frame.shape[1])]
    if not names or len(set(names)) < len(names):
        raise DataError(f"{name} needs at least one column, and a different name for each.")
    matrix = columns.to_matrix(frame, names)
    if not named and not patsy_names(values) and len(matrix):
        # As statsmodels names them.
        constant = np.fmin.reduce(matrix) == np.fmax.reduce(matrix)
        if constant.any():
            names.insert(int(constant.argmax()), "const")
            names.pop()
    return matrix, names, named


def is_labelled(values: Any) -> bool:
    return isinstance(values, pd.DataFrame | Mapping) or columns.is_polars(values)


def matching_matrix(values: Any, names: list[str], by_name: bool, argument: str) -> Array:
    """New rows for a model that was given a matrix: by name where both have names."""
    if by_name and is_labelled(values):
        frame = columns.as_frame(values, argument, names).rename(columns=str)
        values = pd.DataFrame({n: columns.column_of(frame, n, "The model").array for n in names})
    elif by_name and isinstance(values, pd.Series) and set(names) <= set(values.index):
        values = values[names].to_numpy()
    matrix = numeric_matrix(values, argument, "x")[0]
    if np.ndim(values) == 1 and len(names) > 1:
        matrix = matrix.T
    if matrix.shape[1] != len(names):
        raise DataError(
            f"{argument} has {matrix.shape[1]} columns, but needs {len(names)}: {listing(names)}."
        )
    columns.refuse_infinite(matrix, argument, pd.RangeIndex(len(matrix)))
    return matrix
