"""Anderson acceleration of a batch of fixed-point iterations (Walker and Ni, 2011)."""

from __future__ import annotations

import numpy as np

from .arrays import TINY, Array, rowdot

MEMORY = 8
# Extrapolate only from steps shorter than the first length, and no farther than the second,
# so that a start stays in the basin that plain EM would have taken it to.
LOCAL = 0.1
TRUST = 0.3
# Without a likelihood to climb, extrapolation can stall where the step is short but never 0.
# So a long run alternates spells of it with spells of plain steps that gather momentum.
SPELL = 40
MOMENTUM = 0.85


class Anderson:
    """Proposes the next state from the last few steps, and takes back a proposal that fails."""

    def __init__(
        self, shape: tuple[int, ...], monotone: bool, preconditioner: Array | None = None
    ) -> None:
        size, length = shape
        self.monotone = monotone
        self.preconditioner = preconditioner
        self.count = 0
        self.extrapolated = np.zeros(size, bool)
        self.step_changes = np.zeros((size, MEMORY, length))
        self.target_changes = np.zeros((size, MEMORY, length))
        # Of the last accepted point: its step, where that led, and where plain EM led.
        self.last = np.zeros((size, 3, length))
        self.merit = np.full(size, np.inf)
        self.damping = np.ones(size)
        self.move = np.zeros(shape)

    def keep(self, which: Array) -> None:
        for name in (
            "extrapolated",
            "step_changes",
            "target_changes",
            "last",
            "merit",
            "damping",
            "move",
        ):
            setattr(self, name, getattr(self, name)[which])

    def propose(self, state: Array, stepped: Array, loglike: Array, metric: Array) -> Array:
        step = stepped - state
        if self.preconditioner is not None:
            step = step @ self.preconditioner
        scaled = step * metric
        length = np.sqrt(rowdot(scaled, scaled))
        merit = -loglike if self.monotone else length
        allowed = self.merit + 1e-12 * np.abs(self.merit) if self.monotone else 2 * self.merit
        rejected = self.extrapolated & ~(merit <= allowed)
        current = np.stack([step, state + step, stepped], axis=1)
        if self.count:
            slot = self.count % MEMORY
            self.step_changes[:, slot] = step - self.last[:, 0]
            self.target_changes[:, slot] = current[:, 1] - self.last[:, 1]
            # A plain step that reverses the last and is no shorter is an oscillation.
            reversal = rowdot(scaled, self.last[:, 0] * metric) < -0.5 * length * length
            factor = np.where(reversal & ~self.extrapolated, 0.5, 1.2)
            self.damping = np.clip(self.damping * factor, 0.1, 1.0)
        coasting = not self.monotone and self.count // SPELL % 2 == 1
        self.count += 1
        forget = rejected | ~(length < LOCAL) | coasting
        if forget.any():
            self.step_changes[forget] = self.target_changes[forget] = 0
            scaled[forget] = 0
            current[rejected], merit[rejected] = self.last[rejected], self.merit[rejected]
        self.last, self.merit = current, merit

        changes = self.step_changes * np.nan_to_num(metric)[:, None]
        gram = changes @ changes.transpose(0, 2, 1)
        diagonal = np.einsum("sii->si", gram)
        diagonal += 1e-8 * diagonal + 1e-100
        mix = np.linalg.solve(gram, changes @ scaled[..., None])
        jump = -(mix.transpose(0, 2, 1) @ self.target_changes)[:, 0]
        scaled_jump = jump * metric
        distance = np.sqrt(rowdot(scaled_jump, scaled_jump))
        # Extrapolating against the step would lead back to a saddle that EM is leaving.
        forward = rowdot(scaled_jump + scaled, scaled) > 0
        self.extrapolated = ~forget & (distance > 0)
        shrink = np.minimum(1, TRUST / (distance + TINY))
        jump = np.where(forward[:, None], jump * shrink[:, None], step)
        plain = state + self.damping[:, None] * step
        if coasting:
            onward = (rowdot(self.move * metric, step * metric) > 0) & (length < LOCAL)
            plain += MOMENTUM * np.where(onward[:, None], self.move, 0)
        self.move = (plain - state) * coasting
        proposal = np.where(self.extrapolated[:, None], current[:, 1] + jump, plain)
        return np.where(rejected[:, None], current[:, 2], proposal)
