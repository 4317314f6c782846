"""A mixture: its parts, and the state vector that holds all their parameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from . import loops
from .arrays import TINY, Array, loops_for, pool, rowdot
from .expectation import Expectation
from .kernel_likelihood import KernelLikelihood
from .laws.adaptive import AdaptiveDensity
from .laws.bandwidth import KERNELS
from .laws.kernel import KernelDensity
from .laws.parametric import Law, Normal, StudentT
from .layout import Layout
from .losses import LOSSES, Squared, StudentLikelihood
from .passes import over_chunks
from .proportions import Logit, Proportions, mean_posterior
from .sample import Sample

# The response has been scaled to 1. So a scale below the first of these is an exact fit, and the
# second keeps its likelihood finite.
EXACT_SCALE, MIN_LOG_SCALE = 1e-8, np.log(1e-12)


class Parameters(NamedTuple):
    """A batch of states, by part."""

    lines: Array  # (S, k, p + m + 1): as in `Layout`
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

    @property
    def may_use_normal_errors(self) -> bool:
        """Whether it is the default estimator: see ``search/normal_errors.py``."""
        return isinstance(self.law, AdaptiveDensity) and self.loss.uses_density

    def as_fitted(self, is_normal: bool) -> Mixture:
        return replace(self, law=Normal(), loss=Squared(penalised=True)) if is_normal else self

    def resized(self, layout: Layout) -> Mixture:
        """The same model with another number of components."""
        law = replace(self.law, d=min(self.law.d, layout.k))
        return Mixture(layout, replace(self.mixing, k=layout.k), law, self.loss)

    @property
    def k(self) -> int:
        return self.layout.k

    @cached_property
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
            state.take(self.layout.slots, axis=1),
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
        # In an exact fit, what still moves is the noise of the arithmetic.
        scales, p = np.exp(lines[..., -1]), self.layout.p
        factors = np.empty(lines.shape)
        factors[..., p:] = np.minimum(scales / EXACT_SCALE, 1)[..., None]
        factors[..., :p] = 1 / (np.maximum(scales, EXACT_SCALE) * self.law.width(eta))[..., None]
        return self.join(factors, 0.5 / np.maximum(np.abs(alpha), 1), self.law.metric(eta))

    def has_collapsed(self, sample: Sample, state: Array) -> Array:
        """Whether a scale or a proportion is too small beside another ever to recover."""
        scales = state[:, self.layout.scale_slots]
        emptied = self.mixing.has_collapsed(sample, state[:, self.layout.size : self.n_regular])
        # A kernel density cannot be made of residuals that are all 0.
        return emptied | ((scales.min(axis=1) < np.log(EXACT_SCALE)) & self.law.follows_residuals)

    def may_reorder(self, sample: Sample, order: Array) -> bool:
        """Whether this order of the components respects known labels and restrictions."""
        if not self.is_numbered(sample):
            return True
        moved = np.flatnonzero(order != np.arange(self.k))
        named = sample.known is not None and np.isin(moved, sample.known).any()
        return not named and self.layout.allows(order)

    def is_numbered(self, sample: Sample) -> bool:
        """Whether the components' numbers may carry a meaning."""
        return sample.known is not None or self.layout.restrictions is not None

    def log_scales(self, sample: Sample, lines: Array) -> Array:
        """(S, k, 1), or (S, k, n) if they vary."""
        if sample.V is None:
            return lines[..., -1:]
        return lines[..., self.layout.p :] @ sample.scale_design

    def residuals(self, sample: Sample, lines: Array, precision: Array | None = None) -> Array:
        """Standardised residuals (S, k, n)."""
        if precision is None:
            precision = np.exp(-self.log_scales(sample, lines))
        fastest = loops_for(self.layout.p) if sample.V is None else loops.plain
        return fastest.residuals(sample.y, sample.X, lines[..., : self.layout.p], precision)

    def with_censored(self, sample: Sample, logpdf: Array, r: Array, eta: Array) -> Array:
        """Overwrite the log density of each censored row with its log probability."""
        if sample.side is not None:
            rows = (..., sample.censored)
            logpdf[rows] = self.law.log_probability(r[rows], sample.censored_side, eta)
        return logpdf

    def classify(
        self, sample: Sample, logpdf: Array, lines: Array, alpha: Array
    ) -> tuple[Array, Array]:
        """The posterior (S, k, u) and each unit's log-likelihood. Overwrites ``logpdf``."""
        prior = self.mixing.log_prior(sample, alpha)
        log_scales = sample.where_observed(self.log_scales(sample, lines))
        if sample.offsets is None:
            joint = np.add(logpdf, prior - log_scales, out=logpdf)
        else:
            joint = sample.total(logpdf - log_scales) + prior
        if sample.known is not None:
            joint[:, (sample.known >= 0) & (sample.known != np.arange(self.k)[:, None])] = -np.inf
        return loops.softmax(joint)

    def expect(self, sample: Sample, at: Parameters) -> Expectation:
        """The E step on one chunk: ``p_ij`` in proportion to ``pi_j g(r_ij) / sigma_j``."""
        precision = np.exp(-self.log_scales(sample, at.lines))
        r = self.residuals(sample, at.lines, precision)
        points = self.law.locate(r, at.eta)
        logpdf = self.with_censored(sample, self.law.logpdf(points, at.eta), r, at.eta)
        posterior, loglike = self.classify(sample, logpdf, at.lines, at.alpha)
        mass, columns = sample.mass(posterior), self.layout.n_own if self.layout.is_wide else None
        return Expectation(sample, r, precision, posterior, mass, points, loglike, columns)

    def weigh(self, sample: Sample, lines: Array, posterior: Array) -> Expectation:
        """Weighted residuals to start a law from. A censored row gets its mean under the normal."""
        precision = np.exp(-self.log_scales(sample, lines))
        r = self.residuals(sample, lines, precision)
        if sample.side is not None:
            rows = (..., sample.censored)
            r[rows] = Normal().censored_psi(r[rows], sample.censored_side, np.empty(0))
        return Expectation(sample, r, precision, posterior, sample.mass(posterior))

    def posterior(self, sample: Sample, state: Array) -> tuple[Array, Array]:
        """The posterior (S, k, u) and each unit's log-likelihood."""
        at = self.split(state)
        posterior = np.empty((len(state), self.k, sample.n_units))
        loglike, first = np.empty((len(state), sample.n_units)), 0
        for part in over_chunks(lambda chunk: self.expect(chunk, at), sample):
            units = slice(first, first := first + part.sample.n_units)
            posterior[..., units], loglike[:, units] = part.posterior, part.loglike
        return posterior, loglike

    def proportions(self, sample: Sample, state: Array) -> Array:
        """(S, k): the prior probabilities, averaged over the units."""
        prior = np.exp(self.mixing.log_prior(sample, self.split(state)[1]))
        return (
            prior[..., 0]
            if prior.shape[-1] == 1
            else prior @ sample.counts[0] / sample.counts.sum()
        )

    def from_posterior(self, sample: Sample, posterior: Array) -> Array:
        """A state from a split of the units."""
        return self.from_lines(sample, self.least_squares(sample, posterior), posterior)

    def least_squares(self, sample: Sample, posterior: Array) -> Array:
        """The lines of each part of a split."""
        mass = sample.mass(posterior)
        layout = self.layout
        lines = layout.restricted(np.zeros((*mass.shape[:2], layout.slots.shape[1])))
        moments = sample.project(mass * self.residuals(sample, lines))
        # Many common terms start at 0, which is where one line for all rows puts them.
        fitted = layout.own_part if layout.is_wide else layout
        grams = sample.gram(mass, fitted.p)
        lines[..., : fitted.p] += fitted.least_squares(grams, moments[..., : fitted.p])
        r = self.residuals(sample, lines)
        squares, counts = (
            pool(a, self.layout.n_scales) for a in (rowdot(mass * r, r), mass.sum(-1))
        )
        lines[..., -1] = np.maximum(0.5 * np.log(squares / (counts + TINY) + TINY), MIN_LOG_SCALE)
        return lines

    def from_lines(
        self, sample: Sample, lines: Array, posterior: Array, alpha: Array | None = None
    ) -> Array:
        """Complete a state from its lines and a split of the units."""
        if alpha is None:
            alpha = self.mixing.start(sample, mean_posterior(sample, posterior))
        eta = self.law.start(self.weigh(sample, lines, posterior))
        return self.join(lines, alpha, eta)

    def refresh(self, sample: Sample, state: Array, posterior: Array | None = None) -> Array:
        """The same state with its density laid afresh on this sample."""
        if self.law.parametric:
            return state
        lines, alpha, eta = self.split(state)
        if posterior is None:
            posterior = self.posterior(sample, state)[0]
        return self.join(lines, alpha, self.law.start(self.weigh(sample, lines, posterior), eta))
