"""Which component has which number. In an ``order``, entry j is the old number of the new j."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.fit import Fit
from ..core.mixture import Mixture
from ..core.restrictions import Restrictions
from ..core.search.candidates import match
from ..core.search.finishing import Solution
from ..diagnostics.finding import Finding
from ..exceptions import ComponentWarning, SpecificationError, listing
from ..inputs.design import Design


class Numbering:
    """A checked ``order=`` of `MixtureOLS.fit`."""

    def __init__(self, design: Design, rule: str, restrictions: Restrictions | None = None) -> None:
        if not isinstance(rule, str):
            raise SpecificationError(
                f"order must be 'size', 'start' or the name of a term, not {rule!r}. "
                "To give the numbers yourself, call reorder on the results."
            )
        self.rule = rule
        self.slots = None if rule in ("size", "start") else _slots_of(design, rule)
        if self.slots is not None:
            refuse_known(design, f"order={rule!r}")
            _refuse_asymmetric(design, restrictions, rule)

    def apply(self, fit: Fit, start: Array | None) -> tuple[Fit, list[Finding]]:
        """Renumber a fit that is in order of size. A finding says if a start's numbers changed."""
        if self.slots is not None:
            return _renumbered_fit(fit, np.argsort(fit.params[self.slots], kind="stable")), []
        if start is None:
            return fit, []
        at_start = np.nan_to_num(fit.model.posterior(fit.sample, start)[0][0])
        order = match(at_start, np.nan_to_num(fit.posterior), fit.sample.counts[0])
        if (order == np.arange(len(order))).all() or not fit.model.may_reorder(fit.sample, order):
            return fit, []
        if self.rule == "start":
            return _renumbered_fit(fit, order), []
        numbers = [part for j in order[:-1] for part in (", ", j)][1:]
        notice = Finding(
            ComponentWarning,
            "The fit renumbered start_params by size: theirs are, in turn, components ",
            *numbers,
            " and ",
            order[-1],
            ". Pass order='start' to keep their numbers, or order= a term, before you compare or "
            "pool fits.",
        )
        return fit, [notice]


def refuse_known(design: Design, request: str) -> None:
    if design.schema.known_name is not None:
        raise SpecificationError(
            f"{request} cannot be combined with known=, whose labels number the components. "
            "For other numbers, recode that column."
        )


def _refuse_asymmetric(design: Design, restrictions: Restrictions | None, rule: str) -> None:
    """The constraints must allow every order, so check each swap of two neighbours."""
    layout = replace(design.mixture.layout, restrictions=restrictions)
    for j in range(layout.k - 1):
        swapped = np.arange(layout.k)
        swapped[[j, j + 1]] = j + 1, j
        if not layout.allows(swapped):
            raise SpecificationError(
                f"order={rule!r} cannot be combined with these constraints, which number the "
                "components. Leave order out, or call reorder on the results."
            )


def _slots_of(design: Design, term: str) -> Array:
    """Where each component's coefficient of this term stands in ``params``."""
    # Q('size') means the covariate, and not the rule of that name.
    quoted = re.fullmatch(r"Q\(['\"](size|start)['\"]\)", term)
    if quoted and quoted[1] in design.schema.xnames:
        term = quoted[1]
    columns = design.term(term, "order (if not 'size' or 'start')")
    if len(columns) > 1:
        names = listing(design.schema.xnames[i] for i in columns)
        raise SpecificationError(f"order={term!r} has several coefficients. Name one of {names}.")
    if columns[0] in design.common_columns:
        raise SpecificationError(
            f"order={term!r} is in common=, so it is the same in every component. "
            "Name a term that differs."
        )
    return design.coef_slots[columns[0]]


def renumbered_solution(mixture: Mixture, solution: Solution, order: Array) -> Solution:
    return solution._replace(state=mixture.reorder(solution.state, order))


def _renumbered_fit(fit: Fit, order: Array) -> Fit:
    return replace(fit, solution=renumbered_solution(fit.mixture, fit.solution, order))
