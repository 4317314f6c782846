"""How the rows of a group depend on each other, given its component."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Array
from .expectation import Expectation, Parameters
from .laws.parametric import Normal
from .model import Model
from .parts import Part
from .sample import Sample
from .scaling import Scaling


@dataclass(frozen=True)
class Independent(Part):
    """They do not. Another kind of dependence keeps its own parameters in ``phi``."""

    @property
    def size(self) -> int:
        """The length of ``phi``, which begins with the `parameters`."""
        return 0

    @property
    def parametric(self) -> bool:
        return True

    def as_normal(self) -> Independent:
        """The same without any estimated density."""
        return self

    def roughened(self) -> Independent:
        """The same with few quadrature nodes."""
        return self

    def resized(self, k: int) -> Independent:
        return self

    def reordered(self, phi: Array, order: Array) -> Array:
        return phi

    def free_directions(self, phi: Array, sigma: float) -> Array:
        """Orthonormal rows: the changes of its parameters that no bound stops, in one state."""
        return np.empty((0, 0))

    def on_boundary(self, phi: Array, sigma: float, scaling: Scaling) -> Array:
        """Which of its parameters have no standard error, in a batch of one."""
        return np.empty(0, bool)

    def is_exact(self, model: Model, sample: Sample) -> bool:
        """Whether the E step needs no quadrature."""
        return True

    def chunks(self, model: Model, sample: Sample, n_states: int) -> list[Sample]:
        """The sample in parts, for the E step of a batch."""
        return sample.chunks()

    def strata(self, model: Model, sample: Sample) -> list[Sample]:
        """The sample in parts whose E steps differ in kind, for a sum over its units."""
        return [sample]

    def start(self, sample: Sample, lines: Array, posterior: Array) -> Array:
        return np.empty((len(lines), 0))

    def completed(self, sample: Sample, phi: Array) -> Array:
        """``phi`` from one that may lack this dependence's density, or hold another's."""
        return phi

    def expect(self, model: Model, sample: Sample, at: Parameters) -> Expectation:
        """The E step on one chunk: ``p_ij`` in proportion to ``pi_j g(r_ij) / sigma_j``."""
        precision = np.exp(-model.log_scales(sample, at.lines))
        r = model.residuals(sample, at.lines, precision)
        points = model.law.locate_rows(sample, r, precision, at.eta)
        logpdf = model.with_censored(sample, model.law.logpdf(points, at.eta), r, at.eta)
        posterior, loglike = model.classify(sample, logpdf, at.lines, at.alpha)
        columns = model.layout.n_own if model.layout.has_many_common else None
        mass = sample.mass(posterior)
        return Expectation(sample, r, precision, posterior, mass, points, loglike, columns)

    def classify(self, model: Model, sample: Sample, at: Parameters) -> tuple[Array, Array]:
        """Of the E step, only the posterior and each unit's log-likelihood."""
        expected = self.expect(model, sample, at)
        return expected.posterior, expected.loglike

    def weigh(self, model: Model, sample: Sample, at: Parameters, posterior: Array) -> Expectation:
        """Weighted residuals to start a law from. A censored row gets its mean under the normal."""
        precision = np.exp(-model.log_scales(sample, at.lines))
        r = model.residuals(sample, at.lines, precision)
        return self.with_censored_means(
            Expectation(sample, r, precision, posterior, sample.mass(posterior))
        )

    @staticmethod
    def with_censored_means(at: Expectation) -> Expectation:
        if at.sample.side is not None:
            rows = (..., at.sample.censored)
            at.r[rows] = Normal().censored_psi(at.r[rows], at.sample.censored_side, np.empty(0))
        return at

    def held_out(self, model: Model, sample: Sample, at: Parameters, posterior: Array) -> Array:
        """(S, u): each unit's log-likelihood, with no row helped by its own kernel."""
        r = model.residuals(sample, at.lines)
        share = sample.expand(posterior) * sample.own_weights[:, None]
        logpdf = model.with_censored(sample, model.law.held_out_logpdf(r, share, at.eta), r, at.eta)
        return model.classify(sample, logpdf, at.lines, at.alpha)[1]

    def sums(self, model: Model, sample: Sample, expected: Expectation, at: Parameters) -> Any:
        return ()

    def update(self, model: Model, sums: Any, at: Parameters) -> Parameters:
        """The M step of ``phi``, which may move the lines too."""
        return at


INDEPENDENT = Independent()
