"""What the EM loop asks of an error law, and the parametric laws."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from ..arrays import TINY, Array, Sums, pool, rowdot
from ..expectation import Expectation
from ..parts import POSITIVE, Columns, Parameter, Part, owners
from ..sample import Sample
from ..scaling import Scaling

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
# A t law starts from the likeliest of these degrees of freedom.
FIRST_DF = (1.0, 3.0, 9.0)


class Remark(NamedTuple):
    text: str
    is_grave: bool = False  # whether it calls for a warning
    other_law: str | None = None  # one that would suit these errors better


@dataclass(frozen=True)
class Law(Part):
    """The density g of the standardised residuals r, with parameters ``eta`` (S, d, ...).

    A new law has mean 0, or is symmetric about 0. It needs `logpdf` and `quantiles`, and for
    censored rows `log_probability`. A symmetric one needs `weights`, and a skewed one
    `derivatives` and `limits`. `locate` does the work that the other methods share, and returns
    their ``points``.
    """

    d: int = 1
    is_shared: bool = field(default=True, kw_only=True)  # which d cannot tell at k = 1
    parametric: ClassVar[bool] = True
    is_heavy_tailed: ClassVar[bool] = False
    is_symmetric: ClassVar[bool] = True
    is_smooth: ClassVar[bool] = False  # whether the `smoothed` law's psi has a derivative
    score_step: ClassVar[float] = 1e-3  # in eta, for a difference
    label: ClassVar[str] = ""  # in a sentence, if that is not its name in ``error=``

    def start(self, at: Expectation, eta: Array | None = None) -> Array:
        """Parameters that suit the weighted residuals, close to ``eta`` if that is given."""
        return np.empty((len(at.r), self.d, 0))

    def locate(self, r: Array, eta: Array) -> Any:
        return r

    def locate_rows(self, sample: Sample, r: Array, precision: Array, eta: Array) -> Any:
        """The same for a sample's residuals, whose rounding a law may allow for."""
        return self.locate(r, eta)

    def logpdf(self, points: Any, eta: Array) -> Array:
        raise NotImplementedError

    def weights(self, r: Array, eta: Array) -> Array | None:
        """``psi(r) / r``, where ``psi = -g'/g``, or None for 1."""
        raise NotImplementedError

    def quantiles(self, eta: Array, j: int, levels: Array) -> Array:
        """Of density j, in a batch of one."""
        raise NotImplementedError

    def derivatives(self, points: Any, eta: Array) -> list[Array]:
        """psi, psi r, and then the derivative of `logpdf` in each parameter of its density."""
        raise NotImplementedError

    def limits(self, eta: Array) -> Array:
        """(2, S, d, ...): how far down and up the parameters may go in one step."""
        raise NotImplementedError

    def smoothed(self, eta: Array, nobs: float) -> Law:
        """The law whose second derivatives give the standard errors."""
        return self

    def pdf(self, t: Array, eta: Array) -> Array:
        """(d, len(t)): each density at the points t, in a batch of one."""
        r = np.tile(np.clip(t, -1e100, 1e100), (1, self.d, 1))
        return np.where(np.isnan(t), np.nan, np.exp(self.logpdf(self.locate(r, eta), eta))[0])

    def scores(self, sample: Sample, r: Array, eta: Array) -> list[Array]:
        """The derivative of each row's log-likelihood in each parameter of its density."""
        return []

    def with_censored_scores(
        self, scores: list[Array], sample: Sample, r: Array, eta: Array
    ) -> list[Array]:
        """Overwrite the censored rows' scores by differences of `log_probability`."""
        if sample.side is not None:
            limits = r[..., sample.censored], sample.censored_side
            for score, step in zip(scores, self.score_step * np.eye(len(scores)), strict=True):
                up, down = (self.log_probability(*limits, eta + e) for e in (step, -step))
                score[..., sample.censored] = (up - down) / (2 * self.score_step)
        return scores

    def at_bound(self, eta: Array) -> Array:
        """Which of the `parameters` are held at a limit, in a batch of one."""
        return np.zeros(self.n_params, bool)

    def remarks(self, eta: Array) -> Iterator[Remark]:
        """What users should be told of these parameters."""
        yield from ()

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
    is_smooth: ClassVar[bool] = True

    def weights(self, r: Array, eta: Array) -> None:
        return None

    def quantiles(self, eta: Array, j: int, levels: Array) -> Array:
        return special.ndtri(levels)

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
    is_heavy_tailed: ClassVar[bool] = True
    is_smooth: ClassVar[bool] = True

    @property
    def n_params(self) -> int:
        return self.d

    def parameters(self, columns: Columns) -> list[Parameter]:
        return [Parameter("df", "df", j, "df", POSITIVE) for j in owners(self.d, self.is_shared)]

    def to_user(self, values: Array, scaling: Scaling) -> Array:
        return np.exp(values)

    def from_user(self, params: Array, scaling: Scaling) -> Array:
        return np.log(params)

    def weights(self, r: Array, eta: Array) -> Array:
        df = np.exp(eta)
        return (df + 1) / (df + r * r)

    def quantiles(self, eta: Array, j: int, levels: Array) -> Array:
        return special.stdtrit(np.exp(eta[0, j % self.d, 0]), levels)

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

    def scores(self, sample: Sample, r: Array, eta: Array) -> list[Array]:
        df = np.exp(eta)
        ratio = r * r / df
        constant = special.digamma((df + 1) / 2) - special.digamma(df / 2) - 1 / df
        score = df / 2 * (constant - np.log1p(ratio)) + (df + 1) / 2 * ratio / (1 + ratio)
        return self.with_censored_scores([score], sample, r, eta)

    def sums(self, at: Expectation, eta: Array) -> Sums:
        if self.bounds[0] == self.bounds[1]:
            return ()
        (score,) = self.scores(at.sample, at.r, eta)
        weighted = at.mass * score
        return weighted.sum(-1), rowdot(weighted, score)

    def update(self, sums: Sums, eta: Array) -> Array:
        if not sums:
            return eta
        step = pool(sums[0], self.d) / (pool(sums[1], self.d) + TINY)
        return np.clip(eta + np.clip(step, -0.5, 0.5)[..., None], *np.log(self.bounds))

    def at_bound(self, eta: Array) -> Array:
        return np.abs(eta[0] - np.log(self.bounds)).min(axis=-1) < 1e-4

    def remarks(self, eta: Array) -> Iterator[Remark]:
        (low, high), held = self.bounds, self.at_bound(eta)
        if held.any():
            # The upper limit only says that the errors are normal.
            is_low = bool((eta[0, held] < np.log(self.bounds).mean()).any())
            yield Remark(
                f"The degrees of freedom reached a limit ({low if is_low else high:g}) "
                "and have no standard error.",
                is_low,
                "normal" if held.all() and not is_low else None,
            )
