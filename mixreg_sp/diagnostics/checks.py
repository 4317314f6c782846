"""What is doubtful about a fit.

A finding that should change the user's next step is a named warning, and any other is a `Note`.
Both appear in the summary.
"""

from __future__ import annotations

from ..core.fit import Fit
from ..inference.covariance import Covariance
from ..inputs.design import Design, Rows
from ..inputs.table import Table
from . import components, data, effects, identification, misfit, uncertainty
from .context import FitContext
from .finding import Finding
from .table import findings as table_findings


def examine(
    design: Design, table: Table, rows: Rows, fit: Fit, covariance: Covariance
) -> list[Finding]:
    """The findings, with causes before their symptoms."""
    ctx = FitContext(design, table, rows, fit, covariance)
    faulty_values = list(data.check_values(ctx))
    of_data = [*table_findings(ctx), *uncertainty.convergence(fit), *faulty_values]
    of_data += data.check_weights(ctx)
    lacks_effects = list(effects.in_place_of_a_component(ctx))
    if ctx.is_unsupported:
        # Every doubt about the components would only repeat this one, unless it names a cure.
        causes = [
            *lacks_effects,
            *misfit.other_split(ctx, against_fewer=True),
            *([] if ctx.overlaps else identification.levels_only(ctx)),
            components.unsupported(fit.mixture.k),
        ]
        return [*of_data, causes[0], *uncertainty.singular(ctx)]
    # Piles and stray values would pass for every kind of misfit.
    failures: list[Finding] = []
    if not faulty_values:
        failures = [*lacks_effects, *misfit.findings(ctx)]
        # Correlation within groups is a symptom of missing random effects.
        failures += [] if lacks_effects else misfit.within_groups(ctx)
    is_misfit = bool(faulty_values or failures) or misfit.is_suspect(ctx)
    return [
        *of_data,
        *failures,
        *components.findings(ctx),
        *identification.findings(ctx, is_misfit),
        *effects.at_boundary(ctx),
        *uncertainty.findings(ctx),
    ]
