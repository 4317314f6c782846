"""A mixture: its parts, and the state vector that holds all their parameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from .arrays import TINY, Array, pool, rowdot
from .dependence import INDEPENDENT, Independent
from .effects.errors import PosteriorDensity
from .effects.random_effects import RandomEffects
from .expectation import Expectation, Parameters
from .kernel_likelihood import KernelLikelihood
from .laws.adaptive import AdaptiveDensity
from .laws.bandwidth import KERNELS
from .laws.kernel import KernelDensity
from .laws.parametric import Law, Normal, StudentT
from .laws.skewed_t import SkewedT
from .layout import Layout
from .lines import Coefficients, Scales
from .losses import LOSSES, Likelihood, Squared
from .model import Model
from .parts import Part
from .passes import over_chunks
from .penalty import NO_PENALTY, Penalty, ScalePenalty
from .proportions import Logit, Proportions, mean_posterior
from .restrictions import Restrictions
from .sample import Sample
from .scaling import Scaling
from .scoring import Scoring

# The response has been scaled to 1. So a scale below the first of these is an exact fit, and the
# second keeps its likelihood finite.
EXACT_SCALE, MIN_LOG_SCALE = 1e-8, np.log(1e-12)
# With random effects, the states of a batch lay their grids on about this many rows in all.
BATCH_ROWS = 30_000


# What ``error=`` may name, from the simplest to the freest.
LAWS: dict[str, type[Law]] = {"normal": Normal, "t": StudentT, "sgt": SkewedT, "kde": KernelDensity}


def _likelihood_of(law: Law) -> Squared:
    return Likelihood() if law.is_symmetric else Scoring()


@dataclass(frozen=True)
class Mixture(Model):
    """A state (S, ...) is ``theta``, ``alpha``, ``phi`` and ``eta``: see `Parameters`."""

    penalty: Penalty = NO_PENALTY
    dependence: Independent = INDEPENDENT
    hides_shape: bool = False  # whether the law stands in for a kernel, and so is not in `params`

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
        dependence: Independent = INDEPENDENT,
    ) -> Mixture:
        k, d = layout.k, 1 if equal_shape else layout.k
        mixing = Logit(k, n_concomitant) if n_concomitant else Proportions(k)
        law, penalty = LAWS[error](d, is_shared=equal_shape), NO_PENALTY
        likelihood = _likelihood_of(law)
        if not law.parametric:
            law, likelihood = KernelDensity(d, KERNELS[kernel], bandwidth), KernelLikelihood()
            if bandwidth == "auto":
                kind = AdaptiveDensity if dependence == INDEPENDENT else PosteriorDensity
                law, penalty = kind(d, KERNELS[kernel]), ScalePenalty()
        if loss == "likelihood":
            return cls(layout, mixing, law, likelihood, penalty, dependence).with_layout(layout)
        return cls(layout, mixing, law, LOSSES[loss], dependence=dependence).with_layout(layout)

    @property
    def density(self) -> KernelDensity | None:
        """The law, if a kernel estimates it."""
        return self.law if isinstance(self.law, KernelDensity) else None

    @property
    def parametric(self) -> bool:
        """Whether no density is estimated."""
        return self.law.parametric and self.dependence.parametric

    @property
    def effects(self) -> RandomEffects | None:
        """The dependence, if it has random or fixed effects."""
        dependence = self.dependence
        return dependence if isinstance(dependence, RandomEffects) and dependence.q else None

    def scaling_of(self, raw: Sample) -> Scaling:
        is_unequal = self.effects is not None and self.effects.n_unequal > 0
        return Scaling.learn(raw, self.layout.n_own, may_rotate_effects=not is_unequal)

    @property
    def is_penalised(self) -> bool:
        return self.penalty != NO_PENALTY

    @property
    def resists_outliers(self) -> bool:
        return self.loss.is_robust or self.law.is_heavy_tailed

    @property
    def maximises_likelihood(self) -> bool:
        """Whether every EM step raises the likelihood."""
        return self.parametric and not (self.loss.is_robust or self.is_penalised)

    def pilot(self, law: Law) -> Mixture:
        """The same model under a parametric law, with a penalty that keeps it off spikes."""
        normal, loss = self.dependence.as_normal(), _likelihood_of(law)
        return replace(self, law=law, loss=loss, penalty=ScalePenalty(), dependence=normal)

    @cached_property
    def law_name(self) -> str:
        """As in `LAWS`. It is "kde" if any density is estimated."""
        if not self.parametric:
            return "kde"
        return next(name for name, kind in LAWS.items() if isinstance(self.law, kind))

    def under(self, law_name: str) -> Mixture:
        """This mixture, or that with a parametric law in place of its kernel and its `params`."""
        if law_name == self.law_name:
            return self
        law = LAWS[law_name]()
        law = replace(law, d=self.law.d, is_shared=self.law.d == 1) if law.n_params else law
        return replace(self.pilot(law), hides_shape=True)

    @cached_property
    def rough(self) -> Mixture:
        """The same with few quadrature nodes, for where a few digits are enough."""
        dependence = self.dependence.roughened()
        return self if dependence == self.dependence else replace(self, dependence=dependence)

    def resized(self, k: int) -> Mixture:
        """The same model with another number of components, and no restrictions."""
        layout, law = (
            replace(self.layout, k=k, restrictions=None),
            replace(self.law, d=min(self.law.d, k)),
        )
        mixing, dependence = replace(self.mixing, k=k), self.dependence.resized(k)
        return replace(self, mixing=mixing, law=law, dependence=dependence).with_layout(layout)

    def with_layout(self, layout: Layout) -> Mixture:
        law = self.law
        if isinstance(law, AdaptiveDensity):
            law = replace(law, n_fitted=(layout.size + layout.k - 1) // law.d)
        return replace(self, layout=layout, law=law)

    def restricted(self, restrictions: Restrictions | None, scaling: Scaling) -> Mixture:
        """Under restrictions that are stated in the user's units."""
        if restrictions is None:
            return self
        part, matrix, values = Coefficients(self.layout), restrictions.matrix, restrictions.values
        zero = np.zeros((1, part.n_params))
        slopes, origin = part.jacobian(zero, scaling), part.to_user(zero, scaling)[0]
        whitened = Restrictions(matrix @ slopes, values - matrix @ origin)
        return replace(self, layout=replace(self.layout, restrictions=whitened))

    # The parameters as users see them.

    @cached_property
    def parts(self) -> dict[Part, slice]:
        """In the order of ``params``, and where each one's values stand in the state."""
        parts = (
            Coefficients(self.layout),
            Scales(self.layout),
            self.mixing,
            self.dependence,
            Part() if self.hides_shape else self.law,
        )
        firsts = 0, self.layout.n_coefs, self.layout.size, self.n_regular, self.eta_start
        return {
            p: slice(i, i + p.n_params) for p, i in zip(parts, firsts, strict=True) if p.n_params
        }

    @cached_property
    def param_slots(self) -> Array:
        return np.r_[tuple(self.parts.values())]

    @property
    def n_free(self) -> int:
        """The parameters that no restriction takes, with any that the law hides."""
        restrictions = self.layout.restrictions
        n_params = self.n_regular + self.dependence.n_params + self.law.n_params
        return n_params - (0 if restrictions is None else len(restrictions.values))

    def params(self, state: Array, scaling: Scaling) -> Array:
        return np.hstack([part.to_user(state[:, own], scaling) for part, own in self.parts.items()])

    def jacobian(self, state: Array, scaling: Scaling) -> Array:
        """Of `params` in the `param_slots` of one state."""
        return block_diag(
            *(part.jacobian(state[0, own], scaling) for part, own in self.parts.items())
        )

    def from_params(self, params: Array, scaling: Scaling) -> Array:
        """A state, without any density that is estimated."""
        state, first = np.zeros((1, self.eta_start + self.law.n_params)), 0
        for part, own in self.parts.items():
            state[:, own] = part.from_user(
                params[None, first : (first := first + part.n_params)], scaling
            )
        return state

    # The state.

    @cached_property
    def n_regular(self) -> int:
        """The length of theta and alpha together."""
        return self.layout.size + self.mixing.n_params

    @cached_property
    def eta_start(self) -> int:
        return self.n_regular + self.dependence.size

    def split(self, state: Array) -> Parameters:
        eta = state[:, self.eta_start :]
        return Parameters(
            state.take(self.layout.slots, axis=1),
            state[:, self.layout.size : self.n_regular],
            state[:, self.n_regular : self.eta_start],
            eta.reshape(len(state), self.law.d, eta.shape[1] // self.law.d),
        )

    def join(self, lines: Array, alpha: Array, phi: Array, eta: Array) -> Array:
        flat = eta.reshape(len(eta), eta.shape[1] * eta.shape[2])
        return np.concatenate([self.layout.pack(lines), alpha, phi, flat], axis=1)

    def reorder(self, state: Array, order: Array) -> Array:
        lines, alpha, phi, eta = self.split(state)
        alpha = self.mixing.rebased(self.mixing.padded(alpha)[:, order])
        phi = self.dependence.reordered(phi, order)
        return self.join(lines[:, order], alpha, phi, eta if self.law.d == 1 else eta[:, order])

    def metric(self, state: Array) -> Array:
        """Factors that free changes in the state of units: a line's are in its own scale."""
        lines, alpha, phi, eta = self.split(state)
        # In an exact fit, what still moves is the noise of the arithmetic.
        scales, p = np.exp(lines[..., -1]), self.layout.p
        factors = np.empty(lines.shape)
        factors[..., p:] = np.minimum(scales / EXACT_SCALE, 1)[..., None]
        factors[..., :p] = 1 / (np.maximum(scales, EXACT_SCALE) * self.law.width(eta))[..., None]
        of_alpha = 0.5 / np.maximum(np.abs(alpha), 1)
        return self.join(factors, of_alpha, np.ones(phi.shape), self.law.metric(eta))

    def has_collapsed(self, sample: Sample, state: Array) -> Array:
        """Whether a scale or a proportion is too small beside another ever to recover."""
        scales = state[:, self.layout.scale_slots]
        emptied = self.mixing.has_collapsed(sample, state[:, self.layout.size : self.n_regular])
        # A kernel density cannot be made of residuals that are all 0.
        return emptied | ((scales.min(axis=1) < np.log(EXACT_SCALE)) & (not self.law.parametric))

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

    def chunks(self, sample: Sample, n_states: int) -> list[Sample]:
        return self.dependence.chunks(self, sample, n_states)

    def expect(self, sample: Sample, at: Parameters) -> Expectation:
        return self.dependence.expect(self, sample, at)

    def weigh(self, sample: Sample, at: Parameters, posterior: Array) -> Expectation:
        return self.dependence.weigh(self, sample, at, posterior)

    def weigh_roughly(self, sample: Sample, at: Parameters, posterior: Array) -> Expectation:
        """Residuals to lay a grid on. To bound their memory, a large batch gets fewer groups."""
        if self.effects and len(at.lines) > 1:
            units = sample.spaced_units(BATCH_ROWS // len(at.lines))
            if not isinstance(units, slice):
                part, totals = sample.take(units), sample.nobs[:, None]
                sample = part.with_counts(part.counts * totals / part.nobs[:, None])
                posterior = posterior[..., units]
        return self.rough.weigh(sample, at, posterior)

    def posterior(self, sample: Sample, state: Array) -> tuple[Array, Array]:
        """The posterior (S, k, u) and each unit's log-likelihood."""
        at = self.split(state)
        posterior = np.empty((len(state), self.k, sample.n_units))
        loglike, first = np.empty((len(state), sample.n_units)), 0
        classify = partial(self.dependence.classify, self, at=at)
        for shares, logs in over_chunks(classify, self.chunks(sample, len(state))):
            units = slice(first, first := first + logs.shape[-1])
            posterior[..., units], loglike[:, units] = shares, logs
        return posterior, loglike

    def group_effects(
        self, sample: Sample, state: Array, rng: np.random.Generator | None = None
    ) -> Array:
        """(q, k, u): the posterior means of the random effects, or with ``rng`` a draw."""
        assert self.effects is not None
        at = self.split(state)
        parts = [self.effects.effects(self, chunk, at, rng) for chunk in sample.chunks()]
        return np.concatenate(parts, axis=-1)

    def proportions(self, sample: Sample, state: Array) -> Array:
        """(S, k): the prior probabilities, averaged over the units."""
        prior = np.exp(self.mixing.log_prior(sample, self.split(state).alpha))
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
        fitted = layout.own_part if layout.has_many_common else layout
        grams = sample.gram(mass, fitted.p)
        lines[..., : fitted.p] += fitted.least_squares(grams, moments[..., : fitted.p])
        r = self.residuals(sample, lines)
        squares, counts = (
            pool(a, self.layout.n_scales) for a in (rowdot(mass * r, r), mass.sum(-1))
        )
        lines[..., -1] = np.maximum(0.5 * np.log(squares / (counts + TINY) + TINY), MIN_LOG_SCALE)
        return lines

    def from_lines(self, sample: Sample, lines: Array, posterior: Array) -> Array:
        """Complete a state from its lines and a split of the units."""
        alpha = self.mixing.start(sample, mean_posterior(sample, posterior))
        at = Parameters(lines, alpha, self.dependence.start(sample, lines, posterior), np.empty(0))
        return self.with_new_law(sample, at, posterior)

    def with_new_law(self, sample: Sample, at: Parameters, posterior: Array) -> Array:
        """The state with these parameters, but for the law's, which start afresh."""
        at = at._replace(phi=self.dependence.completed(sample, at.phi), eta=np.empty(0))
        return self.join(
            *at._replace(eta=self.law.start(self.weigh_roughly(sample, at, posterior)))
        )

    def refresh(self, sample: Sample, state: Array, posterior: Array | None = None) -> Array:
        """The same state with its density's grid laid afresh on this sample."""
        if self.law.parametric:
            return state
        at = self.split(state)
        if posterior is None:
            posterior = self.posterior(sample, state)[0]
        eta = self.law.start(self.weigh_roughly(sample, at, posterior), at.eta)
        return self.join(*at._replace(eta=eta))
