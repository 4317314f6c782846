"""What ``re_formula=`` may be combined with, and the random effects that it asks for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.arrays import rowdot
from ..core.dependence import INDEPENDENT, Independent
from ..core.effects.integration import SPACINGS
from ..core.effects.intercepts import KernelIntercepts, NormalIntercepts
from ..core.effects.random_effects import RandomEffects
from ..core.sample import Sample
from ..exceptions import DataError, SpecificationError, listing
from .options import Options
from .schema import Schema


def dependence_of(options: Options, schema: Schema) -> Independent:
    names = schema.wnames
    if not names:
        if options.re_density is not None:
            raise SpecificationError("re_density needs random effects. Pass re_formula='~ 1'.")
        return INDEPENDENT
    if schema.groups_name is None:
        raise SpecificationError("re_formula needs groups=, the column that names each subject.")
    for name, is_used in (
        ("scale=", bool(schema.vnames)),
        (f"bandwidth={options.bandwidth!r}", options.bandwidth != "auto"),
        ("equal_shape=False", not options.equal_shape),
        (f"loss={options.loss!r}", options.loss != "likelihood"),
    ):
        if is_used:
            raise SpecificationError(f"re_formula cannot be combined with {name}. Leave one out.")
    has_intercept = names[0] == "Intercept"
    if options.re_density == "kde" and not has_intercept:
        raise SpecificationError(
            "re_density='kde' is the law of a random intercept, and re_formula has none. "
            "Add one, or leave re_density out."
        )
    is_free = has_intercept and (options.re_density or options.error) == "kde"
    is_normal = options.error == "normal" and not is_free and schema.limits is None
    if len(names) > max(SPACINGS) and not is_normal:
        raise SpecificationError(
            f"re_formula has {len(names)} effects ({listing(names)}), but more than "
            f"{max(SPACINGS)} need error='normal', normal effects and no censored=. Use fewer."
        )
    return RandomEffects(len(names), KernelIntercepts() if is_free else NormalIntercepts())


def refuse_exact_effects(schema: Schema, raw: Sample) -> None:
    """Refuse data in which no error is left once each group has its own effects."""
    if raw.W is None:
        return
    if (raw.total(np.ones(len(raw.y))) <= len(raw.W)).all():
        raise DataError(
            f"No group has more rows than re_formula has effects ({listing(schema.wnames)}), so "
            "the effects cannot be told from the errors. Use fewer effects, or check groups=."
        )
    centred = raw.y - raw.y.mean() * (raw.W[0] == 1).all()
    residuals = replace(raw, X=np.vstack([raw.X, centred])).by_group.residuals
    X, y = residuals[:-1], residuals[-1]
    # Of a column that the effects fit exactly, only rounding noise is left.
    within = X[rowdot(X, X) > 1e-18 * rowdot(raw.X, raw.X)].T
    if np.std(y - within @ np.linalg.lstsq(within, y, rcond=None)[0]) <= 1e-9 * raw.y.std():
        raise DataError(
            f"Within groups, the formula and re_formula fit {schema.yname!r} exactly, so there is "
            "no error to model. If it is constant in each group, use one row for each."
        )
