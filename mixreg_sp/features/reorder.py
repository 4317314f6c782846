"""`MixtureResults.reorder`: the same fit with its components under other numbers."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..exceptions import SpecificationError
from ..fitting.numbering import refuse_known, renumbered_solution
from ..fitting.record import Record
from ..inference.levels import Levels
from ..inputs.design import Design


def renumbered(record: Record, order: Any) -> Record:
    """The same fit under other numbers. It needs no data and no refit."""
    design, estimates, covariance = record.design, record.estimates, record.covariance
    order = _checked(order, design.options.k)
    if (order != np.arange(len(order))).any():
        refuse_known(design, "reorder")
    source, reference = _sources(design, order)

    def moved(values: Array) -> Array:
        """Along the last axis, which holds the parameters and then all k proportions."""
        padded = np.concatenate([values, np.zeros_like(values[..., :1])], axis=-1)
        return padded[..., source] - padded[..., reference]

    slots = design.mixture.layout.coef_slots
    coefs = np.arange(len(covariance.whitened))
    coefs[slots] = slots[order]
    df = np.append(covariance.df, np.inf)
    replicates = covariance.replicates
    covariance = replace(
        covariance,
        matrix=moved(moved(covariance.matrix).T),
        df=np.minimum(df[source], df[reference]),
        whitened=covariance.whitened[np.ix_(coefs, coefs)],
        replicates=None if replicates is None else moved(replicates),
    )
    values = moved(np.concatenate([estimates.params, estimates.proportions]))
    estimates = replace(
        estimates,
        solution=renumbered_solution(
            design.mixture.under(estimates.solution.law), estimates.solution, order
        ),
        params=values[: design.n_params],
        proportions=estimates.proportions[order],
        sizes=estimates.sizes[order],
        density=estimates.density and estimates.density.reorder(order),
        levels=estimates.levels and Levels(*(part[order] for part in estimates.levels)),
    )
    if estimates.restrictions is not None:
        matrix, targets = estimates.restrictions
        estimates = replace(estimates, restrictions=(matrix[:, coefs], targets))
    findings = [finding.renumbered(np.argsort(order).tolist()) for finding in record.findings]
    return replace(
        record, estimates=estimates, covariance=covariance, findings=findings, influence=None
    )


def _checked(order: Any, k: int) -> Array:
    numbers = np.asarray(order)
    if numbers.dtype.kind not in "iu" or numbers.ndim != 1 or sorted(numbers) != list(range(k)):
        raise SpecificationError(
            f"order must list each component once, such as {list(range(k))[::-1]}, not {order!r}."
        )
    return numbers.astype(np.intp)


def _sources(design: Design, order: Array) -> tuple[Array, Array]:
    """The old position of each new value, and of the value to subtract from it, or -1 for none.

    Only log odds have something to subtract: those of the new reference component.
    """
    labels = [(one.kind, one.term, one.component) for one in design.reported]
    position = {label: i for i, label in enumerate(labels)}
    source, reference = np.arange(len(labels)), np.full(len(labels), -1)
    for i, (kind, term, j) in enumerate(labels):
        if j is not None:
            source[i] = position.get((kind, term, order[j]), -1)
        if kind == "logit":
            reference[i] = position.get((kind, term, order[0]), -1)
    return source, reference
