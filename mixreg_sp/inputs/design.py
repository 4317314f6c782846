"""A checked table and the options, turned into what the core fits."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.arrays import Array
from ..core.distinct import distinct_rows
from ..core.layout import Layout
from ..core.mixture import Mixture
from ..core.parts import Columns, Parameter
from ..core.proportions import proportion_parameters
from ..core.sample import Sample
from ..core.scaling import Degenerate
from ..exceptions import DataError, SpecificationError, listing
from .censoring import unrounded
from .effects import dependence_of, refuse_exact_effects, refuse_short_groups
from .options import Options, refuse_wide
from .table import Schema, Table


@dataclass(frozen=True)
class Design:
    """The mixture that the options describe, and the names of its parameters. Holds no rows."""

    options: Options
    schema: Schema

    def term(self, name: str, argument: str) -> list[int]:
        """The columns of a term, or the one column of this name."""
        return self.schema.columns_of(name, argument)

    @cached_property
    def common_columns(self) -> list[int]:
        names = [name for name in self.options.common if name not in self.schema.absorbed]
        return sorted({i for name in names for i in self.term(name, "common")})

    @cached_property
    def column_order(self) -> Array:
        """The core wants the common columns last."""
        own = [i for i in range(len(self.schema.xnames)) if i not in self.common_columns]
        return np.array(own + self.common_columns)

    @cached_property
    def mixture(self) -> Mixture:
        options, p = self.options, len(self.schema.xnames)
        sizes = p, len(self.common_columns), options.equal_scale, len(self.schema.vnames)
        layout = Layout(options.k, *sizes, is_filtered=self.schema.ar_name is not None)
        if options.k > 1 and not layout.n_own and options.equal_scale:
            raise SpecificationError(
                "With every term in common= and equal_scale=True, the components are the same. "
                "Let a term or the scale differ."
            )
        is_likelihood = options.loss == "likelihood" or (options.loss, options.error) == (
            "squared",
            "normal",
        )
        if self.schema.limits is not None and not is_likelihood:
            raise SpecificationError(
                f"censored= cannot be combined with loss={options.loss!r}, because only a "
                "likelihood says where a censored row lies. Leave loss out."
            )
        mixture = Mixture.build(
            layout,
            error=options.error,
            loss=options.loss,
            kernel=options.kernel,
            bandwidth=options.bandwidth,
            equal_shape=options.equal_shape,
            n_concomitant=len(self.schema.znames),
            dependence=dependence_of(options, self.schema),
        )
        widest = max(self.schema.term_columns.items(), key=lambda item: len(item[1]))[0]
        refuse_wide(mixture.n_regular, widest)
        return mixture

    @property
    def is_maximum_likelihood(self) -> bool:
        return self.mixture.parametric and not self.mixture.loss.is_robust

    @property
    def estimator(self) -> str:
        """The paper's name for this estimator, extended to the variants that it mentions."""
        options, family = self.options, "MLEEM" if self.mixture.parametric else "KDEEM"
        if options.loss in ("huber", "tukey"):
            return f"{'KDEEM' if options.error == 'kde' else 'EM'}.{options.loss.title()}"
        if options.error != "kde":
            return family
        if options.loss == "squared":
            return "KDEEM.LSE"
        return "KDEEM.H" if options.equal_scale else family

    @cached_property
    def coef_slots(self) -> Array:
        """(p, k): where each column's coefficient in each component stands in ``params``."""
        return self.mixture.layout.coef_slots.T[np.argsort(self.column_order)]

    @cached_property
    def scale_slots(self) -> Array:
        return self.mixture.layout.scale_slots

    @cached_property
    def mixing_slots(self) -> Array:
        return np.arange(self.mixture.layout.size, self.mixture.n_regular)

    @cached_property
    def parameters(self) -> list[Parameter]:
        """In the order of ``params``."""
        schema = self.schema
        columns = Columns(
            [schema.xnames[i] for i in self.column_order],
            schema.vnames,
            schema.znames,
            schema.wnames,
        )
        listed = [one for part in self.mixture.parts for one in part.parameters(columns)]
        # A covariate called sigma must not share a name with the scale.
        taken = {name for one in listed if one.kind != "coef" for name in (one.stem, one.name)}
        return [
            one._replace(stem=f"Q({one.stem!r})")
            if one.kind == "coef" and one.stem in taken
            else one
            for one in listed
        ]

    @cached_property
    def reported(self) -> list[Parameter]:
        """The parameters, and then all k proportions."""
        return self.parameters + proportion_parameters(self.options.k)

    @cached_property
    def param_names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @property
    def n_params(self) -> int:
        return len(self.param_names)

    def columns_first(self, X: Array) -> Array:
        """The user's (n, p) design as the core's (p, n)."""
        return X.T[self.column_order]


class Rows:
    """A table's rows as the core sees them."""

    def __init__(self, design: Design, table: Table) -> None:
        Z, side = None if table.Z is None else table.Z.T, table.side
        self.raw, self.places = distinct_rows(
            unrounded(table.y, side, design.schema.edges),
            design.columns_first(table.X),
            table.counts,
            Z,
            table.groups,
            V=None if table.V is None else table.V.T,
            W=None if table.W is None else table.W.T,
            side=side,
            known=table.known,
            sampling_weights=table.sampling_weights,
            step=table.step,
            times=table.times,
            has_fixed_effects=design.options.entity_effects,
        )
        self.units = self.places if table.groups is None else table.groups
        _refuse_too_few(design, self.raw)
        refuse_short_groups(design.schema, self.raw)
        refuse_exact_effects(design.schema, self.raw)
        try:
            self.scaling = design.mixture.scaling_of(self.raw)
        except Degenerate as fault:
            raise DataError(_explain(fault, design)) from None
        self.sample = self.scaling.apply(self.raw)


def _refuse_too_few(design: Design, raw: Sample) -> None:
    k, name = design.options.k, design.schema.yname
    if len(raw.y) > 1 and raw.y[0] == raw.y.min() == raw.y.max():
        raise DataError(
            f"The response {name!r} is constant ({raw.y[0]:g}). There is nothing to fit."
        )
    if raw.nobs[0] <= design.n_params or len(raw.y) < design.mixture.layout.size:
        raise DataError(
            f"There are too few rows for k={k}: {raw.nobs[0]:g} ({len(raw.y)} distinct) for "
            f"{design.n_params} parameters. Use a smaller k or fewer terms."
            + (" weights must be counts, not shares." if raw.nobs[0] < len(raw.y) else "")
        )
    if raw.offsets is not None and raw.n_units <= max(k - 1, 1):
        raise DataError(
            f"groups has {raw.n_units} distinct value(s), too few for k={k}. "
            "Use a smaller k or finer groups."
        )


def _explain(fault: Degenerate, design: Design) -> str:
    schema = design.schema
    if fault.column is None:
        return (
            f"The response {schema.yname!r} is an exact linear function of the covariates, so "
            "there is no error to model. Remove the covariate that repeats it."
        )
    kind, names = {
        "X": ("column", [schema.xnames[i] for i in design.column_order]),
        "Z": ("concomitant column", schema.znames),
        "W": ("re_formula's column", schema.wnames),
        "V": ("scale's column", ["Intercept", *schema.vnames]),
    }[fault.design]
    column = f"The {kind} {names[fault.column]!r}"
    if not fault.partners:
        return (
            f"{column} is constant, or an empty cell of an interaction, and so collinear with "
            "the rest. Remove the term, or merge categories so that every cell has rows."
        )
    if design.options.entity_effects:
        column += ", less its mean in each group,"
    if remedy := _spline_remedy([names[i] for i in (fault.column, *fault.partners)]):
        return remedy
    cells = " If it is an interaction with an empty cell, merge categories." * (":" in column)
    return (
        f"{column} is collinear with {listing(names[i] for i in fault.partners)}. "
        f"Remove one of these terms.{cells}"
    )


def _spline_remedy(collinear: list[str]) -> str:
    """A whole basis of splines adds up to a constant, and so repeats the intercept."""
    terms = [re.sub(r"\[\d+\]$", "", name) for name in collinear]
    for term in terms:
        if terms.count(term) < 2:
            continue
        opening = f"The columns of {term!r} add up to a constant, which the model already has."
        if re.match(r"(cr|cc|te)\(", term) and "constraints" not in term:
            return f"{opening} Write {term[:-1]}, constraints='center')."
        if re.match(r"bs\(.*include_intercept=True", term):
            return f"{opening} Leave out include_intercept=True."
    return ""
