"""What the EM loop asks of an error law, and the parametric laws."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..arrays import TINY, Array, Sums, pool, rowdot
from ..expectation import Expectation
from ..sample import Sample

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
# A t law starts from the likeliest of these degrees of freedom.
FIRST_DF = (1.0, 3.0, 9.0)


@dataclass(frozen=True)
class Law:
    """The density g of the standardised residuals r, with parameters ``eta`` (S, d, ...).

    `locate` does the work that the other methods share and returns their ``points``.
    """

    d: int = 1
    parametric: ClassVar[bool] = True
    follows_residuals: ClassVar[bool] = False  # whether its location and spread are theirs

    def start(self, at: Expectation, eta: Array | None = None) -> Array:
        """Parameters that suit the weighted residuals, close to ``eta`` if that is given."""
        return np.empty((len(at.r), self.d, 0))

    def locate(self, r: Array, eta: Array) -> Any:
        return r

    def logpdf(self, points: Any, eta: Array) -> Array:
        raise NotImplementedError

    def log_probability(self, r: Array, side: Array, eta: Array) -> Array:
        """That the error is at most r where ``side`` is -1, and at least r where it is 1."""
        raise NotImplementedError

    def censored_psi(self, r: Array, side: Array, eta: Array) -> Array:
        """Minus the slope of `log_probability`, which is the mean of psi beyond r."""
        logpdf = self.logpdf(self.locate(r, eta), eta)
        return side * np.exp(logpdf - self.log_probability(r, side, eta))

    def sums(self, at: Expectation, eta: Array) -> Sums:
        return ()

    def update(self, sums: Sums, eta: Array) -> Array:
        """The M step of the law's own parameters."""
        return eta

    def follow(self, eta: Array, shift: Array, stretch: Array) -> Array:
        """Keep up with residuals that have just become ``(r - shift) / stretch``."""
        return eta

    def is_current(self, at: Expectation, eta: Array) -> bool:
        """Whether the representation that `start` chose still suits these residuals."""
        return True

    def held_out_logpdf(self, r: Array, share: Array, eta: Array) -> Array:
        """The log density that compares fits; ``share`` is one copy's posterior weight."""
        return self.logpdf(self.locate(r, eta), eta)

    def extra_peaks(self, eta: Array) -> int:
        """How many clear peaks the densities of one fit have, beyond one each."""
        return 0

    def metric(self, eta: Array) -> Array:
        """Factors that free changes in ``eta`` of units."""
        return np.ones(eta.shape)

    def width(self, eta: Array) -> Array | float:
        """The spread of the bulk of the residuals, (S, d)."""
        return 1.0


@dataclass(frozen=True)
class Normal(Law):
    def logpdf(self, points: Array, eta: Array) -> Array:
        logs = points * points
        logs *= -0.5
        logs -= LOG_ROOT_TWO_PI
        return logs

    def log_probability(self, r: Array, side: Array, eta: Array) -> Array:
        return special.log_ndtr(-side * r)

    def censored_psi(self, r: Array, side: Array, eta: Array) -> Array:
        # The ratio of two vanishing numbers, without forming either.
        return side * np.sqrt(2 / np.pi) / special.erfcx(side * r / np.sqrt(2))


@dataclass(frozen=True)
class StudentT(Law):
    """Student's t with unit scale. ``eta`` is the log of the degrees of freedom."""

    bounds: tuple[float, float] = (0.5, 200.0)

    def start(self, at: Expectation, eta: Array | None = None) -> Array:
        if eta is not None:
            return eta
        trials = np.unique(np.log(np.clip(FIRST_DF, *self.bounds)))
        fits = [pool(rowdot(at.mass, self.logpdf(at.r, trial)), self.d) for trial in trials]
        return trials[np.argmax(fits, axis=0), None]

    def logpdf(self, points: Array, eta: Array) -> Array:
        df = np.exp(eta)
        constant = -special.betaln(0.5, df / 2) - eta / 2
        return constant - (df + 1) / 2 * np.log1p(points * points / df)

    def log_probability(self, r: Array, side: Array, eta: Array) -> Array:
        return np.log(special.stdtr(np.exp(eta), -side * r) + TINY)

    def df_score(self, sample: Sample, r: Array, eta: Array) -> Array:
        """The derivative of each row's log-likelihood in ``eta``."""
        df = np.exp(eta)
        ratio = r * r / df
        constant = special.digamma((df + 1) / 2) - special.digamma(df / 2) - 1 / df
        score = df / 2 * (constant - np.log1p(ratio)) + (df + 1) / 2 * ratio / (1 + ratio)
        if sample.side is not None:
            # The distribution function has no derivative in closed form.
            limits, step = (r[..., sample.censored], sample.censored_side), 1e-3
            up, down = (self.log_probability(*limits, eta + e) for e in (step, -step))
            score[..., sample.censored] = (up - down) / (2 * step)
        return score

    def sums(self, at: Expectation, eta: Array) -> Sums:
        if self.bounds[0] == self.bounds[1]:
            return ()
        score = self.df_score(at.sample, at.r, eta)
        weighted = at.mass * score
        return weighted.sum(-1), rowdot(weighted, score)

    def update(self, sums: Sums, eta: Array) -> Array:
        if not sums:
            return eta
        step = pool(sums[0], self.d) / (pool(sums[1], self.d) + TINY)
        return np.clip(eta + np.clip(step, -0.5, 0.5)[..., None], *np.log(self.bounds))

    def at_bound(self, eta: Array) -> Array:
        return np.abs(eta - np.log(self.bounds)).min(axis=-1) < 1e-4
