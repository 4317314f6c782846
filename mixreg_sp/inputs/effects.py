"""The dependence within groups that the arguments ask for, and what it may be combined with."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..core.arrays import Array, rowdot
from ..core.dependence import INDEPENDENT, Independent
from ..core.effects.intercepts import KernelFirstErrors, KernelIntercepts, NormalIntercepts
from ..core.effects.random_effects import RandomEffects
from ..core.effects.rules import SPACINGS
from ..core.effects.serial import Autoregression
from ..core.sample import Sample
from ..exceptions import DataError, SpecificationError, listing
from .options import Options
from .schema import Schema


def _refuse_combinations(options: Options, schema: Schema) -> None:
    """Each argument for panels needs groups, and cannot be combined with some others."""
    is_used = {
        "re_formula": bool(schema.wnames),
        "ar=": schema.ar_name is not None,
        "entity_effects=True": options.entity_effects,
        "scale=": bool(schema.vnames),
        "censored=": schema.limits is not None,
        "weights=": schema.weights_name is not None,
        (bandwidth := f"bandwidth={options.bandwidth!r}"): options.bandwidth != "auto",
        "equal_shape=False": not options.equal_shape,
        (loss := f"loss={options.loss!r}"): options.loss != "likelihood",
    }
    excluded = {
        "re_formula": [],
        "ar=": ["scale=", "censored=", "weights="],
        "entity_effects=True": ["re_formula", "censored="],
    }
    for argument in filter(is_used.get, excluded):
        if schema.groups_name is None:
            raise SpecificationError(
                f"{argument} needs groups=, the column that names each subject."
            )
        for name in filter(
            is_used.get, [*excluded[argument], bandwidth, "equal_shape=False", loss]
        ):
            raise SpecificationError(f"{argument} cannot be combined with {name}. Leave one out.")
    for name, is_given in (
        ("re_density", options.re_density),
        ("equal_re=False", not options.equal_re),
    ):
        if is_given and not schema.wnames:
            raise SpecificationError(f"{name} needs random effects. Pass re_formula='~ 1'.")


def _intercepts(options: Options, schema: Schema) -> NormalIntercepts:
    names = schema.wnames
    has_intercept = names[:1] == ["Intercept"]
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
    return KernelIntercepts() if is_free else NormalIntercepts()


def dependence_of(options: Options, schema: Schema) -> Independent:
    _refuse_combinations(options, schema)
    q, is_serial = len(schema.wnames) + options.entity_effects, schema.ar_name is not None
    if not (q or is_serial):
        return INDEPENDENT
    return RandomEffects(
        q,
        _intercepts(options, schema),
        n_unequal=0 if options.equal_re else options.k,
        is_fixed=options.entity_effects,
        serial=Autoregression() if is_serial else None,
        first_errors=KernelFirstErrors() if is_serial and options.error != "normal" else None,
    )


def refuse_tied_times(times: Array, groups: Array, labels: pd.Index, name: str) -> None:
    is_tied = pd.MultiIndex.from_arrays([groups, times]).duplicated()
    if is_tied.any():
        raise DataError(
            f"ar={name!r} needs one row of a group at each time, but the group "
            f"{listing(labels[np.unique(groups[is_tied])], 3)} has several at one. Average them, "
            "or check groups=."
        )


def refuse_short_groups(schema: Schema, raw: Sample) -> None:
    if not raw.is_dependent:
        return
    q, longest = 0 if raw.W is None else len(raw.W), raw.total(np.ones(len(raw.y))).max()
    if raw.gaps is not None and longest < q + 2:
        raise DataError(
            f"No group has over {q + 1} row(s), so the correlation of ar= cannot be estimated"
            f"{' beside the effects' * bool(q)}. Leave ar= out, or check groups=."
        )
    if longest <= q:
        raise DataError(
            f"No group has more rows than re_formula has effects ({listing(schema.wnames)}), so "
            "the effects cannot be told from the errors. Use fewer effects, or check groups=."
            if schema.wnames
            else "No group has two rows, so entity_effects=True leaves no data. Check groups=."
        )


def refuse_exact_effects(schema: Schema, raw: Sample) -> None:
    """Refuse data in which no error is left once each group has its own effects."""
    if raw.W is None:
        return
    centred = raw.y - raw.y.mean() * (raw.W[0] == 1).all()
    residuals = replace(raw, X=np.vstack([raw.X, centred])).by_group.residuals
    X, y = residuals[:-1], residuals[-1]
    # Of a column that the effects fit exactly, only rounding noise is left.
    within = X[rowdot(X, X) > 1e-18 * rowdot(raw.X, raw.X)].T
    if np.std(y - within @ np.linalg.lstsq(within, y, rcond=None)[0]) <= 1e-9 * raw.y.std():
        raise DataError(
            f"Within groups, the formula and the effects fit {schema.yname!r} exactly, so there is "
            "no error to model. If it is constant in each group, use one row for each."
        )
