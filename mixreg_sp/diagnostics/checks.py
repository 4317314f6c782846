"""What is doubtful about a fit. Each finding is a named warning and a note in the summary."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .. import exceptions as kinds
from ..core.arrays import Array
from ..core.fit import Fit
from ..core.laws.parametric import StudentT
from ..core.proportions import Logit
from ..exceptions import listing
from ..inference.covariance import Covariance
from ..inputs.design import Design, Rows
from ..inputs.table import Table

THIN_ROWS_PER_PARAMETER = 5
FEW_CLUSTERS = 10
HEAVY_KURTOSIS = 9.0
# A kernel fit is doubted if a component's rows belong to it with less than this probability,
# unless it has this many.
LEAST_CERTAINTY, AMPLE_ROWS = 0.7, 1000
CHECKED_ROWS = 50_000


class Finding(NamedTuple):
    category: type[kinds.MixtureWarning]
    message: str


def examine(
    design: Design, table: Table, rows: Rows, fit: Fit, covariance: Covariance
) -> list[Finding]:
    return [
        *_convergence(fit),
        *_response(design, table, rows),
        *_stray_values(design, table),
        *_components(fit),
        *_categories(design, table, rows, fit),
        *_identification(design, table, fit, covariance),
        *_overlap(design, fit),
        *_rivals(design, fit, covariance),
        *_tails(design, fit),
        *_separation(fit),
        *_uncertainty(design, fit, covariance),
    ]


def _convergence(fit: Fit) -> Iterator[Finding]:
    if not fit.solution.converged:
        steps, limit = fit.solution.iterations, fit.settings.maxiter
        cause = (
            f"within maxiter={limit} steps" if steps >= limit else f"and broke off at step {steps}"
        )
        yield Finding(
            kinds.ConvergenceWarning,
            f"The fit did not converge {cause}, so neither the estimates nor their standard "
            "errors are final. Raise maxiter, or use a smaller k.",
        )


def _response(design: Design, table: Table, rows: Rows) -> Iterator[Finding]:
    values, which = np.unique(rows.raw.y, return_inverse=True)
    counts, name = np.bincount(which, rows.raw.weights[0]), design.schema.yname
    share = counts.max() / counts.sum()
    if len(values) <= min(10, counts.sum() / 3):
        yield Finding(
            kinds.DataWarning,
            f"The response {name!r} takes only {len(values)} distinct values, but the model is "
            "for a continuous one, and components may follow the ties. Use a model for counts "
            "or ordered categories.",
        )
    elif share > 0.2 and counts.max() >= 5 and counts.max() > 2.5 * np.sort(counts)[-2]:
        yield Finding(
            kinds.DataWarning,
            f"{share:.0%} of the response {name!r} is tied at {values[counts.argmax()] + 0.0:g}, "
            "which a continuous error cannot describe. Model those rows apart, and fit the rest.",
        )
    if table.weights is not None and (table.weights != table.weights.round()).any():
        yield Finding(
            kinds.DataWarning,
            "weights has fractions, but is read as counts of rows: the standard errors assume "
            f"{counts.sum():g} independent rows. They are not valid for sampling weights.",
        )


def _stray_values(design: Design, table: Table) -> Iterator[Finding]:
    """A few values far beyond all others are usually a code for 'missing'."""
    names = [design.schema.yname, *design.schema.xnames]
    for name, values in zip(names, [table.y, *table.X.T], strict=True):
        seen = np.unique(values[:: 1 + len(values) // CHECKED_ROWS])
        if len(seen) < 10:
            continue
        low, high = seen[[3, -4]]
        far = (values < low - 20 * (high - low)) | (values > high + 20 * (high - low))
        if far.any():
            yield Finding(
                kinds.DataWarning,
                f"{name!r} has {far.sum()} outlying value(s) far beyond the rest: "
                f"{listing(np.unique(values[far]), 3)}. If that is a code for a missing value, "
                "replace it with NaN; one such row can move every estimate.",
            )


def _components(fit: Fit) -> Iterator[Finding]:
    layout, sizes = fit.mixture.layout, fit.mass.sum(axis=1)
    if layout.k == 1 and fit.mixture.law.parametric:
        return
    for j, size in enumerate(sizes):
        if not fit.admissible[j]:
            fate = "is empty" if size < 0.5 else "has collapsed onto a few rows or tied values"
            yield Finding(
                kinds.ComponentWarning,
                f"Component {j} {fate} ({size:.1f} effective rows), and no start did better. Its "
                "estimates mean nothing. Use a smaller k, or look for outliers and ties.",
            )
        elif size < THIN_ROWS_PER_PARAMETER * (layout.n_own + 1):
            yield Finding(
                kinds.ThinComponentWarning,
                f"Component {j} is thin: {size:.1f} effective rows for {layout.n_own} "
                "coefficients and a scale. Its intervals may cover less than they state. "
                "Compare cov_type='jackknife', or use fewer terms.",
            )
    if layout.k > 1 and fit.admissible.all() and not fit.last_component_pays():
        yield Finding(
            kinds.ComponentWarning,
            f"The data may not support k={layout.k}: by BIC, a fit with one component fewer is "
            "as good, so one may duplicate or split another. Compare them with select_k.",
        )


def _cells(design: Design, table: Table) -> Iterator[tuple[str, Array]]:
    """The rows of each category, for the terms whose columns hold only a few patterns."""
    schema = design.schema
    for term, columns in schema.term_columns.items():
        if set(columns) & set(design.common_columns):
            continue
        block = table.X[:, columns]
        if len(np.unique(block[:200], axis=0)) > len(columns) + 1:
            continue
        codes, patterns = pd.factorize(block @ np.sqrt(np.arange(2, len(columns) + 2) + np.pi))
        if not 1 < len(patterns) <= len(columns) + 1:
            continue
        for code in range(len(patterns)):
            members = codes == code
            pattern = block[members.argmax()]
            if np.count_nonzero(pattern) == 1:
                yield (
                    f"the category {schema.xnames[columns[np.flatnonzero(pattern)[0]]]!r}",
                    members,
                )
            else:
                yield f"{'a' if pattern.any() else 'the reference'} category of {term!r}", members


def _categories(design: Design, table: Table, rows: Rows, fit: Fit) -> Iterator[Finding]:
    k = design.options.k
    if k == 1 or not fit.admissible.all():
        return
    lines = fit.mixture.split(fit.state)[0][0]
    shares = fit.mass.sum(axis=1) / fit.mass.sum()

    def gaps(members: Array | slice) -> Array:
        """(k, k): the typical distance between two lines, in the larger of their scales."""
        fitted = lines[:, :-1] @ fit.sample.X[:, rows.places[members][:2000]]
        scales = np.exp(np.maximum.outer(lines[:, -1], lines[:, -1]))
        return np.array([np.abs(fitted - line).mean(axis=1) for line in fitted]) / scales

    unseen: dict[int, list[str]] = {}
    for name, members in _cells(design, table):
        seen = fit.posterior[:, rows.units[members]] @ table.counts[members]
        expected = shares * seen.sum()
        scarce = seen < np.maximum(np.clip(0.4 * expected, 2.5, 10), 0.1 * expected)
        # A component with no rows of its own there shares another's line instead.
        borrowed = ((gaps(members) < 2) & (gaps(members) < gaps(~members) / 3)).any(axis=1)
        for j in np.flatnonzero(scarce | borrowed):
            unseen.setdefault(int(j), []).append(name)
    for component, names in sorted(unseen.items()):
        yield Finding(
            kinds.ThinComponentWarning,
            f"Component {component} has almost no rows of its own in {' or '.join(names[:3])}"
            f"{' and others' * (len(names) > 3)}, so its coefficient there is arbitrary. Merge "
            "categories, or list the term in common=.",
        )


def _identification(
    design: Design, table: Table, fit: Fit, covariance: Covariance
) -> Iterator[Finding]:
    """Theorem 1 asks for a continuous covariate and distinct slopes. Groups need neither."""
    layout, kernel = fit.mixture.layout, design.options.error == "kde"
    if layout.k == 1 or table.groups is not None:
        return
    own = design.column_order[: layout.n_own]
    stride = 1 + len(table.y) // CHECKED_ROWS
    most = max((len(pd.unique(table.X[::stride, i])) for i in own), default=1)
    if most <= 4 if kernel else most == 2:
        yield Finding(
            kinds.IdentificationWarning,
            "No continuous covariate differs between the components, so Theorem 1 of Ma et al. "
            "does not identify the model, and other splits may fit as well. "
            "Add one, or use groups=.",
        )
        return
    if not (kernel and fit.admissible.all()):
        return
    pvalues = _slope_pvalues(fit, covariance)
    a, b = np.unravel_index(pvalues.argmax(), pvalues.shape)
    if pvalues[a, b] > 0.05:
        yield Finding(
            kinds.IdentificationWarning,
            f"The slopes of components {a} and {b} cannot be told apart (p = {pvalues[a, b]:.2f}). "
            "With parallel lines, Theorem 1 of Ma et al. does not separate two components "
            "from one with a two-peaked error. Check that error='normal' agrees.",
        )


def _slope_pvalues(fit: Fit, covariance: Covariance) -> Array:
    """Above the diagonal, Wald tests that two components have the same slopes."""
    layout = fit.mixture.layout
    pvalues = np.zeros((layout.k, layout.k))
    if not np.isfinite(covariance.whitened).all():
        return pvalues
    # Slopes are the directions of the whitened coefficients that vary over the rows.
    X = fit.sample.X[: layout.n_own]
    centred = X - X.mean(axis=1, keepdims=True)
    spread, directions = np.linalg.eigh(centred @ centred.T / X.shape[1])
    slopes = directions[:, spread > 1e-9].T
    for a, b in combinations(range(layout.k), 2):
        contrast = np.zeros((len(slopes), layout.n_coefs))
        contrast[:, layout.slots[a, : layout.n_own]] = slopes
        contrast[:, layout.slots[b, : layout.n_own]] = -slopes
        gap = contrast @ fit.state[0, : layout.n_coefs]
        statistic = gap @ np.linalg.pinv(contrast @ covariance.whitened @ contrast.T) @ gap
        pvalues[a, b] = special.chdtrc(len(slopes), statistic) if len(slopes) else 1
    return pvalues


def _overlap(design: Design, fit: Fit) -> Iterator[Finding]:
    """A density that is seen only through another component can trade rows with it."""
    if design.options.error != "kde" or not fit.admissible.all():
        return
    members = fit.posterior * fit.sample.counts
    certainty = (members * fit.posterior).sum(axis=1) / members.sum(axis=1)
    certainty[fit.mass.sum(axis=1) >= AMPLE_ROWS] = 1
    j = certainty.argmin()
    if certainty[j] < LEAST_CERTAINTY:
        yield Finding(
            kinds.IdentificationWarning,
            f"Component {j} overlaps the rest heavily: its rows belong to it with an average "
            f"probability of {certainty[j]:.2f}. Its line and the error's shape can then stand in "
            "for each other, and the intervals may be too short. Add groups= or concomitant=, "
            "or check that error='normal' agrees.",
        )


def _rivals(design: Design, fit: Fit, covariance: Covariance) -> Iterator[Finding]:
    """Standard errors describe one optimum, and know nothing of another."""
    size = fit.mixture.n_regular
    margins = np.sqrt(np.diag(covariance.matrix)) * special.stdtrit(covariance.df, 0.975)
    for params in fit.rival_params():
        distances = np.nan_to_num(np.abs(params - fit.params)[:size] / margins[:size])
        i = distances.argmax()
        if distances[i] > 1:
            yield Finding(
                kinds.IdentificationWarning,
                f"Another split of the rows fits about as well, with {design.param_names[i]} near "
                f"{params[i]:.3g} instead of {fit.params[i]:.3g}. The intervals do not count that "
                "doubt. Report it, and compare fits from other start_params.",
            )
            return


def _tails(design: Design, fit: Fit) -> Iterator[Finding]:
    options = design.options
    if options.error == "t" or options.loss in ("huber", "tukey"):
        return
    squares = fit.residuals**2
    # A trace of posterior weight in a far component would dominate a fourth moment.
    weighted = np.where(fit.mass > 0.02 * fit.sample.weights, fit.mass * squares, 0)
    kurtosis = np.vdot(weighted, squares) * fit.mass.sum() / weighted.sum() ** 2
    if kurtosis > HEAVY_KURTOSIS:
        affected = "scales and intercepts" if options.error == "kde" else "every parameter"
        yield Finding(
            kinds.HeavyTailWarning,
            f"The errors have heavy tails (kurtosis {kurtosis:.0f}; the normal has 3), so the "
            f"intervals for {affected} are doubtful and may be too short. Transform the "
            "response, or use loss='huber'.",
        )


def _separation(fit: Fit) -> Iterator[Finding]:
    mixing = fit.mixture.mixing
    if not isinstance(mixing, Logit) or mixing.k == 1 or not fit.admissible.all():
        return
    prior = np.exp(mixing.log_prior(fit.sample, fit.mixture.split(fit.state)[1]))[:, 1:]
    information = mixing.information(mixing.design(fit.sample), prior, fit.sample.counts[0])
    if np.linalg.eigvalsh(information[0])[0] < 0.02:
        yield Finding(
            kinds.SeparationWarning,
            "Perfect separation: the concomitant variables decide membership for some or all "
            "rows, so their coefficients are unbounded and their standard errors mean nothing. "
            "Drop or coarsen the variable that separates.",
        )


def _uncertainty(design: Design, fit: Fit, covariance: Covariance) -> Iterator[Finding]:
    law, size = fit.mixture.law, fit.mixture.n_regular
    if not np.isfinite(covariance.matrix[:size, :size]).all():
        yield Finding(
            kinds.CovarianceWarning,
            "The covariance of the estimates is singular, so standard errors are NaN: the data "
            "do not determine some parameter. Use a smaller k or fewer terms.",
        )
    elif covariance.n_blocks < min(max(FEW_CLUSTERS, size + 1), fit.sample.nobs[0]):
        yield Finding(
            kinds.CovarianceWarning,
            f"There are only {covariance.n_blocks:g} groups or clusters for {size} parameters, "
            "so standard errors are rough and joint tests may be singular.",
        )
    if isinstance(law, StudentT) and law.at_bound(fit.mixture.split(fit.state)[2]).any():
        yield Finding(
            kinds.CovarianceWarning,
            f"The degrees of freedom reached a limit ({law.bounds[0]:g} or {law.bounds[1]:g}) and "
            "have no standard error. At the upper one, use error='normal'.",
        )
    if covariance.n_failed:
        yield Finding(
            kinds.RefitWarning,
            f"{covariance.n_failed} of {covariance.n_refits} {covariance.cov_type} refits failed "
            "and are left out, so the standard errors may be too small. Raise maxiter.",
        )
