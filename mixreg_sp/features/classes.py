"""Who is in each component, counted in groups where there are any."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..fitting.record import Record
from ..report.names import Names, component_names


@dataclass(frozen=True)
class Members:
    """The groups, or else the table's rows. Unlike the core's units, equal rows stay apart."""

    rows: Array  # the first row of each
    units: Array  # its unit in the core's sample
    copies: Array  # how often it occurs
    weights: Array  # the sampling weight of one copy
    posterior: Array  # (members, k)

    @classmethod
    def of(cls, record: Record) -> Members:
        table, rows = record.problem.table, record.problem.rows
        first, copies = np.arange(len(table.y)), table.counts
        if table.groups is not None:
            first = np.unique(table.groups, return_index=True)[1]
            copies = np.ones(len(first))
        units, weights = rows.units[first], rows.sample.sampling_weights
        weights = np.ones(len(first)) if weights is None else weights[units]
        return cls(first, units, copies, weights, record.posterior[first])


def group_index(record: Record, members: Members) -> pd.Index:
    """Each member's identifier, or the label of its first row where those were not kept."""
    table, name = record.problem.table, record.design.schema.groups_name
    if table.groups is None:
        return table.index
    if table.group_labels is not None:
        return table.group_labels
    # Tables that earlier releases stored have only the codes.
    if name:
        return pd.Index(table.extra(name, "groups").iloc[members.rows], name=name)
    return table.index[members.rows].to_flat_index().rename("first_row")


def group_posterior(record: Record) -> pd.DataFrame:
    members, components = (
        Members.of(record),
        pd.RangeIndex(record.design.options.k, name="component"),
    )
    return pd.DataFrame(members.posterior, group_index(record, members), components)


def confusion_table(record: Record, names: Names) -> pd.DataFrame:
    members, k = Members.of(record), record.design.options.k
    labels = pd.Index(range(k) if names is None else component_names(names, k))
    assigned = members.posterior.argmax(axis=1) == np.arange(k)[:, None]
    sums = (assigned * members.copies * members.weights) @ members.posterior
    with np.errstate(invalid="ignore"):
        means = sums / sums.sum(axis=1, keepdims=True)
    return pd.DataFrame(means, labels.rename("assigned"), labels.rename("component"))


def classification_table(record: Record, names: Names) -> pd.DataFrame:
    members, k = Members.of(record), record.design.options.k
    index = pd.Index(range(k) if names is None else component_names(names, k), name="component")
    classes, weights = members.posterior.argmax(axis=1), members.copies * members.weights
    # Add up the other components' probabilities, since 1 less the largest can round to 0.
    doubt = np.where(classes[:, None] == np.arange(k), 0, members.posterior).sum(axis=1)
    counts, totals, wrong = (
        np.bincount(classes, amount, k) for amount in (members.copies, weights, weights * doubt)
    )
    shares = record.estimates.proportions
    with np.errstate(all="ignore"):
        columns = {
            "count": counts if (counts % 1).any() else counts.astype(np.int64),
            "share": totals / totals.sum(),
            "mean_posterior": 1 - wrong / totals,
            "odds": (totals - wrong) / wrong * (1 - shares) / shares if k > 1 else np.nan,
        }
    return pd.DataFrame(columns, index)
