"""The E step and the M step of random effects.

The E step repeats each row once for every node, so the sums of the error law and of the lines
need no change. Plain EM is slow when the effects are well determined. So the M step also rescales
L by the posterior covariance of u, and shifts the lines by its posterior mean, as in parameter
expansion (Liu, Rubin and Wu, 1998).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from ..arrays import TINY, Array, Sums, rowdot, solve_psd
from ..dependence import Independent
from ..expectation import Expectation, Parameters
from ..laws.kernel import KernelDensity
from ..laws.parametric import Normal
from ..model import Model
from ..parts import Columns, Parameter, Part
from ..sample import Sample
from ..scaling import Scaling
from .at_nodes import NodeExpectation
from .covariance import CovarianceSums, SharedCovariance, UnequalCovariances
from .integration import (
    Groups,
    PosteriorNodes,
    adaptive_nodes,
    exact_nodes,
    own_kernel,
    quadrature,
    single_node,
)
from .intercepts import KernelFirstErrors, NormalIntercepts
from .rules import Rule, full_rules, rough_rules
from .serial import LONG_GAP, Autoregression, Filter

# The first guess gives the intercept and each slope these shares of the residuals' variance.
FIRST_INTERCEPT, FIRST_SLOPE = 0.5, 0.05
# In the step of the lines, a relative variance below this counts as 0.
NEGLIGIBLE = 1e-8
# A chunk has at most about this many residuals, over all states, components and nodes.
CHUNK_POINTS = 2**18


class EffectSums(NamedTuple):
    """Over the groups, under the posterior. M is a group's regression of x on w."""

    of_covariance: CovarianceSums
    rows: Array  # (S,)
    mm: Array  # (S, k, q, p, q, p)
    mu: Array  # (S, k, q, p, q)
    within: Array  # (S, p, p): the Gram matrix of what that regression leaves
    of_intercepts: Sums


class _Rows(NamedTuple):
    """A chunk's rows at some parameters."""

    groups: Groups  # of the innovations, if the errors are serial
    unfiltered: Groups
    precision: Array
    filter: Filter | None


@dataclass(frozen=True)
class RandomEffects(Independent):
    """Random effects, a fixed effect, serial errors, or effects with serial errors.

    ``phi`` has the covariance's parameters, that of the serial errors, and then the values of the
    intercepts' density and of the first errors'.
    """

    q: int = 1
    intercepts: NormalIntercepts = NormalIntercepts()  # noqa: RUF009
    refine: float = 1.0  # More nodes must give the same answer; the tests set this to check.
    is_rough: bool = False  # whether it has few nodes
    n_unequal: int = 0  # k, if each component has its own standard deviations
    is_fixed: bool = False  # whether the one effect has no law
    serial: Autoregression | None = None
    first_errors: KernelFirstErrors | None = None

    @cached_property
    def covariance(self) -> SharedCovariance:
        q = 0 if self.is_fixed else self.q
        return UnequalCovariances(q, self.n_unequal) if self.n_unequal else SharedCovariance(q)

    # Its parameters, as a part.

    @cached_property
    def _parts(self) -> dict[Part, slice]:
        size = self.covariance.n_params
        parts = {self.covariance: slice(size), self.serial or Part(): slice(size, size + 1)}
        return {part: own for part, own in parts.items() if part.n_params}

    @cached_property
    def n_params(self) -> int:  # type: ignore[override]
        return sum(part.n_params for part in self._parts)

    def parameters(self, columns: Columns) -> list[Parameter]:
        return [one for part in self._parts for one in part.parameters(columns)]

    def to_user(self, values: Array, scaling: Scaling) -> Array:
        return np.hstack([p.to_user(values[:, own], scaling) for p, own in self._parts.items()])

    def from_user(self, params: Array, scaling: Scaling) -> Array:
        return np.hstack([p.from_user(params[:, own], scaling) for p, own in self._parts.items()])

    def free_directions(self, phi: Array, sigma: float) -> Array:
        blocks = [np.empty((0, 0))]
        if self.covariance.n_params:
            blocks.append(self.covariance.free_directions(phi, sigma))
        if self.serial:
            blocks.append(np.eye(1)[~self.serial.is_at_bound(self.theta(phi))])
        return block_diag(*blocks)

    def on_boundary(self, phi: Array, sigma: float, scaling: Scaling) -> Array:
        held = np.empty(0, bool)
        if self.covariance.n_params:
            held = self.covariance.on_boundary(phi, sigma, scaling)
        return np.append(held, self.serial.is_at_bound(self.theta(phi))) if self.serial else held

    # Its part of the state.

    @property
    def size(self) -> int:
        first_errors = self.first_errors.size if self.first_errors else 0
        return self.n_params + self.intercepts.size + first_errors

    @property
    def parametric(self) -> bool:
        return self.size == self.n_params

    def roots(self, phi: Array) -> Array:
        """(S, 1 or k, q, q): each turns u into the effects."""
        return np.ones((len(phi), 1, 1, 1)) if self.is_fixed else self.covariance.roots(phi)

    def theta(self, phi: Array) -> Array:
        return phi[:, self.n_params - 1 : self.n_params]

    def of_intercepts(self, phi: Array) -> Array:
        return phi[:, self.n_params : self.n_params + self.intercepts.size]

    def of_first_errors(self, phi: Array) -> Array:
        return phi[:, self.n_params + self.intercepts.size :]

    def as_normal(self) -> RandomEffects:
        return replace(self, intercepts=NormalIntercepts(), first_errors=None)

    def roughened(self) -> RandomEffects:
        return replace(self, is_rough=True)

    def resized(self, k: int) -> RandomEffects:
        return replace(self, n_unequal=k) if self.n_unequal else self

    def reordered(self, phi: Array, order: Array) -> Array:
        return self.covariance.reordered(phi, order)

    def is_exact(self, model: Model, sample: Sample) -> bool:
        return model.law == Normal() and self.parametric and sample.side is None

    def strata(self, model: Model, sample: Sample) -> list[Sample]:
        is_normal = self.q and model.law == Normal() and self.parametric
        return sample.by_censoring if is_normal else [sample]

    def chunks(self, model: Model, sample: Sample, n_states: int) -> list[Sample]:
        nodes = self.q + 1
        if self.q and not self.is_exact(model, sample):
            nodes = len(self.rules[1].z)
        # A power of 2, so that batches of nearly one size share their chunks.
        return sample.chunks(max(CHUNK_POINTS >> (n_states * model.k * nodes).bit_length(), 1))

    def start(self, sample: Sample, lines: Array, posterior: Array) -> Array:
        mass, r = sample.mass(posterior), sample.y - lines[..., : len(sample.X)] @ sample.X
        parts = [np.empty((len(lines), 0))]
        if sample.W is not None and not self.is_fixed:
            variance = (mass * r * r).sum(axis=(1, 2)) / mass.sum(axis=(1, 2))
            constant = (
                sample.W.mean(axis=1)
                if not self.n_unequal
                else 1.0 * (np.ptp(sample.W, axis=1) == 0)
            )
            shares = FIRST_INTERCEPT * np.outer(constant, constant) + FIRST_SLOPE * np.eye(self.q)
            roots = np.sqrt(variance)[:, None, None, None] * np.linalg.cholesky(shares)
            parts.append(self.covariance.from_roots(roots))
        if self.serial:
            parts.append(self.serial.start(sample, r, mass, self.covariance.q > 0))
        return np.hstack(parts)

    def completed(self, sample: Sample, phi: Array) -> Array:
        if phi.shape[1] == self.size and (self.parametric or phi[:, self.n_params :].any()):
            return phi
        laws, size = filter(None, (self.intercepts, self.first_errors)), sample.counts[0].sum()
        values = np.concatenate([law.start(size) for law in laws])
        return np.hstack([phi[:, : self.n_params], np.tile(values, (len(phi), 1))])

    # The E step.

    @cached_property
    def rules(self) -> tuple[Rule, Rule]:
        return rough_rules(self.q) if self.is_rough else full_rules(self.q, self.refine)

    def _rows(self, model: Model, sample: Sample, at: Parameters) -> _Rows:
        precision = np.exp(-model.log_scales(sample, at.lines))
        marginal = model.residuals(sample, at.lines, precision)
        loadings = np.empty((0, *marginal.shape))
        if sample.W is not None:
            loadings = np.moveaxis(self.roots(at.phi).swapaxes(2, 3) @ sample.W, 2, 0) * precision
        groups = Groups(sample, marginal, loadings)
        if not self.serial:
            return _Rows(groups, groups, precision, None)
        one = self.serial.filter(sample, self.theta(at.phi))
        return _Rows(
            Groups(sample, one.apply(marginal), one.apply(loadings)), groups, precision, one
        )

    def first_rows(self, sample: Sample) -> Array:
        """The positions of the rows that have the first errors' density."""
        if self.first_errors is None or sample.gaps is None:
            return np.empty(0, np.intp)
        return np.flatnonzero(sample.gaps > LONG_GAP)

    def _log_prior(self, groups: Groups, u: Array, phi: Array) -> Array:
        logs = groups.log_prior_height - groups.prior_precision * 0.5 * (u * u).sum(axis=0)
        if not self.intercepts.size:
            return logs
        values = self.of_intercepts(phi)
        return logs + self.intercepts.logpdf(u[0], values) - NormalIntercepts().logpdf(u[0], values)

    def _nodes(self, model: Model, rows: _Rows, at: Parameters) -> tuple[PosteriorNodes, Any]:
        """The nodes, and their residuals as the law located them."""
        law, groups, located = model.law, rows.groups, list[Any]()
        sample, first = groups.sample, self.first_rows(groups.sample)
        if self.q and self.is_exact(model, sample):
            return exact_nodes(groups, groups.normal_posterior()), None

        def log_joint(u: Array, r: Array) -> Array:
            shape = (*r.shape[:2], -1, len(sample.y))
            located[:] = [law.locate_rows(sample, r, _tiled(rows.precision, r), at.eta)]
            logpdf = law.logpdf(located[0], at.eta)
            if sample.side is not None:
                model.with_censored(sample.tiled(r.shape[-1] // shape[-1]), logpdf, r, at.eta)
            logpdf = logpdf.reshape(shape)
            if self.first_errors:
                values = self.of_first_errors(at.phi)
                logpdf[..., first] = self.first_errors.logpdf(r.reshape(shape)[..., first], values)
            return sample.total(logpdf) + self._log_prior(groups, u, at.phi)

        if not self.q:
            return single_node(groups, log_joint), located[0]
        width = np.reshape(law.width(at.eta), (-1, 1, 1))
        return adaptive_nodes(groups, width, self.rules, log_joint), located[0]

    def _classified(
        self, model: Model, rows: _Rows, at: Parameters, log_integral: Array
    ) -> tuple[Array, Array]:
        of_filter = np.zeros(1) if rows.filter is None else -np.log(rows.filter.spread)
        return model.classify(rows.groups.sample, of_filter, at.lines, at.alpha, log_integral)

    def _expectation(
        self, rows: _Rows, nodes: PosteriorNodes, posterior: Array, phi: Array
    ) -> NodeExpectation:
        sample, r = rows.groups.sample, nodes.r
        mass = sample.spread(nodes.weights * (posterior * sample.counts[:, None])[:, :, None])
        each_once = Expectation(
            sample, rows.groups.marginal, rows.precision, posterior, np.empty(0)
        )
        precision = rows.precision if rows.filter is None else rows.precision / rows.filter.spread
        expected = NodeExpectation(
            sample.tiled(mass.shape[2]), r, _tiled(precision, r), posterior, mass.reshape(r.shape)
        )
        expected.rows, expected.nodes = each_once, nodes
        if rows.filter is not None:
            expected.X = rows.filter.apply(sample.X)[:, None]
        if self.first_errors:
            others, first = np.zeros(mass.shape), self.first_rows(sample)
            others[..., first], mass[..., first] = mass[..., first], 0
            expected.mass, expected.other_mass = mass.reshape(r.shape), others.reshape(r.shape)
            expected.other_variance = self.first_errors.variance(self.of_first_errors(phi))
        return expected

    def expect(self, model: Model, sample: Sample, at: Parameters) -> NodeExpectation:
        rows = self._rows(model, sample, at)
        nodes, points = self._nodes(model, rows, at)
        posterior, loglike = self._classified(model, rows, at, nodes.log_integral)
        expected = self._expectation(rows, nodes, posterior, at.phi)
        expected.points, expected.loglike = points, loglike
        expected.n_columns = model.layout.n_own if model.layout.has_many_common else None
        return expected

    def classify(self, model: Model, sample: Sample, at: Parameters) -> tuple[Array, Array]:
        rows = self._rows(model, sample, at)
        return self._classified(model, rows, at, self._nodes(model, rows, at)[0].log_integral)

    def weigh(self, model: Model, sample: Sample, at: Parameters, posterior: Array) -> Expectation:
        rows = self._rows(model, sample, at)
        groups = rows.groups
        if at.eta.size:
            nodes = self._nodes(model, rows, at)[0]
        elif not self.q:
            nodes = single_node(groups, lambda u, _: u.sum(axis=0))
        elif model.law == Normal():
            nodes = exact_nodes(groups, groups.normal_posterior())
        else:
            # The error law has no estimate yet, so use the rough posterior.
            guess = groups.rough_posterior(1.0)
            logs = -0.5 * (self.rules[0].z ** 2).sum(axis=1)[:, None]
            nodes = quadrature(groups, guess, self.rules[0], lambda u, _: logs + 0 * u[0])
        return self.with_censored_means(self._expectation(rows, nodes, posterior, at.phi))

    def held_out(self, model: Model, sample: Sample, at: Parameters, posterior: Array) -> Array:
        rows, law, first = self._rows(model, sample, at), model.law, self.first_rows(sample)
        (u, weights, log_integral, r), points = self._nodes(model, rows, at)
        by_node, each = r.reshape(*weights.shape[:3], -1), sample.expand(weights)
        shares = (sample.expand(posterior) * sample.own_weights[:, None])[:, :, None]
        logs = np.zeros(by_node.shape)
        if isinstance(law, KernelDensity):
            bandwidth = law.reported_bandwidth(at.eta)[..., None] / law.warp_slope(points.q)
            bandwidth = np.broadcast_to(bandwidth, r.shape).reshape(by_node.shape)
            # The law would remove a kernel at its full height. This is the share of that height.
            lower = own_kernel(by_node, each, lambda _: bandwidth) * bandwidth * np.sqrt(2 * np.pi)
            held = law.held_out_logpdf(r, (shares * lower).reshape(r.shape), at.eta)
            logs = (held - law.logpdf(points, at.eta)).reshape(by_node.shape)
        if self.first_errors:
            z, values = by_node[..., first], self.of_first_errors(at.phi)
            held = self.first_errors.held_out_logpdf(
                z, each[..., first], shares[..., first], values
            )
            logs[..., first] = held - self.first_errors.logpdf(z, values)
        change = sample.total(sample.where_observed(logs))
        if self.intercepts.size:
            own = posterior * (1 if sample.sampling_weights is None else sample.sampling_weights)
            values = self.of_intercepts(at.phi)
            held = self.intercepts.held_out_logpdf(u[0], weights, own[:, :, None], values)
            change += held - self.intercepts.logpdf(u[0], values)
        log_integral = log_integral + special.logsumexp(change, axis=2, b=weights)
        return self._classified(model, rows, at, log_integral)[1]

    def effects(
        self, model: Model, sample: Sample, at: Parameters, rng: np.random.Generator | None = None
    ) -> Array:
        """(q, k, u): b in a batch of one, as its posterior mean or a posterior draw."""
        rows = self._rows(model, sample, at)
        nodes = self._nodes(model, rows, at)[0]
        if rng is None:
            u = nodes.mean
        elif self.is_exact(model, sample):
            mean, root = rows.groups.normal_posterior()
            u = mean + (root * rng.standard_normal(mean.shape)).sum(axis=1)
        else:
            below = nodes.weights.cumsum(axis=2)[:, :, :-1] < rng.random(sample.n_units)
            u = np.take_along_axis(nodes.u, below.sum(axis=2)[None, :, :, None], axis=3)[..., 0, :]
        return (self.roots(at.phi)[0] @ u[:, 0].swapaxes(0, 1)).swapaxes(0, 1)

    # The M step.

    def sums(self, model: Model, sample: Sample, expected: Any, at: Parameters) -> Any:
        psi, masses, by_node = expected.psi, [expected.mass, 0 * expected.mass], expected.by_node
        moments = [masses[0].sum(axis=(1, 2))]
        moments += [rowdot(masses[0], f).sum(axis=1) for f in (expected.r, psi * psi)]
        of_serial: Any = ()
        of_first = of_effects = of_serial
        if self.first_errors:
            masses[1], first = expected.other_mass, self.first_rows(sample)
            psi = np.where(masses[1] > 0, expected.r / expected.other_variance, psi)
            of_first = self.first_errors.sums(
                *(by_node(a)[..., first] for a in (expected.r, masses[1]))
            )
        rows = self._rows(model, sample, at) if self.serial else None
        if self.serial and rows:
            u, (_, marginal, loadings) = sample.expand(expected.nodes.u), rows.unfiltered
            errors = marginal[:, :, None] - (loadings[:, :, :, None] * u).sum(axis=0)
            terms = errors, by_node(expected.r), by_node(psi), np.array(masses)
            of_serial = self.serial.sums(sample, self.theta(at.phi), *terms)
        if self.covariance.q:
            of_effects = _effect_sums(expected, by_node(psi), rows and rows.filter, self.intercepts)
        return np.array(moments), of_effects, of_serial, of_first

    def update(self, model: Model, sums: Any, at: Parameters) -> Parameters:
        (rows, total, psi_squared), of_effects, of_serial, of_first = sums
        lines, eta, parameters, values = at.lines.copy(), at.eta, [], []
        if self.covariance.q:
            roots = self.roots(at.phi)
            lines[..., : model.layout.p] += _absorbed(model, of_effects, roots, at.lines)
            slope = np.maximum(psi_squared / (rows + TINY), 1).reshape(-1, *[1] * 5)
            own = of_effects.of_covariance
            own = own._replace(information=slope * own.information)
            parameters.append(self.covariance.update(own, at.phi, not self.intercepts.size))
            values.append(
                self.intercepts.update(of_effects.of_intercepts, self.of_intercepts(at.phi))
            )
        if self.serial:
            theta, change = self.serial.update(
                of_serial, self.theta(at.phi), not model.law.parametric
            )
            parameters.append(theta)
            lines[..., -1] += change
        if self.first_errors:
            values.append(self.first_errors.update(of_first, self.of_first_errors(at.phi)))
        if self.is_fixed:
            # No intercept holds a kernel density at mean 0, so it is moved there.
            shift = (total / (rows + TINY))[:, None]
            eta = model.law.follow(eta, shift, np.ones_like(shift))
        return Parameters(lines, at.alpha, np.hstack([at.phi[:, :0], *parameters, *values]), eta)


def _tiled(precision: Array, r: Array) -> Array:
    """For the rows at every node."""
    n = precision.shape[-1]
    return precision if n == 1 else np.tile(precision, r.shape[-1] // n)


def _effect_sums(
    expected: NodeExpectation, psi: Array, serial: Filter | None, intercepts: NormalIntercepts
) -> EffectSums:
    sample, nodes, precision = expected.rows.sample, expected.nodes, expected.rows.precision
    design, members = sample.by_group, expected.posterior * sample.counts[:, None]
    weights = nodes.weights * members[:, :, None]
    weighted = nodes.u * weights
    uu = np.einsum("askqu,bskqu->absku", weighted, nodes.u)
    W = sample.W[:, None, None] * precision
    W = W if serial is None else serial.apply(W)
    scores, grams = sample.total(psi * W[:, :, :, None]), sample.total(W[:, None] * W)
    of_covariance = CovarianceSums(
        members.sum(axis=2),
        uu.sum(axis=4).transpose(2, 3, 0, 1),
        np.einsum("askqu,bskqu->skab", scores, weighted),
        np.einsum("acsku,bdsku->skabcd", grams, uu),
    )
    m = design.coefs.reshape(-1, sample.n_units)
    shape = (*members.shape[:2], *design.coefs.shape[:2])
    within = (design.residuals * sample.weights[:, None]) @ design.residuals.T
    return EffectSums(
        of_covariance,
        sample.nobs * np.ones(len(members)),
        ((m * members[:, :, None]) @ m.T).reshape(*shape, *shape[2:]),
        (m @ weighted.sum(axis=3).transpose(1, 2, 3, 0)).reshape(*shape, len(W)),
        np.broadcast_to(within, (len(members), *within.shape[1:])),
        intercepts.sums(nodes.u[0], weights),
    )


def _absorbed(model: Model, sums: EffectSums, roots: Array, lines: Array) -> Array:
    """A step of the lines: the regression of the effects on the terms confounded with them.

    Those lie in the span of w in every group, such as a treatment beside a random intercept.
    """
    rows, identity = sums.rows[:, None, None], np.eye(roots.shape[-1])
    spread, directions = np.linalg.eigh(np.nan_to_num(sums.within / rows))
    outside = (directions * (spread > NEGLIGIBLE)[:, None]) @ directions.swapaxes(1, 2)
    inside = np.eye(len(outside[0])) - outside
    variance = np.exp(2 * lines[..., -1].mean(axis=1))[:, None, None]
    covariance = roots @ roots.swapaxes(2, 3) + NEGLIGIBLE * variance[:, None] * identity
    precision = solve_psd(covariance, identity + 0 * covariance)
    grams = np.einsum("skab,skapbr->skpr", precision, sums.mm)
    moments = np.einsum("skab,skapb->skp", precision @ roots, sums.mu)
    grams = inside[:, None] @ grams @ inside[:, None]
    barrier = np.einsum("skpp->s", grams)[:, None, None] + rows / variance
    grams += (barrier * outside / NEGLIGIBLE**0.5)[:, None]
    return model.layout.least_squares(grams, moments @ inside)
