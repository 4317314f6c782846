"""The terms that a part of the model lacks, and how a user would add them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.sample import Sample
from ..inputs.arguments import formula_of
from ..inputs.design import Design
from .finding import Changes, code

# Tests in more columns than this are slow and weak. So fixed effects are left out, and held at
# their estimates.
MOST_COLUMNS = 12
HIGHEST_POWER = 3
# In standard deviations. A few far values of a covariate must not decide a test.
FARTHEST = 3.0


class Term(NamedTuple):
    """A term of the lines, a power of one, or a term that only the logit has."""

    name: str
    columns: list[int]  # of the user's design
    values: Array  # (len(columns), n), standardised before any power
    power: int = 1
    is_concomitant: bool = False  # then the columns are those of the logit

    @property
    def bounded(self) -> Array:
        return np.clip(self.values, -FARTHEST, FARTHEST) ** self.power


def stacked(blocks: Sequence[Array | None], n: int) -> Array:
    """A constant, and the rows of these blocks."""
    return np.vstack([np.ones(n), *(block for block in blocks if block is not None)])


def _terms(columns_of: dict[str, list[int]], matrix: Array, places: Array) -> Iterator[Term]:
    room = MOST_COLUMNS
    for name, columns in columns_of.items():
        if len(columns) > room:
            continue
        values = matrix[places[columns]]
        values = values[np.ptp(values, axis=1) > 0]
        if len(values):
            values = values - values.mean(axis=1, keepdims=True)
            yield Term(name, columns, values / values.std(axis=1, keepdims=True))
            room -= len(columns)


@dataclass(frozen=True)
class TermColumns:
    """The terms of the lines on the rows of ``raw``, a sample in the user's units."""

    design: Design
    raw: Sample

    @cached_property
    def terms(self) -> list[Term]:
        places = np.argsort(self.design.column_order)
        return list(_terms(self.design.schema.term_columns, self.raw.X, places))

    @cached_property
    def concomitant_terms(self) -> list[Term]:
        """The terms that only the logit has, with a value for each row."""
        schema, Z = self.design.schema, self.raw.Z
        if Z is None:
            return []
        spans = {name: (i, i + 1) for i, name in enumerate(schema.znames)}
        spans = spans if schema.concomitant is None else schema.concomitant.slices
        # Columns of arrays are named by position, so equal names need not be one variable.
        shared = schema.term_columns if schema.has_names else {}
        own = {name: list(range(*span)) for name, span in spans.items() if name not in shared}
        terms = _terms(own, self.raw.expand(Z), np.arange(len(Z)))
        return [term._replace(is_concomitant=True) for term in terms]

    @cached_property
    def matrix(self) -> Array:
        """(1 + columns, n)"""
        return stacked([term.values for term in self.terms], len(self.raw.y))

    @cached_property
    def unit_terms(self) -> list[Term]:
        """The terms that are constant within groups, with a value for each unit."""
        if self.raw.offsets is None:
            return self.terms
        firsts = [t._replace(values=t.values[:, self.raw.offsets[:-1]]) for t in self.terms]
        return [
            first
            for first, term in zip(firsts, self.terms, strict=True)
            if np.array_equal(self.raw.expand(first.values), term.values)
        ]

    @cached_property
    def _plain(self) -> set[str]:
        """The terms whose powers are tested: the first one-column term of each variable."""
        formula, seen, plain = self.design.schema.design, set[str](), set()
        for term in self.terms:
            factor = None if formula is None else formula.factors.get(term.name)
            if formula is not None and (factor is None or factor.levels is not None):
                continue
            variables = {term.name} if factor is None else set(factor.variables)
            if len(term.columns) == 1 and not variables & seen:
                plain.add(term.name)
            seen |= variables
        return plain

    def lacking(self, terms: list[Term], present: Array) -> Iterator[Term]:
        """Each term's lowest power that is not in the span of the rows of ``present``."""
        inverse = np.linalg.pinv(present @ present.T, 1e-12, hermitian=True)
        for term in terms:
            for power in range(1, 1 + (HIGHEST_POWER if term.name in self._plain else 1)):
                values = term.values**power
                left = values - values @ present.T @ inverse @ present
                if np.vdot(left, left) > 1e-8 * np.vdot(values, values):
                    yield term._replace(power=power)
                    break

    def in_formula(self, term: Term) -> str:
        """The term as a formula has it. The column of a matrix may have any name."""
        schema = self.design.schema
        is_term = (schema.concomitant if term.is_concomitant else schema.design) is not None
        name = term.name if is_term or term.name.isidentifier() else f"Q({term.name!r})"
        if term.power > 1 and name in schema.times:
            # A date has no powers, but the days since the first one have.
            name = f"(({name} - {name}.min()) / np.timedelta64(1, 'D'))"
        return name if term.power == 1 else f"I({name}**{term.power})"

    def adding(self, argument: str, terms: list[Term]) -> Changes:
        """The change that adds these terms to ``"scale"``, ``"concomitant"`` or ``"exog"``."""
        schema, codes = self.design.schema, [self.in_formula(term) for term in terms]
        names, formula = {
            "exog": (schema.xnames, schema.design),
            "scale": (schema.vnames, schema.scale),
            "concomitant": (schema.znames, schema.concomitant),
        }[argument]
        if schema.design is not None and argument == "exog":
            return {"formula": " + ".join([str(schema.formula).strip(), *codes])}
        if schema.design is not None and (formula is not None or not names):
            had = ["Intercept"] if formula is None else list(formula.slices)
            return {argument: formula_of(had + codes)}
        added = {
            f"{(schema.znames if term.is_concomitant else schema.xnames)[i]}_{term.power}": (
                f"results.model.{'concomitant' if term.is_concomitant else 'exog'}[:, {i}]"
                + f"**{term.power}" * (term.power > 1)
            )
            for term in terms
            for i in term.columns
        }
        if argument == "exog" and schema.has_names:
            pairs = ", ".join(f"{name!r}: {column}" for name, column in added.items())
            return {"exog": code(f"results.model.data.orig_exog.assign(**{{{pairs}}})")}
        arrays = [f"results.model.{argument}"] * bool(names) + list(added.values())
        return {argument: side_by_side(arrays)}


def side_by_side(arrays: list[str]) -> dict[str, str]:
    return code(arrays[0] if len(arrays) == 1 else f"np.column_stack([{', '.join(arrays)}])")
