"""The outcome and its covariates, with one row for each member."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from ...core.arrays import Array
from ...exceptions import DataError, DataWarning, SpecificationError, listing, warn
from ...fitting.record import Record
from ...inputs import columns
from ...inputs.formula import Terms, names_in, parse
from ...inputs.rows import RowMask, explained_by
from ...inputs.side import Side
from ..classes import Members, group_index
from ..profile.variables import refuse_table_of_groups


class Outcome(NamedTuple):
    name: str
    seen: Array  # (members,): a mask of those with every value. The rest is of those alone.
    y: Array
    event: Array  # 0 where a time is censored, and 1 everywhere else
    X: Array  # with the intercept first
    xnames: list[str]


def read_outcome(
    record: Record,
    members: Members,
    formula: str,
    family: str,
    event: Any,
    scope: Mapping[str, Any],
) -> Outcome:
    description = parse(formula)
    left, right = description.lhs_termlist, description.rhs_termlist
    if len(left) != 1 or len(left[0].factors) != 1 or patsy.INTERCEPT not in right:
        raise SpecificationError(
            f"formula={formula!r} needs one outcome and an intercept, as in 'died ~ 1' or "
            "'died ~ age'."
        )
    if event is not None and family != "weibull":
        raise SpecificationError(f"event is for family='weibull', not {family!r}. Leave it out.")
    table, found = record.problem.table, dict[str, Any]()
    if "component" in names_in(right):
        raise SpecificationError(
            "fit_outcome adds the component itself. Leave 'component' out of the formula, or "
            "rename your column of that name."
        )
    for name in set(names_in(left + right)) - set(table.frame.columns):
        refuse_table_of_groups(record, members, name, scope.get(name), "formula")
    Terms.resolve(left + right, table.frame, scope, found)
    by_member = {name: _by_member(record, members, name, value) for name, value in found.items()}
    mask = RowMask(pd.DataFrame(by_member, pd.RangeIndex(len(members.rows))))
    outcome, design, name = Side(mask, left, scope), Side(mask, right, scope), left[0].name()
    event_name, events = event if isinstance(event, str) else "event", np.ones(len(members.rows))
    if event is not None:
        refuse_table_of_groups(record, members, event_name, event, "event")
        given = _by_member(record, members, event_name, table.extra(event, "event"), fitted=True)
        events = columns.to_numbers(given, event_name)
        mask.misses(event_name, np.isnan(events))
    mask.decide("drop", None, name)
    with explained_by(mask.doubts):
        outcome.learn()
        y, xnames = _numbers(name, outcome), design.lay_out().names
        read = Outcome(name, mask.keep, y, events[mask.keep], design.matrix(), xnames)
    _refuse_values(read, family, event_name, group_index(record, members)[mask.keep])
    for doubt in mask.doubts:
        warn(DataWarning, doubt)
    return read


def _by_member(
    record: Record, members: Members, name: str, values: Any, fitted: bool = False
) -> pd.Series:
    """A group's one value, which may stand on any of its fitted rows."""
    table = record.problem.table
    column = (values if fitted else table.extra(values, name)).reset_index(drop=True)
    if table.groups is None:
        return column
    by_group = column.groupby(table.groups)
    varies = by_group.nunique().to_numpy() > 1
    if varies.any():
        key = record.design.schema.groups_name or "id"
        raise DataError(
            f"{name!r} varies within the groups {listing(group_index(record, members)[varies], 3)}"
            ", but fit_outcome takes one value from each. Summarise it, as in "
            f"data.groupby({key!r})[{name!r}].transform('last'), or 'first' or 'max'."
        )
    return by_group.first().reset_index(drop=True)


def _numbers(name: str, side: Side) -> Array:
    ((value, _),) = side.whole_values().values()
    if isinstance(value, pd.Categorical):
        if not set(value.categories) <= {False, True}:
            raise DataError(
                f"The outcome {name!r} holds {listing(value.categories, 3)}, not numbers. For a "
                f"binary one, write I({name} == {value.categories.tolist()[-1]!r})."
            )
        return np.asarray(value, float)
    if value.ndim > 1:
        raise DataError(f"The outcome {name!r} has {value.shape[1]} columns. Fit one at a time.")
    return np.asarray(value)


def _refuse_values(outcome: Outcome, family: str, event_name: str, index: pd.Index) -> None:
    name, y, event = outcome.name, outcome.y, outcome.event
    columns.refuse_infinite(y, name, index)
    allowed, needed = {
        "gaussian": (np.isfinite(y), ""),
        "binomial": (np.isin(y, (0, 1)), "0 or 1. Recode it, or use another family"),
        "poisson": (y >= 0, "counts from 0. Mend those values, or use family='gaussian'"),
        "weibull": (y > 0, "times above 0. Mend those values, or make them missing"),
    }[family]
    for column, values, is_right, rule in (
        (name, y, allowed, needed),
        (event_name, event, np.isin(event, (0, 1)), "1 for an event and 0 if censored. Recode it"),
    ):
        if not is_right.all():
            raise DataError(
                f"{column!r} is {listing(values[~is_right], 3)} at {listing(index[~is_right], 3)}, "
                f"but family={family!r} needs {rule}."
            )
    if not np.ptp(y):
        raise DataError(f"The outcome {name!r} is always {y[0]:g}. Choose one that varies.")
    if not event.any():
        raise DataError(f"{event_name!r} is always 0. It must be 1 where a time is not censored.")
