"""What is doubtful about a fit.

A finding that should change the user's next step is a named warning, and any other is a `Note`.
Both appear in the summary.
"""

from __future__ import annotations

from itertools import chain

from ..core.fit import Fit
from ..exceptions import MisfitWarning, Note
from ..inference.covariance import Covariance
from ..inputs.design import Design, Rows
from ..inputs.table import Table
from . import (
    components,
    data,
    effects,
    error_law,
    identification,
    misfit,
    origin,
    panels,
    serial,
    uncertainty,
)
from .context import FitContext
from .finding import Finding
from .table import findings as table_findings


def examine(
    design: Design, table: Table, rows: Rows, fit: Fit, covariance: Covariance
) -> list[Finding]:
    """The findings, with causes before their symptoms."""
    ctx = FitContext(design, table, rows, fit, covariance)
    if dummies := list(panels.group_dummies(ctx)):
        # Every other doubt would follow from this one.
        return [*table_findings(ctx), *dummies, *data.check_values(ctx)]
    faulty_values = list(data.check_values(ctx))
    found = [*table_findings(ctx), *uncertainty.convergence(ctx), *faulty_values]
    found += data.check_arguments(ctx)
    of_covariance = [] if (ctx.at.is_exact & fit.admissible).any() else uncertainty.covariance(ctx)
    of_covariance = chain(
        of_covariance, panels.long_groups(ctx), serial.findings(ctx), origin.findings(ctx)
    )
    if ctx.is_unsupported:
        # Every doubt about the components would only repeat this one, unless it names a cure.
        has_plain_levels = fit.sample.W is not None and not ctx.overlaps
        causes = chain(
            panels.dependence(ctx),
            misfit.other_split(ctx, against_fewer=True),
            identification.parallel(ctx) if has_plain_levels else [],
        )
        return [*found, next(causes, None) or components.unsupported(ctx), *of_covariance]
    # Piles and stray values would pass for every kind of misfit, and any misfit for a wrong law.
    failures = [] if faulty_values else _failures(ctx)
    is_misfit = bool(faulty_values or failures) or misfit.is_suspect(ctx)
    if not faulty_values and all(failure.category is Note for failure in failures):
        failures += error_law.wrong_law(ctx)
        is_misfit |= any(failure.category is MisfitWarning for failure in failures)
    return [
        *found,
        *failures,
        *components.findings(ctx),
        *identification.findings(ctx, is_misfit),
        *effects.at_boundary(ctx),
        *error_law.hidden_tails(ctx),
        *error_law.at_limits(ctx),
        *of_covariance,
    ]


def _failures(ctx: FitContext) -> list[Finding]:
    misfits, dependence = list(misfit.findings(ctx)), list(panels.dependence(ctx))
    blames_effects = any(
        found.category is not Note and _arguments(found) & {"re_formula", "equal_re"}
        for found in dependence
    )
    # A fan or a curve has tails of its own.
    is_alone = all(found.category is Note for found in misfits)
    if blames_effects and is_alone and (tails := list(effects.mimicked_by_tails(ctx))):
        return [*tails, *misfits]
    # An effect that the model lacks adds to the errors, and so passes for a changing spread.
    # A fan can raise the likelihood of a slope too, but does not correlate the errors.
    if misfits and dependence and any(found.category is not Note for found in effects.lacking(ctx)):
        return [*dependence, *misfit.findings(ctx, but_spread=True)]
    # Otherwise a fan passes for a random slope, and a curve for serial errors.
    mended = {name for found in misfits if found.category is not Note for name in _arguments(found)}
    echoes = {echo for name, echo in [("scale", "re_formula"), ("formula", "ar")] if name in mended}
    return [*misfits, *(found for found in dependence if not _arguments(found) & echoes)]


def _arguments(found: Finding) -> set[str]:
    return {name for remedy in found.remedies for name in remedy}
