"""The kernel density solved at given parameters, for the profile likelihood and for starts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .acceleration import Anderson
from .arrays import TINY, Array, pool, rowdot
from .laws.parametric import StudentT
from .mixture import Mixture, Parameters
from .sample import Sample


def _standardised(mixture: Mixture, r: Array, mass: Array, eta: Array, centre: bool) -> Array:
    """The residuals with the location 0 and the scale 1 that the loss defines."""
    d, loss = mixture.law.d, mixture.loss
    totals = pool(mass.sum(-1), d)[..., None] + TINY
    for _ in range(200):
        weights = loss.weights(r, eta)
        weighted = mass if weights is None else mass * weights
        shift = centre * pool(rowdot(weighted, r), d) / (pool(weighted.sum(-1), d) + TINY)
        r = r - shift[..., None]
        stretch = np.sqrt(pool(rowdot(mass, loss.chi(r, eta)), d)[..., None] / totals) + TINY
        r = r / stretch
        if weights is None or max(np.abs(shift).max(), np.abs(stretch - 1).max()) < 1e-13:
            break
    return r


def first_posterior(mixture: Mixture, sample: Sample, lines: Array, alpha: Array) -> Array:
    """The posterior under t(5) errors, from which a first density is built."""
    at = Parameters(lines, alpha, np.log(np.full((1, 1, 1), 5.0)))
    return replace(mixture, law=StudentT()).expect(sample, at).posterior


def solve_density(
    mixture: Mixture, sample: Sample, lines: Array, alpha: Array, centre: bool
) -> tuple[Array, float]:
    """The state whose density is the fixed point at these lines, and its log-likelihood.

    The density is built from the standardised residuals and evaluated at the raw ones.
    Otherwise it would absorb any common error in the intercepts or the scales.
    """
    law = mixture.law
    at = mixture.weigh(sample, lines, first_posterior(mixture, sample, lines, alpha))
    r, at.r = at.r, _standardised(mixture, at.r, at.mass, np.empty(0), centre)
    eta = law.start(at)
    for tol in (1e-3, 1e-11, 1e-11, 1e-11):
        anderson = Anderson((1, eta.size), monotone=False)
        for _ in range(300):
            logpdf = law.logpdf(law.locate(r, eta), eta)
            posterior, loglike = mixture.classify(sample, logpdf, lines, alpha)
            at.mass = sample.mass(posterior)
            at.r = _standardised(mixture, r, at.mass, eta, centre)
            at.points = law.locate(at.r, eta)
            stepped = law.update(law.sums(at, eta), eta)
            metric = mixture.metric(mixture.join(lines, alpha, eta))[:, mixture.n_regular :]
            flat, target = eta.reshape(1, -1), stepped.reshape(1, -1)
            if not np.abs((target - flat) * metric).max() > tol:
                break
            eta = anderson.propose(flat, target, loglike[:, 0], metric).reshape(eta.shape)
        if not law.is_current(at, eta):
            eta = law.start(at, eta)
        elif tol < 1e-3:
            break
    return mixture.join(lines, alpha, eta), float(loglike[0] @ sample.counts[0])
