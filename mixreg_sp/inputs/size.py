"""Reject a model with too many parameters before its matrices are built."""

from __future__ import annotations

import math

from ..exceptions import DataError, SpecificationError
from .coding import Values
from .formula import Terms
from .options import MAX_PARAMETERS, Options, refuse_wide
from .schema import Schema


def count_parameters(schema: Schema, options: Options) -> int:
    """The coefficients, scales and proportions. The shape of the errors does not count."""
    k = options.k
    common = len({i for name in options.common for i in schema.columns_of(name, "common")})
    scales = (1 if options.equal_scale else k) * (1 + len(schema.vnames))
    proportions = (k - 1) * max(len(schema.znames), 1)
    return k * (len(schema.xnames) - common) + common + scales + proportions


def refuse_too_many_parameters(schema: Schema, options: Options) -> None:
    q = len(schema.wnames)
    if schema.effects is not None and q * (q + 1) // 2 > MAX_PARAMETERS:
        spans = {name: stop - start for name, (start, stop) in schema.effects.slices.items()}
        widest = max(spans, key=spans.__getitem__)
        raise SpecificationError(
            f"re_formula has {q} effects for each group, {spans[widest]} of them from {widest!r}, "
            f"and their covariance would pass the limit of {MAX_PARAMETERS} parameters. For an "
            "effect of each level of a category, pass it as groups= with re_formula='~ 1', or "
            "move it to the formula."
        )
    widths = {name: len(columns) for name, columns in schema.term_columns.items()}
    for terms in filter(None, (schema.concomitant, schema.scale)):
        widths.update({name: stop - start for name, (start, stop) in terms.slices.items()})
    refuse_wide(count_parameters(schema, options), max(widths, key=widths.__getitem__))


def refuse_too_many_columns(terms: Terms, values: Values, n: int) -> None:
    """Check a lower bound on the width, since even naming a huge design's columns is slow."""
    full, reduced = {}, {}
    for code, factor in terms.factors.items():
        if factor.levels is None:
            full[code] = reduced[code] = math.prod(values[code][0].shape[1:])
            continue
        full[code], reduced[code] = len(factor.levels), len(factor.levels) - 1
        if len(factor.levels) > min(max(n / 2, 10), MAX_PARAMETERS):
            raise DataError(
                f"{code!r} has {len(factor.levels)} levels in {n} rows, like an identifier; "
                f"the limit is half the rows and {MAX_PARAMETERS} parameters. Leave it out, "
                "or pass it as groups= if it marks repeated measures."
            )
    spans = {":".join(term): math.prod(full[code] for code in term) for term in terms.terms}
    least = sum(math.prod(reduced[code] for code in term) for term in terms.terms)
    refuse_wide(max(least, *spans.values()), max(spans, key=spans.__getitem__))
