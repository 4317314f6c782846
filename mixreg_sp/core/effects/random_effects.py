"""The E step and the M step of random effects.

The E step repeats each row once for every node, so the sums of the error law and of the lines
need no change. Plain EM is slow when the effects are well determined. So the M step also rescales
L by the posterior covariance of u, and shifts the lines by its posterior mean, as in parameter
expansion (Liu, Rubin and Wu, 1998).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..arrays import TINY, Array, Sums, rowdot, solve_psd
from ..dependence import Independent
from ..expectation import Expectation, Parameters
from ..laws.kernel import KernelDensity
from ..laws.parametric import LOG_ROOT_TWO_PI, Normal
from ..model import Model
from ..sample import Sample
from .covariance import EffectsCovariance
from .integration import (
    SPACINGS,
    Groups,
    PosteriorNodes,
    adaptive_nodes,
    cholesky,
    exact_nodes,
    lattice,
    own_kernel,
    quadrature,
)
from .intercepts import NormalIntercepts

# The first guess gives the intercept and each slope these shares of the residuals' variance.
FIRST_INTERCEPT, FIRST_SLOPE = 0.5, 0.05
# In the step of the lines, a relative variance below this counts as 0.
NEGLIGIBLE = 1e-8


class EffectSums(NamedTuple):
    """Over the groups, under the posterior. M is a group's regression of x on w."""

    groups: Array  # (S,)
    uu: Array  # (S, q, q)
    score: Array  # (S, q, q): of L, at fixed u
    information: Array  # (S, q, q, q, q): of L, if psi had a slope of 1
    psi_squared: Array  # (S,)
    rows: Array  # (S,)
    mm: Array  # (S, k, q, p, q, p)
    mu: Array  # (S, k, q, p, q)
    within: Array  # (S, p, p): the Gram matrix of what that regression leaves
    of_intercepts: Sums


@dataclass(frozen=True)
class RandomEffects(EffectsCovariance, Independent):
    """``phi`` is L, and then the values of the intercept's law."""

    intercepts: NormalIntercepts = NormalIntercepts()  # noqa: RUF009
    refine: float = 1.0  # More nodes must give the same answer; the tests set this to check.

    @property
    def size(self) -> int:
        return self.n_params + self.intercepts.size

    @property
    def parametric(self) -> bool:
        return not self.intercepts.size

    def as_normal(self) -> RandomEffects:
        return replace(self, intercepts=NormalIntercepts())

    def is_exact(self, model: Model, sample: Sample) -> bool:
        return model.law == Normal() and self.parametric and sample.side is None

    def start(self, sample: Sample, lines: Array, posterior: Array) -> Array:
        assert sample.W is not None
        mass, r = sample.mass(posterior), sample.y - lines[..., : len(sample.X)] @ sample.X
        variance = (mass * r * r).sum(axis=(1, 2)) / mass.sum(axis=(1, 2))
        constant = sample.W.mean(axis=1)
        shares = FIRST_INTERCEPT * np.outer(constant, constant) + FIRST_SLOPE * np.eye(self.q)
        return self.packed(np.sqrt(variance)[:, None, None] * np.linalg.cholesky(shares))

    def completed(self, sample: Sample, phi: Array) -> Array:
        if phi.shape[1] == self.size and (self.parametric or phi[:, -self.intercepts.size :].any()):
            return phi
        values = np.tile(self.intercepts.start(sample.counts[0].sum()), (len(phi), 1))
        return np.hstack([phi[:, : self.n_params], values])

    # The E step.

    def _groups(self, model: Model, sample: Sample, at: Parameters) -> tuple[Groups, Array]:
        precision = np.exp(-model.log_scales(sample, at.lines))
        loadings = (self.root(at.phi).swapaxes(1, 2) @ sample.W).swapaxes(0, 1)[:, :, None]
        marginal = model.residuals(sample, at.lines, precision)
        return Groups(sample, marginal, loadings * precision), precision

    def _log_prior(self, u: Array, of_intercept: Array) -> Array:
        return of_intercept - (0.5 * u[1:] ** 2 + LOG_ROOT_TWO_PI).sum(axis=0)

    def _by_node(self, model: Model, sample: Sample, logpdf: Array, r: Array, eta: Array) -> Array:
        """(S, k, Q, u): the total of each group's rows, from their log densities at every node."""
        shape = (*r.shape[:2], -1, len(sample.y))
        if sample.side is not None:
            model.with_censored(sample.tiled(r.shape[-1] // shape[-1]), logpdf, r, eta)
        return sample.total(logpdf.reshape(shape))

    def _nodes(self, model: Model, groups: Groups, at: Parameters) -> tuple[PosteriorNodes, Any]:
        """The nodes, and their residuals as the law located them."""
        law, sample, located = model.law, groups.sample, list[Any]()
        if self.is_exact(model, sample):
            return exact_nodes(groups, groups.normal_posterior()), None

        precision = np.exp(-model.log_scales(sample, at.lines))

        def log_joint(u: Array, r: Array) -> Array:
            located[:] = [law.locate_rows(sample, r, precision, at.eta)]
            prior = self._log_prior(u, self.intercepts.logpdf(u[0], at.phi[:, self.n_params :]))
            return self._by_node(model, sample, law.logpdf(located[0], at.eta), r, at.eta) + prior

        width = np.reshape(law.width(at.eta), (-1, 1, 1))
        return adaptive_nodes(groups, width, self.refine, log_joint), located[0]

    def _expectation(
        self, sample: Sample, nodes: PosteriorNodes, precision: Array, posterior: Array
    ) -> Expectation:
        mass = sample.spread(nodes.weights * (posterior * sample.counts[:, None])[:, :, None])
        tiled = sample.tiled(mass.shape[2])
        return Expectation(
            tiled, nodes.r, precision, posterior, mass.reshape(nodes.r.shape), nodes=nodes
        )

    def expect(self, model: Model, sample: Sample, at: Parameters) -> Expectation:
        groups, precision = self._groups(model, sample, at)
        nodes, points = self._nodes(model, groups, at)
        posterior, loglike = model.classify(
            sample, np.zeros(1), at.lines, at.alpha, nodes.log_integral
        )
        expected = self._expectation(sample, nodes, precision, posterior)
        expected.points, expected.loglike = points, loglike
        expected.n_columns = model.layout.n_own if model.layout.has_many_common else None
        return expected

    def weigh(self, model: Model, sample: Sample, at: Parameters, posterior: Array) -> Expectation:
        groups, precision = self._groups(model, sample, at)
        if at.eta.size:
            nodes = self._nodes(model, groups, at)[0]
        elif model.law == Normal():
            nodes = exact_nodes(groups, groups.normal_posterior())
        else:
            # The error law has no estimate yet, so use the rough posterior.
            guess = groups.rough_posterior(1.0)
            spacing = SPACINGS[self.q][0]
            logs = -0.5 * (lattice(self.q, spacing) ** 2).sum(axis=1)[:, None]
            nodes = quadrature(groups, guess, spacing, lambda u, _: logs + 0 * u[0])
        expected = self._expectation(sample, nodes, precision, posterior)
        return self.with_censored_means(expected)

    def held_out(self, model: Model, sample: Sample, at: Parameters, posterior: Array) -> Array:
        groups, _ = self._groups(model, sample, at)
        (u, weights, log_integral, r), points = self._nodes(model, groups, at)
        law, values = model.law, at.phi[:, self.n_params :]
        own = posterior * (1 if sample.sampling_weights is None else sample.sampling_weights)
        held = self.intercepts.held_out_logpdf(u[0], weights, own[:, :, None], values)
        change = held - self.intercepts.logpdf(u[0], values)
        if isinstance(law, KernelDensity):
            by_node = r.reshape(*weights.shape[:3], -1)
            bandwidth = law.reported_bandwidth(at.eta)[..., None] / law.warp_slope(points.q)
            bandwidth = np.broadcast_to(bandwidth, r.shape).reshape(by_node.shape)
            # The law would remove a kernel at its full height. This is the share of that height.
            lower = own_kernel(by_node, sample.expand(weights), lambda _: bandwidth)
            lower *= bandwidth * np.sqrt(2 * np.pi)
            share = (sample.expand(posterior) * sample.own_weights[:, None])[:, :, None] * lower
            logs = law.held_out_logpdf(r, share.reshape(r.shape), at.eta) - law.logpdf(
                points, at.eta
            )
            change = change + sample.total(sample.where_observed(logs.reshape(by_node.shape)))
        log_integral = log_integral + special.logsumexp(change, axis=2, b=weights)
        return model.classify(sample, np.zeros(1), at.lines, at.alpha, log_integral)[1]

    def effects(
        self, model: Model, sample: Sample, at: Parameters, rng: np.random.Generator | None = None
    ) -> Array:
        """(q, k, u): b in a batch of one, as its posterior mean or a posterior draw."""
        groups, _ = self._groups(model, sample, at)
        nodes = self._nodes(model, groups, at)[0]
        if rng is None:
            u = nodes.mean
        elif self.is_exact(model, sample):
            mean, root = groups.normal_posterior()
            u = mean + (root * rng.standard_normal(mean.shape)).sum(axis=1)
        else:
            below = nodes.weights.cumsum(axis=2)[:, :, :-1] < rng.random(sample.n_units)
            u = np.take_along_axis(nodes.u, below.sum(axis=2)[None, :, :, None], axis=3)[..., 0, :]
        return np.tensordot(self.root(at.phi)[0], u[:, 0], 1)

    # The M step.

    def sums(self, model: Model, sample: Sample, expected: Expectation, at: Parameters) -> Any:
        nodes, design, psi = expected.nodes, sample.by_group, expected.psi
        assert sample.W is not None
        members = expected.posterior * sample.counts[:, None]
        weighted = nodes.u * (nodes.weights * members[:, :, None])
        uu = np.einsum("askqu,bskqu->absku", weighted, nodes.u)
        by_node = psi.reshape(*nodes.weights.shape[:3], -1) * expected.precision[..., None]
        scores = sample.total(by_node * sample.W[:, None, None, None])
        m = design.coefs.reshape(-1, sample.n_units)
        shape = (*members.shape[:2], *design.coefs.shape[:2])
        within = (design.residuals * sample.weights[:, None]) @ design.residuals.T
        return EffectSums(
            members.sum(axis=(1, 2)),
            uu.sum(axis=(3, 4)).transpose(2, 0, 1),
            np.einsum("askqu,bskqu->sab", scores, weighted),
            np.einsum("acu,bdsu->sabcd", design.gram, (uu * expected.precision**2).sum(axis=3)),
            rowdot(expected.mass * psi, psi).sum(axis=1),
            expected.mass.sum(axis=(1, 2)),
            ((m * members[:, :, None]) @ m.T).reshape(*shape, *shape[2:]),
            (m @ weighted.sum(axis=3).transpose(1, 2, 3, 0)).reshape(*shape, self.q),
            np.broadcast_to(within, (len(members), *within.shape[1:])),
            self.intercepts.sums(nodes.u[0], nodes.weights * members[:, :, None]),
        )

    def update(self, model: Model, sums: EffectSums, at: Parameters) -> Parameters:
        # Normal effects may be rotated. A triangular step could stall where a variance is near 0.
        root, (a, b) = self.root(at.phi), (self.is_lower | self.parametric).nonzero()
        lines = at.lines.copy()
        lines[..., : model.layout.p] += self._absorbed(model, sums, root, at.lines)
        slope = np.maximum(sums.psi_squared / (sums.rows + TINY), 1)[:, None, None]
        information = slope * sums.information[:, a, b][:, :, a, b]
        root[:, a, b] += solve_psd(information, sums.score[:, a, b, None])[..., 0]
        spread = cholesky((sums.uu / sums.groups[:, None, None]).transpose(1, 2, 0))
        values = self.intercepts.update(sums.of_intercepts, at.phi[:, self.n_params :])
        phi = np.hstack([self.triangular(root @ spread.transpose(2, 0, 1)), values])
        return at._replace(lines=lines, phi=phi)

    def _absorbed(self, model: Model, sums: EffectSums, root: Array, lines: Array) -> Array:
        """A step of the lines: the regression of the effects on the terms confounded with them.

        Those lie in the span of w in every group, such as a treatment beside a random intercept.
        """
        spread, directions = np.linalg.eigh(np.nan_to_num(sums.within / sums.rows[:, None, None]))
        outside = (directions * (spread > NEGLIGIBLE)[:, None]) @ directions.swapaxes(1, 2)
        inside = np.eye(len(outside[0])) - outside
        variance = np.exp(2 * lines[..., -1].mean(axis=1))[:, None, None]
        covariance = root @ root.swapaxes(1, 2) + NEGLIGIBLE * variance * np.eye(self.q)
        precision = solve_psd(covariance, np.eye(self.q) + 0 * covariance)
        grams = np.einsum("sab,skapbr->skpr", precision, sums.mm)
        moments = np.einsum("sab,skapb->skp", precision @ root, sums.mu)
        grams = inside[:, None] @ grams @ inside[:, None]
        barrier = np.einsum("skpp->s", grams)[:, None, None] + sums.rows[:, None, None] / variance
        grams += (barrier * outside / NEGLIGIBLE**0.5)[:, None]
        return model.layout.least_squares(grams, moments @ inside)
