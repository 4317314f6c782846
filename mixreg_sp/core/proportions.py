"""Models of the proportions. Their parameters ``alpha`` are logits against component 0."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

from .arrays import Array, Sums, rowdot, solve_psd
from .loops import softmax
from .parts import SHARE, Columns, Parameter, Part
from .sample import Sample
from .scaling import Scaling

# A run stops when a component has fewer effective rows than this.
HOPELESS_ROWS = 1e-3


def mean_posterior(sample: Sample, posterior: Array) -> Array:
    """Equation (1), (S, k): ``pi_j = mean_i p_ij``, before the division by the number of units."""
    return rowdot(posterior, sample.counts[:, None])


def proportion_parameters(k: int) -> list[Parameter]:
    return [Parameter("proportion", "proportion", j, "proportion", SHARE) for j in range(k)]


@dataclass(frozen=True)
class Proportions(Part):
    """The same proportions for every unit."""

    k: int
    q: int = 1
    ridge: float = 0.0

    @property
    def n_params(self) -> int:
        return (self.k - 1) * self.q

    def parameters(self, columns: Columns) -> list[Parameter]:
        return proportion_parameters(self.k)[:-1]

    def to_user(self, values: Array, scaling: Scaling) -> Array:
        logits = np.hstack([np.zeros((len(values), 1)), values])
        shares = np.exp(logits - logits.real.max(axis=1, keepdims=True))
        return (shares / shares.sum(axis=1, keepdims=True))[:, :-1]

    def from_user(self, params: Array, scaling: Scaling) -> Array:
        logs = np.log(np.append(params, 1 - params.sum()))
        return logs[None, 1:] - logs[0]

    def design(self, sample: Sample) -> Array:
        return np.ones((1, 1))

    def padded(self, alpha: Array) -> Array:
        """(S, k, q) coefficients, with component 0's zeros."""
        full = np.zeros((len(alpha), self.k, self.q))
        full[:, 1:] = alpha.reshape(len(alpha), self.k - 1, self.q)
        return full

    def rebased(self, full: Array) -> Array:
        return (full[:, 1:] - full[:, :1]).reshape(len(full), self.n_params)

    def log_prior(self, sample: Sample, alpha: Array) -> Array:
        """(S, k, u), or (S, k, 1) where all units agree."""
        logits = self.padded(alpha)
        return logits - softmax(logits)[1][:, None]

    def start(self, sample: Sample, shares: Array) -> Array:
        return self.update((shares,), shares)

    def sums(self, sample: Sample, posterior: Array, alpha: Array) -> Sums:
        return (mean_posterior(sample, posterior),)

    def update(self, sums: Sums, alpha: Array) -> Array:
        logs = np.log(sums[0] + 1e-100)
        return logs[:, 1:] - logs[:, :1]

    def has_collapsed(self, sample: Sample, alpha: Array) -> Array | bool:
        """Whether a proportion is too small ever to recover."""
        return np.abs(alpha).max(axis=1, initial=0) > np.log(sample.nobs / HOPELESS_ROWS)


@dataclass(frozen=True)
class Logit(Proportions):
    """A multinomial logit in the whitened concomitant variables."""

    # Keeps the estimate finite under perfect separation, and is invisible otherwise.
    ridge: float = 1e-5

    def parameters(self, columns: Columns) -> list[Parameter]:
        places = product(range(1, self.k), columns.concomitant)
        return [Parameter("logit", z, j, f"logit.{z}") for j, z in places]

    def to_user(self, values: Array, scaling: Scaling) -> Array:
        assert scaling.z is not None
        return (values.reshape(-1, self.q) @ scaling.z.to_original).reshape(values.shape)

    def from_user(self, params: Array, scaling: Scaling) -> Array:
        assert scaling.z is not None
        return scaling.z.from_original(params.reshape(-1, self.q)).reshape(params.shape)

    def design(self, sample: Sample) -> Array:
        assert sample.Z is not None
        return sample.Z

    def _logits(self, sample: Sample, alpha: Array) -> Array:
        coefs = self.padded(alpha).reshape(-1, self.q)
        return (coefs @ self.design(sample)).reshape(len(alpha), self.k, sample.n_units)

    def log_prior(self, sample: Sample, alpha: Array) -> Array:
        logits = self._logits(sample, alpha)
        return logits - softmax(logits)[1][:, None]

    def start(self, sample: Sample, shares: Array) -> Array:
        constant = np.average(self.design(sample), axis=1, weights=sample.counts[0])
        return self.rebased(np.log(shares + 1e-100)[..., None] * constant)

    def sums(self, sample: Sample, posterior: Array, alpha: Array) -> Sums:
        if self.k == 1:
            return ()
        Z, counts = self.design(sample), sample.counts[:, None]
        prior = softmax(self._logits(sample, alpha))[0][:, 1:]
        score = ((counts * (posterior[:, 1:] - prior)) @ Z.T).reshape(alpha.shape)
        return score, self.information(Z, prior, counts)

    def update(self, sums: Sums, alpha: Array) -> Array:
        """One Newton step of the logit of the posterior probabilities."""
        if self.k == 1:
            return alpha
        score, information = sums[0], sums[1] + self.ridge * np.eye(self.n_params)
        step = solve_psd(information, (score - self.ridge * alpha)[..., None])[..., 0]
        # Newton overshoots where the logistic curve is flat.
        radius = 1 + 0.5 * np.abs(alpha).max(axis=1, keepdims=True)
        return alpha + step / np.maximum(1, np.abs(step).max(axis=1, keepdims=True) / radius)

    def has_collapsed(self, sample: Sample, alpha: Array) -> bool:
        """Large coefficients are separation, from which the lines lose nothing."""
        return False

    @staticmethod
    def information(Z: Array, prior: Array, counts: Array) -> Array:
        """Minus the Hessian of a multinomial logit, from the (S, k - 1, u) probabilities."""
        q = len(Z)
        scaled = (prior[:, :, None] * Z).reshape(len(prior), -1, prior.shape[-1])
        weighted = scaled * counts
        information = -weighted @ scaled.transpose(0, 2, 1)
        for start in range(0, scaled.shape[1], q):
            block = slice(start, start + q)
            information[:, block, block] += weighted[:, block] @ Z.T
        return information
