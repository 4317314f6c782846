"""The EM loop: one for every error law, loss and model of the proportions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .acceleration import Anderson
from .arrays import TINY, Array, pool, rowdot
from .losses import Residuals
from .mixture import MIN_LOG_SCALE, Mixture
from .sample import Sample

# A run stops early once one scale is this small beside another: it cannot recover.
COLLAPSED_LOG_RATIO = np.log(1e-8)
GRID_ROUNDS = 4


class Run(NamedTuple):
    """Where each fit of a batch ended."""

    state: Array
    converged: Array
    iterations: Array


def em_step(mixture: Mixture, sample: Sample, state: Array) -> tuple[Array, Array]:
    """The next state, and the log-likelihood of this one."""
    law = mixture.law
    lines, alpha, eta = mixture.split(state)

    r = mixture.residuals(sample, lines)
    points = law.locate(r, eta)
    posterior, loglike = mixture.classify(sample, law.logpdf(points, eta), lines, alpha)
    mass = sample.mass(posterior)

    alpha = mixture.mixing.update(sample, posterior, alpha)
    eta = law.update(points, mass, eta)
    sigma = np.exp(lines[..., -1])
    step = mixture.loss.step(mixture.layout, sample, Residuals(r, mass, sigma, points, eta))
    lines[..., :-1] += step[..., :-1]
    lines[..., -1] = np.maximum(lines[..., -1] + np.log1p(step[..., -1]), MIN_LOG_SCALE)

    if not law.parametric:
        counts = mass.sum(-1)
        totals = pool(counts, law.d) + TINY
        shift = pool(rowdot(sample.project(mass), step[..., :-1]) / sigma, law.d) / totals
        eta = law.follow(eta, shift, 1 + pool(counts * step[..., -1], law.d) / totals)
    return mixture.join(lines, alpha, eta), rowdot(loglike, sample.counts)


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
    scales = slice(mixture.layout.n_coefs, mixture.layout.size)
    for iteration in range(1, maxiter + 1):
        stepped, loglike = em_step(mixture, sample, state)
        metric = mixture.metric(state)
        change = np.abs((stepped - state) * metric).max(axis=1)
        sound = np.isfinite(change + loglike)
        converged = sound & (change < tol)
        collapsed = np.ptp(stepped[:, scales], axis=1) > -COLLAPSED_LOG_RATIO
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
    for target in [tol] if mixture.law.parametric else [max(tol, 1e-3)] + [tol] * GRID_ROUNDS:
        budget = maxiter - used if target == tol else min(maxiter - used, 30)
        run = iterate(mixture, sample, state, target, budget)
        used += int(run.iterations[0])
        state = run.state
        done = bool(run.converged[0]) and target == tol
        if mixture.law.parametric or used >= maxiter:
            break
        posterior = mixture.posterior(sample, state)[0]
        lines, _, eta = mixture.split(state)
        if not mixture.law.is_current(mixture.residuals(sample, lines), sample.mass(posterior), eta):
            state = mixture.refresh(sample, state, posterior)
        elif target == tol:
            break
    return Run(run.state, np.array([done]), np.array([used]))
