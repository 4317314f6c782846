"""The EM loop: one for every error law, loss and model of the proportions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .acceleration import Anderson
from .arrays import TINY, Array, add_up, pool, rowdot
from .expectation import Expectation
from .mixture import MIN_LOG_SCALE, Mixture, Parameters
from .sample import Sample

# How often a fit may lay its grid again, because the density has outgrown it.
GRID_ROUNDS = 4
# The bandwidth settles early: to this tolerance, within this many steps.
BANDWIDTH_TOL, BANDWIDTH_STEPS = 1e-3, 30
# Above this many rows the bandwidth that a start brings is already close.
SETTLED_ROWS = 50_000


class Run(NamedTuple):
    """Where each fit of a batch ended."""

    state: Array
    converged: Array
    iterations: Array


def e_step(mixture: Mixture, sample: Sample, at: Parameters) -> list[Expectation]:
    """The posterior probabilities, for each chunk of rows."""
    return [mixture.expect(chunk, at) for chunk in sample.chunks()]


def m_step(mixture: Mixture, chunks: list[Expectation], at: Parameters) -> Parameters:
    """New proportions (1), a new density (5), and one step of the lines (2) to (4)."""
    law, loss, mixing = mixture.law, mixture.loss, mixture.mixing
    sums = add_up(mixing.sums(e.sample, e.posterior, at.alpha) for e in chunks)
    alpha = mixing.update(sums, at.alpha)

    sums = add_up(law.sums(e, at.eta) for e in chunks)
    eta = law.update(sums, at.eta)

    sums = add_up(loss.sums(law, e, eta) for e in chunks)
    step = loss.step(law, mixture.layout, sums, at.lines, eta)
    if law.follows_residuals:
        eta = law.follow(eta, *_mean_move(chunks, step, law.d))
    return Parameters(mixture.layout.restricted(_moved(at.lines, step)), alpha, eta)


def em_step(mixture: Mixture, sample: Sample, state: Array) -> tuple[Array, Array]:
    """The next state, and the log-likelihood of this one."""
    at = mixture.split(state)
    chunks = e_step(mixture, sample, at)
    loglike = np.sum([rowdot(e.loglike, e.sample.counts) for e in chunks], axis=0)
    return mixture.join(*m_step(mixture, chunks, at)), loglike


def _moved(lines: Array, step: Array) -> Array:
    moved = lines + step
    moved[..., -1] = np.maximum(lines[..., -1] + np.log1p(step[..., -1]), MIN_LOG_SCALE)
    return moved


def _mean_move(chunks: list[Expectation], step: Array, d: int) -> tuple[Array, Array]:
    """The shift and the stretch, each (S, d), that a step gives a density's residuals."""
    x, v = add_up((e.project(e.mass), e.scale_project(e.mass)) for e in chunks)
    p, rows = x.shape[-1], pool(v[..., -1], d) + TINY
    shift, stretch = rowdot(x, step[..., :p]), rowdot(v, step[..., p:])
    return pool(shift, d) / rows, 1 + pool(stretch, d) / rows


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
    # A first round settles the bandwidth, so that most steps run on the final grid.
    settled = not mixture.law.follows_residuals or len(sample.y) > SETTLED_ROWS
    early = [] if settled else [max(tol, BANDWIDTH_TOL)]
    for target in early + [tol] * GRID_ROUNDS:
        budget = maxiter - used if target == tol else min(maxiter - used, BANDWIDTH_STEPS)
        run = iterate(mixture, sample, state, target, budget)
        used += int(run.iterations[0])
        state = run.state
        done = bool(run.converged[0]) and target == tol
        if mixture.law.parametric or used >= maxiter:
            break
        lines, alpha, eta = mixture.split(state)
        at = mixture.weigh(sample, lines, mixture.posterior(sample, state)[0])
        if not mixture.law.is_current(at, eta):
            state = mixture.join(lines, alpha, mixture.law.start(at, eta))
        elif target == tol:
            break
    return Run(run.state, np.array([done]), np.array([used]))
