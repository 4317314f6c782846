"""Errors whose correlation within a group is ``rho ** gap``.

Each error is regressed on the one before it, and what is left, scaled to the errors' variance, is
an innovation. The error law is that of the innovations. A group's first error is a sum of many of
them, as is one after a long gap, so unless they are normal those have a density of their own.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import TINY, Array, rowdot
from ..parts import SHARE, Columns, Parameter, Part
from ..sample import Sample
from ..scaling import Scaling

# Gaps are in units of their median, and this one is long.
LONG_GAP = 1.5
# The parameter is log(-log(correlation)) at a gap of 1. So that runs from 0.9999 to 2e-9.
BOUNDS, LONGEST_STEP = (-9.2, 3.0), 0.5
# A correlation below this at a gap of 1 counts as 0.
NO_CORRELATION = 1e-5


class Filter(NamedTuple):
    """``z[t] = (e[t] - carried[t] * e[t - 1]) / spread[t]``. Each is (S, 1, n)."""

    carried: Array
    spread: Array
    slope: Array  # of `carried` in the parameter

    def apply(self, values: Array) -> Array:
        return (values - self.carried * np.roll(values, 1, axis=-1)) / self.spread


def _filter(theta: Array, gaps: Array) -> Filter:
    decay = np.minimum(np.exp(np.clip(theta, *BOUNDS))[:, None] * gaps, 200)
    carried = np.exp(-decay)
    return Filter(carried, np.sqrt(-np.expm1(-2 * decay)), -decay * carried)


@dataclass(frozen=True)
class Autoregression(Part):
    """In the methods, ``theta`` is its (S, 1) part of the state."""

    @property
    def n_params(self) -> int:
        return 1

    def parameters(self, columns: Columns) -> list[Parameter]:
        return [Parameter("rho", "rho", None, "rho", SHARE)]

    def to_user(self, values: Array, scaling: Scaling) -> Array:
        return np.exp(-np.exp(values + (np.clip(values.real, *BOUNDS) - values.real)) / scaling.gap)

    def from_user(self, params: Array, scaling: Scaling) -> Array:
        return np.log(-np.log(params) * scaling.gap)

    def start(self, sample: Sample, r: Array, mass: Array, has_effects: bool) -> Array:
        """From neighbouring residuals' correlation, of which random effects explain a part."""
        assert sample.gaps is not None
        weighted, before = mass * r * (sample.gaps < LONG_GAP), np.roll(r, 1, axis=-1)
        correlation = rowdot(weighted, before).sum(axis=1) / (
            rowdot(weighted, r).sum(axis=1) + TINY
        )
        return np.log(-np.log(np.clip(correlation / (1 + has_effects), 0.1, 0.95)))[:, None]

    def filter(self, sample: Sample, theta: Array) -> Filter:
        assert sample.gaps is not None
        return _filter(theta, sample.gaps)

    def is_at_bound(self, theta: Array) -> Array:
        return (theta[0] < BOUNDS[0] + 1e-4) | (np.exp(-np.exp(theta[0])) < NO_CORRELATION)

    def sums(
        self, sample: Sample, theta: Array, errors: Array, z: Array, psi: Array, masses: Array
    ) -> Array:
        """(2, S, 5, 5): the outer products of psi, psi z - 1, how z shifts and stretches, and 1.

        The arguments are (S, k, Q, n), and there are two ``masses``: of the rows under the law, and
        of the others. The step holds the innovations' scale at a gap of 1, and so moves sigma.
        """
        own, typical = self.filter(sample, theta), _filter(theta, np.ones(1))
        shift = np.roll(errors, 1, axis=-1) * (own.slope / own.spread)[:, None]
        at_one, at_gap = (f.carried * f.slope / f.spread**2 for f in (typical, own))
        parts = np.broadcast_arrays(psi, psi * z - 1, shift, (at_one - at_gap)[:, None], 1.0)
        terms = np.stack(parts, axis=1).reshape(len(z), 5, -1)
        return (terms * masses.reshape(2, len(z), 1, -1)) @ terms.swapaxes(1, 2)

    def update(self, sums: Array, theta: Array, is_centred: bool) -> tuple[Array, Array]:
        """A scoring step, and the change in log sigma that goes with it.

        Under a kernel density, psi and psi z - 1 need not have mean 0, and are centred.
        """
        own, others = sums
        rows, theta = own[:, 4, 4] + TINY, np.clip(theta, *BOUNDS)
        outer = own - is_centred * own[:, 4, None] * own[:, 4, :, None] / rows[:, None, None]
        score = outer[:, 0, 2] + outer[:, 1, 3] + others[:, 0, 2]
        information = (
            np.maximum(own[:, 0, 0] / rows, 1) * own[:, 2, 2]
            + np.maximum(own[:, 1, 1] / rows, 2) * own[:, 3, 3]
            + others[:, 0, 0] * others[:, 2, 2] / (others[:, 4, 4] + TINY)
        )
        step = np.clip(score / (information + TINY), -LONGEST_STEP, LONGEST_STEP)
        new = np.clip(theta + step[:, None], *BOUNDS)
        before, after = (_filter(one, np.ones(1)).spread[:, 0] for one in (theta, new))
        return new, np.log(before / after)
