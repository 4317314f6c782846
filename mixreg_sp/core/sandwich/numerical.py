"""The censored units' share of the Jacobian under a kernel density, by differences.

A censored row's terms depend on every node beyond its limit, so the sparse products of
``louis.py`` do not apply. Without groups, ``censored.py`` has the exact derivatives in the masses.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array, add_up, pool
from ..kernel_likelihood import R_SQUARED, coefficient_equation, multipliers, scale_equation
from ..laws.kernel_state import KernelState
from ..sample import Sample
from .censored import by_masses
from .equations import STEP, Equations
from .jacobian import jacobian

# A node's mass is moved by this many rows.
MASS_STEP = 1e-5
# So many residuals are evaluated in one batch.
BATCH_ELEMENTS = 50_000


def censored_jacobian(system: Equations, sample: Sample) -> Array:
    """As `jacobian`, which serves for the units that have no censored row."""
    assert sample.side is not None
    assert system.density is not None
    is_censored = sample.total(1.0 * (sample.side != 0)) > 0
    censored = sample.take(np.flatnonzero(is_censored))
    others = np.flatnonzero(~is_censored)
    # The terms that belong to no row are needed even if no unit is left.
    plain = sample.take(others) if len(others) else sample.take(slice(1)).with_counts(np.zeros(1))
    matrix, unknowns = jacobian(system, replace(plain, side=None)), system.unknowns
    differenced = unknowns[: system.n_dense] if sample.offsets is None else unknowns
    matrix[:, : len(differenced)] += _by_differences(system, censored, differenced)[unknowns]
    if sample.offsets is None:
        exact = by_masses(system, system.density, censored)
        matrix[:, system.n_dense :] += exact[np.ix_(unknowns, system.occupied)]
    return matrix


def _totals(system: Equations, sample: Sample, states: Array, nu: Array) -> Array:
    """(S, equations): the rows' terms in each, at a batch of states and of the multipliers."""
    mixture, layout, at = system.mixture, system.mixture.layout, system.mixture.split(states)
    expected = replace(mixture.expect(sample, at), n_columns=None)
    sums, a, b = mixture.loss.sums(mixture.law, expected, at.eta), nu[..., :1], nu[..., 1:2]
    of_lines = np.concatenate(
        [coefficient_equation(sums, a, layout.p), scale_equation(sums, b, layout.p)], -1
    )
    surprise = expected.posterior - np.exp(mixture.mixing.log_prior(sample, at.alpha))
    Z = np.broadcast_to(mixture.mixing.design(sample), (mixture.mixing.q, sample.n_units))
    # Equation (4), whose terms are psi - a - r, and psi r - b - (r^2 - 1).
    means, rows = multipliers(sums, len(a[0])), pool(sums.design[..., -1:], len(a[0]))
    of_nu = np.zeros(nu.shape)
    of_nu[..., :1] = rows * (means.mean_psi - a - means.mean_r)
    of_nu[..., 1:2] = rows * (means.mean_psi_r - b + 1) - pool(
        sums.moments[..., R_SQUARED, -1:], len(a[0])
    )
    parts = (
        layout.tie(of_lines[..., None]),
        (surprise[:, 1:] * sample.counts) @ Z.T,
        of_nu,
        mixture.law.sums(expected, at.eta)[0],
    )
    return np.hstack([part.reshape(len(states), -1) for part in parts])


def _by_differences(system: Equations, sample: Sample, slots: Array) -> Array:
    """(equations, slots): the derivatives of these rows' terms in some of the unknowns."""
    size, density = system.mixture.n_regular, KernelState(system.eta[0])
    start = np.concatenate([system.state[0, :size], system.nu.ravel(), density.masses.ravel()])
    steps = np.concatenate(
        [
            STEP / system.mixture.metric(system.state)[0, :size],
            np.broadcast_to(STEP * np.exp(density.log_spread), system.nu.shape).ravel(),
            np.broadcast_to(MASS_STEP / density.nobs, density.masses.shape).ravel(),
        ]
    )

    def states_at(unknowns: Array) -> tuple[Array, Array]:
        count = len(unknowns)
        nu = unknowns[:, size : system.n_dense].reshape(count, *system.nu.shape)
        masses = unknowns[:, system.n_dense :].reshape(count, *density.masses.shape)
        moved = KernelState(system.eta.repeat(count, axis=0))
        moved.tuning, moved.root_masses = nu[..., -3:], np.sqrt(masses / masses.sum(-1)[..., None])
        # As in louis.py, a change of the spread stretches the frame about 0.
        moved.centre *= np.exp(moved.log_spread - density.log_spread)
        return np.hstack([unknowns[:, :size], moved.eta.reshape(count, -1)]), nu

    def totals(unknowns: Array) -> Array:
        at = states_at(unknowns)
        return add_up((_totals(system, chunk, *at),) for chunk in sample.chunks())[0]

    base, columns = totals(start[None]), []
    rows = system.mixture.k * (len(sample.chunks()[0].y) + density.n_nodes)
    batch = max(BATCH_ELEMENTS // rows, 1)
    for which in np.split(slots, range(batch, len(slots), batch)):
        moves = steps * (which[:, None] == np.arange(len(start)))
        columns.append((totals(start + moves) - base) / steps[which, None])
    return np.vstack(columns).T
