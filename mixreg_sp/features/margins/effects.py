"""Average marginal effects on the mixture's mean and on membership, by the delta method."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ...core.arrays import Array
from ...exceptions import MixtureWarning, SpecificationError, listing, suggest, warn
from ...fitting.record import Record
from ...inference.estimates import Estimates
from ...inference.intervals import interval_levels
from ...inputs.design import Design
from ...inputs.options import check_choice, check_flag
from ...report.estimate_tables import NotedSummary, estimate_columns, estimate_tables
from .variables import Matrices, ModelVariables

# As statsmodels spells them.
_COLUMNS = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
# The most that a derivative's step may move the log odds.
LOGIT_STEP = 1e-4


@dataclass(frozen=True, repr=False, eq=False)
class MarginalEffects:
    """What `MixtureResults.get_margeff` found.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : ndarray
        In the order of the rows of `summary_frame`. Tests use the normal distribution.
    margeff_cov : ndarray
        The covariance of ``margeff``.
    """

    margeff: Array
    margeff_cov: Array
    _index: pd.Index
    _title: str
    _notes: list[str]

    def __repr__(self) -> str:
        return str(self.summary())

    @property
    def margeff_se(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self.margeff_cov), 0))

    @property
    def tvalues(self) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.margeff_se == 0, np.nan, self.margeff / self.margeff_se)

    @property
    def pvalues(self) -> Array:
        return 2 * special.ndtr(-np.abs(self.tvalues))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The lower and the upper limit of each effect, with coverage ``1 - alpha``.

        Parameters
        ----------
        alpha : float
            One less the coverage of the intervals.

        Returns
        -------
        ndarray
        """
        critical = special.ndtri(interval_levels(alpha))
        return self.margeff[:, None] + np.outer(self.margeff_se, critical)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each variable, or each component and variable, with statsmodels' columns.

        Parameters
        ----------
        alpha : float
            One less the coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        parts = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        return pd.DataFrame(np.column_stack(parts), self._index, _COLUMNS)

    def summary(self, alpha: float = 0.05) -> EffectsSummary:
        """`summary_frame` as text, HTML, LaTeX or CSV, with notes.

        Parameters
        ----------
        alpha : float
            One less the coverage of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return EffectsSummary(self.summary_frame(alpha), self._title, self._notes, alpha)


class _Target:
    """The mixture's mean, or its k proportions, summed over weighted rows.

    A total is (m, 1 + size): each of the m values, and then its gradient in the parameters
    and all k proportions. So subtracting two totals subtracts their gradients too.
    """

    def __init__(self, design: Design, estimates: Estimates, which: str) -> None:
        k, q = design.options.k, len(design.schema.znames)
        self.design, self.which, self.proportions = design, which, estimates.proportions
        self.coefs, self.logits = estimates.params[design.coef_slots], np.zeros((q, k))
        if q:
            self.logits[:, 1:] = estimates.params[design.mixing_slots].reshape(k - 1, q).T
        self.shape = (1 if which == "mean" else k, 1 + design.n_params + k)

    def total(self, at: Matrices, weights: Array) -> Array:
        design, (X, Z) = self.design, at
        shares = special.softmax(Z @ self.logits, axis=1) if Z.size else self.proportions
        weighted = weights[:, None] * shares
        total = np.zeros(self.shape)
        # Both targets are averages over the components: of their lines, or of an indicator.
        held = [X @ self.coefs] if self.which == "mean" else np.eye(design.options.k)
        for row, values in zip(total, held, strict=True):
            gradient, average = row[1:], (shares * values).sum(axis=1)
            row[0] = weights @ average
            if self.which == "mean":
                np.add.at(gradient, design.coef_slots, X.T @ weighted)
            if Z.size:
                by_logit = (weighted * (values - average[:, None])).T @ Z
                gradient[design.mixing_slots] = by_logit[1:].ravel()
            else:
                gradient[design.n_params :] = weights @ values
        return total

    def slope(self, at: Matrices, direction: Matrices, weights: Array) -> Array:
        """The total's derivative as the matrices move in this direction."""
        (X, Z), (dX, dZ) = at, direction
        # It is linear in X, so only the part through the proportions needs a difference.
        slope = self.total(Matrices(dX, Z), weights) * (self.which == "mean")
        speed = np.abs(dZ @ self.logits).max(axis=1, keepdims=True)
        if speed.any():
            step = LOGIT_STEP / np.maximum(speed, speed.mean())
            for sign in (1, -1):
                moved = Matrices(X, Z + sign * step * dZ)
                slope += sign * self.total(moved, weights / (2 * step[:, 0]))
        return slope


def marginal_effects(
    record: Record, at: str, method: str, atexog: Mapping[str, Any] | None, dummy: bool, which: str
) -> MarginalEffects:
    check_choice("method", method, ("dydx",))
    design, table, estimates = record.design, record.problem.table, record.estimates
    check_choice("which", which, ("mean", "proportions"))
    check_choice("at", at, ("overall", "mean", "median"))
    check_flag("dummy", dummy)
    variables, outcome = ModelVariables(design.schema, table), _Target(design, estimates, which)
    names = list(variables.frame.columns) if which == "mean" else variables.concomitant
    if not names:
        remedy = "a covariate" if which == "mean" else "concomitant="
        raise SpecificationError(f"No variable of the model moves the {which}. Add {remedy}.")
    weights = table.counts
    if which == "proportions" and table.groups is not None:
        # A group has one membership, however many rows it has.
        weights = 1 / np.bincount(table.groups)[table.groups]
    if table.sampling_weights is not None:
        weights = weights * table.sampling_weights
    weights = weights / weights.sum()
    frame = _held(variables, weights, at, atexog)
    effects = dict(
        pair for name in names for pair in _effects(variables, outcome, frame, weights, name, dummy)
    )

    notes = []
    if list(effects) != names:
        notes.append("A category's effect is the change from its reference level.")
    if at != "overall":
        notes.append(f"Numeric variables are held at their {at}; categories are averaged over.")
    notes += [f"{name} is held at {value}." for name, value in (atexog or {}).items()]
    stepped = [name for name, effect in effects.items() if np.isnan(effect[:, 0]).any()]
    if stepped:
        notes.append(
            f"The model has no derivative in {listing(stepped)}, as under a cut or a comparison, "
            "so the effect is NaN. Compare predict at two values, or make the steps a column."
        )
        warn(MixtureWarning, notes[-1])

    totals = np.stack(list(effects.values()), axis=1).reshape(-1, outcome.shape[1])
    # The degrees of freedom of t errors can lack a standard error, and take no part here.
    used = np.nan_to_num(totals[:, 1:]).any(axis=0)
    gradients = totals[:, 1:][:, used]
    cov = gradients @ record.covariance.matrix[np.ix_(used, used)] @ gradients.T
    cov[np.isnan(totals[:, 0])] = np.nan
    index, target = pd.Index(list(effects)), f"the mean of {design.schema.yname}"
    if which == "proportions":
        levels: list[Any] = [range(design.options.k), index]
        index, target = pd.MultiIndex.from_product(levels, names=["component", None]), "membership"
    return MarginalEffects(totals[:, 0], cov, index, f"Marginal effects on {target}", notes)


def _held(
    variables: ModelVariables, weights: Array, at: str, atexog: Mapping[str, Any] | None
) -> pd.DataFrame:
    """The rows to average over."""
    frame, fixed = variables.frame, {}
    if at != "overall":
        numeric = [name for name in frame.columns if variables.category_name(name) is None]
        fixed = {name: _centre(frame[name], weights, at) for name in numeric}
    if not isinstance(atexog, Mapping | None):
        raise SpecificationError("atexog must be a dict of values by name, such as {'x': 1}.")
    for name, value in (atexog or {}).items():
        if name not in frame.columns:
            raise SpecificationError(
                f"atexog names {name!r}, which is not a variable of the model."
                f"{suggest(name, frame.columns)} They are {listing(frame.columns, 12)}."
            )
        if pd.isna(value) is not False:
            raise SpecificationError(f"atexog must give one value for {name!r}, not {value!r}.")
        fixed[name] = value
    return frame.assign(**fixed)


def _centre(column: pd.Series, weights: Array, at: str) -> Any:
    if at == "mean":
        return column.iloc[0] + ((column - column.iloc[0]) * weights).sum()
    order = column.argsort().to_numpy()
    middle = np.searchsorted(weights[order].cumsum(), [0.5 - 1e-9, 0.5 + 1e-9])
    low, high = column.iloc[order[middle]]
    return low + (high - low) / 2


def _effects(
    variables: ModelVariables,
    outcome: _Target,
    frame: pd.DataFrame,
    weights: Array,
    name: str,
    dummy: bool,
) -> Iterator[tuple[str, Array]]:
    """One variable's effect, or one for each level of a category but its reference."""
    category = variables.category_name(name)
    if category is None and not (dummy and variables.frame[name].isin([0, 1]).all()):
        direction = variables.derivatives(name, frame)
        if direction is None:
            yield name, np.full(outcome.shape, np.nan)
        else:
            yield name, outcome.slope(variables.matrices(frame), direction, weights)
        return
    (_, reference), *others = (
        (level, outcome.total(variables.matrices(frame.assign(**{name: column})), weights))
        for level, column in variables.levels(name)
    )
    for level, total in others:
        yield (name if category is None else f"{category}[T.{level}]"), total - reference


class EffectsSummary(NotedSummary):
    """Marginal effects: one table, or one for each component."""

    def __init__(self, frame: pd.DataFrame, title: str, notes: list[str], alpha: float) -> None:
        sections = {title: frame}
        if frame.index.nlevels > 1:
            parts = frame.groupby(level=0)
            sections = {f"{title} of component {j}": rows.droplevel(0) for j, rows in parts}
        super().__init__(estimate_tables(sections, estimate_columns(alpha, False, "dy/dx")), notes)
