"""Between the user's units and the core's, in which nothing depends on units or origins."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from .arrays import Array
from .distinct import duplication
from .sample import Sample


class Degenerate(Exception):
    """A column is a linear function of these earlier ones. Column None is the response."""

    def __init__(self, column: int | None, partners: list[int], design: str = "X") -> None:
        super().__init__(column, partners, design)
        self.column, self.partners, self.design = column, partners, design


def constant_combination(X: Array) -> Array | None:
    """Coefficients c with ``c @ X == 1``, from a constant column or a full set of dummies."""
    low, high = X.min(axis=1, initial=np.inf), X.max(axis=1, initial=-np.inf)
    combination = np.zeros(len(X))
    constant = np.flatnonzero((low == high) & (high != 0))
    if len(constant):
        combination[constant[0]] = 1 / high[constant[0]]
        return combination
    total = np.zeros(X.shape[1])
    for i in np.flatnonzero((low == 0) & (high == 1)):
        total += X[i]
        combination[i] = 1
        if (total == 1).all():
            return combination
    return None


@dataclass(frozen=True)
class Whitening:
    """``rotation @ (X - shift)`` has orthonormal rows, each made from the earlier ones."""

    shift: Array
    rotation: Array
    constant: Array  # as in `constant_combination`, or zeros

    @classmethod
    def learn(cls, X: Array, weights: Array, n_own: int, design: str = "X") -> Whitening:
        shares = weights / weights.sum()
        constant = constant_combination(X)
        shift = np.zeros(len(X))
        if constant is None:
            constant = np.zeros(len(X))
        else:
            # Centring first keeps the digits of a covariate far from 0, such as a timestamp.
            shift = np.where(constant == 0, X @ shares, 0)
            if constant[n_own:].any():
                shift[:n_own] = 0
        root = np.zeros((len(X), len(X)))
        root[: X.shape[1]] = np.linalg.qr(((X - shift[:, None]) * np.sqrt(shares)).T, mode="r")
        sizes = np.linalg.norm(root, axis=0)
        dependent = np.abs(np.diag(root)) <= 1e-11 * sizes + 1e-14 * np.abs(shift)
        if dependent.any():
            i = int(dependent.argmax())
            partners = (
                np.abs(np.linalg.solve(root[:i, :i], root[:i, i])) * sizes[:i] > 1e-6 * sizes[i]
            )
            partners &= np.ptp(X[i]) > 0
            raise Degenerate(i, np.flatnonzero(partners).tolist(), design)
        root *= np.sign(np.diag(root))[:, None]
        return cls(shift, linalg.solve_triangular(root, np.eye(len(X))).T, constant)

    @classmethod
    def learn_centred(cls, V: Array, weights: Array) -> Whitening:
        """For covariates whose constant is a parameter of its own."""
        whole = cls.learn(np.vstack([np.ones(V.shape[1]), V]), weights, len(V) + 1, "V")
        return cls(whole.shift[1:], whole.rotation[1:, 1:], whole.constant[1:])

    def apply(self, X: Array) -> Array:
        return self.rotation @ (X - self.shift[:, None])

    @property
    def to_original(self) -> Array:
        """Right-multiplies whitened coefficients."""
        return self.rotation - np.outer(self.rotation @ self.shift, self.constant)

    def from_original(self, coefs: Array) -> Array:
        centred = coefs + np.multiply.outer(coefs @ self.shift, self.constant)
        return linalg.solve_triangular(self.rotation.T, centred.T).T


def _rotation(W: Array, shares: Array) -> Array:
    Whitening.learn(W, shares, len(W), "W")
    shift = np.eye(len(W))
    if (W[0] == 1).all():
        # Far from the data, an intercept is in effect a slope. So the one whose density may be
        # estimated is that at 0, or at the nearest observed value.
        shift[1:, 0] = -np.clip(0, W[1:].min(axis=1), W[1:].max(axis=1))
    # From the last column back, so that this intercept depends on the core's first effect alone.
    root = np.linalg.qr(((shift @ W)[::-1] * np.sqrt(shares)).T, mode="r")
    root *= np.sign(np.diag(root))[:, None]
    return linalg.solve_triangular(root, np.eye(len(W))).T[::-1, ::-1] @ shift


def _within(raw: Sample) -> Sample:
    """Fixed effects absorb the groups' means, so nothing is lost with them."""
    if not raw.has_fixed_effects:
        return raw
    values = np.vstack([raw.y, raw.X])
    means = raw.total(values) / raw.total(np.ones(len(raw.y)))
    values -= raw.expand(means)
    return replace(raw, y=values[0], X=values[1:], means=means)


@dataclass(frozen=True)
class Scaling:
    """The core's response is the residual from one least-squares line, over its spread."""

    x: Whitening
    z: Whitening | None
    y_shift: float
    line: Array
    y_scale: float
    v: Whitening | None = None
    w: Array | None = None  # ``w @ W`` has orthonormal rows, or only rows of unit length
    gap: float = 1.0  # the median time between a group's rows

    @classmethod
    def learn(cls, raw: Sample, n_own: int, may_rotate_effects: bool = True) -> Scaling:
        raw = _within(raw)
        shares = raw.weights[0] / raw.nobs[0]
        x = Whitening.learn(raw.X, shares, n_own)
        z = None if raw.Z is None else Whitening.learn(raw.Z, raw.counts[0], len(raw.Z), "Z")
        shift = float(raw.y @ shares) if x.constant.any() else 0.0
        X, y = x.apply(raw.X), raw.y - shift
        line = X @ (y * shares)
        scale = float(np.sqrt((y - line @ X) ** 2 @ shares))
        if scale <= 1e-11 * np.linalg.norm(line) + 1e-15 * abs(shift):
            raise Degenerate(None, [])
        v = None if raw.V is None else Whitening.learn_centred(raw.V, shares)
        w = None if raw.W is None else _rotation(raw.W, shares)
        if raw.W is not None and not may_rotate_effects:
            w = np.diag((raw.W**2 @ shares) ** -0.5)
        gap = 1.0 if raw.gaps is None else float(np.median(raw.gaps[raw.gaps < np.inf]))
        return cls(x, z, shift, line, scale, v, w, gap)

    @property
    def effects_to_original(self) -> Array:
        """Left-multiplies the random effects."""
        assert self.w is not None
        return self.y_scale * self.w.T

    def apply(self, raw: Sample) -> Sample:
        raw = _within(raw)
        X, gaps = self.x.apply(raw.X), None if raw.gaps is None else raw.gaps / self.gap
        Z = None if self.z is None or raw.Z is None else self.z.apply(raw.Z)
        V = None if self.v is None or raw.V is None else self.v.apply(raw.V)
        W = None if self.w is None or raw.W is None else self.w @ raw.W
        y = (raw.y - self.y_shift - self.line @ X) / self.y_scale
        sample = replace(raw, y=y, X=X, Z=Z, V=V, W=W, gaps=gaps, step=raw.step / self.y_scale)
        return replace(sample, duplication=duplication(sample))

    def log_units(self, sample: Sample) -> Array:
        """(u,): what each unit's log-likelihood loses in the user's units."""
        rows = sample.total(sample.where_observed(np.ones(len(sample.y))))
        return (rows - sample.has_fixed_effects) * np.log(self.y_scale)

    def fitted(self, lines: Array, X: Array) -> Array:
        """Each of k lines at the whitened X, in the units of the response."""
        return (self.y_scale * lines[:, : len(X)] + self.line) @ X + self.y_shift
