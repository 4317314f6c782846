"""Blocks of rows to leave out together, and the refits without each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ..core.arrays import Array
from ..core.fit import Fit
from ..core.sample import Sample
from ..exceptions import DataError, SpecificationError
from ..inputs.design import Rows
from ..inputs.options import check_integer
from ..inputs.table import Table
from .parallel import run_tasks
from .refits import WARM_TOL, Refit, WarmRefits, batch_size
from .searches import SearchRefits

# The refits of a batch share one search, on the rows that none of them leaves out. With at least
# this many batches, those are most of the rows. The limit on a batch's size bounds its memory.
SEARCH_BATCHES, LARGEST_BATCH = 10, 32

Result = TypeVar("Result")

MAX_COPIES = 50_000_000


@dataclass(frozen=True)
class Blocks:
    """A partition of the table's rows."""

    codes: Array  # each row's block
    removed: sparse.csr_matrix  # (blocks, u): the counts that leave with each block
    copies: Array  # how many identical blocks each stands for

    @classmethod
    def of_units(cls, rows: Rows) -> Blocks:
        """A block for each group, or each row. Of a repeated row, only one copy is left out."""
        copies = np.maximum(rows.sample.copies, 1)
        return cls(rows.units, sparse.diags(rows.sample.counts[0] / copies, format="csr"), copies)

    @classmethod
    def choose(cls, table: Table, rows: Rows, groups: Any, name: str) -> Blocks:
        """The clusters that ``groups`` names, or else the units."""
        if groups is None:
            return cls.of_units(rows)
        codes = table.codes(groups, name)
        size, units, amounts = int(codes.max()) + 1, rows.units, table.counts
        if size < 2:
            raise DataError(f"{name} has one value in every row. At least two groups are needed.")
        blocks = codes
        if table.groups is not None:
            units, leaders = np.unique(table.groups, return_index=True)
            blocks, amounts = codes[leaders], np.ones(len(units))
            if (blocks[table.groups] != codes).any():
                raise DataError(
                    f"{name} splits some of the model's groups. Each must lie within one."
                )
        if rows.sample.sampling_weights is not None:
            amounts = amounts * rows.sample.sampling_weights[units]
        removed = sparse.csr_matrix((amounts, (blocks, units)), (size, rows.sample.n_units))
        return cls(codes, removed, np.ones(size))

    def __len__(self) -> int:
        return len(self.copies)

    def _deal(self, size: int, folds: int, seed: int) -> Array:
        if check_integer("folds", folds, 2) > size:
            raise SpecificationError(
                f"folds={folds} is more than the {size} distinct rows or groups. Use fewer."
            )
        return np.random.default_rng(seed).permutation(size) % folds

    def folded(self, folds: int, seed: int) -> Blocks:
        """Assign the blocks to folds at random. The copies of a row stay together."""
        fold = self._deal(len(self), folds, seed)
        merge = sparse.csr_matrix((self.copies, (fold, np.arange(len(self)))))
        return Blocks(fold[self.codes], (merge @ self.removed).tocsr(), np.ones(folds))

    def scattered(self, folds: int, seed: int) -> Blocks:
        """Assign each copy of a row separately, for independent folds. ``codes`` is empty."""
        pieces = np.ceil(self.copies).astype(int)
        if pieces.sum() > MAX_COPIES:
            raise SpecificationError(
                "weights counts too many rows for folds. Use cov_type='sandwich'."
            )
        block = np.repeat(np.arange(len(self)), pieces)
        merge = sparse.csr_matrix(
            ((self.copies / pieces)[block], (self._deal(len(block), folds, seed), block))
        )
        return Blocks(np.empty(0, int), (merge @ self.removed).tocsr(), np.ones(folds))

    @cached_property
    def members(self) -> list[Array]:
        """The rows of each block."""
        order = self.codes.argsort(kind="stable")
        return np.split(order, np.bincount(self.codes, minlength=len(self)).cumsum()[:-1])


def _by_covariates(blocks: Blocks, raw: Sample) -> Array:
    """An order of the blocks that ignores the response, unlike that of the units."""
    # In single precision, the order of a block's rows does not show in the last digits of a sum.
    sizes = (blocks.removed @ raw.total(np.abs(raw.X)).T).astype(np.float32)
    return np.lexsort([[rows[0] for rows in blocks.members], *sizes.T])


def _refit_batch(
    refits: Callable[[Array], list[Refit | None]],
    counts: Array,
    digest: Callable[[Refit, Any], Result],
    task: tuple[sparse.csr_matrix, list[Any]],
) -> list[Result | None]:
    removed, extras = task
    left = counts - removed.toarray()
    results = refits(np.where(left > 1e-9 * counts, left, 0))
    return [None if r is None else digest(r, e) for r, e in zip(results, extras, strict=True)]


def refit_without(
    fit: Fit,
    raw: Sample,
    blocks: Blocks,
    digest: Callable[[Refit, Any], Result],
    *,
    start: str,
    label: str,
    n_jobs: int | None,
    progress: bool | None,
    extras: list[Any] | None = None,
    tol: float = WARM_TOL,
) -> list[Result | None]:
    """``digest(refit, extras[i])`` of the refit without each block i; None where that failed."""
    refits: Callable[[Array], list[Refit | None]]
    if start == "warm":
        refits = WarmRefits.of(fit, len(blocks), tol=tol)
        order, size = np.arange(len(blocks)), batch_size(fit.mixture, fit.sample)
    else:
        refits, order = SearchRefits.of(fit, raw, tol), _by_covariates(blocks, raw)
        size = min(len(blocks) // SEARCH_BATCHES, LARGEST_BATCH) or 1
    extras = [None] * len(blocks) if extras is None else extras
    # Neighbours in that order are alike, so batches are interleaved.
    count = -(-len(blocks) // size)
    batches = [order[i::count] for i in range(count)]
    tasks = [(blocks.removed[batch], [extras[i] for i in batch]) for batch in batches]
    work = partial(_refit_batch, refits, fit.sample.counts, digest)
    results: list[Result | None] = [None] * len(blocks)
    for batch, found in zip(batches, run_tasks(work, tasks, label, n_jobs, progress), strict=True):
        for i, result in zip(batch, found, strict=True):
            results[i] = result
    return results
