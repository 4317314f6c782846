"""The densities that a mixture gives its rows, at given parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from . import loops
from .arrays import Array, loops_for
from .laws.parametric import Law
from .layout import Layout
from .losses import Squared
from .proportions import Proportions
from .sample import Sample


@dataclass(frozen=True)
class Model:
    """The parts of a mixture that describe one row."""

    layout: Layout
    mixing: Proportions
    law: Law
    loss: Squared

    @property
    def k(self) -> int:
        return self.layout.k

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
        self,
        sample: Sample,
        logpdf: Array,
        lines: Array,
        alpha: Array,
        of_groups: Array | float = 0.0,
    ) -> tuple[Array, Array]:
        """The posterior (S, k, u) and each unit's log-likelihood. Overwrites ``logpdf``.

        ``of_groups`` is a further term of each group's log-likelihood in each component.
        """
        prior = self.mixing.log_prior(sample, alpha)
        log_scales = sample.where_observed(self.log_scales(sample, lines))
        if sample.offsets is None:
            joint = np.add(logpdf, prior - log_scales, out=logpdf)
        else:
            joint = sample.total(logpdf - log_scales) + prior + of_groups
        if sample.known is not None:
            joint[:, (sample.known >= 0) & (sample.known != np.arange(self.k)[:, None])] = -np.inf
        return loops.softmax(joint)
