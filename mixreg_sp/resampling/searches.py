"""Refits that search for their optimum, and so owe nothing to the full fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array
from ..core.fit import Fit
from ..core.mixture import Mixture
from ..core.restrictions import Restrictions
from ..core.sample import Sample
from ..core.scaling import Degenerate
from ..core.search.candidates import ROWS_PER_PARAMETER
from ..core.search.finishing import Settings
from .refits import Refit, WarmRefits, evaluated


@dataclass(frozen=True)
class SearchRefits:
    """A batch of refits starts from one search, on the units that none of them leaves out.

    A refit has a search of its own if the rows that it adds might change the optimum.
    """

    mixture: Mixture
    raw: Sample
    settings: Settings
    restrictions: Restrictions | None
    tol: float

    @classmethod
    def of(cls, fit: Fit, raw: Sample, tol: float) -> SearchRefits:
        return cls(fit.model, raw, fit.settings, fit.restrictions, tol)

    def __call__(self, counts: Array) -> list[Refit | None]:
        # Sharing costs about two searches.
        shared = self._search(counts.min(axis=0)) if len(counts) > 2 else None
        refits: list[Refit | None] = [None] * len(counts)
        if shared is not None and _is_clear(shared):
            refits = self._from(shared, counts)
        return [refit or self._one(row) for refit, row in zip(refits, counts, strict=True)]

    def _from(self, shared: Fit, counts: Array) -> list[Refit | None]:
        on_all_rows = replace(shared, sample=shared.scaling.apply(self.raw))
        return WarmRefits.of(on_all_rows, tol=self.tol)(counts, new_grids=True)

    def _one(self, counts: Array) -> Refit | None:
        if (fit := self._search(counts)) is None:
            return None
        posterior, loglike = evaluated(
            fit.mixture, fit.scaling, fit.scaling.apply(self.raw), fit.state
        )
        return Refit(posterior[0], loglike[0], None)

    def _search(self, counts: Array) -> Fit | None:
        kept = _kept(self.raw, counts)
        if len(kept.y) <= self.mixture.layout.size or kept.n_units < self.mixture.k:
            return None
        try:
            fit = Fit.search(self.mixture, kept, self.settings, self.restrictions)
        except (Degenerate, np.linalg.LinAlgError):
            return None
        return fit if fit.solution.converged else None


def _kept(sample: Sample, counts: Array) -> Sample:
    return sample.with_counts(counts).take(np.flatnonzero(counts > 0))


def _is_clear(fit: Fit) -> bool:
    """Whether the search found an admissible optimum with ample rows, and none to rival it.

    Otherwise a few more rows can tip the choice, and sharing it can move the CCP by several points.
    """
    solution, least = fit.solution, ROWS_PER_PARAMETER * (fit.mixture.layout.n_own + 1)
    is_ample = (fit.mass.sum(axis=1) >= least).all() and fit.admissible.all()
    return bool(is_ample and not solution.rivals and not solution.is_close_call)
