"""The Jacobian by differences, for a kernel density with censored rows.

A censored row's terms depend on every node beyond its limit, so the sparse products of
``jacobian.py`` do not apply.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..expectation import Expectation
from ..laws.kernel_state import KernelState
from ..sample import Sample
from .chunk import Chunk
from .equations import STEP, Equations

# A node's mass is moved by this many rows.
MASS_STEP = 1e-5


def _totals(system: Equations, sample: Sample, masses: Array) -> Array:
    """Every equation, summed over the sample."""
    mixture, density, layout = system.mixture, system.density, system.mixture.layout
    assert density is not None
    chunk, dense = Chunk(system, sample), np.zeros(system.n_dense)
    for j, penalty in enumerate(system.penalty_score(system.lines[..., -1])[0]):
        terms, slots = chunk.equations(j)
        dense[slots] += terms @ chunk.mass[j]
        dense[system.penalised_slots(j)] += penalty
    logits = chunk.logit_score() @ sample.counts[0] - mixture.mixing.ridge * system.alpha[0]
    dense[layout.size : mixture.n_regular] = logits
    batch = (a[None] for a in (chunk.precision, chunk.posterior, chunk.mass))
    at = Expectation(sample, chunk.r, next(batch), next(batch), next(batch), chunk.terms.points)
    tuning = density.tuning_step(KernelState(system.eta).masses, system.eta, system.rounding)[0]
    for j in range(density.d):
        dense[system.nu_slots(j)[-3:]] = tuning[j]
    grid = density.sums(at, system.eta).masses[0] - system.rows[:, None] * masses
    return np.concatenate([dense, grid.ravel()])


def numerical_jacobian(system: Equations, sample: Sample) -> Array:
    """The derivative of the equations in the unknowns, both restricted to ``system.unknowns``."""
    size, density = system.mixture.n_regular, KernelState(system.eta[0])
    start = np.concatenate([system.state[0, :size], system.nu.ravel(), density.masses.ravel()])
    steps = np.concatenate(
        [
            STEP / system.mixture.metric(system.state)[0, :size],
            np.broadcast_to(STEP * np.exp(density.log_spread), system.nu.shape).ravel(),
            np.broadcast_to(MASS_STEP / density.nobs, density.masses.shape).ravel(),
        ]
    )

    def totals(unknowns: Array) -> Array:
        nu = unknowns[size : system.n_dense].reshape(system.nu.shape)
        masses = unknowns[system.n_dense :].reshape(density.masses.shape)
        moved = KernelState(system.eta.copy())
        moved.tuning, moved.root_masses = nu[:, -3:], np.sqrt(masses / masses.sum(-1)[:, None])
        state = np.concatenate([unknowns[:size], moved.eta.ravel()])[None]
        return _totals(system.moved(state, nu), sample, masses)[system.unknowns]

    base, slots = totals(start), np.arange(len(start))
    columns = [(totals(start + steps * (slots == i)) - base) / steps[i] for i in system.unknowns]
    return np.transpose(columns)
