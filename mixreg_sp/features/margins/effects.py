"""Average marginal effects on the means and on membership, by the delta method."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ...core.arrays import Array
from ...exceptions import MixtureWarning, SpecificationError, listing, suggest, warn
from ...fitting.record import Record
from ...inference.intervals import interval_levels
from ...inputs import columns
from ...inputs.options import check_choice, check_flag
from ...inputs.transforms import response_transform
from ...report.estimate_tables import NotedSummary, estimate_columns, estimate_tables
from ..original_scale import OriginalScale
from .variables import Matrices, ModelVariables

# As statsmodels spells them.
_METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "eydx": "d(lny)/dx", "dyex": "dy/d(lnx)"}
_COLUMNS = ["Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
# The most that a derivative's step may move the log odds, or a column in its standard deviations.
STEP = 1e-4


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
    _method: str = "dydx"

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
        return pd.DataFrame(
            np.column_stack(parts), self._index, [_METHODS[self._method], *_COLUMNS]
        )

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
    """The mixture's mean, its k means or its k proportions, or their logs, summed over rows.

    A total is (m, 2 + size): each of the m values, its gradient in the parameters and all k
    proportions, and its standard error from the shape of the errors. So subtracting two totals
    subtracts their gradients too.
    """

    def __init__(
        self, record: Record, which: str, method: str, scale: OriginalScale | None, fitted: Matrices
    ) -> None:
        design, estimates = record.design, record.estimates
        k, q = design.options.k, len(design.schema.znames)
        self.design, self.which, self.proportions = design, which, estimates.proportions
        self.method, self.scale, self.fitted = method, scale, fitted
        self.coefs, self.logits = estimates.params[design.coef_slots], np.zeros((q, k))
        if q:
            self.logits[:, 1:] = estimates.params[design.mixing_slots].reshape(k - 1, q).T
        self.shape = (1 if which == "mean" else k, 2 + design.n_params + k)

    def _means(self, at: Matrices) -> tuple[Array, Array | float, dict[int, Array]]:
        """The (n, k) means, and their slopes in the lines and in other places of a gradient."""
        lines, scale = at.X @ self.coefs, self.scale
        if scale is None:
            return lines, 1.0, {}
        V, W = (matrix if matrix.size else None for matrix in (at.V, at.W))
        back = scale.at(lines, scale.spreads(V, W, len(lines)))
        return back.values, back.by_line, {**scale.by_params(back, V, W), -1: back.of_shape}

    def total(self, at: Matrices, weights: Array) -> Array:
        design, total, (means, by_line, by_others) = (
            self.design,
            np.zeros(self.shape),
            self._means(at),
        )
        prior = special.softmax(at.Z @ self.logits, axis=1) if at.Z.size else self.proportions
        # Each target is an average over the components: of their means, or of an indicator.
        for row, indicator in zip(total, np.eye(design.options.k), strict=False):
            shares = indicator if self.which == "components" else prior
            values = indicator + 0 * means if self.which == "proportions" else means
            gradient, average = row[1:], (shares * values).sum(axis=1)
            row[0], outer = weights @ average, weights
            if self.method.startswith("ey"):
                if not ((average > 0).all() or (average < 0).all()):
                    raise SpecificationError(
                        f"method={self.method!r} divides by a fitted value that reaches 0 in "
                        "these rows. Use 'dydx' or 'dyex', or hold the variables with at='mean'."
                    )
                row[0], outer = weights @ np.log(np.abs(average)), weights / average
            weighted = outer[:, None] * shares
            if self.which != "proportions":
                np.add.at(gradient, design.coef_slots, at.X.T @ (weighted * by_line))
                for slot, slope in by_others.items():
                    gradient[slot] = (weighted * slope).sum()
            if self.which == "components":
                continue
            if at.Z.size:
                by_logit = (weighted * (values - average[:, None])).T @ at.Z
                gradient[design.mixing_slots] = by_logit[1:].ravel()
            else:
                gradient[design.n_params : -1] = outer @ values
        return total

    def slope(self, at: Matrices, direction: Matrices, weights: Array) -> Array:
        """The total's derivative as the matrices move in this direction."""
        exact = np.zeros(self.shape)
        if self.scale is None and not self.method.startswith("ey"):
            # It is linear in X, so only the part through the proportions needs a difference.
            exact += self.total(at._replace(X=direction.X), weights) * (self.which != "proportions")
            direction = direction._replace(X=0 * direction.X)
        sizes = np.hstack(self.fitted).std(axis=0)
        moves = [np.hstack(direction) / np.where(sizes > 0, sizes, 1), direction.Z @ self.logits]
        speed = np.abs(np.hstack(moves)).max(axis=1, keepdims=True)
        if not speed.any():
            return exact
        step = STEP / np.maximum(speed, speed.mean())
        above, below = (
            self.total(
                Matrices(*(m + sign * step * d for m, d in zip(at, direction, strict=True))),
                weights / (2 * step[:, 0]),
            )
            for sign in (1, -1)
        )
        return exact + (above - below)


def marginal_effects(
    record: Record,
    at: str,
    method: str,
    atexog: Mapping[str, Any] | None,
    dummy: bool,
    which: str,
    original_scale: bool | str,
) -> MarginalEffects:
    check_choice("method", method, _METHODS)
    design, table = record.design, record.problem.table
    check_choice("which", which, ("mean", "components", "proportions"))
    check_choice("at", at, ("overall", "mean", "median"))
    check_flag("dummy", dummy)
    if original_scale and which == "proportions":
        raise SpecificationError("original_scale is not for which='proportions'. Leave it out.")
    needs_levels = method.startswith("ey") or (which == "mean" and design.schema.znames)
    if design.options.entity_effects and which != "proportions" and needs_levels:
        raise SpecificationError(
            "This effect depends on the lines' levels, which entity_effects=True absorbs. Pass "
            "which='components', and method='dydx' or 'dyex'."
        )
    scale, target = (
        OriginalScale.asked(record, original_scale),
        f"the mean of {design.schema.yname}",
    )
    if scale is not None:
        scale.refuse_average(which)
        scale.warn_of_tail(scale.spreads(table.V, table.W, len(table.y)))
        target = f"the {'median' if scale.is_median else 'mean'} of {scale.transform.column}"
    variables = ModelVariables(design.schema, table, scale is not None)
    fitted = Matrices(*(source.fitted for source in variables.sources))
    outcome, names = _Target(record, which, method, scale, fitted), variables.names[which]
    if not names:
        remedy = "concomitant=" if which == "proportions" else "a covariate"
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
        change = "change in the logarithm" if method.startswith("ey") else "change"
        notes.append(f"A category's effect is the {change} from its reference level.")
    if method.startswith("ey") and which != "proportions" and scale is None:
        with suppress(SpecificationError):
            column = response_transform(design.schema).column
            notes.append(
                f"These are relative changes in {design.schema.yname}. For those in {column}, "
                "pass original_scale=True."
            )
            warn(MixtureWarning, notes[-1])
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
    used = np.nan_to_num(totals[:, 1:-1]).any(axis=0)
    gradients = totals[:, 1:-1][:, used]
    cov = gradients @ record.covariance.matrix[np.ix_(used, used)] @ gradients.T
    cov += np.outer(totals[:, -1], totals[:, -1])
    cov[np.isnan(totals[:, 0])] = np.nan
    index = pd.Index(list(effects))
    if which != "mean":
        levels: list[Any] = [range(design.options.k), index]
        index = pd.MultiIndex.from_product(levels, names=["component", None])
    title = f"Marginal effects on {'membership' if which == 'proportions' else target}"
    return MarginalEffects(totals[:, 0], cov, index, title, notes, method)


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
            return
        if outcome.method.endswith("ex"):
            weights = weights * columns.to_numbers(frame[name], name)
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
            parts, word = frame.groupby(level=0), "of" if title.endswith("membership") else "in"
            sections = {f"{title} {word} component {j}": rows.droplevel(0) for j, rows in parts}
        super().__init__(
            estimate_tables(sections, estimate_columns(alpha, False, frame.columns[0])), notes
        )
