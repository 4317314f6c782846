"""The outcome's estimates, with their standard errors, notes and warnings."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ... import exceptions as kinds
from ...core.arrays import Array
from ...core.scaling import Degenerate, Whitening
from ...diagnostics.scores import CLEAR
from ...exceptions import DataError, SpecificationError, listing, warn
from ...fitting.record import Record
from ...inference.intervals import critical_values, interval_levels
from ...inputs.options import check_choice
from ...report.estimate_tables import NotedSummary, estimate_columns, estimate_tables
from ...report.names import Names, component_names
from ..classes import Members
from ..profile.means import through_the_fit
from ..profile.table import (
    SURE_ENTROPY,
    class_sizes,
    follows_response,
    read_clusters,
    totals,
    whitened,
)
from ..profile.variables import Variable
from .two_step import TwoStep
from .variables import Outcome, read_outcome

# What the exponential of a coefficient is called.
RATIOS = {
    "gaussian": "",
    "binomial": "Odds ratios",
    "poisson": "Rate ratios",
    "weibull": "Hazard ratios",
}
# benchmarks/outcome_study.py measures the coverage down to about this entropy.
LEAST_ENTROPY = 0.5
# A component with fewer members than this gives rough standard errors.
FEWEST = 10

Doubt = tuple[type[kinds.MixtureWarning], str]


@dataclass(frozen=True, repr=False, eq=False)
class OutcomeResults:
    """What `MixtureResults.fit_outcome` found.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        The intercept, each component against component 0, the formula's terms, and any Weibull
        ``shape``. The cumulative hazard is ``exp(linear predictor) * time ** shape``.
    family : str
        As it was given.
    nobs : float
        The rows, or groups, with every value.
    notes : list of str
        What the estimates assume, and any warnings.
    """

    params: pd.Series
    family: str
    nobs: float
    notes: list[str]
    _cov: Array
    _df: Array  # infinite for the normal distribution
    _title: str

    def __repr__(self) -> str:
        return str(self.summary())

    @property
    def bse(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self._cov)), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        values = self.params / self.bse
        if self.family == "weibull":
            values.iloc[-1] = np.nan
        return values

    @property
    def pvalues(self) -> pd.Series:
        return 2 * special.stdtr(self._df, -self.tvalues.abs())

    def cov_params(self) -> pd.DataFrame:
        """The covariance of ``params``.

        Returns
        -------
        DataFrame
        """
        return pd.DataFrame(self._cov.copy(), self.params.index, self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals. Their exponentials are those of the odds, rate or hazard ratios.

        Parameters
        ----------
        alpha : float
            One less the coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        values, errors = self.params.to_numpy()[:, None], self.bse.to_numpy()[:, None]
        margins = errors * critical_values(self._df, interval_levels(alpha), True)
        limits = values + margins
        if self.family == "weibull":
            limits[-1] = values[-1] * np.exp(margins[-1] / values[-1])
        return pd.DataFrame(limits, self.params.index)

    def summary(self, alpha: float = 0.05) -> NotedSummary:
        """The coefficients and any ratios, with notes, as text, HTML, LaTeX or CSV.

        Parameters
        ----------
        alpha : float
            One less the coverage of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        parts = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        table = pd.DataFrame(np.column_stack(parts), self.params.index)
        sections = {self._title: table}
        if RATIOS[self.family]:
            logs = table.iloc[1 : -1 if self.family == "weibull" else None]
            with np.errstate(over="ignore"):
                ratios = np.exp(logs)
            ratios[1], ratios[[2, 3]] = ratios[0] * logs[1], np.nan
            sections |= {RATIOS[self.family]: ratios} if len(ratios) else {}
        header = estimate_columns(alpha, bool(np.isfinite(self._df).all()))
        return NotedSummary(estimate_tables(sections, header), self.notes)


def fit_outcome(
    record: Record,
    formula: str,
    family: str,
    event: Any,
    names: Names,
    groups: Any,
    scope: Mapping[str, Any],
    use_t: bool,
) -> OutcomeResults:
    check_choice("family", family, RATIOS)
    k, members = record.design.options.k, Members.of(record)
    labels = component_names(names, k, "{}")
    outcome = read_outcome(record, members, formula, family, event, scope)
    clusters = read_clusters(record, members, groups, "fit_outcome(formula, family")
    seen, copies = outcome.seen, members.copies
    terms = ["Intercept", *(f"component[{label}]" for label in labels[1:]), *outcome.xnames[1:]]
    if family == "weibull":
        terms = [*("Q('shape')" if term == "shape" else term for term in terms), "shape"]
    if copies[seen].sum() <= len(terms):
        raise DataError(
            f"{outcome.name!r} and its covariates are known in {copies[seen].sum():g} cases, too "
            f"few for {len(terms)} coefficients. Use fewer terms, or fill in the missing values."
        )

    with np.errstate(all="ignore"):
        weights = (members.weights * copies)[seen]
        fitted, to_user, origin = _fitted(family, outcome, members.posterior[seen], weights)
        (slope,), of_fit = through_the_fit(record, [fitted], members.units, seen)
        influence = (of_fit * members.weights[:, None]) @ slope.T
        one_copy = (members.weights * np.minimum(copies, 1))[seen] / weights.sum()
        influence[seen] += fitted.influence(one_copy)
    if clusters is not None:
        influence = totals(influence * copies[:, None], clusters)
        copies = np.full(len(influence), len(influence) / (len(influence) - 1))
    cov = to_user @ ((influence.T * copies) @ influence) @ to_user.T
    vague = np.linalg.norm(to_user @ fitted.flat, axis=1) > 1e-3 * np.linalg.norm(to_user, axis=1)
    cov[vague] = cov[:, vague] = np.nan

    sizes = class_sizes(members, clusters, seen)
    df = np.full(len(terms), sizes.sum() - (len(terms) if clusters is None else 1))
    df[:k] = np.minimum(df[:k], np.minimum(sizes, sizes[0]) - 1)
    doubts = [
        *_doubts_of_fit(record, fitted, of_fit, np.array(terms)[vague], sizes),
        *_doubts_of_assumptions(record, members, outcome, fitted),
    ]
    for doubt in doubts:
        warn(*doubt)
    nobs = float(members.copies[seen].sum())
    kind = "rows" if record.problem.table.groups is None else "groups"
    return OutcomeResults(
        pd.Series(origin + to_user @ fitted.theta, terms),
        family,
        nobs,
        [*_assumptions(record, outcome, family, labels[0], kind), *(text for _, text in doubts)],
        cov,
        np.maximum(df, 1) if use_t else df + np.inf,
        f"{family.capitalize()} regression of {outcome.name} on the component, {nobs:.10g} {kind}",
    )


def _fitted(
    family: str, outcome: Outcome, posterior: Array, weights: Array
) -> tuple[TwoStep, Array, Array]:
    """The fit in standard units, and the matrix and origin that give the user's coefficients."""
    try:
        whitening = Whitening.learn(outcome.X.T, weights, len(outcome.xnames))
    except Degenerate as fault:
        raise SpecificationError(
            f"{outcome.xnames[fault.column or 0]!r} is constant, or collinear with the formula's "
            "earlier terms. Leave it out."
        ) from None
    y, k, weights = outcome.y, posterior.shape[1], weights / weights.sum()
    level, unit = 0.0, 1.0
    if family == "gaussian":
        level, unit = weights @ y, y.std()
        y = (y - level) / unit
    elif family == "poisson":
        level, y = np.log(weights @ y), y / (weights @ y)
    elif family == "weibull":
        y = np.log(y) - (centre := weights @ np.log(y))
    X = whitening.apply(outcome.X.T)[1:].T
    fitted = TwoStep(family, y, outcome.event, X, posterior, weights)
    to_user, slots = np.eye(len(fitted.theta)), np.r_[0, k : k + X.shape[1]]
    to_user[1:k, 0] = -1
    to_user[np.ix_(slots, slots)] = whitening.to_original.T
    if family == "weibull":
        to_user[0, -1] = -centre
    return fitted, unit * to_user, level * np.eye(len(to_user))[0]


def _assumptions(record: Record, outcome: Outcome, family: str, first: str, kind: str) -> list[str]:
    notes = [
        f"The reference is component {first}. The estimates allow for uncertain classes, and the "
        "standard errors count the mixture's own estimation.",
        f"They assume that the mixture is right, that {outcome.name} is unrelated to "
        f"{record.design.schema.yname} given the component and these terms, and that any term "
        "which predicts membership is in concomitant=.",
    ]
    if family == "weibull":
        notes.append(
            "The hazards are taken as proportional, with a Weibull baseline. Censoring must be "
            "unrelated to the time and to the component, given the terms."
        )
    if not outcome.seen.all():
        notes.append(f"{(~outcome.seen).sum()} {kind} miss a value, and are left out.")
    return notes


def _doubts_of_fit(
    record: Record, fitted: TwoStep, of_fit: Array, vague: Array, sizes: Array
) -> Iterator[Doubt]:
    if len(vague):
        yield (
            kinds.SeparationWarning,
            f"{listing(vague)} cannot be estimated, as when the event befalls all or none of a "
            "component or category. Do not report the value where the search stopped. profile("
            "columns, intervals=True) gives each component's share, with an interval.",
        )
    if not fitted.converged:
        yield (
            kinds.ConvergenceWarning,
            "The outcome's regression did not converge. Use fewer terms, or another family.",
        )
    if not np.isfinite(of_fit).all():
        yield (
            kinds.CovarianceWarning,
            "The covariance of the fit is singular, so fit_outcome has no standard errors. Use a "
            "smaller k or fewer terms.",
        )
    if record.entropy < LEAST_ENTROPY:
        yield (
            kinds.IdentificationWarning,
            f"The components overlap much (entropy {np.floor(100 * record.entropy) / 100:.2f}, "
            f"under {LEAST_ENTROPY}), so the estimates of fit_outcome may be biased and their "
            "intervals too short. Check that another error law agrees.",
        )
    if sizes.min() < FEWEST:
        yield (
            kinds.ThinComponentWarning,
            f"Component {sizes.argmin()} has about {sizes.min():.0f} independent cases with the "
            "outcome, so its coefficient and standard error are rough. Consider a smaller k.",
        )


def _doubts_of_assumptions(
    record: Record, members: Members, outcome: Outcome, fitted: TwoStep
) -> Iterator[Doubt]:
    table, seen, weights = record.problem.table, outcome.seen, fitted.weights

    def is_of_response(values: Array) -> bool:
        numbers = np.full(len(seen), np.nan)
        numbers[seen] = values
        return follows_response(record, Variable("", numbers, None))

    def is_related(residuals: Array, X: Array, given: Array) -> bool:
        """A robust score test that the residuals follow what ``given`` leaves of X."""
        root = np.sqrt(weights)[:, None]
        X = whitened(X, weights)
        left = X - given @ np.linalg.lstsq(given * root, X * root, rcond=None)[0]
        left = whitened(left[:, left.std(axis=0) > 1e-6], weights)
        scores = (residuals[:, :, None] * left[:, None]).reshape(len(X), -1) * weights[:, None]
        if not scores.size or not np.isfinite(scores).all():
            return False
        variance, total = (scores.T / members.copies[seen]) @ scores, scores.sum(axis=0)
        return bool(special.chdtrc(len(total), total @ np.linalg.pinv(variance) @ total) < CLEAR)

    if fitted.k > 1 and is_of_response(outcome.y):
        yield (
            kinds.MisfitWarning,
            f"{outcome.name!r} seems to be computed from the response, so the estimates of "
            "fit_outcome are biased. Use profile, which allows for that.",
        )
    # Where the classes are nearly sure, neither of the other faults moves the estimates much.
    if not record.entropy < SURE_ENTROPY:
        return
    Z = None if table.Z is None else table.Z[members.rows][seen]
    surprise = (fitted.posterior - record.estimates.prior(Z, len(weights)))[:, 1:]
    given = np.ones((len(weights), 1)) if Z is None else Z
    if lacking := [
        name
        for name, x in zip(outcome.xnames[1:], outcome.X.T[1:], strict=True)
        if is_related(surprise, x[:, None], given) and not is_of_response(x)
    ]:
        yield (
            kinds.MisfitWarning,
            f"The components differ in {listing(lacking)}, which the mixture's proportions ignore, "
            "so the estimates of fit_outcome are biased. Fit again with it in concomitant=.",
        )
    residuals = fitted.terms(fitted.theta, fitted.posterior)[1][:, : fitted.k].sum(1, keepdims=True)
    if Z is not None and is_related(residuals, Z, np.hstack([fitted.posterior, fitted.X])):
        yield (
            kinds.MisfitWarning,
            f"Within the components, {outcome.name!r} depends on the concomitant variables, so "
            "the estimates of fit_outcome are biased. Add those variables to its formula.",
        )
