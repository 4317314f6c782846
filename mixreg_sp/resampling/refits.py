"""The same model fitted again to other counts of the same units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.em import em_step, iterate
from ..core.fit import Fit
from ..core.laws.kernel_state import KernelState
from ..core.mixture import Mixture
from ..core.restrictions import Restrictions
from ..core.sample import Sample
from ..core.scaling import Degenerate, Scaling
from ..core.search.candidates import match
from ..core.search.multistart import Settings

# Elements in a batch: enough to hide numpy's overhead, few enough for the cache.
BATCH_ELEMENTS = 100_000
# The jackknife's differences are tiny. Probabilities to a few parts in 10,000 need far less.
WARM_TOL, CLASSIFYING_TOL = 1e-6, 1e-4
# With fewer rows than this for each parameter of a line, a few more rows can change the optimum.
AMPLE_ROWS = 10


class Refit(NamedTuple):
    """One refit, evaluated on every unit, those left out too."""

    posterior: Array  # (k, u)
    loglike: Array  # (u,), in the user's units
    state: Array | None  # for a warm refit: in the full fit's units and order of components


def batch_size(mixture: Mixture, sample: Sample) -> int:
    return int(np.clip(BATCH_ELEMENTS // (mixture.k * len(sample.y)), 1, 64))


def _evaluated(
    mixture: Mixture, scaling: Scaling, sample: Sample, state: Array
) -> tuple[Array, Array]:
    """The posterior and the log-likelihood of every unit, with no known label to help it."""
    posterior, loglike = mixture.posterior(replace(sample, known=None), state)
    return posterior, loglike - scaling.log_units(sample)


def newton_preconditioner(fit: Fit) -> Array | None:
    """``(I - J)^-1`` for the Jacobian J of the EM step, which makes it a Newton step nearby."""
    mixture, state = fit.mixture, fit.state
    size, batch = state.shape[1], batch_size(mixture, fit.sample)
    steps = 1e-6 / mixture.metric(state)[0]
    nudged = state + np.diag(steps)
    stepped = [
        em_step(mixture, fit.sample, nudged[i : i + batch])[0] for i in range(0, size, batch)
    ]
    jacobian = (np.concatenate(stepped) - em_step(mixture, fit.sample, state)[0]) / steps[:, None]
    if not mixture.law.parametric:
        positions = mixture.split(np.arange(size)[None]).eta
        jacobian[KernelState(positions).step] = jacobian[KernelState(positions).origin] = 0
    try:
        inverse = np.linalg.inv(np.eye(size) - jacobian)
    except np.linalg.LinAlgError:
        return None
    return inverse if np.isfinite(inverse).all() else None


@dataclass(frozen=True)
class WarmRefits:
    """Refits that start from the full fit and run as one batch."""

    mixture: Mixture
    sample: Sample
    state: Array
    settings: Settings
    scaling: Scaling
    reference: Array
    preconditioner: Array | None
    tol: float

    @classmethod
    def of(
        cls, fit: Fit, n_small_changes: int = 0, hold_bandwidth: bool = False, tol: float = WARM_TOL
    ) -> WarmRefits:
        """A preconditioner takes time to build, and helps only many refits that change little."""
        mixture = fit.mixture
        if hold_bandwidth and mixture.density:
            mixture = replace(mixture, law=replace(mixture.density, hold_bandwidth=True))
        helps = fit.solution.converged and n_small_changes > max(fit.state.size / 3, 40)
        preconditioner = newton_preconditioner(fit) if helps else None
        return cls(
            mixture,
            fit.sample,
            fit.state,
            fit.settings,
            fit.scaling,
            fit.posterior,
            preconditioner,
            tol,
        )

    def __call__(self, counts: Array, new_grids: bool = False) -> list[Refit | None]:
        """One refit for each row of counts; None where it failed."""
        mixture, sample = self.mixture, self.sample.with_counts(counts)
        tol, maxiter = (
            max(self.settings.tolerance(mixture, sample), self.tol),
            self.settings.maxiter,
        )
        state, converged = np.repeat(self.state, len(counts), axis=0), np.zeros(len(counts), bool)
        if new_grids:
            state = mixture.refresh(sample, state)
        if self.preconditioner is not None:
            run = iterate(mixture, sample, state, tol, min(maxiter, 15), self.preconditioner)
            converged = run.converged
            state[converged] = run.state[converged]
        rest = ~converged
        if rest.any():
            run = iterate(mixture, sample.with_counts(counts[rest]), state[rest], tol, maxiter)
            state[rest], converged[rest] = run.state, run.converged
        # Without its only row, a category has no coefficient, and EM would keep the old one.
        spread = np.linalg.eigvalsh(sample.gram(sample.weights))
        converged &= spread[:, 0] > 1e-10 * spread[:, -1]
        posterior, loglike = _evaluated(mixture, self.scaling, sample, state)
        refits: list[Refit | None] = [None] * len(counts)
        for i in np.flatnonzero(converged):
            order = match(self.reference, posterior[i], self.sample.counts[0])
            if not mixture.may_reorder(sample, order):
                order = np.arange(mixture.k)
            refits[i] = Refit(
                posterior[i, order], loglike[i], mixture.reorder(state[[i]], order)[0]
            )
        return refits


@dataclass(frozen=True)
class SearchRefits:
    """Refits that owe nothing to the full fit.

    A batch of them starts from one search, on the units that none of them leaves out. If that finds
    no clear optimum, each has a search of its own.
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
        shared = self._search(counts.min(axis=0)) if len(counts) > 2 else None
        refits: list[Refit | None] = [None] * len(counts)
        if shared is not None and _is_clear(shared):
            everyone = replace(shared, sample=shared.scaling.apply(self.raw))
            refits = WarmRefits.of(everyone, tol=self.tol)(counts, new_grids=True)
        return [refit or self._one(row) for refit, row in zip(refits, counts, strict=True)]

    def _one(self, counts: Array) -> Refit | None:
        if (fit := self._search(counts)) is None:
            return None
        posterior, loglike = _evaluated(
            fit.mixture, fit.scaling, fit.scaling.apply(self.raw), fit.state
        )
        return Refit(posterior[0], loglike[0], None)

    def _search(self, counts: Array) -> Fit | None:
        kept = self.raw.with_counts(counts).take(np.flatnonzero(counts > 0))
        if len(kept.y) <= self.mixture.layout.size or kept.n_units < self.mixture.k:
            return None
        try:
            fit = Fit.search(self.mixture, kept, self.settings, self.restrictions)
        except (Degenerate, np.linalg.LinAlgError):
            return None
        return fit if fit.solution.converged else None


def _is_clear(fit: Fit) -> bool:
    """Whether the search found an admissible optimum with ample rows, and none to rival it.

    Otherwise a few more rows can tip the choice, and sharing it can move the CCP by several points.
    """
    solution, least = fit.solution, AMPLE_ROWS * (fit.mixture.layout.n_own + 1)
    is_ample = (fit.mass.sum(axis=1) >= least).all() and fit.admissible.all()
    return bool(is_ample and not solution.rivals and not solution.is_normal)
