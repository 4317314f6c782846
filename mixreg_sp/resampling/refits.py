"""The same model fitted again to other counts of the same units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.em import iterate
from ..core.fit import Fit
from ..core.laws.kernel_state import KernelState
from ..core.mixture import Mixture
from ..core.sample import Sample
from ..core.sandwich.by_differences import STEP, ByDifferences
from ..core.scaling import Scaling
from ..core.search.candidates import match
from ..core.search.finishing import Settings

# Residuals in a batch of refits: enough to hide numpy's overhead, few enough for the cache.
BATCH_ELEMENTS = 100_000
# The jackknife takes tiny differences between refits, so it needs a tight tolerance.
# Classification needs its probabilities only to a few parts in 10,000.
WARM_TOL, CLASSIFYING_TOL = 1e-6, 1e-4


class Refit(NamedTuple):
    """One refit, evaluated on every unit, those left out too."""

    posterior: Array  # (k, u)
    loglike: Array  # (u,), in the user's units
    state: Array | None  # for a warm refit: in the full fit's units and order of components


def batch_size(mixture: Mixture, sample: Sample) -> int:
    return int(np.clip(BATCH_ELEMENTS // (mixture.k * len(sample.y)), 1, 64))


def evaluated(
    mixture: Mixture, scaling: Scaling, sample: Sample, state: Array
) -> tuple[Array, Array]:
    """The posterior and the log-likelihood of every unit, ignoring any known components."""
    posterior, loglike = mixture.posterior(replace(sample, known=None), state)
    return posterior, loglike - scaling.log_units(sample)


def newton_preconditioner(fit: Fit) -> Array | None:
    """``(I - J)^-1`` for the Jacobian J of the EM step, which makes it a Newton step nearby."""
    mixture, size, differences = fit.mixture, fit.state.size, ByDifferences(fit)
    steps = STEP / differences.metric
    jacobian = differences.step_changes(np.diag(steps)) / steps[:, None]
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
        # A refit fails if it leaves out a category's only row. EM would keep the old coefficient.
        spread = np.linalg.eigvalsh(sample.gram(sample.weights))
        converged &= spread[:, 0] > 1e-10 * spread[:, -1]
        posterior, loglike = evaluated(mixture, self.scaling, sample, state)
        refits: list[Refit | None] = [None] * len(counts)
        for i in np.flatnonzero(converged):
            order = match(self.reference, posterior[i], self.sample.counts[0])
            if not mixture.may_reorder(sample, order):
                order = np.arange(mixture.k)
            refits[i] = Refit(
                posterior[i, order], loglike[i], mixture.reorder(state[[i]], order)[0]
            )
        return refits
