"""How many components? Criteria for each k."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import EstimationError, MixtureError, SpecificationError, silenced, warn
from ..fitting.numbering import Numbering
from ..fitting.problem import Problem
from ..fitting.record import Record
from ..inputs.design import Design
from ..inputs.options import check_choice, check_integer, seed_from
from ..model import MixtureOLS, model_of, problem_of
from ..resampling.blocks import Blocks, refit_without
from ..resampling.parallel import run_tasks
from ..resampling.refits import Refit
from ..results import MixtureResults, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = ["llf", "aic", "bic", "icl", "cv_llf", "cv_se", "min_proportion", "note"]
_FIT_KEYWORDS = ("n_starts", "maxiter", "tol", "order")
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
    results: dict[int, MixtureResults]
    criterion: str

    @property
    def best(self) -> MixtureResults:
        return self.results[self.best_k]

    def __repr__(self) -> str:
        rule = f"the lowest {self.criterion}"
        if self.criterion == "cv":
            rule = f"the smallest k with cv_llf within {CLEARLY:g} cv_se of the highest"
        lines = [self.table.round(3).to_string(), f"best_k = {self.best_k}, by {rule}"]
        return "\n".join([*lines, *self._edges()])

    def _edges(self) -> Iterator[str]:
        tried = self.table.index
        if self.best_k == tried.max():
            yield "The best k is at the upper edge of the range: try larger ones too."
        if self.best_k == tried.min() > 1:
            yield "The best k is at the lower edge of the range: try smaller ones too."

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
        from ..report import plots

        return plots.criteria(self.table, self.best_k, ax)


def _held_out(refit: Refit, units: Array) -> Array:
    return refit.loglike[units]


def _cross_validated(record: Record, blocks: Blocks) -> Array | None:
    """Each unit's log-likelihood under the fit without its fold, or None if a fold failed."""
    fit, held = record.fit, [row.indices for row in blocks.removed]
    results = refit_without(
        fit,
        record.problem.rows,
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
    base: Problem, blocks: Blocks | None, options: dict[str, Any], k: int
) -> tuple[MixtureResults | None, Array | None, str]:
    """The results, the cross-validated log-likelihoods, and why this k is not eligible."""
    try:
        with silenced():
            results = model_of(base.with_options(k=k)).fit(**options)
    except MixtureError as error:
        return None, None, f"failed: {error}"
    record = record_of(results)
    if not results.converged:
        return results, None, "failed: did not converge"
    if not record.fit.admissible.all():
        return results, None, "failed: a component is empty or has collapsed"
    if blocks is None:
        return results, None, ""
    loglike = _cross_validated(record, blocks)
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
        standard errors of the highest. The others take the k of their lowest value.
    folds : int or None
        The folds of the cross-validation, which keep groups whole. None skips it.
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
    base = problem_of(MixtureOLS.from_formula(formula, data, k=sizes[0], eval_env=depth, **kwargs))
    _check_candidates(base.design, sizes, options.get("order", "size"))
    blocks = None if folds is None else Blocks.of_units(base.rows).folded(folds, options["rng"])
    work = partial(_try_k, base, blocks, options)
    outcomes = dict(zip(sizes, run_tasks(work, sizes, "Choosing k", n_jobs, progress), strict=True))

    table = _table(outcomes, base.rows.sample.counts[0])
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
        warn(*finding)
    return Selection(table, best_k, fitted, criterion)


def _check_candidates(design: Design, sizes: list[int], order: str) -> None:
    """Refuse what the package's limits rule out for any k, before the first is fitted."""
    for k in sizes:
        Design(replace(design.options, k=k), design.schema).mixture  # noqa: B018
    Numbering(design, order)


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
