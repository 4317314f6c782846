"""Advice as changes of arguments. Only here is it checked against the model, and put into words.

A check hands over the changes that would mend its fault, best first. So a new argument or a new
refusal needs nothing here: whether the model accepts a change is found by building that model.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ..core.fit import Fit
from ..exceptions import MixtureError, SpecificationError, silenced
from ..inference.covariance import Covariance
from ..inference.restrictions import carried_over
from ..inputs.arguments import OPTIONS, arguments_of, changed
from ..inputs.design import Design, Rows
from ..inputs.options import Options
from ..inputs.table import Table
from .finding import Changes, Part, as_keywords, is_code

# Options that say what the model is, and not how it is estimated. No remedy resets them.
_STRUCTURE = ("k", "common", "rounding", "error")


@dataclass(frozen=True)
class Advisor:
    design: Design
    table: Table
    fit: Fit
    covariance: Covariance

    def use(self, *remedies: Changes) -> list[Part]:
        """A sentence with those remedies that can be taken. If the best cannot, it says why."""
        offers = self._offers(remedies)
        parts = self._sentence(" Use ", offers)
        if offers and isinstance(offers[0], str):
            parts.append(f" {offers[0]}")
        return parts or [" No argument that the model lacks would mend this."]

    def compare(self, *others: Changes) -> list[Part]:
        """A sentence with other fits that show whether a doubt matters, if there are any."""
        return self._sentence(" Compare with ", self._offers(others))

    def _sentence(self, opening: str, offers: list[Changes | str]) -> list[Part]:
        parts: list[Part] = []
        for changes in offers:
            if not isinstance(changes, str):
                anew = f"a new model with {as_keywords(changes)}"
                parts += [" or " if parts else opening, changes if self._arguments else anew]
        return parts + ["."] * bool(parts)

    def _offers(self, remedies: tuple[Changes, ...]) -> list[Changes | str]:
        return [offer for changes in remedies if (offer := self.offer(changes))]

    def offer(self, changes: Changes) -> Changes | str:
        """The changes that are new, with any others that they need; or why they are refused."""
        changes = {name: value for name, value in changes.items() if not self._has(name, value)}
        if not changes:
            return {}
        options = {name: value for name, value in changes.items() if name in OPTIONS}
        try:
            design, table = self._read(changes)
            refusals = []
            for also in self._resets(changes):
                try:
                    self._build(replace(design.options, **options, **also), design, table)
                    return {**changes, **also}
                except SpecificationError as refusal:
                    refusals.append(refusal)
            raise refusals[0]
        except MixtureError as refusal:
            names = " and ".join(f"{name}=" for name in changes)
            return f"The model does not accept the {names} that would mend this: {refusal}"

    @property
    def fewer(self) -> Changes:
        """One component less, if there is more than one."""
        return {"k": max(self.design.options.k - 1, 1)}

    @cached_property
    def _arguments(self) -> dict[str, Any]:
        """Empty if an earlier release stored the model without them, so that `refit` refuses."""
        try:
            return arguments_of(self.design, self.table)
        except SpecificationError:
            return {}

    @cached_property
    def present(self) -> dict[str, Any]:
        """The arguments of the model and of its fit."""
        of_fit = {"maxiter": self.fit.settings.maxiter, "cov_type": self.covariance.cov_type}
        return {**vars(self.design.options), **self._arguments, **of_fit}

    def lacks(self, name: str) -> bool:
        """For advice that needs data of the user's own."""
        return name in self.present and self.present[name] is None

    def _has(self, name: str, value: Any) -> bool:
        if name == "error" and value == self.fit.mixture.law_name:
            # A kernel fit may have fallen back to this law.
            return True
        present = self.present.get(name)
        if isinstance(value, list | tuple) and isinstance(present, tuple):
            return repr(tuple(value)) == repr(present)
        return isinstance(present, str | int | None) and bool(present == value)

    def _read(self, changes: Changes) -> tuple[Design, Table]:
        """The table under the changes that are not options, which may be none."""
        others = changes.keys() - {*OPTIONS, "maxiter", "cov_type", "cov_kwds"}
        if not (others and self._arguments):
            return self.design, self.table
        with silenced():
            given = {name: self._evaluated(changes[name]) for name in others}
            return changed(self.design, self.table, given, {})

    def _evaluated(self, value: Any) -> Any:
        """A value as `refit` gets it when the user pastes it."""
        if isinstance(value, tuple):
            return tuple(map(self._evaluated, value))
        if not is_code(value):
            return value
        table, schema = self.table, self.design.schema
        if len(table.rows) == len(table.frame) and (np.diff(table.rows) <= 0).any():
            raise SpecificationError("Its subset reorders the rows. Pass a mask instead.")
        model = SimpleNamespace(
            endog=table.y,
            exog=table.X,
            concomitant=table.Z,
            scale=table.V,
            groups=table.groups,
            weights=table.weights,
            sampling_weights=table.sampling_weights,
            censored=None if table.limits is None else table.limits.T,
            data=SimpleNamespace(orig_exog=pd.DataFrame(table.X, table.index, schema.xnames)),
        )
        return eval(value["code"], {"np": np, "results": SimpleNamespace(model=model)})

    def _resets(self, changes: Changes) -> Iterator[Changes]:
        """Ways to simplify the estimator so that it accepts the changes, the smallest first."""
        present, plain = vars(self.design.options), vars(Options())
        resets = {name: plain[name] for name in OPTIONS if name not in _STRUCTURE}
        resets["error"] = "normal"
        names = [name for name in resets if name not in changes and resets[name] != present[name]]
        for size in range(len(names) + 1):
            for chosen in combinations(names, size):
                yield {name: resets[name] for name in chosen}

    def _build(self, options: Options, read: Design, table: Table) -> None:
        """Raise what `refit` would, short of fitting."""
        design = Design(options, read.schema)
        design.mixture  # noqa: B018
        if table.known is not None and table.known.max() >= options.k:
            raise SpecificationError(f"known names component {table.known.max()}.")
        if self.fit.restrictions is not None:
            restrictions = self.fit.restrictions.matrix, self.fit.restrictions.values
            carried_over(restrictions, self.design, design)
        if table is not self.table:
            Rows(design, table)
