"""The EM loop: one for every error law, loss and model of the proportions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .acceleration import Anderson
from .arrays import TINY, Array, Sums, add_up, pool, rowdot
from .common_terms import step_with_many_common
from .expectation import Expectation, LineSums, Parameters
from .mixture import MIN_LOG_SCALE, Mixture
from .passes import count_step, over_chunks
from .sample import Sample

# How often a fit may lay its grid again, because the density has outgrown it.
GRID_ROUNDS = 4
# The bandwidth settles early: to this tolerance, within this many steps.
BANDWIDTH_TOL, BANDWIDTH_STEPS = 1e-3, 30
# A fit that needs more steps than this is slow.
SLOW_STEPS = 100
# A run goes on while a step gains more log-likelihood than STEEP_GAIN n tol^2 + LEAST_GAIN.
STEEP_GAIN, LEAST_GAIN = 100, 0.01


class Run(NamedTuple):
    """Where each fit of a batch ended."""

    state: Array
    converged: Array
    iterations: Array


class Statistics(NamedTuple):
    """Sums over rows, weighted by the posterior: all that the M step needs."""

    loglike: Array
    of_proportions: Sums
    of_law: Any
    of_lines: LineSums
    of_dependence: Any


def e_step(mixture: Mixture, sample: Sample, at: Parameters) -> tuple[Statistics, Array]:
    """The sums that the posterior probabilities weight, and the density (5) that they give."""
    law = mixture.law
    if sample.is_one_chunk and not sample.is_dependent:
        # With every row at hand psi can come from the new density, which saves steps.
        expected = mixture.expect(sample, at)
        of_law = law.sums(expected, at.eta)
        eta = law.update(of_law, at.eta)
        return _statistics(mixture, sample, expected, at._replace(eta=eta), of_law), eta
    sums = statistics(mixture, sample, at)
    return sums, law.update(sums.of_law, at.eta)


def m_step(mixture: Mixture, sample: Sample, sums: Statistics, at: Parameters) -> Parameters:
    """New proportions (1), and one step of the lines (2) to (4), which the density follows."""
    law, layout, (lines, alpha, phi, eta) = mixture.law, mixture.layout, at
    alpha = mixture.mixing.update(sums.of_proportions, alpha)
    penalty = mixture.penalty.score(layout, lines[..., -1])
    if layout.has_many_common:
        step, eta = step_with_many_common(mixture, sample, sums.of_lines, penalty, lines, eta)
    else:
        step, eta = mixture.loss.step(law, layout, sums.of_lines, penalty, lines, eta)
    if not law.parametric:
        eta = law.follow(eta, *_mean_move(sums.of_lines, step, layout.p, law.d))
    moved = Parameters(layout.restricted(_moved(lines, step)), alpha, phi, eta)
    return mixture.dependence.update(mixture, sums.of_dependence, moved)


def em_step(mixture: Mixture, sample: Sample, state: Array) -> tuple[Array, Array]:
    """The next state, and the log-likelihood of this one."""
    at = mixture.split(state)
    sums, eta = e_step(mixture, sample, at)
    return mixture.join(*m_step(mixture, sample, sums, at._replace(eta=eta))), sums.loglike


def statistics(mixture: Mixture, sample: Sample, at: Parameters) -> Statistics:
    """The sums at these parameters, a chunk at a time so that memory does not grow with n."""

    def of_chunk(chunk: Sample) -> Statistics:
        expected = mixture.expect(chunk, at)
        return _statistics(mixture, chunk, expected, at, mixture.law.sums(expected, at.eta))

    strata = mixture.dependence.strata(mixture, sample)
    chunks = [chunk for part in strata for chunk in mixture.chunks(part, len(at.lines))]
    return add_up(over_chunks(of_chunk, chunks))


def _statistics(
    mixture: Mixture, sample: Sample, expected: Expectation, at: Parameters, of_law: Any
) -> Statistics:
    return Statistics(
        rowdot(expected.loglike, sample.counts),
        mixture.mixing.sums(sample, expected.posterior, at.alpha),
        of_law,
        mixture.loss.sums(mixture.law, expected, at.eta),
        mixture.dependence.sums(mixture, sample, expected, at),
    )


def _moved(lines: Array, step: Array) -> Array:
    moved = lines + step
    moved[..., -1] = np.maximum(lines[..., -1] + np.log1p(step[..., -1]), MIN_LOG_SCALE)
    return moved


def _mean_move(sums: LineSums, step: Array, p: int, d: int) -> tuple[Array, Array]:
    """The shift and the stretch, each (S, d), that a step gives a density's residuals."""
    design = sums.design
    if sums.common.size:
        own = p - sums.common.shape[-1]
        design = np.concatenate([design[..., :own], sums.common[0], design[..., own:]], axis=-1)
    moves, rows = pool(design * step, d), pool(design[..., -1], d) + TINY
    return moves[..., :p].sum(-1) / rows, 1 + moves[..., p:].sum(-1) / rows


def iterate(
    mixture: Mixture,
    sample: Sample,
    state: Array,
    tol: float,
    maxiter: int,
    preconditioner: Array | None = None,
    may_go_on: Callable[[Array], bool] | None = None,
    slow_tol: float = 0.0,
) -> Run:
    """Step each fit until one more EM step would move nothing by more than ``tol``.

    ``may_go_on`` is asked once about the state, when the bandwidth has settled. A slow fit
    stops at ``slow_tol``, if that is larger.
    """
    run = Run(state.copy(), np.zeros(len(state), bool), np.zeros(len(state), int))
    active = np.arange(len(state))
    is_exact = mixture.dependence.is_exact(mixture, sample)
    backtracks = mixture.loss.may_overshoot and mixture.parametric and is_exact
    is_monotone = backtracks or (mixture.maximises_likelihood and is_exact)
    anderson = Anderson(state.shape, is_monotone, preconditioner, backtracks)
    for iteration in range(1, maxiter + 1):
        count_step()
        stepped, loglike = em_step(mixture, sample, state)
        metric = mixture.metric(state)
        change = np.abs((stepped - state) * metric).max(axis=1)
        is_finite = is_kept = np.isfinite(change + loglike)
        if backtracks:
            loglike -= mixture.penalty.value(mixture.layout, state[:, mixture.layout.scale_slots])
            # At a kink of the likelihood the step never vanishes, but its useful part does.
            change, is_kept = change * anderson.damping, is_finite & anderson.accepts(-loglike)
        bound = tol if iteration <= SLOW_STEPS else max(tol, slow_tol)
        converged = is_finite & (change < bound)
        if backtracks:
            # A few rows beyond a steep edge make the steps short while they still gain much.
            gain = loglike + anderson.merit  # the merit is minus the last log-likelihood
            converged &= gain < STEEP_GAIN * sample.nobs * bound**2 + LEAST_GAIN
        run.state[active[is_kept]] = state[is_kept]
        run.converged[active] = converged
        run.iterations[active] = iteration

        going = ~converged
        # A failed extrapolation is taken back, and so ends no run.
        if not anderson.extrapolated.all():
            going &= anderson.extrapolated | (is_finite & ~mixture.has_collapsed(sample, stepped))
        n_going = np.count_nonzero(going)
        if not n_going or iteration == maxiter:
            break
        if may_go_on and (change.max() < BANDWIDTH_TOL or iteration == BANDWIDTH_STEPS):
            if not may_go_on(run.state):
                break
            may_go_on = None
        state = anderson.propose(state, stepped, loglike, metric)
        if n_going < len(going):
            active, state = active[going], state[going]
            anderson.keep(going)
            if len(sample.counts) > 1:
                sample = sample.with_counts(sample.counts[going])
    return run


def converge(
    mixture: Mixture,
    sample: Sample,
    state: Array,
    tol: float,
    slow_tol: float,
    maxiter: int,
    part: Sample,
) -> Run:
    """Take one fit to its fixed point, laying the grid again if the density outgrows it.

    The grid is laid on ``part``, which is the sample or stands in for it.
    """
    law, used = mixture.law, 0

    def has_current_grid(state: Array) -> bool:
        at = mixture.split(state)
        posterior = mixture.posterior(part, state)[0]
        return law.is_current(mixture.weigh_roughly(part, at, posterior), at.eta)

    # The first grid is also checked early, so that most steps run on the final one.
    early = [has_current_grid] if not law.parametric and part is sample else []
    for check in [*early, *[None] * GRID_ROUNDS]:
        run = iterate(
            mixture, sample, state, tol, maxiter - used, may_go_on=check, slow_tol=slow_tol
        )
        used += int(run.iterations[0])
        if law.parametric or used >= maxiter or has_current_grid(run.state):
            break
        state = mixture.refresh(part, run.state)
    return run._replace(iterations=np.array([used]))
