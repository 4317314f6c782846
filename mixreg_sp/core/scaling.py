"""Between the user's units and the core's, in which nothing depends on units or origins."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from .arrays import Array
from .laws.parametric import StudentT
from .mixture import Mixture
from .proportions import Logit
from .sample import Sample


class Degenerate(Exception):
    """A column is a linear function of these earlier ones. Column None is the response."""

    def __init__(self, column: int | None, partners: list[int], concomitant: bool = False) -> None:
        super().__init__(column, partners, concomitant)
        self.column, self.partners, self.concomitant = column, partners, concomitant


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
    def learn(cls, X: Array, weights: Array, n_own: int, concomitant: bool = False) -> Whitening:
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
            raise Degenerate(i, np.flatnonzero(partners).tolist(), concomitant)
        root *= np.sign(np.diag(root))[:, None]
        return cls(shift, linalg.solve_triangular(root, np.eye(len(X))).T, constant)

    def apply(self, X: Array) -> Array:
        return self.rotation @ (X - self.shift[:, None])

    @property
    def to_original(self) -> Array:
        """Right-multiplies whitened coefficients."""
        return self.rotation - np.outer(self.rotation @ self.shift, self.constant)

    def from_original(self, coefs: Array) -> Array:
        centred = coefs + np.multiply.outer(coefs @ self.shift, self.constant)
        return linalg.solve_triangular(self.rotation.T, centred.T).T


@dataclass(frozen=True)
class Scaling:
    """The core's response is the residual from one least-squares line, over its spread."""

    x: Whitening
    z: Whitening | None
    y_shift: float
    line: Array
    y_scale: float

    @classmethod
    def learn(cls, raw: Sample, n_own: int) -> Scaling:
        shares = raw.weights[0] / raw.nobs[0]
        x = Whitening.learn(raw.X, shares, n_own)
        z = None if raw.Z is None else Whitening.learn(raw.Z, raw.counts[0], len(raw.Z), True)
        shift = float(raw.y @ shares) if x.constant.any() else 0.0
        X, y = x.apply(raw.X), raw.y - shift
        line = X @ (y * shares)
        scale = float(np.sqrt((y - line @ X) ** 2 @ shares))
        if scale <= 1e-11 * np.linalg.norm(line) + 1e-15 * abs(shift):
            raise Degenerate(None, [])
        return cls(x, z, shift, line, scale)

    def apply(self, raw: Sample) -> Sample:
        X = self.x.apply(raw.X)
        Z = None if self.z is None or raw.Z is None else self.z.apply(raw.Z)
        return replace(raw, y=(raw.y - self.y_shift - self.line @ X) / self.y_scale, X=X, Z=Z)

    def fitted(self, lines: Array, X: Array) -> Array:
        """Each of (k, p + 1) lines at the whitened X, in the units of the response."""
        return (self.y_scale * lines[:, :-1] + self.line) @ X + self.y_shift

    def params(self, mixture: Mixture, state: Array) -> Array:
        """(S, ...) parameters as users see them."""
        lines, alpha, eta = mixture.split(state)
        lines[..., :-1] = (self.y_scale * lines[..., :-1] + self.line) @ self.x.to_original
        lines[..., :-1] += self.y_shift * self.x.constant
        lines[..., -1] = self.y_scale * np.exp(lines[..., -1])
        logits = mixture.mixing.padded(alpha)
        if self.z is None:
            shares = np.exp(logits[..., 0] - logits.max(axis=1))
            mixing = (shares / shares.sum(axis=1, keepdims=True))[:, :-1]
        else:
            mixing = mixture.mixing.rebased(logits @ self.z.to_original)
        df = np.exp(eta[..., 0]) if isinstance(mixture.law, StudentT) else eta[:, :0, :0].sum(-1)
        return np.concatenate([mixture.layout.pack(lines), mixing, df], axis=1)

    def jacobian(self, mixture: Mixture, params: Array) -> Array:
        """The derivative of `params` in theta, alpha and the log degrees of freedom."""
        layout, mixing = mixture.layout, slice(mixture.layout.size, mixture.n_regular)
        jacobian = np.diag(params)
        for slots in layout.slots[:, :-1]:
            jacobian[np.ix_(slots, slots)] = self.y_scale * self.x.to_original.T
        if self.z is None:
            shares = np.append(params[mixing], 1 - params[mixing].sum())
            jacobian[mixing, mixing] = (np.diag(shares) - np.outer(shares, shares))[:-1, 1:]
        else:
            jacobian[mixing, mixing] = np.kron(np.eye(layout.k - 1), self.z.to_original.T)
        return jacobian

    def unpack(self, mixture: Mixture, params: Array) -> tuple[Array, Array, Array]:
        """Lines, alpha and a parametric law's eta, for a batch of one: `params` undone."""
        lines = params[mixture.layout.slots]
        coefs = self.x.from_original(lines[:, :-1] - self.y_shift * self.x.constant)
        lines[:, :-1] = (coefs - self.line) / self.y_scale
        lines[:, -1] = np.log(lines[:, -1] / self.y_scale)
        mixing = params[mixture.layout.size : mixture.n_regular]
        if self.z is not None and isinstance(mixture.mixing, Logit):
            alpha = self.z.from_original(mixing.reshape(mixture.k - 1, mixture.mixing.q)).ravel()
        else:
            logs = np.log(np.append(mixing, 1 - mixing.sum()))
            alpha = logs[1:] - logs[0]
        return (
            lines[None],
            alpha[None],
            np.log(params[mixture.n_regular :]).reshape(1, mixture.law.d, -1),
        )
