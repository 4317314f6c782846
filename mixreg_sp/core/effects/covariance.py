"""The covariance of the random effects, as a part: the lower triangle of its root L."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from ..arrays import TINY, Array
from ..parts import CORRELATION, POSITIVE, Columns, Parameter, Part
from ..scaling import Scaling

# A direction of the effects has no variance if its standard deviation is this small beside sigma.
NO_VARIANCE = 2e-3


@dataclass(frozen=True)
class EffectsCovariance(Part):
    """Users see the standard deviations, and then the correlations."""

    q: int = 1

    @property
    def n_params(self) -> int:
        return self.q * (self.q + 1) // 2

    @cached_property
    def is_lower(self) -> Array:
        return np.tri(self.q, dtype=bool)

    def root(self, phi: Array) -> Array:
        """(S, q, q)"""
        root = np.zeros((len(phi), self.q, self.q), phi.dtype)
        root[:, self.is_lower] = phi[:, : self.n_params]
        return root

    def packed(self, root: Array) -> Array:
        return root[:, self.is_lower]

    def triangular(self, root: Array) -> Array:
        """The packed L of the same covariance. A root that is triangular already stays."""
        if not root[:, ~self.is_lower].any():
            return self.packed(root)
        lower = np.linalg.qr(root.swapaxes(1, 2))[1].swapaxes(1, 2)
        return self.packed(lower * np.where(np.einsum("saa->sa", lower) < 0, -1, 1)[:, None])

    def matrix(self, phi: Array, scaling: Scaling) -> Array:
        """(S, q, q), in the user's units."""
        root = scaling.effects_to_original @ self.root(phi)
        return root @ root.swapaxes(1, 2)

    def parameters(self, columns: Columns) -> list[Parameter]:
        pairs = map(",".join, combinations(columns.effects, 2))
        return [Parameter("re_sd", w, None, f"re_sd.{w}", POSITIVE) for w in columns.effects] + [
            Parameter("re_corr", pair, None, f"re_corr.{pair}", CORRELATION) for pair in pairs
        ]

    def to_user(self, values: Array, scaling: Scaling) -> Array:
        matrix, (a, b) = self.matrix(values, scaling), np.triu_indices(self.q, 1)
        sd = np.sqrt(np.einsum("saa->sa", matrix) + TINY)
        return np.hstack([sd, matrix[:, a, b] / sd[:, a] / sd[:, b]])

    def from_user(self, params: Array, scaling: Scaling) -> Array:
        correlations, (a, b) = np.eye(self.q), np.triu_indices(self.q, 1)
        correlations[a, b] = correlations[b, a] = params[0, self.q :]
        # A fit on the boundary is singular, and must still be a valid start.
        root = params[0, : self.q, None] * np.linalg.cholesky(correlations + 1e-13 * np.eye(self.q))
        return self.triangular(np.linalg.solve(scaling.effects_to_original, root)[None])

    def effective_directions(self, phi: Array, sigma: float) -> Array:
        """Orthonormal rows: changes of L, less those that leave a singular covariance as it is."""
        products = self.root(np.eye(self.n_params)) @ self.root(phi)[0].T
        directions, sizes, _ = np.linalg.svd(self.packed(products + products.swapaxes(1, 2)))
        return directions.T[sizes > NO_VARIANCE * sigma]

    def on_boundary(self, phi: Array, sigma: float, scaling: Scaling) -> Array:
        """Which parameters are at a limit, or undefined because another is, in a batch of one."""
        root, to_user = self.root(phi)[0] / sigma, scaling.effects_to_original
        # What each effect adds to the response: its standard deviation times its column's size.
        sizes = np.linalg.norm(to_user @ root, axis=1) * np.linalg.norm(
            np.linalg.inv(to_user), axis=0
        )
        is_zero, (a, b) = sizes < NO_VARIANCE, np.triu_indices(self.q, 1)
        n_flat = (np.linalg.svd(root, compute_uv=False) < NO_VARIANCE).sum()
        return np.append(is_zero, is_zero[a] | is_zero[b] | (n_flat > is_zero.sum()))
