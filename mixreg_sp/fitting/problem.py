"""What is to be fitted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeVar

from ..exceptions import DataError, SpecificationError
from ..inputs.design import Design, Rows
from ..inputs.options import Options
from ..inputs.table import Schema, Table

Part = TypeVar("Part")


@dataclass(frozen=True)
class Problem:
    """A design and, unless they were removed, its data."""

    design: Design
    kept_table: Table | None = None
    kept_rows: Rows | None = None

    @classmethod
    def of(cls, options: Options, schema: Schema, table: Table | None) -> Problem:
        design = Design(options, schema)
        return cls(design, table, None if table is None else Rows(design, table))

    @property
    def table(self) -> Table:
        return _required(self.kept_table)

    @property
    def rows(self) -> Rows:
        return _required(self.kept_rows)

    def with_options(self, **changes: Any) -> Problem:
        """The same data under other options, such as another k."""
        options, known = replace(self.design.options, **changes), self.table.known
        if known is not None and known.max() >= options.k:
            raise DataError(f"known names component {known.max()}, which k={options.k} lacks.")
        return Problem.of(options, self.design.schema, self.table)


def _required(part: Part | None) -> Part:
    if part is None:
        raise SpecificationError(
            "This needs the data, which remove_data() has dropped. Fit the model again."
        )
    return part
