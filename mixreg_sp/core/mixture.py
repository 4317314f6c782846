"""A mixture: its parts, and the state vector that holds all their parameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .arrays import TINY, Array, pool, rowdot, softmax
from .expectation import Expectation
from .kernel_likelihood import KernelLikelihood
from .laws.adaptive import AdaptiveDensity
from .laws.bandwidth import KERNELS
from .laws.kernel import KernelDensity
from .laws.parametric import Law, Normal, StudentT
from .layout import Layout
from .losses import LOSSES, Squared, StudentLikelihood
from .proportions import Logit, Proportions, mean_posterior
from .sample import Sample

# The response has been scaled to 1, so a smaller scale is an exact fit.
MIN_LOG_SCALE = np.log(1e-12)
# A run stops when one scale is this small beside another.
HOPELESS_SCALE_RATIO = 1e-8


class Parameters(NamedTuple):
    """A batch of states, by part."""

    lines: Array  # (S, k, p + 1): each component's coefficients, then its log scale
    alpha: Array  # (S, ...): the proportions' parameters
    eta: Array  # (S, d, ...): the error law's


@dataclass(frozen=True)
class Mixture:
    """A state (S, ...) is ``theta``, then the proportions' ``alpha``, then the law's ``eta``."""

    layout: Layout
    mixing: Proportions
    law: Law
    loss: Squared

    @classmethod
    def build(
        cls,
        layout: Layout,
        *,
        error: str = "kde",
        loss: str = "likelihood",
        kernel: str = "gaussian",
        bandwidth: str | float = "auto",
        equal_shape: bool = True,
        n_concomitant: int = 0,
    ) -> Mixture:
        k = layout.k
        d = 1 if equal_shape else k
        mixing = Logit(k, n_concomitant) if n_concomitant else Proportions(k)
        law: Law
        if error == "normal":
            law, likelihood = Normal(), Squared()
        elif error == "t":
            law, likelihood = StudentT(d), StudentLikelihood()
        else:
            density = KernelDensity(d, KERNELS[kernel], bandwidth)
            if bandwidth == "auto":
                density = AdaptiveDensity(d, KERNELS[kernel], n_params=(layout.size + k - 1) // d)
            law, likelihood = density, KernelLikelihood(penalised=bandwidth == "auto")
        return cls(layout, mixing, law, likelihood if loss == "likelihood" else LOSSES[loss])

    def resized(self, layout: Layout) -> Mixture:
        """The same model with another number of components."""
        law = replace(self.law, d=min(self.law.d, layout.k))
        return Mixture(layout, replace(self.mixing, k=layout.k), law, self.loss)

    @property
    def k(self) -> int:
        return self.layout.k

    @property
    def n_regular(self) -> int:
        """The length of theta and alpha together."""
        return self.layout.size + self.mixing.size

    @property
    def maximises_likelihood(self) -> bool:
        """Whether every EM step raises the likelihood."""
        return self.law.parametric and self.loss.is_likelihood

    def split(self, state: Array) -> Parameters:
        eta = state[:, self.n_regular :]
        return Parameters(
            state[:, self.layout.slots],
            state[:, self.layout.size : self.n_regular],
            eta.reshape(len(state), self.law.d, eta.shape[1] // self.law.d),
        )

    def join(self, lines: Array, alpha: Array, eta: Array) -> Array:
        flat = eta.reshape(len(eta), eta.shape[1] * eta.shape[2])
        return np.concatenate([self.layout.pack(lines), alpha, flat], axis=1)

    def reorder(self, state: Array, order: Array) -> Array:
        lines, alpha, eta = self.split(state)
        alpha = self.mixing.rebased(self.mixing.padded(alpha)[:, order])
        return self.join(lines[:, order], alpha, eta if self.law.d == 1 else eta[:, order])

    def metric(self, state: Array) -> Array:
        """Factors that free changes in the state of units: a line's are in its own scale."""
        lines, alpha, eta = self.split(state)
        factors = np.ones_like(lines)
        factors[..., :-1] = (np.exp(-lines[..., -1]) / self.law.width(eta))[..., None]
        return self.join(factors, 0.5 / np.maximum(np.abs(alpha), 1), self.law.metric(eta))

    def has_collapsed(self, sample: Sample, state: Array) -> Array:
        """Whether a scale or a proportion is too small beside another ever to recover."""
        scales = state[:, self.layout.n_coefs : self.layout.size]
        emptied = self.mixing.has_collapsed(sample, state[:, self.layout.size : self.n_regular])
        return emptied | (np.ptp(scales, axis=1) > -np.log(HOPELESS_SCALE_RATIO))

    def residuals(self, sample: Sample, lines: Array) -> Array:
        """Standardised residuals (S, k, n)."""
        r = (lines[..., :-1].reshape(-1, self.layout.p) @ sample.X).reshape(*lines.shape[:2], -1)
        np.subtract(sample.y, r, out=r)
        r *= np.exp(-lines[..., -1:])
        return r

    def classify(
        self, sample: Sample, logpdf: Array, lines: Array, alpha: Array
    ) -> tuple[Array, Array]:
        """The posterior (S, k, u) and each unit's log-likelihood. Overwrites ``logpdf``."""
        prior = self.mixing.log_prior(sample, alpha)
        if sample.offsets is None:
            logpdf += prior - lines[..., -1:]
            return softmax(logpdf)
        return softmax(sample.total(logpdf - lines[..., -1:]) + prior)

    def expect(self, sample: Sample, at: Parameters) -> Expectation:
        """The E step on one chunk: ``p_ij`` in proportion to ``pi_j g(r_ij) / sigma_j``."""
        r = self.residuals(sample, at.lines)
        points = self.law.locate(r, at.eta)
        logpdf = self.law.logpdf(points, at.eta)
        posterior, loglike = self.classify(sample, logpdf, at.lines, at.alpha)
        sigma = np.exp(at.lines[..., -1:])
        return Expectation(sample, r, points, sigma, posterior, sample.mass(posterior), loglike)

    def posterior(self, sample: Sample, state: Array) -> tuple[Array, Array]:
        """The posterior (S, k, u) and each unit's log-likelihood."""
        parts = (self.expect(chunk, self.split(state)) for chunk in sample.chunks())
        posteriors, loglikes = zip(*((e.posterior, e.loglike) for e in parts), strict=True)
        return np.concatenate(posteriors, axis=-1), np.concatenate(loglikes, axis=-1)

    def proportions(self, sample: Sample, state: Array) -> Array:
        """(S, k): the prior probabilities, averaged over the units."""
        prior = np.exp(self.mixing.log_prior(sample, self.split(state)[1]))
        return (
            prior[..., 0]
            if prior.shape[-1] == 1
            else prior @ sample.counts[0] / sample.counts.sum()
        )

    def from_posterior(self, sample: Sample, posterior: Array) -> Array:
        """A state from a split of the units, by least squares within each part."""
        mass = sample.mass(posterior)
        lines = np.zeros((*mass.shape[:2], self.layout.p + 1))
        lines[..., :-1] = self.layout.least_squares(
            sample.gram(mass), sample.project(mass * sample.y)
        )
        r = self.residuals(sample, lines)
        squares, counts = (
            pool(a, self.layout.n_scales) for a in (rowdot(mass * r, r), mass.sum(-1))
        )
        lines[..., -1] = np.maximum(0.5 * np.log(squares / (counts + TINY) + TINY), MIN_LOG_SCALE)
        return self.from_lines(sample, lines, posterior)

    def from_lines(
        self, sample: Sample, lines: Array, posterior: Array, alpha: Array | None = None
    ) -> Array:
        """Complete a state from its lines and a split of the units."""
        if alpha is None:
            alpha = self.mixing.start(sample, mean_posterior(sample, posterior))
        eta = self.law.start(self.residuals(sample, lines), sample.mass(posterior))
        return self.join(lines, alpha, eta)

    def refresh(self, sample: Sample, state: Array, posterior: Array | None = None) -> Array:
        """The same state with its density laid afresh on this sample."""
        if self.law.parametric:
            return state
        lines, alpha, eta = self.split(state)
        mass = sample.mass(self.posterior(sample, state)[0] if posterior is None else posterior)
        return self.join(lines, alpha, self.law.start(self.residuals(sample, lines), mass, eta))
