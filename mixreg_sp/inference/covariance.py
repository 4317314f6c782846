"""The covariance of the estimates, by each ``cov_type``."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np

from ..core.arrays import Array
from ..core.fit import Fit
from ..core.sandwich.edges import edge_of
from ..core.sandwich.influence import Linearisation, linearised
from ..exceptions import CovarianceWarning, SpecificationError, listing, suggest, warn
from ..inputs.columns import aligned
from ..inputs.design import Design, Rows
from ..inputs.options import check_choice, check_flag, check_integer
from ..inputs.table import Table
from ..resampling.blocks import Blocks, refit_without
from ..resampling.parallel import run_tasks
from ..resampling.refits import Refit, WarmRefits, batch_size
from .degrees_of_freedom import limited_by_density
from .serial import date_order, has_unsorted_dates, long_run_variance, usual_lags

MOST_JACKKNIFE_REFITS = 2000
JACKKNIFE_FOLDS = 200
N_BOOT = 499


@dataclass(frozen=True)
class Covariance:
    """Uncertainty about the parameters, followed by all k proportions."""

    cov_type: str
    description: str
    matrix: Array
    df: Array  # of the t distribution for each
    whitened: Array  # of the coefficients in the core's units, for accurate prediction intervals
    n_blocks: float  # independent rows, groups or clusters
    replicates: Array | None = None  # of the bootstrap
    n_refits: int = 0
    n_failed: int = 0


class CovarianceEstimator:
    """One ``cov_type``, with its checked ``cov_kwds``."""

    name: ClassVar[str]
    keywords: ClassVar[tuple[str, ...]] = ()
    influence: Array | None = None  # as in `Record`, if `estimate` formed it

    def __init__(self, given: Mapping[str, Any], design: Design, table: Table, rows: Rows) -> None:
        for key in given.keys() - set(self.keywords):
            raise SpecificationError(
                f"cov_kwds has {key!r}, which cov_type={self.name!r} does not take."
                f"{suggest(key, self.keywords)} It takes {listing(self.keywords) or 'none'}."
            )
        groups = given.get("groups")
        self.blocks = Blocks.choose(table, rows, groups, "cov_kwds['groups']")
        self.clustered = groups is not None or table.groups is not None
        self.unit = "clusters" if groups is not None else "groups" if self.clustered else "rows"
        self.rows, self.design, self.table = rows, design, table
        self._read(given)
        self.kept_keywords = dict(given)
        if not isinstance(groups, str | None):
            self.kept_keywords["groups"] = aligned(groups, "groups", table.frame).copy()

    def _read(self, given: Mapping[str, Any]) -> None:
        raise NotImplementedError

    def estimate(self, fit: Fit, n_jobs: int | None, progress: bool | None) -> Covariance:
        raise NotImplementedError

    def _counted_df(self, fit: Fit) -> Array:
        """Each component's rows less its coefficients, and at most its clusters less one."""
        layout, total = fit.mixture.layout, self.blocks.copies.sum()
        rows = fit.posterior @ (fit.sample.copies * fit.sample.total(np.ones(len(fit.sample.y))))
        own = rows - layout.n_own - layout.n_common / layout.k
        shared = own.sum()
        if self.clustered:
            held = np.minimum(
                self.blocks.removed @ (fit.posterior * fit.sample.copies / fit.sample.counts).T, 1
            ).sum(axis=0)
            own, shared = np.minimum(own, held - 1), min(shared, total - 1)
        df = np.full(len(fit.params) + layout.k, shared)
        df[layout.slots[:, : layout.n_own]] = own[:, None]
        if not layout.equal_scale:
            df[layout.slots[:, layout.p :]] = own[:, None]
        return df

    def _finish(
        self, fit: Fit, description: str, matrix: Array, df: Array, inner: Array, **refits: Any
    ) -> Covariance:
        held, coefs = np.flatnonzero(fit.is_at_bound), slice(fit.mixture.layout.n_coefs)
        if fit.mixture.loss.may_overshoot:
            added = edge_of(fit).covariance
            delta = _delta(fit)[:, : len(added)]
            matrix, inner = (
                matrix + delta @ added @ delta.T,
                inner[coefs, coefs] + added[coefs, coefs],
            )
        matrix[held] = matrix[:, held] = np.nan
        fixed = np.flatnonzero(fit.is_fixed)
        matrix[fixed] = matrix[:, fixed] = 0
        size = float(self.blocks.copies.sum())
        return Covariance(
            self.name,
            description,
            (matrix + matrix.T) / 2,
            np.maximum(df, 1),
            inner[coefs, coefs],
            size,
            **refits,
        )

    def _from_inner(
        self, fit: Fit, description: str, inner: Array, delta: Array, df: Array
    ) -> Covariance:
        """``inner`` is the covariance in the core's units."""
        if _is_singular(fit, inner):
            inner = np.full_like(inner, np.nan)
        return self._finish(fit, description, delta @ inner @ delta.T, df, inner)

    def _from_refits(
        self,
        fit: Fit,
        results: list[Array | None],
        copies: Array,
        factor: float,
        description: str,
        df: Array,
    ) -> Covariance:
        """``factor`` times the variance of the refits that succeeded."""
        good = np.array([state is not None for state in results])
        states = np.array([s for s in results if s is not None]).reshape(-1, fit.state.size)
        if good.sum() < 2:
            states, copies = np.full((2, fit.state.size), np.nan), np.ones(2)
        else:
            copies = copies[good]
        shares = np.concatenate([fit.proportions(state[None]) for state in states])
        estimates = np.hstack([fit.mixture.params(states, fit.scaling), shares])

        def spread(values: Array) -> Array:
            return factor * np.atleast_2d(np.cov(values.T, aweights=copies, ddof=0))

        return self._finish(
            fit,
            description,
            spread(estimates),
            df,
            spread(states[:, : fit.mixture.layout.n_coefs]),
            replicates=estimates if self.name == "bootstrap" else None,
            n_refits=len(results),
            n_failed=int((~good).sum()),
        )


class ObservedInformation(CovarianceEstimator):
    name = "nonrobust"

    def _read(self, given: Mapping[str, Any]) -> None:
        invalid = "cov_type='nonrobust' is the observed information, which is not valid with"
        if not self.design.is_maximum_likelihood:
            raise SpecificationError(
                f"{invalid} a kernel density or a robust loss. Use cov_type='sandwich'."
            )
        if self.rows.sample.sampling_weights is not None:
            raise SpecificationError(
                f"{invalid} sampling_weights. Use cov_type='sandwich' or 'cluster'."
            )

    def estimate(self, fit: Fit, n_jobs: int | None, progress: bool | None) -> Covariance:
        inverse, description = (
            cast(Linearisation, linearised(fit)).inverse,
            "the inverse of the observed information",
        )
        inner = (inverse + inverse.T) / 2
        return self._from_inner(fit, description, inner, _delta(fit), self._counted_df(fit))


class Sandwich(CovarianceEstimator):
    name = "sandwich"
    keywords: ClassVar[tuple[str, ...]] = ("use_correction",)

    def _read(self, given: Mapping[str, Any]) -> None:
        self.correct = check_flag("use_correction", given.get("use_correction", True))

    def _follows_surveys(self, fit: Fit) -> bool:
        """A survey's likelihood fit has the standard errors that survey software reports."""
        return fit.sample.sampling_weights is not None and self.design.is_maximum_likelihood

    def _scales_by_blocks(self, fit: Fit) -> bool:
        return self.clustered or fit.sample.sampling_weights is not None

    def _block_influences(self, fit: Fit, by_leverage: bool) -> Iterator[tuple[Array, Array]]:
        """In parts, the (estimates, blocks) influence of each block, and how many copies it has."""
        parts = linearised(fit).influences(by_leverage)
        if self.clustered:
            influence = np.hstack(list(parts))
            self.influence = influence if by_leverage and fit.sample.is_dependent else None
            yield (self.blocks.removed @ influence.T).T, self.blocks.copies
            return
        for influence, chunk in zip(parts, fit.sample.chunks(), strict=True):
            if chunk.sampling_weights is not None:
                influence *= chunk.sampling_weights
            yield influence, chunk.copies

    def estimate(self, fit: Fit, n_jobs: int | None, progress: bool | None) -> Covariance:
        delta, df = _delta(fit), self._counted_df(fit)
        size, is_survey = self.blocks.copies.sum(), fit.sample.sampling_weights is not None
        by_leverage = self.correct and not self._follows_surveys(fit)
        rescaled = _rescaled(delta)
        inner, second, fourth = np.zeros((len(fit.params),) * 2), 0.0, 0.0
        for influence, copies in self._block_influences(fit, by_leverage):
            inner += (influence * copies) @ influence.T
            squares = (rescaled @ influence) ** 2
            second, fourth = second + squares @ copies, fourth + (squares * squares) @ copies
        description = f"a {'design-based ' * is_survey}sandwich"
        description += f" over {size:,.0f} {self.unit}" * self.clustered
        description += " corrected for leverage (HC3)" * by_leverage
        if self.correct:
            df = np.fmin(df, _satterthwaite(second, fourth, size))
            inner *= size / (size - 1) if self._scales_by_blocks(fit) else 1
        if not fit.mixture.parametric:
            description += ", and counts the estimation of the density"
            if self.correct:
                inner /= _density_shrinkage(fit)
                df = limited_by_density(fit, df, min(size, fit.sample.nobs[0]))
        return self._from_inner(fit, description, inner, delta, df)


class NamedSandwich(Sandwich):
    """One of statsmodels' names, which says whether the sandwich has its corrections."""

    is_corrected: ClassVar[bool] = False

    def _read(self, given: Mapping[str, Any]) -> None:
        super()._read({"use_correction": self.is_corrected, **given})

    def estimate(self, fit: Fit, n_jobs: int | None, progress: bool | None) -> Covariance:
        found = super().estimate(fit, n_jobs, progress)
        return found if self.correct == self.is_corrected else replace(found, cov_type="sandwich")


class HC0(NamedSandwich):
    name = "HC0"


class HC1(NamedSandwich):
    name = "HC1"

    def estimate(self, fit: Fit, n_jobs: int | None, progress: bool | None) -> Covariance:
        plain, factor = super().estimate(fit, n_jobs, progress), _rows_over_df(fit)
        return replace(
            plain,
            description=f"{plain.description}, times n over n less the coefficients (HC1)",
            matrix=factor * plain.matrix,
            whitened=factor * plain.whitened,
        )


class HC3(NamedSandwich):
    """With sampling weights it is that of weighted least squares, and not of survey software."""

    name, is_corrected = "HC3", True

    def _follows_surveys(self, fit: Fit) -> bool:
        return False

    def _scales_by_blocks(self, fit: Fit) -> bool:
        is_like_wls = super()._follows_surveys(fit) and not self.clustered
        return super()._scales_by_blocks(fit) and not is_like_wls


class NeweyWest(CovarianceEstimator):
    name = "HAC"
    keywords = ("maxlags", "use_correction")

    def _read(self, given: Mapping[str, Any]) -> None:
        if self.clustered:
            raise SpecificationError(
                "cov_type='HAC' is for one series of rows, but the model has groups=. Use "
                "cov_type='cluster', which allows any correlation within a group."
            )
        if (self.table.counts != 1).any():
            raise SpecificationError(
                "cov_type='HAC' needs one row for each time, but weights= repeats rows. Leave it "
                "out, or pass it as sampling_weights=."
            )
        n, lags = len(self.table.y), given.get("maxlags")
        self.lags = usual_lags(n) if lags is None else check_integer("maxlags", lags, 0)
        if self.lags >= n:
            raise SpecificationError(
                f"maxlags={self.lags} must be below the {n} rows. Try {usual_lags(n)}."
            )
        self.correct = check_flag("use_correction", given.get("use_correction", False))

    def estimate(self, fit: Fit, n_jobs: int | None, progress: bool | None) -> Covariance:
        influence = np.hstack(list(linearised(fit).influences(False)))
        if fit.sample.sampling_weights is not None:
            influence *= fit.sample.sampling_weights
        order = date_order(self.table)
        if order is None and has_unsorted_dates(self.table):
            warn(
                CovarianceWarning,
                "Some dates in the index are repeated or missing, so cov_type='HAC' takes the rows "
                "as they stand, which is not in time order. For one series, fit data.sort_index(). "
                "For several, use cov_type='cluster' with cov_kwds={'groups': ...}.",
            )
        influence = influence[:, self.rows.units if order is None else self.rows.units[order]]
        inner = long_run_variance(influence, self.lags)
        inner *= _rows_over_df(fit) if self.correct else 1
        # Bartlett's weights leave a variance about this many degrees of freedom.
        n = influence.shape[1]
        df = np.minimum(self._counted_df(fit), 1.5 * n / (self.lags + 1))
        description = f"a sandwich robust to serial correlation (HAC) with {self.lags} lags"
        if not fit.mixture.parametric:
            description += ", and counts the estimation of the density"
            inner /= _density_shrinkage(fit)
            squares = (_rescaled(_delta(fit)) @ influence) ** 2
            df = np.fmin(df, _satterthwaite(squares.sum(axis=1), (squares**2).sum(axis=1), n))
            df = limited_by_density(fit, df, min(n, fit.sample.nobs[0]))
        return self._from_inner(fit, description, inner, _delta(fit), df)


class ClusterSandwich(Sandwich):
    name = "cluster"
    keywords = ("groups", "use_correction")

    def _read(self, given: Mapping[str, Any]) -> None:
        if not self.clustered:
            raise SpecificationError("cov_type='cluster' needs cov_kwds={'groups': ...}.")
        super()._read(given)


class Jackknife(CovarianceEstimator):
    name = "jackknife"
    keywords = ("groups", "folds")

    def _read(self, given: Mapping[str, Any]) -> None:
        self.folds = given.get("folds")
        if self.folds is None and len(self.blocks) > MOST_JACKKNIFE_REFITS:
            self.folds = JACKKNIFE_FOLDS

    def estimate(self, fit: Fit, n_jobs: int | None, progress: bool | None) -> Covariance:
        blocks, unit, df = self.blocks, self.unit, self._counted_df(fit)
        if self.folds is not None:
            blocks, unit = blocks.scattered(self.folds, fit.settings.seed), f"folds of {unit}"
            df = np.minimum(df, len(blocks) - 1)
        results = refit_without(
            fit,
            self.rows.raw,
            blocks,
            _state_of,
            start="warm",
            label="Jackknife",
            n_jobs=n_jobs,
            progress=progress,
        )
        size = blocks.copies.sum()
        description = f"the jackknife over {size:,.0f} {unit}"
        return self._from_refits(fit, results, blocks.copies, size - 1, description, df)


class Bootstrap(CovarianceEstimator):
    name = "bootstrap"
    keywords = ("groups", "n_boot")

    def _read(self, given: Mapping[str, Any]) -> None:
        self.n_boot = check_integer("n_boot", given.get("n_boot", N_BOOT), 2)

    def estimate(self, fit: Fit, n_jobs: int | None, progress: bool | None) -> Covariance:
        # Resampling makes ties, which would shrink a bandwidth chosen afresh.
        refits = WarmRefits.of(fit, hold_bandwidth=True)
        size = min(batch_size(fit.mixture, fit.sample), 16)
        tasks = [range(i, min(i + size, self.n_boot)) for i in range(0, self.n_boot, size)]
        work = partial(_resample, refits, self.blocks)
        results = [
            s for batch in run_tasks(work, tasks, "Bootstrap", n_jobs, progress) for s in batch
        ]
        description = f"a bootstrap of {self.unit} with {self.n_boot} replicates"
        factor, df = self.n_boot / (self.n_boot - 1), self._counted_df(fit)
        return self._from_refits(fit, results, np.ones(self.n_boot), factor, description, df)


ESTIMATORS = {
    kind.name: kind
    for kind in (
        *(ObservedInformation, Sandwich, ClusterSandwich, Jackknife, Bootstrap),
        *(HC0, HC1, HC3, NeweyWest),
    )
}


def default_cov_type(design: Design, table: Table) -> str:
    is_exact = design.is_maximum_likelihood and table.sampling_weights is None
    # At a skewed law's cusp or edge, the observed information can be indefinite.
    return "nonrobust" if is_exact and design.mixture.law.is_symmetric else "sandwich"


def covariance_estimator(
    cov_type: str | None,
    cov_kwds: Mapping[str, Any] | None,
    design: Design,
    table: Table,
    rows: Rows,
) -> CovarianceEstimator:
    if cov_type is None:
        cov_type = default_cov_type(design, table)
    kind = ESTIMATORS[check_choice("cov_type", cov_type, ESTIMATORS)]
    if not isinstance(cov_kwds, Mapping | None):
        raise SpecificationError(f"cov_kwds must be a dict, not {type(cov_kwds).__name__}.")
    return kind(cov_kwds or {}, design, table, rows)


def _rescaled(delta: Array) -> Array:
    """So that fourth powers of the influences do not overflow."""
    return delta / np.abs(delta).max(axis=1, keepdims=True, initial=1e-300)


def _satterthwaite(second: Any, fourth: Any, size: float) -> Array:
    """A variance that a few rows dominate has few degrees of freedom."""
    return 2 * second**2 / np.maximum(fourth - second**2 / size, 0)


def _density_shrinkage(fit: Fit) -> float:
    """HC3 extended to the density, whose average leverage is its df over the rows."""
    return float((1 - min(fit.df_density / fit.sample.nobs[0], 0.5)) ** 2)


def _rows_over_df(fit: Fit) -> float:
    """n over n less the free coefficients."""
    nobs = float(fit.sample.copies @ fit.sample.total(np.ones(len(fit.sample.y))))
    n_fixed = 0 if fit.restrictions is None else len(fit.restrictions.matrix)
    return nobs / (nobs - fit.mixture.layout.n_coefs + n_fixed)


def _state_of(refit: Refit, _: None) -> Array | None:
    return refit.state


def _resample(refits: WarmRefits, blocks: Blocks, replicates: range) -> list[Array | None]:
    size = blocks.copies.sum()
    draws = [
        np.random.default_rng([refits.settings.seed, i]).multinomial(
            round(size), blocks.copies / size
        )
        for i in replicates
    ]
    results = refits(np.ascontiguousarray((blocks.removed.T @ np.array(draws).T).T))
    return [None if refit is None else refit.state for refit in results]


def _delta(fit: Fit) -> Array:
    """The derivative of the parameters and of all k proportions in the core's unknowns."""
    mixture = fit.mixture
    shares = np.zeros((mixture.k, len(fit.params)))
    for slot in range(mixture.layout.size, mixture.n_regular):
        step = 1e-5 * (np.arange(fit.state.size) == slot)
        shares[:, slot] = np.subtract(*fit.proportions(fit.state + np.array([step, -step]))) / 2e-5
    return np.vstack([mixture.jacobian(fit.state, fit.scaling), shares])


def _is_singular(fit: Fit, inner: Array) -> bool:
    """Whether the lines have a direction of negative, no, or unbounded variance."""
    size = fit.mixture.layout.size
    metric = fit.mixture.metric(fit.state)[0, :size]
    free, restrictions = (
        inner[: fit.mixture.n_regular, : fit.mixture.n_regular],
        fit.mixture.layout.restrictions,
    )
    if restrictions is not None:
        directions = restrictions.free_directions(len(free))
        free = directions.T @ free @ directions
    if not np.isfinite(inner).all() or (np.diag(free) <= 0).any():
        return True
    return bool(np.linalg.eigvalsh(inner[:size, :size] * np.outer(metric, metric))[-1] > 1e8)
