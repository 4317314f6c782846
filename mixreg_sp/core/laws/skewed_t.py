"""The skewed generalized t (Theodossiou, 1998), with mean 0 and variance 1.

Its density at z from the mode is proportional to ``(1 + u^p / q)^(-(q + 1) / p)``, where
``u = |z| / (1 + skew * sign z)``. It has one peak. It holds the normal, t and Laplace laws, and
comes near the exponential and the uniform.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from .. import loops
from ..arrays import TINY, Array, pool, rowdot
from ..expectation import Expectation
from ..parts import CORRELATION, POSITIVE, Columns, Link, Parameter, owners
from ..sample import Sample
from ..scaling import Scaling
from .parametric import Law, Remark

# ``eta`` is the skew, 1 / p and -log(1 - 2 / q) / 2. In these the likelihood is not flat near the
# normal law, and the last is about the log of the standard deviation over the width of the bulk.
# The law exists strictly inside RANGE, and is estimated within BOUNDS: q from 2.1 to 1,000.
RANGE = np.array([[-1, 0, 0], [1, np.inf, np.inf]])
BOUNDS = np.array([[-0.99, 1 / 50, -np.log(1 - 2 / 1000) / 2], [0.99, 1, -np.log(1 - 2 / 2.1) / 2]])
# One step is no longer than this, and goes at most this share of the way to the end of the range.
LONGEST_STEP, LONGEST_SHARE = 0.25, 0.6
# The density is averaged over a step of rounding, at points this far apart in units of the spread
# around one line, and at no more than this many.
POINT_SPACING, MOST_POINTS = 0.03, 4
_ABOVE_TWO = Link(2, np.inf, lambda x, by: 2 + POSITIVE.shifted(x - 2, by))


class _Shape(NamedTuple):
    """Each is (S, d, 1). A residual r lies at ``z = sd * r + mean``."""

    skew: Array
    p: Array
    q: Array
    mean: Array
    sd: Array
    log_height: Array  # of the density of r at its mode
    slopes: Array  # (3, 3, S, d, 1): of those last three, in each entry of eta


@lru_cache(maxsize=8)
def _shape_from(buffer: bytes, shape: tuple[int, ...]) -> _Shape:
    # An extrapolation of EM may pass the bounds.
    eta = np.clip(np.frombuffer(buffer).reshape(shape), *BOUNDS)
    # A complex step in each entry gives the derivatives along with the values.
    skew, a, tail = (eta[..., None, :] + 1e-30j * np.eye(3)).transpose(3, 2, 0, 1)[..., None]
    j, b = np.arange(3).reshape(3, 1, 1, 1, 1), (1 - np.exp(-2 * tail)) / 2
    logs = special.loggamma((j + 1) * a) + special.loggamma((1 / b - j) * a) - j * a * np.log(b)
    first, second = np.exp(logs[1:] - logs[0])
    mean = 2 * skew * first
    sd = np.sqrt((1 + 3 * skew * skew) * second - mean * mean)
    height = np.log(sd / (2 * a)) + a * np.log(b) + special.loggamma(a + a / b) - logs[0]
    values = np.array([mean, sd, height])
    skew, p, q = eta[..., :1], 1 / eta[..., 1:2], 1 / b[0].real
    return _Shape(skew, p, q, mean[0].real, sd[0].real, height[0].real, values.imag * 1e30)


def _shape(eta: Array) -> _Shape:
    return _shape_from(eta.tobytes(), eta.shape)


class _Points(NamedTuple):
    """The first axis has the residual itself, or several across its step of rounding."""

    shape: _Shape
    r: Array
    stretch: Array  # 1 + skew * sign z
    v: Array  # z over that
    square: Array  # u^2
    log_square: Array
    w: Array  # u^p / q
    log_base: Array  # log(1 + w)

    def averaged(self) -> tuple[Array | None, Array]:
        """Their shares of the mean density, or None for a single one, and that mean's log."""
        logs = self.shape.log_height - (self.shape.q + 1) / self.shape.p * self.log_base
        if len(logs) == 1:
            return None, logs[0]
        shares, total = loops.softmax(logs.reshape(1, len(logs), -1))
        return shares.reshape(logs.shape), total.reshape(logs.shape[1:]) - np.log(len(logs))


@dataclass(frozen=True)
class SkewedT(Law):
    bluntness: float = 1e-9  # the radius of the peak, in u
    is_heavy_tailed: ClassVar[bool] = True
    is_symmetric: ClassVar[bool] = False
    is_smooth: ClassVar[bool] = True
    score_step: ClassVar[float] = 1e-4
    label: ClassVar[str] = "skewed generalized t"

    @property
    def n_params(self) -> int:
        return 3 * self.d

    def parameters(self, columns: Columns) -> list[Parameter]:
        links = {"skew": CORRELATION, "power": POSITIVE, "df": _ABOVE_TWO}
        return [
            Parameter(name, name, j, name, link)
            for j in owners(self.d, self.is_shared)
            for name, link in links.items()
        ]

    def to_user(self, values: Array, scaling: Scaling) -> Array:
        values = values.reshape(-1, 3)
        skew, a, tail = (values + (np.clip(values.real, *BOUNDS) - values.real)).T
        return np.array([skew, 1 / a, 2 / (1 - np.exp(-2 * tail))]).T.reshape(-1, self.n_params)

    def from_user(self, params: Array, scaling: Scaling) -> Array:
        skew, p, q = params.reshape(-1, 3).T
        return np.array([skew, 1 / p, -np.log1p(-2 / q) / 2]).T.reshape(params.shape)

    def start(self, at: Expectation, eta: Array | None = None) -> Array:
        if eta is not None:
            return eta
        r = np.clip(at.r, -4, 4)
        powers = (np.ones_like(r), r * r, r * r * r)
        rows, second, third = (pool(rowdot(at.mass, power), self.d) + TINY for power in powers)
        skew = 0.6 * np.tanh(third / rows / (second / rows + 1e-9) ** 1.5)
        return np.stack(np.broadcast_arrays(skew, 1 / 2, 1 / 10), axis=-1)

    def locate(self, r: Array, eta: Array) -> _Points:
        return self._located(r[None], eta)

    def locate_rows(self, sample: Sample, r: Array, precision: Array, eta: Array) -> _Points:
        # A cusp or an edge would draw a line along the ties of a rounded response.
        size = min(int(sample.step / POINT_SPACING) + 1, MOST_POINTS)
        if size == 1:
            return self.locate(r, eta)
        across = (np.arange(size).reshape(-1, 1, 1, 1) + 0.5) / size - 0.5
        return self._located(r + across * (sample.step * precision), eta)

    def _located(self, r: Array, eta: Array) -> _Points:
        shape = _shape(eta)
        v = r * shape.sd + shape.mean
        stretch = np.copysign(1.0, v) * shape.skew + 1
        v /= stretch
        square = v * v + self.bluntness**2
        log_square = loops.log(square)
        # Subnormal numbers are slow, and beyond the upper limit w only has to be huge.
        exponent = log_square * (shape.p / 2) - np.log(shape.q)
        w = loops.exp(np.minimum(np.maximum(exponent, -200), 200))
        log_base = np.maximum(loops.log(1 + w), exponent)
        return _Points(shape, r, stretch, v, square, log_square, w, log_base)

    def logpdf(self, points: _Points, eta: Array) -> Array:
        return points.averaged()[1]

    def derivatives(self, points: _Points, eta: Array) -> list[Array]:
        (_, p, q, _, sd, _, slopes), r, stretch, v, square, log_square, w, log_base = points
        pull = (q + 1) * (w / (1 + w))
        by_z = pull * v / (square * stretch)
        at_fixed_z = (
            by_z * np.abs(v),
            p / 2 * pull * log_square - (q + 1) * log_base,
            (q - 2) / p * (q * log_base - pull),
        )
        terms = [psi := by_z * sd, psi * r] + [
            part + of_height - by_z * (r * of_sd + of_mean)
            for part, of_mean, of_sd, of_height in zip(at_fixed_z, *slopes, strict=True)
        ]
        shares = points.averaged()[0] if len(r) > 1 else None
        return [term[0] if shares is None else (term * shares).sum(axis=0) for term in terms]

    def log_probability(self, r: Array, side: Array, eta: Array) -> Array:
        shape, _, (stretch,), (v,), *_, (w,), _ = self.locate(r, eta)
        a, b, is_near = 1 / shape.p, shape.q / shape.p, w * shape.q < 1
        # Each form keeps its digits on its own side of u = 1.
        area = special.betainc(
            np.where(is_near, a, b), np.where(is_near, b, a), np.where(is_near, w, 1) / (1 + w)
        )
        outer = np.where(is_near, 1 - area, area) * stretch / 2
        return np.log(np.where(side * v > 0, outer, 1 - outer) + TINY)

    def quantiles(self, eta: Array, j: int, levels: Array) -> Array:
        skew, p, q, mean, sd = (part[0, j % self.d, 0] for part in _shape(eta)[:5])
        sign = np.where(levels < (1 - skew) / 2, -1, 1)
        outer = np.minimum(2 * np.where(sign < 0, levels, 1 - levels) / (1 + sign * skew), 1)
        w = special.betaincinv(1 / p, q / p, 1 - outer)
        w = w / (special.betaincinv(q / p, 1 / p, outer) + TINY)
        return (sign * (1 + sign * skew) * (q * w) ** (1 / p) - mean) / sd

    def width(self, eta: Array) -> Array:
        return np.minimum(1 / _shape(eta).sd[..., 0], 1.0)

    def limits(self, eta: Array) -> Array:
        eta = np.clip(eta, *BOUNDS)
        reach = np.minimum(LONGEST_SHARE * np.abs(RANGE[:, None, None] - eta), LONGEST_STEP)
        return np.clip([eta - reach[0], eta + reach[1]], *BOUNDS)

    def smoothed(self, eta: Array, nobs: float) -> Law:
        # Below p = 2, psi is infinitely steep at the mode.
        steepness = np.clip(2 - _shape(eta).p.min(), 0, 1)
        return replace(self, bluntness=float(max(steepness * nobs ** (-1 / 3), self.bluntness)))

    def _is_at(self, eta: Array) -> Array:
        """(2, d, 3): whether each entry is at its lower and at its upper bound."""
        return np.array([eta[0] < BOUNDS[0] + 1e-5, eta[0] > BOUNDS[1] - 1e-5])

    def at_bound(self, eta: Array) -> Array:
        return self._is_at(eta).any(axis=0).ravel()

    def remarks(self, eta: Array) -> Iterator[Remark]:
        is_at = np.max(self._is_at(eta), axis=1)
        if names := [n for n, at in zip(("skew", "power", "df"), is_at.T, strict=True) if any(at)]:
            yield Remark(
                f"The error law's {' and '.join(names)} reached a limit, and so "
                f"{'has' if len(names) == 1 else 'have'} no standard error."
            )
        if is_at[1, 2]:
            yield Remark(
                "The errors' tails are as heavy as a skewed generalized t with a variance can "
                "have, so the scales and intercepts are doubtful.",
                True,
                "t",
            )
