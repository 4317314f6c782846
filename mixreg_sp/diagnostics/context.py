"""What the checks look at."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from ..core.arrays import Array
from ..core.fit import Fit
from ..inference.covariance import Covariance
from ..inputs.design import Design, Rows
from ..inputs.table import Table
from .advice import Advisor
from .assumptions import Assumptions
from .residuals import Residuals

# A fault that does not show in this many rows is too small to matter.
CHECKED_ROWS = 2000
# A test's evidence is its units. Large groups get up to ten times the rows, to reach this many.
CHECKED_GROUPS = 500
# Components overlap, or overlap heavily, if one's rows belong to it with less probability.
OVERLAP, HEAVY_OVERLAP = 0.8, 0.7
# With this many rows in a component, a right model can be estimated through heavy overlap.
AMPLE_ROWS = 1000


@dataclass(frozen=True)
class FitContext:
    """A fit with its data, and what several checks share."""

    design: Design
    table: Table
    rows: Rows
    fit: Fit
    covariance: Covariance

    @cached_property
    def tests(self) -> Assumptions:
        sample = self.fit.sample
        rows = CHECKED_GROUPS * len(sample.y) // sample.n_units
        rows = min(max(rows, CHECKED_ROWS), 10 * CHECKED_ROWS)
        return Assumptions.of(self.design, self.rows, self.fit, rows)

    @cached_property
    def advice(self) -> Advisor:
        return Advisor(self.design, self.table, self.fit, self.covariance)

    @property
    def at(self) -> Residuals:
        return self.tests.at

    @cached_property
    def sizes(self) -> Array:
        """(k,): each component's effective rows in the whole table."""
        return self.fit.mass.sum(axis=1)

    @property
    def is_regular(self) -> bool:
        """Whether every component has rows, and errors, to examine."""
        return bool(self.fit.admissible.all() and not self.at.is_exact.any())

    @property
    def is_unsupported(self) -> bool:
        """Whether a fit with one component fewer is as good."""
        return self.is_regular and not self.fit.is_supported

    @property
    def overlaps(self) -> bool:
        return bool(self.at.certainty.min() < OVERLAP)
