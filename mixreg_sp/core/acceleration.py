"""Anderson acceleration of a batch of fixed-point iterations (Walker and Ni, 2011)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from . import loops
from .arrays import TINY, Array, rowdot

MEMORY = 8
# Extrapolate only from steps shorter than the first length, and no farther than the second,
# so that a start stays in the basin that plain EM would have taken it to.
LOCAL = 0.1
TRUST = 0.3


class _Point(NamedTuple):
    """Each is (S, length)."""

    step: Array
    target: Array  # where the step leads
    plain: Array  # where plain EM leads, which differs under a preconditioner


class Anderson:
    """Proposes the next state from the last few steps, and takes back a proposal that fails.

    If it ``backtracks``, a plain step that lowers the likelihood is taken back too, and shortened.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        monotone: bool,
        preconditioner: Array | None = None,
        backtracks: bool = False,
    ) -> None:
        size, length = shape
        self.monotone, self.backtracks = monotone, backtracks
        self.preconditioner = preconditioner
        self.count = 0
        self.extrapolated = np.zeros(size, bool)
        self.step_changes = np.zeros((size, MEMORY, length))
        self.target_changes = np.zeros((size, MEMORY, length))
        self.last = _Point(*np.zeros((3, size, length)))  # the last accepted one
        self.merit = np.full(size, np.inf)
        self.damping = np.ones(size)

    def keep(self, which: Array) -> None:
        for name in ("extrapolated", "step_changes", "target_changes", "merit", "damping"):
            setattr(self, name, getattr(self, name)[which])
        self.last = _Point(*(part[which] for part in self.last))

    def accepts(self, merit: Array) -> Array:
        slack = 1e-12 * np.abs(self.merit) if self.monotone else self.merit
        return merit <= self.merit + slack

    def propose(self, state: Array, stepped: Array, loglike: Array, metric: Array) -> Array:
        """The next state, given where plain EM leads. ``metric`` frees changes of units."""
        step = stepped - state
        if self.preconditioner is not None:
            step = step @ self.preconditioner
        scaled = step * metric
        length = np.sqrt(rowdot(scaled, scaled))
        merit = -loglike if self.monotone else length
        rejected = (self.extrapolated | self.backtracks) & ~self.accepts(merit)
        current = _Point(step, state + step, stepped)
        self._remember(current, scaled * metric, length, rejected)

        forget = rejected | ~(length < LOCAL)
        forgotten = np.count_nonzero(forget)
        if forgotten:
            self.step_changes[forget] = self.target_changes[forget] = 0
        proposal, self.extrapolated = state + self.damping[:, None] * step, np.zeros_like(forget)
        if self.count > 1 and forgotten < len(state):
            jump, self.extrapolated = self._jump(step, scaled, metric)
            np.add(current.target, jump, out=proposal, where=self.extrapolated[:, None])
        if forgotten and rejected.any():
            current = _Point(*np.where(rejected[:, None], self.last, current))
            merit[rejected], proposal[rejected] = self.merit[rejected], current.plain[rejected]
            if self.backtracks:
                shortened = current.target - (1 - self.damping[:, None]) * current.step
                proposal[rejected] = shortened[rejected]
        self.last, self.merit = current, merit
        return proposal

    def _remember(
        self, current: _Point, weighted_step: Array, length: Array, rejected: Array
    ) -> None:
        if self.count:
            slot = self.count % MEMORY
            np.subtract(current.step, self.last.step, out=self.step_changes[:, slot])
            np.subtract(current.target, self.last.target, out=self.target_changes[:, slot])
            if self.backtracks:
                factor, least = np.where(rejected, np.where(self.extrapolated, 1, 0.3), 1.5), 0.0
            else:
                # A plain step that reverses the last and is no shorter is an oscillation.
                reversal = rowdot(weighted_step, self.last.step) < -0.5 * length * length
                factor, least = np.where(reversal & ~self.extrapolated, 0.5, 1.2), 0.1
            self.damping = np.minimum(np.maximum(self.damping * factor, least), 1.0)
        self.count += 1

    def _jump(self, step: Array, scaled: Array, metric: Array) -> tuple[Array, Array]:
        """How far beyond their steps the fits go, and whether their history says anything."""
        jump = loops.extrapolate(self.step_changes, self.target_changes, step, metric)
        scaled_jump = jump * metric
        distance = np.sqrt(rowdot(scaled_jump, scaled_jump))
        jump *= np.minimum(1, TRUST / (distance + TINY))[:, None]
        # Extrapolating against the step would lead back to a saddle that EM is leaving.
        forward = rowdot(scaled_jump + scaled, scaled) > 0
        return np.where(forward[:, None], jump, step), distance > 0
