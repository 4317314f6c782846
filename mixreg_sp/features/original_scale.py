"""``original_scale=``: each component's mean or median, after a logarithm or a square root.

About its line, a response varies by three independent parts: the error, the random intercept, and
the other random effects, which are normal. Each is a standardised law times a spread. The mean of
an exponential is then a product of three moment generating functions.

For a kernel density the errors' law is taken before smoothing, which is Duan's (1983) smearing.
The smoothed density has polynomial tails, under which that mean would be infinite.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.effects.intercepts import VALUES
from ..core.laws.kernel_state import KernelState
from ..core.laws.parametric import Normal, StudentT
from ..exceptions import HeavyTailWarning, SpecificationError, warn
from ..fitting.record import Record
from ..inference.estimates import Estimates
from ..inputs.options import check_flag
from ..inputs.transforms import response_transform

# The top of an estimated law that holds less than this share of one observation is drawn in.
# It is what rows of other components leave there, and an exponential would magnify it.
LEAST_TAIL = 0.02
# A mean is doubtful if the top observation gives this share of it, beyond its equal share.
MOST_OF_ONE = 0.2
BINS = 500
STEP = 1e-5


def spreads(estimates: Estimates, V: Array | None, W: Array | None, n: int) -> Array:
    """(3, n, k): of the error, the first standardised effect and the others, at ``params``."""
    parts, effects = np.zeros((3, n, estimates.design.options.k)), estimates.mixture.effects
    parts[0] = estimates.scales(V, n)
    if estimates.levels is not None:
        parts[1] = estimates.levels.sd
    elif effects is not None and W is not None:
        is_own = [one.kind in ("re_sd", "re_corr") for one in estimates.design.parameters]
        own = effects.covariance.from_user(estimates.params[None, is_own], estimates.scaling)
        # The stored roots have the signs that the intercepts' density goes with.
        signs = np.where(np.einsum("kaa->ka", effects.roots(estimates.at.phi)[0]) < 0, -1, 1)
        loadings = (
            W @ estimates.scaling.effects_to_original @ (effects.roots(own)[0] * signs[:, None])
        )
        parts[1], parts[2] = loadings[..., 0].T, np.linalg.norm(loadings[..., 1:], axis=2).T
    return parts


class _Points(NamedTuple):
    """A standardised law as masses on points."""

    t: Array
    masses: Array
    size: float = np.inf  # the observations from which its shape was estimated

    @classmethod
    def estimated(cls, t: Array, masses: Array, size: float) -> _Points:
        t, masses = t[masses > 0], masses[masses > 0] / masses.sum()
        top = t[masses[::-1].cumsum()[::-1] > LEAST_TAIL / size][-1]
        return cls(np.minimum(t, top), masses, size)

    def mean_of(self, values: Array) -> Array:
        return values @ self.masses

    def cumulants(self, s: Array) -> Array:
        """(3, n): ``log E exp(s t)``, its slope in s, and its variance from the unknown shape."""
        if np.isinf(self.size):
            return np.array([s * s / 2, s, 0 * s])
        distinct, places = np.unique(s, return_inverse=True)
        found = []
        for part in np.array_split(distinct[:, None], 1 + len(distinct) // 1000):
            powers = np.exp(part * self.t)
            total = self.mean_of(powers)
            slope = self.mean_of(powers * self.t) / total
            # A row's influence is its power. The line's and the scale's variances count a part.
            counted = part * (self.t + slope[:, None] * (self.t**2 - 1) / 2)
            left = self.mean_of((powers / total[:, None] - 1) ** 2 - counted**2)
            found.append([np.log(total), slope, np.maximum(left, 0) / self.size])
        return np.hstack(found)[:, places]

    def share_of_top(self, s: float) -> float:
        """How much of ``E exp(s t)`` the top observation gives, beyond its equal share."""
        top = np.diff(np.minimum(self.masses[::-1].cumsum(), 1 / self.size), prepend=0)[::-1]
        powers = np.exp(s * self.t)
        return float(top @ powers / self.mean_of(powers) - top.sum())


_NORMAL = _Points(np.array([-1.0, 1.0]), np.array([0.5, 0.5]))


class Retransformed(NamedTuple):
    values: Array  # (n, k)
    by_line: Array  # (n, k): their slopes in each line
    by_spread: Array  # (3, n, k)
    of_shape: Array  # (n, k): the standard error that comes from the unknown shape alone


class OriginalScale:
    """Takes lines back to the column's own units. A median is that of a group without effects."""

    def __init__(self, record: Record, is_median: bool) -> None:
        self.record, self.estimates, self.is_median = record, record.estimates, is_median
        self.transform = response_transform(record.design.schema)
        if not is_median:
            self.laws = [self._errors(), [self._intercepts()], [_NORMAL]]

    @classmethod
    def asked(cls, record: Record, original_scale: bool | str) -> OriginalScale | None:
        design = record.design
        is_serial = design.schema.ar_name is not None and design.options.error != "normal"
        if original_scale and (is_serial or design.options.entity_effects):
            raise SpecificationError(
                "original_scale needs the whole law of the response about its line, which neither "
                "entity_effects=True nor the innovations of ar= give. Use re_formula= in place of "
                "the first, and error='normal' with the second."
            )
        if isinstance(original_scale, str):
            if original_scale != "median":
                raise SpecificationError(
                    f"original_scale must be True, False or 'median', not {original_scale!r}."
                )
            return cls(record, True)
        return cls(record, False) if check_flag("original_scale", original_scale) else None

    def refuse_average(self, which: str) -> None:
        if self.is_median and which != "components" and self.record.design.options.k > 1:
            raise SpecificationError(
                "original_scale='median' gives each component's median, and medians cannot be "
                f"averaged as which={which!r} asks. Pass which='components'."
            )

    def _errors(self) -> list[_Points]:
        estimates, record = self.estimates, self.record
        mixture, law = estimates.design.mixture, estimates.mixture.law
        # Some fits that earlier releases stored have only the smoothed density.
        has_masses = estimates.solution.state.shape[1] > mixture.eta_start
        if estimates.density is not None and mixture.density is not None and has_masses:
            eta = mixture.split(estimates.solution.state).eta
            state, nodes = KernelState(eta[0]), mixture.density.node_residuals(eta)[0]
            return list(map(_Points.estimated, nodes, state.masses, state.nobs[:, 0]))
        has_variance = not isinstance(law, StudentT) or (estimates.at.eta > np.log(2)).all()
        if isinstance(law, Normal) or (has_variance and not self.transform.rate):
            return [_NORMAL]
        has_residuals = record.problem.kept_table is not None and not any(estimates.n_censored)
        if mixture.density is not None and has_residuals and law.d == 1:
            return [self._residuals()]
        kernel = "error='kde'" if mixture.density is None else "bandwidth='sj'"
        raise SpecificationError(
            f"{self.transform.column!r} has no mean under this fit, because the tails of its error "
            "law are too heavy. Pass original_scale='median' for each component's median, or fit "
            f"with {kernel} or error='normal'."
        )

    def _residuals(self) -> _Points:
        """Where the law was left open and a parametric one stood in, smear its residuals."""
        estimates, sample = self.estimates, self.record.problem.rows.sample
        edges, sums = np.sinh(np.linspace(-5, 5, BINS)), np.zeros((2, BINS + 1))
        for chunk in sample.chunks():
            expected = estimates.mixture.expect(chunk, estimates.at)
            r, mass = expected.r.ravel(), expected.mass.ravel()
            sums += [np.bincount(edges.searchsorted(r), m, BINS + 1) for m in (mass, mass * r)]
        masses, totals = sums[:, sums[0] > 1e-12]
        t = totals / masses - totals.sum() / masses.sum()
        return _Points.estimated(t / np.sqrt(masses @ t**2 / masses.sum()), masses, sample.nobs[0])

    def _intercepts(self) -> _Points:
        effects = self.estimates.mixture.effects
        if effects is None or not effects.intercepts.size:
            return _NORMAL
        values = effects.of_intercepts(self.estimates.at.phi)[0]
        return _Points.estimated(VALUES, values[1:] ** 2, np.exp(values[0]))

    def spreads(self, V: Array | None, W: Array | None, n: int, move: Array | float = 0) -> Array:
        """As `spreads`, after this move of the parameters."""
        estimates = replace(self.estimates, params=self.estimates.params + move)
        parts = spreads(estimates, V, W, n)
        if isinstance(estimates.mixture.law, StudentT) and not self.is_median:
            df = estimates.params[[one.kind == "df" for one in estimates.design.parameters]]
            parts[0] *= np.sqrt(df / (df - 2))
        return parts

    def at(self, lines: Array, parts: Array) -> Retransformed:
        """At (n, k) lines with (3, n, k) spreads."""
        transform, rate, by_spread = self.transform, self.transform.rate, np.zeros(parts.shape)
        if self.is_median:
            medians, errors = self._medians()
            slopes = transform.slope(y := lines + parts[0] * medians)
            by_spread[0] = slopes * medians
            return Retransformed(
                transform.inverse(y), slopes, by_spread, slopes * parts[0] * errors
            )
        laws = [[own[j % len(own)] for j in range(lines.shape[1])] for own in self.laws]
        if not rate:
            means, squares = (
                np.array([[law.mean_of(law.t**power) for law in own] for own in laws])[:, None]
                for power in (1, 2)
            )
            y, variances = lines + (parts * means).sum(axis=0), squares - means**2
            values = y * y + (parts**2 * variances).sum(axis=0) - transform.shift
            return Retransformed(values, 2 * y, 2 * (y * means + parts * variances), 0 * y)
        cumulants = [
            [law.cumulants(rate * s) for law, s in zip(own, part.T, strict=True)]
            for own, part in zip(laws, parts, strict=True)
        ]
        logs, slopes, variances = np.transpose(cumulants, (2, 0, 3, 1))
        values = np.exp(rate * lines + logs.sum(axis=0))
        of_shape = values * np.sqrt(variances.sum(axis=0))
        return Retransformed(
            values - transform.shift, rate * values, rate * values * slopes, of_shape
        )

    def _medians(self) -> tuple[Array, Array]:
        """Of each component's standardised error, and roughly what they vary by beyond a mean."""
        estimates, k = self.estimates, self.record.design.options.k
        law, eta = estimates.mixture.law, estimates.at.eta
        if isinstance(law, Normal | StudentT):
            return np.zeros(k), np.zeros(k)
        medians = np.array([law.quantiles(eta, j, np.array([0.5]))[0] for j in range(k)])
        heights = estimates.error_pdf(medians)[np.arange(k) % law.d, np.arange(k)]
        sizes = estimates.sizes if law.d > 1 else estimates.sizes.sum()
        return medians, np.sqrt(np.maximum(0.25 / heights**2 - 1, 0) / sizes)

    def by_params(self, at: Retransformed, V: Array | None, W: Array | None) -> dict[int, Array]:
        """The values' (n, k) slopes in each parameter of the spreads, by its place in params."""
        variances, n, slopes = np.diag(self.record.covariance.matrix), len(at.values), {}
        for slot, one in enumerate(self.record.design.parameters):
            # One that is held at a limit has no variance.
            if one.kind not in ("coef", "proportion", "logit") and variances[slot] > 0:
                step = STEP * np.sqrt(variances[slot])
                move = step * (np.arange(len(self.estimates.params)) == slot)
                change = self.spreads(V, W, n, move) - self.spreads(V, W, n, -move)
                slopes[slot] = (at.by_spread * change).sum(axis=0) / (2 * step)
        return slopes

    def warn_of_tail(self, parts: Array) -> None:
        """A mean after a logarithm can rest on a tail of which the data say little."""
        if self.is_median or not self.transform.rate or not np.isfinite(parts).any():
            return
        largest = self.transform.rate * np.nan_to_num(parts).max(axis=1)
        share = max(
            own[j % len(own)].share_of_top(s)
            for own, part in zip(self.laws, largest, strict=True)
            for j, s in enumerate(part)
        )
        is_cut = self.estimates.n_censored[1] > 0 and np.isfinite(self.laws[0][0].size)
        if share > MOST_OF_ONE or is_cut:
            cause = "its upper tail is censored" if is_cut else f"one value gives {share:.0%} of it"
            warn(
                HeavyTailWarning,
                f"The mean of {self.transform.column!r} is poorly determined, since {cause}. Its "
                "intervals may be too short. original_scale='median' does not rest on that tail.",
            )

    def of_rows(self, X: Array, V: Array | None, W: Array | None) -> Retransformed:
        parts = self.spreads(V, W, len(X))
        self.warn_of_tail(parts)
        return self.at(self.estimates.components(X), parts)
