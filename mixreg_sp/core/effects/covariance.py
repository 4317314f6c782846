"""The covariance of the random effects, as a part. Each component's is ``L L'``."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..arrays import TINY, Array, solve_psd
from ..parts import CORRELATION, POSITIVE, Columns, Parameter, Part, owners
from ..scaling import Scaling
from .integration import cholesky

# A direction of the effects has no variance if its standard deviation is this small beside sigma.
NO_VARIANCE = 2e-3


class CovarianceSums(NamedTuple):
    """Over each component's groups, under the posterior."""

    groups: Array  # (S, k)
    uu: Array  # (S, k, q, q)
    score: Array  # (S, k, q, q): of L, at fixed u
    information: Array  # (S, k, q, q, q, q): of L, if psi had a slope of 1


@dataclass(frozen=True)
class SharedCovariance(Part):
    """``phi`` is the lower triangle of L. Users see standard deviations and correlations."""

    q: int = 1

    @property
    def n_roots(self) -> int:
        return 1

    @property
    def n_params(self) -> int:
        return self.n_roots * self.q + self.q * (self.q - 1) // 2

    @cached_property
    def is_lower(self) -> Array:
        return np.tri(self.q, dtype=bool)

    def roots(self, phi: Array) -> Array:
        """(S, 1, q, q), or (S, k, q, q) if they differ."""
        roots = np.zeros((len(phi), 1, self.q, self.q), phi.dtype)
        roots[:, 0, self.is_lower] = phi[:, : self.n_params]
        return roots

    def from_roots(self, roots: Array) -> Array:
        """``phi`` from any roots of the covariances. One that is triangular already stays."""
        root = roots[:, 0]
        if root[:, ~self.is_lower].any():
            root = np.linalg.qr(root.swapaxes(1, 2))[1].swapaxes(1, 2)
            root = root * np.where(np.einsum("saa->sa", root) < 0, -1, 1)[:, None]
        return root[:, self.is_lower]

    def reordered(self, phi: Array, order: Array) -> Array:
        return phi

    def matrices(self, phi: Array, scaling: Scaling) -> Array:
        """As `roots`, in the user's units."""
        roots = scaling.effects_to_original @ self.roots(phi)
        return roots @ roots.swapaxes(2, 3)

    def parameters(self, columns: Columns) -> list[Parameter]:
        components = owners(self.n_roots, type(self) is SharedCovariance)
        pairs = map(",".join, combinations(columns.effects, 2))
        return [
            Parameter("re_sd", w, j, f"re_sd.{w}", POSITIVE)
            for j in components
            for w in columns.effects
        ] + [Parameter("re_corr", pair, None, f"re_corr.{pair}", CORRELATION) for pair in pairs]

    def to_user(self, values: Array, scaling: Scaling) -> Array:
        matrices, (a, b) = self.matrices(values, scaling), np.triu_indices(self.q, 1)
        sd = np.sqrt(np.einsum("skaa->ska", matrices) + TINY)
        correlations = matrices[:, 0, a, b] / sd[:, 0, a] / sd[:, 0, b]
        return np.hstack([sd.reshape(len(sd), -1), correlations])

    def from_user(self, params: Array, scaling: Scaling) -> Array:
        correlations, (a, b), size = (
            np.eye(self.q),
            np.triu_indices(self.q, 1),
            self.n_roots * self.q,
        )
        correlations[a, b] = correlations[b, a] = params[0, size:]
        # A fit on the boundary is singular, and must still be a valid start.
        root = np.linalg.cholesky(correlations + 1e-13 * np.eye(self.q))
        roots = params[0, :size].reshape(-1, self.q, 1) * root
        return self.from_roots(np.linalg.solve(scaling.effects_to_original, roots)[None])

    def slopes(self, phi: Array) -> Array:
        """(S, parameters, ...): the derivatives of `roots`, by a complex step."""
        moved = phi[:, None, : self.n_params] + 1e-30j * np.eye(self.n_params)
        slopes = self.roots(moved.reshape(-1, self.n_params)).imag * 1e30
        return slopes.reshape(len(phi), self.n_params, *slopes.shape[1:])

    def update(self, sums: CovarianceSums, phi: Array, is_normal: bool) -> Array:
        """A scoring step at fixed u, and then the posterior covariance of u moves into L."""
        groups, uu, score, information = (part.sum(axis=1) for part in sums)
        # Normal effects may be rotated. A triangular step could stall where a variance is near 0.
        root, (a, b) = self.roots(phi)[:, 0], (self.is_lower | is_normal).nonzero()
        root[:, a, b] += solve_psd(information[:, a, b][:, :, a, b], score[:, a, b, None])[..., 0]
        spread = cholesky((uu / groups[:, None, None]).transpose(1, 2, 0))
        return self.from_roots((root @ spread.transpose(2, 0, 1))[:, None])

    def free_directions(self, phi: Array, sigma: float) -> Array:
        """Orthonormal rows: changes of phi, less those that keep a singular covariance."""
        products = self.slopes(phi)[0] @ self.roots(phi)[0].swapaxes(1, 2)
        changes = (products + products.swapaxes(2, 3))[..., self.is_lower]
        directions, sizes, _ = np.linalg.svd(changes.reshape(self.n_params, -1))
        return directions.T[sizes > NO_VARIANCE * sigma]

    def on_boundary(self, phi: Array, sigma: float, scaling: Scaling) -> Array:
        """Which parameters are at a limit, or undefined because another is, in a batch of one."""
        roots, to_user = self.roots(phi)[0] / sigma, scaling.effects_to_original
        # What each effect adds to the response: its standard deviation times its column's size.
        columns = np.linalg.norm(np.linalg.inv(to_user), axis=0)
        is_zero = np.linalg.norm(to_user @ roots, axis=2) * columns < NO_VARIANCE
        n_flat = (np.linalg.svd(roots, compute_uv=False) < NO_VARIANCE).sum(axis=1)
        a, b = np.triu_indices(self.q, 1)
        is_undefined = is_zero[:, a] | is_zero[:, b] | (n_flat > is_zero.sum(axis=1))[:, None]
        return np.append(is_zero, is_undefined.all(axis=0))


@dataclass(frozen=True)
class UnequalCovariances(SharedCovariance):
    """``phi`` is each component's standard deviations, and then angles that give the correlations.

    The core's effects must be the user's, each in another unit.
    """

    k: int = 1

    @property
    def n_roots(self) -> int:
        return self.k

    def _correlation_root(self, phi: Array) -> Array:
        """(S, q, q). Each row is a point on a sphere."""
        angles = np.zeros((len(phi), self.q, self.q), phi.dtype)
        angles[:, np.tri(self.q, k=-1, dtype=bool)] = phi[:, self.k * self.q : self.n_params]
        root = np.cos(angles)
        root[..., 1:] *= np.sin(angles[..., :-1]).cumprod(axis=-1)
        return root

    def roots(self, phi: Array) -> Array:
        sd = phi[:, : self.k * self.q].reshape(-1, self.k, self.q, 1)
        return np.where(sd.real < 0, -sd, sd) * self._correlation_root(phi)[:, None]

    def from_roots(self, roots: Array) -> Array:
        sd = np.broadcast_to(np.linalg.norm(roots, axis=3), (len(roots), self.k, self.q))
        shared = SharedCovariance(self.q)
        root = shared.roots(shared.from_roots(roots))[:, 0]
        rest = np.sqrt((root[..., ::-1] ** 2).cumsum(axis=-1)[..., ::-1])
        angles = np.arctan2(np.roll(rest, -1, axis=-1), root)
        return np.hstack([sd.reshape(len(sd), -1), angles[:, np.tri(self.q, k=-1, dtype=bool)]])

    def reordered(self, phi: Array, order: Array) -> Array:
        size = self.k * self.q
        sd = phi[:, :size].reshape(-1, self.k, self.q)[:, order]
        return np.hstack([sd.reshape(-1, size), phi[:, size:]])

    def update(self, sums: CovarianceSums, phi: Array, is_normal: bool) -> Array:
        """The same two steps, each by scoring."""
        size, slopes = self.k * self.q, self.slopes(phi)
        information = np.einsum("spkab,skabcd,srkcd->spr", slopes, sums.information, slopes)
        step = solve_psd(information, np.einsum("spkab,skab->sp", slopes, sums.score)[..., None])
        identity, counts = np.eye(self.q), sums.groups[..., None, None]
        relative = np.linalg.solve(self.roots(phi)[:, None] + 1e-10 * identity, slopes)
        both = relative + relative.swapaxes(3, 4)
        information = np.einsum("spkab,srkab->spr", both * counts[:, None], both) / 2
        score = np.einsum("spkab,skab->sp", relative, sums.uu - counts * identity)
        step = (step + solve_psd(information, score[..., None]))[..., 0]
        sd, angles = phi[:, :size], phi[:, size : self.n_params]
        step[:, :size] = np.maximum(np.abs(sd) + np.copysign(1, sd) * step[:, :size], abs(sd) / 4)
        return np.hstack([step[:, :size], angles + np.clip(step[:, size:], -0.3, 0.3)])
