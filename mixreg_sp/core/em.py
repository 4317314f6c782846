"""The EM loop: one for every error law, loss and model of the proportions."""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from .acceleration import Anderson
from .arrays import TINY, Array, Sums, pool, rowdot
from .mixture import MIN_LOG_SCALE, Mixture
from .sample import Sample

GRID_ROUNDS = 4
# Above this many rows the bandwidth that a start brings is already close.
SETTLED_ROWS = 50_000


class Run(NamedTuple):
    """Where each fit of a batch ended."""

    state: Array
    converged: Array
    iterations: Array


def _added(parts: Iterable[Sums]) -> Sums:
    return reduce(lambda a, b: tuple(map(np.add, a, b)), parts)


def em_step(mixture: Mixture, sample: Sample, state: Array) -> tuple[Array, Array]:
    """The next state, and the log-likelihood of this one."""
    law, loss, mixing = mixture.law, mixture.loss, mixture.mixing
    lines, alpha, eta = mixture.split(state)
    sigma = np.exp(lines[..., -1])

    parts = [mixture.expect(chunk, lines, alpha, eta) for chunk in sample.chunks()]

    alpha = mixing.update(_added(mixing.sums(e.sample, e.posterior, alpha) for e in parts), alpha)
    eta = law.update(_added(law.sums(e.points, e.mass, eta) for e in parts), eta)
    step = loss.step(mixture.layout, _added(loss.sums(e, eta) for e in parts), sigma, eta)
    lines[..., :-1] += step[..., :-1]
    lines[..., -1] = np.maximum(lines[..., -1] + np.log1p(step[..., -1]), MIN_LOG_SCALE)

    if not law.parametric:
        # Carry the density along with the average move of its residuals.
        moments, counts = _added((e.sample.project(e.mass), e.mass.sum(-1)) for e in parts)
        totals = pool(counts, law.d) + TINY
        shift = pool(rowdot(moments, step[..., :-1]) / sigma, law.d) / totals
        eta = law.follow(eta, shift, 1 + pool(counts * step[..., -1], law.d) / totals)
    loglike = np.sum([rowdot(e.loglike, e.sample.counts) for e in parts], axis=0)
    return mixture.join(lines, alpha, eta), loglike


def iterate(
    mixture: Mixture,
    sample: Sample,
    state: Array,
    tol: float,
    maxiter: int,
    preconditioner: Array | None = None,
) -> Run:
    """Step each fit until one more EM step would move nothing by more than ``tol``."""
    run = Run(state.copy(), np.zeros(len(state), bool), np.zeros(len(state), int))
    active = np.arange(len(state))
    anderson = Anderson(state.shape, mixture.maximises_likelihood, preconditioner)
    for iteration in range(1, maxiter + 1):
        stepped, loglike = em_step(mixture, sample, state)
        metric = mixture.metric(state)
        change = np.abs((stepped - state) * metric).max(axis=1)
        sound = np.isfinite(change + loglike)
        converged = sound & (change < tol)
        collapsed = mixture.has_collapsed(sample, stepped)
        run.state[active[sound]] = state[sound]
        run.converged[active] = converged
        run.iterations[active] = iteration

        going = ~converged & (anderson.extrapolated | (sound & ~collapsed))
        if not going.any():
            break
        state = anderson.propose(state, stepped, loglike, metric)
        if not going.all():
            active, state = active[going], state[going]
            anderson.keep(going)
            if len(sample.counts) > 1:
                sample = sample.with_counts(sample.counts[going])
    return run


def converge(mixture: Mixture, sample: Sample, state: Array, tol: float, maxiter: int) -> Run:
    """Take one fit to its fixed point, laying the grid again if the density outgrows it."""
    used = 0
    # The bandwidth settles early, so most steps run on the final grid.
    early = [] if mixture.law.parametric or len(sample.y) > SETTLED_ROWS else [max(tol, 1e-3)]
    for target in early + [tol] * GRID_ROUNDS:
        budget = maxiter - used if target == tol else min(maxiter - used, 30)
        run = iterate(mixture, sample, state, target, budget)
        used += int(run.iterations[0])
        state = run.state
        done = bool(run.converged[0]) and target == tol
        if mixture.law.parametric or used >= maxiter:
            break
        posterior = mixture.posterior(sample, state)[0]
        lines, _, eta = mixture.split(state)
        if not mixture.law.is_current(
            mixture.residuals(sample, lines), sample.mass(posterior), eta
        ):
            state = mixture.refresh(sample, state, posterior)
        elif target == tol:
            break
    return Run(run.state, np.array([done]), np.array([used]))
