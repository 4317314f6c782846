"""Leave-one-out classification."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from ..core.arrays import Array
from ..exceptions import DataError, RefitWarning, SpecificationError, listing, suggest, warn
from ..fitting.record import Record
from ..inputs.labels import read as read_labels
from ..inputs.options import check_choice
from ..inputs.table import Table
from ..resampling.blocks import Blocks, refit_without
from ..resampling.refits import CLASSIFYING_TOL, Refit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


MOST_ROWS_FOR_SEARCH = 200
MAX_REFITS = 50_000
MAX_LABELS = 100


def method_name(folds: int | None) -> str:
    return "Leave-one-out" if folds is None else f"{folds}-fold"


@dataclass(frozen=True, repr=False)
class LeaveOneOut:
    """Each row classified by a fit in which it had no part.

    Attributes
    ----------
    ccp : float
        The percentage of labelled rows that were classified correctly. The rows of a
        failed refit count as wrong. With sampling weights, it estimates the population's.
    posterior : DataFrame
        Held-out probabilities, with a column for each label.
    predicted, labels : Series
        Each row's likeliest label, and its known one.
    confusion : DataFrame
        Counts of the known labels (rows) by the predicted ones (columns), in which a row
        counts as its sampling weight over their average.
    start : {"search", "warm"}
        Whether each refit started from a search without its row, or from the full fit.
    n_refits, n_failed, n_unlabelled : int
        The refits, those that failed, and the rows that have no label.
    folds : int or None
        The number of folds, or None if each row or group was left out alone.
    """

    ccp: float
    posterior: pd.DataFrame
    predicted: pd.Series
    labels: pd.Series
    confusion: pd.DataFrame
    start: str
    n_refits: int
    n_failed: int
    n_unlabelled: int
    folds: int | None = None

    def __str__(self) -> str:
        unlabelled = f"; {self.n_unlabelled} rows have no label" if self.n_unlabelled else ""
        return (
            f"{method_name(self.folds)} CCP: {self.ccp:.1f}% ({self.n_refits} refits with "
            f"start={self.start!r}, {self.n_failed} failed{unlabelled})"
        )

    def __repr__(self) -> str:
        return f"{self}\n{self.confusion}"

    def plot(self, label: Any = None, ax: Axes | None = None) -> Figure:
        """Each row's held-out probability of ``label``, by default the commonest one.

        Parameters
        ----------
        label : optional
            One of the known labels.
        ax : Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        Figure
        """
        from ..report import plots

        names = self.posterior.columns
        if label is None:
            label = self.labels.value_counts().index[0]
        if label not in names:
            raise SpecificationError(
                f"label={label!r} is not among {listing(names)}.{suggest(label, names)}"
            )
        ax, probability = plots.axes(ax), self.posterior[label].to_numpy()
        known = self.labels.notna().to_numpy()
        right = self.predicted.to_numpy() == self.labels.to_numpy()
        for chosen, shape, shade, text in [
            (known & right, "o", plots.colour(0), "Correct"),
            (known & ~right, "^", plots.VERMILION, "Misclassified"),
            (~known, ".", "0.6", "No label"),
        ]:
            if len(rows := np.flatnonzero(chosen)):
                ax.plot(rows + 1, probability[rows], shape, color=shade, ms=6, ls="", label=text)
        failed = f", {self.n_failed} refits failed" * bool(self.n_failed)
        ax.set(ylim=(-0.05, 1.05), title=f"CCP {self.ccp:.1f}%{failed}")
        return plots.finish(ax, "Row", f"Held-out probability of {plots.plain(label)}", framed=True)


def label_map(agreement: Array) -> Array:
    """(k, labels) indicators: one label for each component, and as many labels as possible."""
    chosen = agreement.argmax(axis=1)
    components, labels = linear_sum_assignment(
        agreement - agreement.max(axis=1, keepdims=True), maximize=True
    )
    chosen[components] = labels
    return np.eye(agreement.shape[1])[chosen]


def _classify(by_label: Array, refit: Refit, held: tuple[Array, Array, bool]) -> Array:
    """The held-out rows' label probabilities. Only the other rows match labels to components."""
    units, own, together = held
    posterior = refit.posterior[:, units]
    agreement = refit.posterior @ by_label
    if together:
        return posterior.T @ label_map(agreement - posterior @ own)
    # Identical rows share one refit, but each leaves its own label out.
    maps = {
        mine: label_map(agreement - np.outer(posterior[:, 0], mine))
        for mine in set(map(tuple, own))
    }
    return np.array([posterior[:, 0] @ maps[tuple(mine)] for mine in own])


def _relative_weights(table: Table) -> Array:
    """Each row's sampling weight over their average."""
    weights = table.sampling_weights
    if weights is None:
        return np.ones(len(table.y))
    return weights / np.average(weights, weights=table.counts)


def leave_one_out(
    record: Record,
    labels: Any,
    groups: Any,
    folds: int | None,
    start: str | None,
    n_jobs: int | None,
    progress: bool | None,
) -> LeaveOneOut:
    table, rows, fit = record.problem.table, record.problem.rows, record.fit
    known = read_labels(table.extra(labels, "labels"), "labels")
    names = pd.Index(known.categories.tolist(), tupleize_cols=False)
    if not 1 <= len(names) <= MAX_LABELS:
        raise DataError(
            f"labels has {len(names)} distinct values in the rows that were used. "
            f"It must hold the known classes, at most {MAX_LABELS}."
        )
    blocks = Blocks.choose(table, rows, groups, "groups")
    if folds is not None:
        blocks = blocks.folded(folds, fit.settings.seed)
    elif len(blocks) > MAX_REFITS:
        raise SpecificationError(
            f"Leave-one-out would take {len(blocks)} refits, above the limit of {MAX_REFITS}. "
            "Pass folds=10 or so."
        )
    if start is None:
        start = "search" if fit.sample.nobs[0] <= MOST_ROWS_FOR_SEARCH else "warm"
    check_choice("start", start, ("search", "warm"))

    indicators = known.codes[:, None] == np.arange(len(names))
    one_copy = indicators * _relative_weights(table)[:, None]
    weighted = one_copy * table.counts[:, None]
    by_label = np.stack([np.bincount(rows.units, w, fit.sample.n_units) for w in weighted.T], 1)
    together = not (groups is None and folds is None and table.groups is None)
    own = weighted if together else np.minimum(weighted, one_copy)
    results = refit_without(
        fit,
        rows.raw,
        blocks,
        partial(_classify, by_label),
        extras=[(rows.units[members], own[members], together) for members in blocks.members],
        start=start,
        tol=CLASSIFYING_TOL,
        label=method_name(folds),
        n_jobs=n_jobs,
        progress=progress,
    )
    posterior = np.full(weighted.shape, np.nan)
    for members, result in zip(blocks.members, results, strict=True):
        if result is not None:
            posterior[members] = result
    failed = np.isnan(posterior).any(axis=1)
    n_failed = sum(result is None for result in results)
    if n_failed:
        warn(
            RefitWarning,
            f"{n_failed} of {len(blocks)} {method_name(folds).lower()} refits failed, and their "
            f"{failed.sum()} rows count as misclassified. Raise maxiter, or look for categories "
            "with one row.",
        )
    guesses = np.where(failed, -1, np.nan_to_num(posterior).argmax(axis=1))
    confusion = weighted.T @ (guesses[:, None] == np.arange(len(names)))
    whole = (confusion == confusion.round()).all()

    def named(codes: Array, name: str) -> pd.Series:
        return pd.Series(
            np.asarray(pd.Categorical.from_codes(codes, names)), table.index, name=name
        )

    return LeaveOneOut(
        ccp=float(100 * np.trace(confusion) / weighted.sum()),
        posterior=pd.DataFrame(posterior, table.index, names),
        predicted=named(guesses, "predicted"),
        labels=named(known.codes, "label"),
        confusion=pd.DataFrame(
            confusion.astype(int) if whole else confusion,
            names.rename("label"),
            names.rename("predicted"),
        ),
        start=start,
        n_refits=len(blocks),
        n_failed=n_failed,
        n_unlabelled=int((known.codes < 0).sum()),
        folds=folds,
    )
