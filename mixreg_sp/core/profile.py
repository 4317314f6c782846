"""The kernel density solved at given parameters, for the profile likelihood and for starts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .acceleration import Anderson
from .arrays import TINY, Array, pool, rowdot
from .expectation import Parameters
from .laws.parametric import StudentT
from .mixture import Mixture
from .sample import Sample


def _location_and_scale(
    mixture: Mixture, r: Array, mass: Array, centre: bool
) -> tuple[Array, Array]:
    """Of each density's residuals, as the loss defines them."""
    d, loss, eta = mixture.law.d, mixture.loss, np.empty(0)
    totals = pool(mass.sum(-1), d)[..., None] + TINY
    location, scale = np.zeros_like(totals), np.ones_like(totals)
    for _ in range(200):
        t = (r - location) / scale
        weights = loss.weights(mixture.law, t, eta)
        weighted = mass if weights is None else mass * weights
        shift = (
            centre * (pool(rowdot(weighted, t), d) / (pool(weighted.sum(-1), d) + TINY))[..., None]
        )
        stretch = (
            np.sqrt(pool(rowdot(mass, loss.chi(t - shift, weights)), d)[..., None] / totals) + TINY
        )
        location, scale = location + shift * scale, scale * stretch
        if weights is None or max(np.abs(shift).max(), np.abs(stretch - 1).max()) < 1e-13:
            break
    return location, scale


def first_posterior(mixture: Mixture, sample: Sample, at: Parameters) -> Array:
    """The posterior under t(5) errors, from which a first density is built."""
    at = at._replace(eta=np.log(np.full((1, 1, 1), 5.0)))
    return replace(mixture, law=StudentT()).expect(sample, at).posterior


def profile_loglikes(
    mixture: Mixture, sample: Sample, given: Parameters, centre: bool, fitted: Array | None
) -> Array:
    """(u,): the log-likelihood under the density that is the fixed point at these lines.

    The density is built from residuals with the location and scale of the ``fitted`` state's, or
    else 0 and 1. Otherwise it would absorb any common error in the intercepts or the scales.
    """
    law, target = mixture.law, (np.zeros(1), np.ones(1))
    if fitted is not None:
        expected = mixture.expect(sample, mixture.split(fitted))
        target = _location_and_scale(mixture, expected.r, expected.mass, centre)

    def standardised(r: Array, mass: Array) -> Array:
        location, scale = _location_and_scale(mixture, r, mass, centre)
        return target[0] + (r - location) * (target[1] / scale)

    at = mixture.weigh(sample, given, first_posterior(mixture, sample, given))
    r, at.r = at.r, standardised(at.r, at.mass)
    eta = law.start(at) if fitted is None else mixture.split(fitted).eta
    for tol in (1e-3, 1e-11, 1e-11, 1e-11):
        anderson = Anderson((1, eta.size), monotone=False)
        for _ in range(300):
            logpdf = law.logpdf(law.locate(r, eta), eta)
            posterior, loglike = mixture.classify(sample, logpdf, given.lines, given.alpha)
            at.mass = sample.mass(posterior)
            at.r = standardised(r, at.mass)
            at.points = law.locate(at.r, eta)
            stepped = law.update(law.sums(at, eta), eta)
            metric = law.metric(eta).reshape(1, -1)
            flat, goal = eta.reshape(1, -1), stepped.reshape(1, -1)
            if not np.abs((goal - flat) * metric).max() > tol:
                break
            eta = anderson.propose(flat, goal, loglike[:, 0], metric).reshape(eta.shape)
        if not law.is_current(at, eta):
            eta = law.start(at, eta)
        elif tol < 1e-3:
            break
    return loglike[0]
