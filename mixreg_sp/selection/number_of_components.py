"""How many components? Criteria for each k."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.fit import Fit
from ..core.sample import Sample
from ..core.search.finishing import Settings
from ..exceptions import (
    EstimationError,
    MixtureError,
    RefitWarning,
    SpecificationError,
    listing,
    silenced,
    warn,
)
from ..fitting.estimate import checked_settings, compared, estimate
from ..fitting.problem import Problem
from ..inputs.options import check_choice
from ..model import model_of
from ..report.paper_table import CoefTable
from ..report.selection_table import selection_table
from ..resampling.blocks import Blocks, refit_without
from ..resampling.parallel import run_tasks
from ..resampling.refits import Refit
from ..results import MixtureResults, record_of
from ..storage.pickling import stored_as
from . import candidates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = [
    *("llf", "aic", "bic", "icl", "cv_llf", "cv_se", "min_proportion", "overlap", "normal_score"),
    *("score", "n_params", "entropy", "smallest", "n_at_optimum"),
]
_CV_FAILED = "a cross-validation refit failed"
_FIT_KEYWORDS = ("n_starts", "maxiter", "tol", "order")
# A k is clearly worse than the best if it trails by more than this many standard errors.
CLEARLY = 2.0


def _with_whole_table(selection: Selection) -> dict[str, Any]:
    return {"table": selection.table, **vars(selection)}


@stored_as("Selection", _with_whole_table)
@dataclass(frozen=True, repr=False)
class Selection:
    """What `select_k` found.

    Attributes
    ----------
    table : DataFrame
        A row for each k. ``score`` is the best among the laws that the model includes, and
        ``law`` says whose it is. The other columns describe ``results[k]``: ``smallest`` counts the
        rows, or groups, of its smallest class, and ``n_at_optimum`` the starts that led to it.
        ``cv_se`` is the standard error of the gap between ``cv_llf`` and
        its highest value. Unless they are the criterion, those two are computed when the table is
        first read or the selection is saved. ``note`` says why a k failed. For kernel errors
        without groups, ``normal_score`` is the score under normal errors, and ``overlap`` is
        ``(k - 2) / (k - 1)`` of the posterior's entropy, which has no part in the choice.
    best_k : int
    best : MixtureResults
    results : dict
        The results of each k that could be fitted.
    criterion : str
    """

    table: pd.DataFrame
    best_k: int
    results: dict[int, MixtureResults]
    criterion: str
    # Release 0.3.1 had another score, which the selections that it stored still describe.
    _has_old_score: bool = True

    def __getattr__(self, name: str) -> pd.DataFrame:
        """The cross-validation takes most of the time, so it runs when `table` is first read."""
        if name != "table" or "_pending" not in vars(self):
            raise AttributeError(f"'Selection' object has no attribute {name!r}")
        vars(self)["table"] = vars(self)["_pending"].whole_table()
        del vars(self)["_pending"]
        return self.table

    def __dir__(self) -> set[str]:
        return {*super().__dir__(), "table"}

    @property
    def _table_so_far(self) -> pd.DataFrame:
        pending = vars(self).get("_pending")
        return self.table if pending is None else pending.table.drop(columns=["cv_llf", "cv_se"])

    @property
    def best(self) -> MixtureResults:
        return self.results[self.best_k]

    @property
    def _rule(self) -> str:
        rule = f"the lowest {self.criterion}"
        if self.criterion == "cv":
            rule = f"the smallest k with cv_llf within {CLEARLY:g} cv_se of the highest"
        if self.criterion == "score" and self._has_old_score:
            rule += ", which is " + (
                "the lower of bic + overlap and normal_score" if "overlap" in self.table else "bic"
            )
        return rule

    def __repr__(self) -> str:
        lines = [
            self._table_so_far.round(3).to_string(),
            f"best_k = {self.best_k}, by {self._rule}",
        ]
        if "_pending" in vars(self):
            lines.append("Reading .table adds the cross-validated cv_llf and cv_se.")
        if self.best.model.error == "kde":
            lines.append(candidates.KERNEL_LLF)
        return "\n".join([*lines, *self._edges()])

    def _edges(self) -> Iterator[str]:
        tried = self._table_so_far.index
        if self.best_k == tried.max():
            yield "The best k is at the upper edge of the range: try larger ones too."
        if self.best_k == tried.min() > 1:
            yield "The best k is at the lower edge of the range: try smaller ones too."

    def report(self) -> CoefTable:
        """`table` for a paper, as text, HTML, LaTeX or CSV, without its empty columns.

        Returns
        -------
        CoefTable
        """
        shares = {k: np.asarray(results.proportions) for k, results in self.results.items()}
        best, chosen = record_of(self.best), f"k = {self.best_k} was chosen, by {self._rule}."
        return selection_table(self.table, shares, best.estimates, [chosen, *self._edges()])

    def plot(self, ax: Axes | None = None) -> Figure:
        """The criteria against k.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        Figure
        """
        from ..report import selection_plots

        return selection_plots.sizes(self.table, self.best_k, ax)


def _held_out(refit: Refit, units: Array) -> Array:
    return refit.loglike[units]


def _cross_validated(blocks: Blocks, task: tuple[Fit, Sample]) -> Array | None:
    """Each unit's log-likelihood under the fit without its fold, or None if a fold failed."""
    (fit, raw), held = task, [row.indices for row in blocks.removed]
    results = refit_without(
        fit,
        raw,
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


class _Trial(NamedTuple):
    results: MixtureResults | None
    note: str  # why this k is not eligible
    numbers: dict[str, Any]  # for the table


class _CrossValidation(NamedTuple):
    """A table that lacks only its cross-validation, and all that this needs."""

    table: pd.DataFrame
    fits: dict[int, tuple[Fit, Sample]]
    blocks: Blocks
    n_jobs: int | None
    progress: bool | None

    def whole_table(self) -> pd.DataFrame:
        table, work = self.table.copy(), partial(_cross_validated, self.blocks)
        found = run_tasks(
            work, list(self.fits.values()), "Cross-validation", self.n_jobs, self.progress
        )
        loglikes = {
            k: values for k, values in zip(self.fits, found, strict=True) if values is not None
        }
        table.loc[[k for k in self.fits if k not in loglikes], "note"] = _CV_FAILED
        for k, loglike in loglikes.items():
            counts = self.fits[k][0].sample.counts[0]
            highest = max(loglikes.values(), key=counts.dot)
            variance = np.cov(highest - loglike, aweights=counts, ddof=0)
            table.loc[k, ["cv_llf", "cv_se"]] = loglike @ counts, np.sqrt(variance * counts.sum())
        return table


def _try_k(base: Problem, settings: Settings, order: str, k: int) -> _Trial:
    try:
        with silenced():
            problem = base.with_options(k=k)
            comparison = compared(problem, settings)
            record = estimate(problem, settings, comparison=comparison, order=order, progress=False)
    except MixtureError as error:
        return _Trial(None, f"failed: {error}", {})
    fit, numbers = record.fit, candidates.described(record.estimates)
    members = np.bincount(fit.posterior.argmax(axis=0), fit.sample.copies, k)
    numbers.update(entropy=record.entropy, smallest=members.min())
    numbers["overlap"] = record.estimates.entropy * max(k - 2, 0) / max(k - 1, 1)
    numbers.update(candidates.scores(comparison, fit))
    return _Trial(MixtureResults(model_of(problem), record), candidates.failure(fit), numbers)


def select_k(
    formula: str,
    data: Any = None,
    k: Iterable[int] = range(1, 5),
    *,
    criterion: str = "score",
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
    criterion : {"score", "bic", "aic", "icl", "cv"}
        ``"score"`` is BIC. For kernel errors it is the lowest under several laws, among which
        a density with two peaks competes only where the lines' slopes differ.
        ``"cv"`` takes the smallest k whose cross-validated log-likelihood is within two
        standard errors of the highest. The others take the k of their lowest value.
    folds : int or None
        The folds of the cross-validation, which keep groups whole. None skips it. Unless it is
        the criterion, it runs only when the selection's ``table`` is first read.
    rng, n_jobs, progress
        As in `MixtureOLS.fit`.
    **kwargs
        Keywords of `MixtureOLS.from_formula`, and ``n_starts``, ``maxiter``, ``tol`` and
        ``order`` of its ``fit``.

    Returns
    -------
    Selection

    Examples
    --------
    >>> from mixreg_sp.simulation import CASES
    >>> select_k("y ~ x", CASES["I"].draw(300, rng=0), [1, 2, 3], folds=None).best_k
    2
    """
    check_choice("criterion", criterion, ("score", "bic", "aic", "icl", "cv"))
    sizes = candidates.checked_sizes(k)
    if criterion == "cv" and folds is None:
        raise SpecificationError("criterion='cv' needs folds. Pass folds=5 or so.")
    defaults = candidates.FIT_DEFAULTS
    n_starts, maxiter, tol, order = (kwargs.pop(name, defaults[name]) for name in _FIT_KEYWORDS)
    settings = checked_settings(n_starts, maxiter, tol, rng)
    kwargs["eval_env"] = candidates.callers_scope(kwargs.get("eval_env", 0))
    base = candidates.first_problem(formula, data, sizes, kwargs)
    candidates.check_limits(base.design, sizes, order)
    blocks = None if folds is None else Blocks.of_units(base.rows).folded(folds, settings.seed)
    work = partial(_try_k, base, settings, order)
    outcomes = dict(zip(sizes, run_tasks(work, sizes, "Choosing k", n_jobs, progress), strict=True))

    table, pending = _table(outcomes, base), None
    if blocks is not None:
        records = {
            size: record_of(results)
            for size, (results, note, _) in outcomes.items()
            if results and not note
        }
        fits = {size: (record.fit, record.problem.rows.raw) for size, record in records.items()}
        pending = _CrossValidation(table, fits, blocks, n_jobs, progress)
        if criterion == "cv":
            table, pending = pending.whole_table(), None
    eligible = table[~table["note"].str.startswith("failed")].dropna(
        subset=criterion.replace("cv", "cv_llf")
    )
    if eligible.empty:
        raise EstimationError(f"No k could be fitted. {table['note'].to_dict()}")
    if criterion == "cv":
        close = eligible["cv_llf"] >= eligible["cv_llf"].max() - CLEARLY * eligible["cv_se"]
        best_k = int(close.idxmax())
    else:
        best_k = int(eligible.index[eligible[criterion].argmin()])
    fitted = {size: results for size, (results, *_) in outcomes.items() if results is not None}
    for finding in record_of(fitted[best_k]).findings:
        finding.warn()
    _warn_of_exclusions(table, criterion, best_k)
    selection = Selection(table, best_k, fitted, criterion, _has_old_score=False)
    if pending is not None:
        del vars(selection)["table"]
        vars(selection)["_pending"] = pending
    return selection


def _warn_of_exclusions(table: pd.DataFrame, criterion: str, best_k: int) -> None:
    """A k that was left out for a numerical failure, and not for a worse fit, might have won."""
    lost = table["note"] == _CV_FAILED
    if criterion != "cv":
        is_better = table[criterion] < table.loc[best_k, criterion]
        lost = (table["note"] == candidates.UNCONVERGED) & is_better
    if lost.any():
        fault = "a cross-validation refit failed" if criterion == "cv" else "it did not converge"
        warn(
            RefitWarning,
            f"k={listing(table.index[lost])} was left out because {fault}, so it may be better "
            f"than k={best_k}. Raise maxiter, or compare by another criterion.",
        )


def _table(outcomes: dict[int, _Trial], base: Problem) -> pd.DataFrame:
    rows = [outcome.numbers for outcome in outcomes.values()]
    table = pd.DataFrame(rows, pd.Index(list(outcomes), name="k"), _COLUMNS, float)
    if base.design.options.error != "kde" or base.table.groups is not None:
        table = table.drop(columns=["overlap", "normal_score"])
    laws = [row.get("law", "") for row in rows]
    return table.assign(law=laws, note=[outcome.note for outcome in outcomes.values()])
