"""What was doubtful about the table when it was read: its labels and its missing values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..exceptions import DataWarning, Note
from ..inputs import labels
from ..inputs.table import Table
from .context import FitContext
from .finding import Finding


def findings(ctx: FitContext) -> list[Finding]:
    return [Finding(DataWarning, doubt) for doubt in ctx.design.schema.doubts]


def cluster_notes(table: Table, cov_kwds: Mapping[str, Any] | None) -> list[Finding]:
    given = (cov_kwds or {}).get("groups")
    if given is None:
        return []
    column = table.extra(given, "groups")
    levels, name = column.unique().tolist(), labels.name_of(column, "cov_kwds['groups']")
    return [Finding(Note, doubt) for doubt in labels.look_alikes(levels, name)]
