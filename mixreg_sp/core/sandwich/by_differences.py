"""Influences from differences of the log-likelihood or of the EM step, for any mixture.

A part needs no derivatives by hand to get its standard errors from these.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ..arrays import TINY, Array, add_up, rowdot
from ..em import Statistics, em_step, m_step, statistics
from ..fit import Fit
from ..laws.kernel_state import KernelState
from ..passes import count_step

# For first and for second differences, in the units of `Mixture.metric`.
STEP, WIDE_STEP = 1e-6, 2e-4
# The states of one batch have about this many residuals in all, not counting quadrature nodes.
BATCH_ELEMENTS = 20_000
# The influences of this many units are computed in one batch.
BLOCK = 8
# A change in the parameters is followed into the densities for this many EM steps.
ROUNDS = 2
# A row that alone determines a coefficient has leverage 1, and must not divide by 0.
MOST_LEVERAGE = 0.99


class ByDifferences:
    """``influences`` yields, for each chunk, the (estimates, units) derivatives in the counts.

    The differences need the full quadrature: an inverse magnifies a rough one's error to 25%.
    """

    def __init__(self, fit: Fit) -> None:
        self.fit, self.mixture, self.state = fit, fit.mixture, fit.state
        self.metric = fit.mixture.metric(fit.state)[0]

    def _at(self, function: Callable[[Array], Array], moves: Array) -> Array:
        """The function of the state after each move."""
        size = max(BATCH_ELEMENTS // (self.mixture.k * len(self.fit.sample.chunks()[0].y)), 1)
        values = []
        for states in np.split(self.state + moves, range(size, len(moves), size)):
            count_step()
            values.append(function(states))
        return np.concatenate(values)

    def step_changes(self, moves: Array) -> Array:
        """How the result of one EM step changes with each move of the state."""
        return self._at(self._step, moves) - self._unmoved_step

    def _step(self, states: Array) -> Array:
        return em_step(self.mixture, self.fit.sample, states)[0]

    @cached_property
    def _unmoved_step(self) -> Array:
        return self._step(self.state)

    def _free_directions(self) -> Array:
        """Rows: steps of about one unit in the parameters that are free to move."""
        mixture, slots, at = self.mixture, self.mixture.param_slots, self.mixture.split(self.state)
        regular, restrictions = np.eye(mixture.n_regular), mixture.layout.restrictions
        blocks = [regular if restrictions is None else restrictions.free_directions(len(regular)).T]
        blocks.append(mixture.dependence.free_directions(at.phi, np.exp(at.lines[..., -1].min())))
        directions = block_diag(
            *blocks, np.eye(mixture.law.n_params)[~mixture.law.at_bound(at.eta)]
        )
        moves = np.zeros((len(directions), self.state.size))
        moves[:, slots] = directions
        return moves / np.linalg.norm(moves * self.metric, axis=1, keepdims=True)

    def _by_chunk(self, influence: Array, by_leverage: bool) -> Iterator[Array]:
        sample, posterior = self.fit.sample, self.fit.posterior
        if by_leverage:
            # A group's leverage is about its share of its component.
            members = posterior * sample.counts
            leverage = (posterior * members / (members.sum(axis=1, keepdims=True) + TINY)).sum(0)
            influence = influence / (1 - np.minimum(leverage, MOST_LEVERAGE))
        ends = np.cumsum([chunk.n_units for chunk in sample.chunks()])
        yield from np.split(influence, ends[:-1], axis=1)


class OfLikelihood(ByDifferences):
    """For a maximum of the likelihood. ``inverse`` is that of the observed information."""

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        law = self.mixture.law.smoothed(self.mixture.split(self.state).eta, fit.sample.nobs[0])
        self.mixture = replace(self.mixture, law=law)
        self.moves = WIDE_STEP * self._free_directions()
        strata = self.mixture.dependence.strata(self.mixture, fit.sample)
        centres = [self.mixture.posterior(part, self.state)[1] for part in strata]

        def loglike(states: Array) -> Array:
            gains = [
                rowdot(self.mixture.posterior(part, states)[1] - centre, part.counts)
                for part, centre in zip(strata, centres, strict=True)
            ]
            return np.sum(gains, axis=0)

        # If the random effects are much larger than the errors, these steps change the likelihood
        # by less than its rounding error. Lengthen them.
        at = self.mixture.split(self.state)
        most = np.abs(at.phi).max(initial=0) / np.exp(at.lines[..., -1].min())
        if most > 10:
            bends = np.abs(self._at(loglike, self.moves) + self._at(loglike, -self.moves))
            self.moves *= np.clip(
                WIDE_STEP * np.sqrt(fit.sample.n_units / (bends + TINY)), 1, most
            )[:, None]
        a, b = np.triu_indices(len(self.moves))
        steps = self.moves[a] + (a != b)[:, None] * self.moves[b]
        curvature = self._at(loglike, steps) + self._at(loglike, -steps)
        own, hessian = curvature[a == b], np.empty((len(self.moves),) * 2)
        hessian[a, b] = hessian[b, a] = np.where(
            a == b, curvature, (curvature - own[a] - own[b]) / 2
        )
        directions = self.moves[:, self.mixture.param_slots]
        self._solved = _solution(-hessian, directions)
        self.inverse = directions.T @ self._solved

    def _loglikes(self, states: Array) -> Array:
        return self.mixture.posterior(self.fit.sample, states)[1]

    def influences(self, by_leverage: bool) -> Iterator[Array]:
        scores = (self._at(self._loglikes, self.moves) - self._at(self._loglikes, -self.moves)) / 2
        return self._by_chunk(self._solved.T @ scores, by_leverage)


class OfFixedPoint(ByDifferences):
    """For an estimate that solves ``state = step(state)``, by the implicit function theorem.

    The Jacobian J is found on the parameters, and on the few changes of the densities that feed
    back into them (block Arnoldi). That takes far fewer steps than a density has nodes.
    """

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        basis = new = np.linalg.qr((self._free_directions() * self.metric).T)[0].T
        images = []
        for remaining in range(ROUNDS, -1, -1):
            changes = self.step_changes(STEP * new / self.metric)
            images.append(np.nan_to_num(changes * self.metric / STEP))
            if not remaining or not len(new := self._new_directions(images[-1], basis)):
                break
            basis = np.vstack([basis, new])
        # With J = basis' images: (I - J)^-1 = I + basis' (I - images basis')^-1 images.
        jacobian, slots = np.vstack(images), self.mixture.param_slots
        feedback = _solution(np.eye(len(basis)) - jacobian @ basis.T, jacobian[:, slots])
        self._response = (np.eye(len(self.metric))[:, slots] + basis.T @ feedback) / self.metric[
            slots
        ]

    def _new_directions(self, images: Array, basis: Array) -> Array:
        """In each block of the densities, the main directions of J's images not yet held."""
        mixture, places = self.mixture, np.arange(len(self.metric))
        _, _, phi, eta = mixture.split(places[None])
        blocks = [phi[0, mixture.dependence.n_params :]]
        if mixture.density is not None:
            blocks += [KernelState(eta).tuning.ravel(), KernelState(eta).root_masses.ravel()]
        found = [basis[:0]]
        for block in filter(len, blocks):
            part = images * np.isin(places, block)
            _, sizes, directions = np.linalg.svd(part - part @ basis.T @ basis, full_matrices=False)
            found.append(directions[sizes > max(0.03 * sizes[0], 1e-4)])
        return np.vstack(found)

    def influences(self, by_leverage: bool) -> Iterator[Array]:
        mixture, sample = self.mixture, self.fit.sample
        total = statistics(mixture, sample, mixture.split(self.state))
        centre, parts, extra_count = self._m_step(total, 1), [], 1e-4
        for first in range(0, sample.n_units, BLOCK):
            block = sample.take(slice(first, first + BLOCK))
            count_step()
            size = block.n_units
            own = statistics(
                mixture,
                block.with_counts(extra_count * np.eye(size)),
                mixture.split(self.state.repeat(size, 0)),
            )
            parts.append(
                (self._m_step(add_up([total, own]), size) - centre) * self.metric @ self._response
            )
        influence = np.vstack(parts).T / extra_count
        # The bandwidths and the penalty depend on the number of units, which is not random.
        influence -= np.average(influence, axis=1, weights=sample.counts[0], keepdims=True)
        return self._by_chunk(influence, by_leverage)

    def _m_step(self, sums: Statistics, size: int) -> Array:
        mixture, at = self.mixture, self.mixture.split(self.state.repeat(size, 0))
        at = at._replace(eta=mixture.law.update(sums.of_law, at.eta))
        return mixture.join(*m_step(mixture, self.fit.sample, sums, at))


def _solution(matrix: Array, sides: Array) -> Array:
    try:
        return np.linalg.solve(matrix, sides)
    except np.linalg.LinAlgError:
        return np.full(sides.shape, np.nan)
