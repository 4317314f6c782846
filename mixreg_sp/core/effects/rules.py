"""Quadrature rules for q effects, in units of a posterior's standard deviations."""

from __future__ import annotations

from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..arrays import Array

# The nodes reach this far.
REACH = 4.5
# For one and for two effects: a coarse spacing to find the posterior, and a fine one to integrate.
SPACINGS = {1: (0.75, 0.45), 2: (1.125, 0.75)}
# The same where a few digits are enough, as Gauss-Hermite points on each axis.
ROUGH_POINTS = {1: (7, 11), 2: (4, 5)}


class Rule(NamedTuple):
    z: Array  # (Q, q)
    log_cells: Array  # (Q,): of the volume that each node stands for
    spacing: float  # at the centre


@lru_cache
def simplex(q: int) -> Array:
    """(q + 1, q) points with mean 0 and covariance I, which integrate any quadratic exactly."""
    return linalg.helmert(q + 1).T * np.sqrt(q + 1)


def _lattice(q: int, spacing: float) -> Rule:
    """The trapezoid rule in a ball. It follows a density's edges and bumps."""
    steps = round(REACH / spacing)
    z = spacing * np.array(list(product(range(-steps, steps + 1), repeat=q)))
    z = z[np.linalg.norm(z, axis=1) <= REACH + 1e-9]
    return Rule(z, np.full(len(z), q * np.log(spacing)), spacing)


def _hermite(q: int, points: int) -> Rule:
    """Gauss-Hermite. A lattice of so few nodes would lose the tails, and so some variance."""
    x, weights = special.roots_hermitenorm(points)
    picks = np.array(list(product(range(points), repeat=q)))
    picks = picks[np.linalg.norm(x[picks], axis=1) <= REACH]
    return Rule(x[picks], (np.log(weights) + x * x / 2)[picks].sum(axis=1), np.diff(x).min())


@lru_cache
def full_rules(q: int, refine: float = 1.0) -> tuple[Rule, Rule]:
    coarse, fine = SPACINGS[q]
    return _lattice(q, coarse / refine), _lattice(q, fine / refine)


@lru_cache
def rough_rules(q: int) -> tuple[Rule, Rule]:
    coarse, fine = ROUGH_POINTS[q]
    return _hermite(q, coarse), _hermite(q, fine)
