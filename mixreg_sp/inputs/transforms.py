"""Whether the response is a logarithm or a square root of a column, and the way back."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import DataError, SpecificationError
from .schema import Schema

# The response's expression is tried at these values, so it is recognised however it is spelt.
PROBES = np.geomspace(1e-6, 1e12, 55)


class Transform(NamedTuple):
    """The response is ``log(column + shift) / rate``, or with a rate of 0 the square root."""

    column: str
    rate: float
    shift: float

    def forward(self, values: Array) -> Array:
        values = values + self.shift
        return np.log(values) / self.rate if self.rate else np.sqrt(values)

    def inverse(self, y: Array) -> Array:
        return (np.exp(self.rate * y) if self.rate else np.maximum(y, 0) ** 2) - self.shift

    def slope(self, y: Array) -> Array:
        """Of the inverse."""
        return self.rate * np.exp(self.rate * y) if self.rate else 2 * np.maximum(y, 0)


def response_transform(schema: Schema) -> Transform:
    for factor in () if schema.response is None else schema.response.factors.values():
        if len(factor.variables) != 1 or factor.fitted_rows or factor.matrices:
            break
        (column,) = factor.variables
        with np.errstate(all="ignore"), suppress(DataError):
            y = np.asarray(factor.run(factor.eval_code, {column: pd.Series(PROBES)}), float)
            values, y = PROBES[np.isfinite(y)], y[np.isfinite(y)]
            for rate in (1.0, float(np.log(10)), float(np.log(2)), 0.0) if len(y) > 9 else ():
                back = Transform(column, rate, 0.0).inverse(y)
                shift = round(float(back[0] - values[0]), 13)
                if np.allclose(back, values + shift, rtol=1e-7, atol=0):
                    return Transform(column, rate, shift)
    raise SpecificationError(
        "original_scale needs a formula whose response is the logarithm or the square root of one "
        f"column, such as np.log(wage), np.log10(load) or np.log1p(cost), and not {schema.yname!r}."
        " Fit again with the untransformed column inside one of those."
    )
