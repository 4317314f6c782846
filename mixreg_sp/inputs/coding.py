"""From the values of factors to the columns of a design, coded and named as patsy does.

patsy is given only one row, so the number of columns is known before a large allocation.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.builtins import C

from ..core.arrays import Array
from ..exceptions import DataError

Values = dict[str, tuple[Any, Any]]  # by factor: its values and its contrast


def design_info(terms: Sequence[tuple[str, ...]], values: Values) -> patsy.DesignInfo:
    """The names of the columns, and how each term is coded in them."""
    row = {}
    for code, (value, contrast) in values.items():
        if isinstance(value, pd.Categorical):
            levels = value.categories.tolist()
            row[code] = C(levels[:1], contrast, levels)
        else:
            row[code] = value[:1]
    termlist = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [termlist], lambda: iter([row]), patsy.EvalEnvironment([]), patsy.NAAction(NA_types=[])
        )
    except (patsy.PatsyError, ValueError) as error:
        raise DataError(f"The formula's terms cannot be coded: {error}") from None
    return info


def design_matrix(info: patsy.DesignInfo, values: Values, n: int) -> Array:
    """(n, p), with each column contiguous."""
    matrix = np.empty((len(info.column_names), n))
    columns = iter(matrix)
    # Numbers as (columns, n), and categories as their codes.
    arrays = {
        code: value.codes.astype(np.intp)
        if isinstance(value, pd.Categorical)
        else value.reshape(n, -1).T
        for code, (value, _) in values.items()
    }
    for subterm in itertools.chain.from_iterable(info.term_codings.values()):
        contrasts = {f.name(): c.matrix for f, c in subterm.contrast_matrices.items()}
        codes = [factor.name() for factor in subterm.factors]
        widths = [contrasts[c].shape[1] if c in contrasts else len(arrays[c]) for c in codes]
        # The first factor's columns change fastest.
        for choice in itertools.product(*map(range, reversed(widths))):
            column = next(columns)
            column[:] = 1
            for c, j in zip(codes, choice[::-1], strict=True):
                column *= contrasts[c][:, j].take(arrays[c]) if c in contrasts else arrays[c][j]
    return matrix.T
