"""Checks that a model with groups has the dependence that they need."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..core.search.score import STRONG_EVIDENCE
from ..exceptions import CovarianceWarning, MisfitWarning, listing
from ..inputs.extras import varies_within
from . import effects
from .context import FitContext
from .finding import Finding
from .panel_models import Panel
from .scores import CLEAR
from .uncertainty import FEW_CLUSTERS


def dependence(ctx: FitContext) -> Iterator[Finding]:
    """What the model lacks of the dependence within groups, which can pass for components."""
    if ctx.table.groups is None or not ctx.is_regular:
        return
    panel = Panel.of(ctx.design, ctx.table, ctx.rows, ctx.fit.posterior)
    found = panel.refused_serial() or panel.best()
    bar = found[0] if found else STRONG_EVIDENCE
    if (gain := panel.gain_of_free_rows()) > bar:
        yield Finding(
            MisfitWarning,
            "Groups seem to change component from row to row: a model in which each row has its "
            f"own explains the data better, by {gain:.0f} in the score. Leave groups= out, and "
            "cluster the standard errors by them. Components that persist for a while need a "
            "hidden Markov model, which this package lacks.",
        )
        return
    gain, name = panel.second_level()
    # Labels that change with time, such as a disease's stage, also split serial errors.
    if gain > bar and not (found and "ar" in found[1].changes):
        yield Finding(
            MisfitWarning,
            f"Within a group, rows with the same {name!r} share a level of their own. The model "
            "has no second level, so its components can be false and its intervals too short. "
            f"Take each {name!r} of a group as a group, and cluster the standard errors by the "
            "present groups.",
        )
        return
    if found is None or "re_formula" in found[1].changes:
        lacks = list(effects.lacking(ctx))
        # Their tests see only the fit's own split, so they can blame the wrong slope.
        if found and ctx.fit.sample.W is not None:
            lacks = [one for one in lacks if found[1].changes in one.remedies[:1]]
        yield from lacks
        if lacks or found is None:
            return
    gain, rival = found
    if "ar" in rival.changes and (curve := ctx.tests.verdicts["curvature"]).pvalue < CLEAR:
        yield Finding(
            MisfitWarning,
            f"The errors persist within groups, but they also curve in {listing(curve.names)} "
            f"({curve.p}), which can be the whole cause.",
            *ctx.advice.use(*curve.remedies),
        )
        return
    yield Finding(
        MisfitWarning,
        f"{rival.subject} explain the data better, by {gain:.0f} in the score. A model without "
        "them can find components that are not there, and its intervals can miss.",
        *ctx.advice.use(rival.changes),
        " Then choose k again.",
    )


def group_dummies(ctx: FitContext) -> Iterator[Finding]:
    """A term with a column for nearly every group, each of which is constant within groups."""
    table, schema = ctx.table, ctx.design.schema
    if table.groups is None or ctx.design.options.k == 1:
        return
    for term, own in schema.term_columns.items():
        if (
            len(own) >= max(table.groups.max(), 2)
            and not varies_within(table.X[:, own], table.groups).any()
        ):
            yield Finding(
                MisfitWarning,
                f"{term!r} gives each group a dummy. The search can then miss the best fit or "
                "fail to converge, and standard errors can be missing. Nothing else was checked.",
                *ctx.advice.use({"entity_effects": True}),
            )


def long_groups(ctx: FitContext) -> Iterator[Finding]:
    """A sandwich sees nothing of the noise in groups that decide the estimates alone."""
    raw, is_sandwich = ctx.rows.raw, ctx.covariance.cov_type != "nonrobust"
    if raw.offsets is None or not (is_sandwich or not ctx.fit.mixture.parametric):
        return
    sizes, counts = raw.total(np.ones(len(raw.y))), raw.counts[0]
    effective = (sizes @ counts) ** 2 / (sizes**2 @ counts)
    if effective < min(FEW_CLUSTERS, raw.n_units / 3):
        yield Finding(
            CovarianceWarning,
            f"A few groups hold most of the rows, so the {raw.n_units} groups count as about "
            f"{effective:.0f} of equal size, and the intervals can be too short. Keep a sample "
            "of the longest groups' rows.",
            *ctx.advice.compare({"error": "normal", "cov_type": "nonrobust"}),
        )
