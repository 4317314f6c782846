"""What is doubtful about a fit.

A finding that should change the user's next step is a named warning, and any other is a `Note`.
Both appear in the summary.
"""

from __future__ import annotations

from ..core.fit import Fit
from ..inference.covariance import Covariance
from ..inputs.design import Design, Rows
from ..inputs.table import Table
from . import components, data, identification, misfit, uncertainty
from .case import Case
from .finding import Finding
from .table import findings as table_findings


def examine(
    design: Design, table: Table, rows: Rows, fit: Fit, covariance: Covariance
) -> list[Finding]:
    """The findings, with causes before their symptoms."""
    case = Case(design, table, rows, fit, covariance)
    faulty_values = list(data.check_values(case))
    # Piles and stray values would pass for every kind of misfit.
    failures = [] if faulty_values else list(misfit.findings(case))
    is_misfit = bool(faulty_values or failures) or misfit.is_suspect(case)
    return [
        *table_findings(case),
        *uncertainty.convergence(fit),
        *faulty_values,
        *data.check_weights(case),
        *failures,
        *components.findings(case),
        *identification.findings(case, is_misfit),
        *uncertainty.findings(case),
    ]
