"""How many components? Criteria for each k, and a bootstrap test of k against k + 1."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .core.arrays import Array
from .core.fit import Fit
from .core.laws.quantiles import error_quantiles
from .core.mixture import Mixture
from .core.sample import distinct_rows
from .core.scaling import Degenerate
from .exceptions import (
    EstimationError,
    MixtureError,
    MixtureWarning,
    RefitWarning,
    SpecificationError,
    warn,
)
from .inputs.options import check_choice, check_integer, seed_from
from .model import MixtureOLS
from .resampling.blocks import Blocks, refit_without
from .resampling.parallel import run_tasks
from .resampling.refits import Refit
from .results import MixtureResultsWrapper

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = ["llf", "aic", "bic", "icl", "cv_llf", "cv_se", "min_proportion", "note"]
_FIT_KEYWORDS = ("n_starts", "maxiter", "tol")
# A k is clearly worse than the best if it trails by more than this many standard errors.
CLEARLY = 2.0


@dataclass(frozen=True, repr=False)
class Selection:
    """What `select_k` found.

    Attributes
    ----------
    table : DataFrame
        A row for each k. ``cv_se`` is the standard error of the gap between ``cv_llf`` and
        its highest value, and ``note`` says why a k failed.
    best_k : int
    best : MixtureResults
    results : dict
        The results of each k that could be fitted.
    criterion : str
    """

    table: pd.DataFrame
    best_k: int
    results: dict[int, MixtureResultsWrapper]
    criterion: str

    @property
    def best(self) -> MixtureResultsWrapper:
        return self.results[self.best_k]

    def __repr__(self) -> str:
        return f"{self.table.round(3).to_string()}\nbest_k = {self.best_k}, by {self.criterion}"

    def plot(self, ax: Axes | None = None) -> Figure:
        """The criteria against k."""
        from .report import plots

        return plots.criteria(self.table, self.best_k, ax)


def _with_k(model: MixtureOLS, k: int) -> MixtureOLS:
    return model._of(replace(model._design.options, k=k), model._design.schema, model._table)


def _held_out(refit: Refit, units: Array) -> Array:
    return refit.loglike[units]


def _cross_validated(fit: Fit, model: MixtureOLS, blocks: Blocks) -> Array | None:
    """Each unit's log-likelihood under the fit without its fold, or None if a fold failed."""
    held = [row.indices for row in blocks.removed]
    results = refit_without(
        fit,
        model._rows,
        blocks,
        _held_out,
        extras=held,
        start="search",
        label="",
        n_jobs=1,
        progress=False,
    )
    loglike = np.empty(fit.sample.n_units)
    for units, values in zip(held, results, strict=True):
        if values is None:
            return None
        loglike[units] = values
    return loglike


def _try_k(
    base: MixtureOLS, blocks: Blocks | None, options: dict[str, Any], k: int
) -> tuple[MixtureResultsWrapper | None, Array | None, str]:
    """The results, the cross-validated log-likelihoods, and why this k is not eligible."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MixtureWarning)
            results = _with_k(base, k).fit(**options)
    except MixtureError as error:
        return None, None, f"failed: {error}"
    fit = results._fit
    if not results.converged:
        return results, None, "failed: did not converge"
    if not fit.admissible.all():
        return results, None, "failed: a component is empty or has collapsed"
    if blocks is None:
        return results, None, ""
    loglike = _cross_validated(fit, results.model, blocks)
    return results, loglike, "a cross-validation refit failed" * (loglike is None)


def select_k(
    formula: str,
    data: Any = None,
    k: Iterable[int] = range(1, 5),
    *,
    criterion: str = "bic",
    folds: int | None = 5,
    rng: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **kwargs: Any,
) -> Selection:
    """Fit each number of components, and choose one.

    Parameters
    ----------
    formula, data
        As in `MixtureOLS.from_formula`.
    k : iterable of int
        The candidates.
    criterion : {"bic", "aic", "icl", "cv"}
        ``"cv"`` takes the smallest k whose cross-validated log-likelihood is within two
        standard errors of the highest. With kernel errors and no groups, the other three
        take a larger k only if it wins by BIC's price of each further component.
    folds : int or None
        The folds of the cross-validation, which keep groups whole. None skips it.
    rng, n_jobs, progress
        As in `MixtureOLS.fit`.
    **kwargs
        Keywords of `MixtureOLS.from_formula`, and ``n_starts``, ``maxiter`` and ``tol``.
    """
    check_choice("criterion", criterion, ("bic", "aic", "icl", "cv"))
    if not isinstance(k, Iterable) or not (
        sizes := sorted({check_integer("k", size) for size in k})
    ):
        raise SpecificationError(f"k must list the candidates, such as range(1, 5), not {k!r}.")
    if criterion == "cv" and folds is None:
        raise SpecificationError("criterion='cv' needs folds. Pass folds=5 or so.")
    options = {name: kwargs.pop(name) for name in _FIT_KEYWORDS if name in kwargs}
    options["rng"] = seed_from(rng)
    depth = kwargs.pop("eval_env", 0)
    depth += 1 if isinstance(depth, int) and depth >= 0 else 0
    base = MixtureOLS.from_formula(formula, data, k=sizes[0], eval_env=depth, **kwargs)
    blocks = None if folds is None else Blocks.of_units(base._rows).folded(folds, options["rng"])
    work = partial(_try_k, base, blocks, options)
    outcomes = dict(zip(sizes, run_tasks(work, sizes, "Choosing k", n_jobs, progress), strict=True))

    table = _table(outcomes, base._rows.sample.counts[0])
    eligible = table[~table["note"].str.startswith("failed")].dropna(
        subset=criterion.replace("cv", "cv_llf")
    )
    if eligible.empty:
        raise EstimationError(f"No k could be fitted. {table['note'].to_dict()}")
    if criterion == "cv":
        close = eligible["cv_llf"] >= eligible["cv_llf"].max() - CLEARLY * eligible["cv_se"]
        best_k = int(close.idxmax())
    else:
        best_k = int((eligible[criterion] + _surcharge(base) * eligible.index).idxmin())
    fitted = {size: results for size, (results, *_) in outcomes.items() if results is not None}
    for finding in fitted[best_k]._findings:
        warn(*finding)
    return Selection(table, best_k, fitted, criterion)


def _surcharge(model: MixtureOLS) -> float:
    """What each further component must gain, beyond the criterion, to be chosen.

    Near-parallel lines are one more way to estimate a skewed or sharp-edged density, so they
    gain some likelihood where there is no further component. Groups rule that out.
    """
    if model.error != "kde" or model.groups is not None:
        return 0.0
    return float((model._design.mixture.layout.n_own + 2) * np.log(model.nobs))


def _table(outcomes: dict[int, tuple[Any, Array | None, str]], counts: Array) -> pd.DataFrame:
    scores = [loglike for _, loglike, _ in outcomes.values() if loglike is not None]
    highest = max(scores, key=lambda loglike: loglike @ counts, default=None)
    rows = []
    for results, loglike, note in outcomes.values():
        row: dict[str, Any] = {"note": note}
        if results is not None:
            row.update({name: getattr(results, name) for name in _COLUMNS[:4]})
            row["min_proportion"] = results.proportions.min()
        if loglike is not None and highest is not None:
            variance = np.cov(highest - loglike, aweights=counts, ddof=0)
            row.update(cv_llf=loglike @ counts, cv_se=np.sqrt(variance * counts.sum()))
        rows.append(row)
    table = pd.DataFrame(rows, pd.Index(list(outcomes), name="k"), _COLUMNS)
    return table.astype(dict.fromkeys(_COLUMNS[:-1], float))


@dataclass(frozen=True, repr=False)
class BootstrapTest:
    """What `bootstrap_test` found.

    Attributes
    ----------
    k : int
        The number of components under the null hypothesis.
    statistic, pvalue : float
    replicates : ndarray
        The statistic in each simulated sample, NaN where the fit failed.
    n_failed : int
        Failures count as at least as large as the statistic, which can only raise the p-value.
    """

    k: int
    statistic: float
    pvalue: float
    replicates: Array
    n_failed: int

    def __repr__(self) -> str:
        return (
            f"Bootstrap test of k={self.k} against k={self.k + 1}: statistic {self.statistic:.2f}, "
            f"p = {self.pvalue:.3f} ({len(self.replicates)} replicates, {self.n_failed} failed)"
        )


def _statistic(null: Fit, larger: Fit) -> float:
    """Twice the gain in likelihood. A spike on a few rows is no evidence of a component."""
    gain = larger.held_out_loglike - null.held_out_loglike
    return 2 * max(gain, 0.0) if larger.admissible.all() else 0.0


def _errors(null: Fit, rows: Array, component: Array, rng: np.random.Generator) -> Array:
    """Standardised errors for these rows, now in these components.

    Kernel errors are the fit's own residuals, shuffled. Draws from the density would have
    softer edges than the data, which makes the test reject too often.
    """
    law, errors = null.mixture.law, np.empty(len(rows))
    posterior = null.sample.expand(null.posterior)[:, rows]
    source = (rng.random(len(rows)) > posterior.cumsum(axis=0)[:-1]).sum(axis=0)
    for j in range(law.d):
        mine, pool = component % law.d == j, null.residuals[source, rows][source % law.d == j]
        if law.parametric or not len(pool):
            errors[mine] = error_quantiles(
                law, null.mixture.split(null.state)[2], j, rng.random(mine.sum())
            )
        else:
            errors[mine] = rng.permutation(np.resize(rng.permutation(pool), mine.sum()))
    return errors


def _simulate_statistic(null: Fit, larger: Mixture, seed: int, replicate: int) -> float:
    rng, mixture, sample = np.random.default_rng([seed, replicate]), null.mixture, null.sample
    lines, alpha, _ = mixture.split(null.state)
    # Each copy of a repeated row gets an error of its own.
    rows = np.repeat(np.arange(len(sample.y)), sample.weights[0].astype(int))
    units = sample.expand(np.arange(sample.n_units))[rows]
    groups = None if sample.offsets is None else units
    prior = np.broadcast_to(
        np.exp(mixture.mixing.log_prior(sample, alpha))[0], (mixture.k, sample.n_units)
    )
    chance = rng.random(len(rows)) if groups is None else rng.random(sample.n_units)[groups]
    component = (chance > prior.cumsum(axis=0)[:-1, units]).sum(axis=0)
    X, y, errors = sample.X[:, rows], np.empty(len(rows)), _errors(null, rows, component, rng)
    for j, line in enumerate(lines[0]):
        mine = component == j
        y[mine] = line[:-1] @ X[:, mine] + np.exp(line[-1]) * errors[mine]
    raw = distinct_rows(
        y, X, np.ones(len(y)), None if sample.Z is None else sample.Z[:, units], groups
    )[0]
    try:
        statistic = _statistic(*(Fit.search(m, raw, null.settings) for m in (mixture, larger)))
    except (Degenerate, np.linalg.LinAlgError):
        return np.nan
    return statistic if np.isfinite(statistic) else np.nan


def bootstrap_test(
    results: MixtureResultsWrapper,
    n_boot: int = 199,
    *,
    rng: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> BootstrapTest:
    """Test a fit's k against k + 1, by simulating responses from the fit.

    The statistic is twice the gain in log-likelihood; with ``error="kde"``, in the one
    that leaves out each row's own kernel, and the errors are the residuals shuffled. Both
    models are searched afresh in every sample.
    """
    model, null = results.model, results._fit
    if (model._table.counts % 1).any():
        raise SpecificationError("bootstrap_test needs whole-number weights, to simulate each row.")
    replicates = range(check_integer("n_boot", n_boot))
    with np.errstate(all="ignore"):
        larger = _with_k(model, model.k + 1)._estimate(null.settings)
        statistic = _statistic(null, larger)
    work = partial(_simulate_statistic, null, larger.mixture, seed_from(rng))
    simulated = np.array(list(run_tasks(work, replicates, "Bootstrap test", n_jobs, progress)))
    n_failed = int(np.isnan(simulated).sum())
    if n_failed:
        warn(
            RefitWarning,
            f"{n_failed} of {n_boot} replicates failed, which makes the p-value too large.",
        )
    pvalue = (1 + (~(simulated < statistic)).sum()) / (1 + n_boot)
    return BootstrapTest(model.k, statistic, float(pvalue), simulated, n_failed)
