"""New rows in, predictions and their intervals out."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ..core.arrays import Array
from ..core.laws.quantiles import error_quantiles
from ..core.sample import Sample, distinct_rows
from ..exceptions import DataError, SpecificationError, listing
from ..inputs import columns
from ..inputs.design import Design
from ..inputs.options import check_between, check_choice
from ..inputs.table import checked_weights, numeric_matrix
from .covariance import Covariance
from .estimates import Estimates
from .likelihood import checked_params

if TYPE_CHECKING:
    from ..model import MixtureOLS


def _matrix(values: Any, names: list[str], by_name: bool, argument: str) -> Array:
    """New rows for a model that was given a matrix: by name where both have names."""
    labelled = isinstance(values, pd.DataFrame | dict) or columns.is_polars(values)
    if by_name and labelled:
        frame = columns.as_frame(values, argument)
        values = pd.DataFrame(
            {
                name: columns.column_of(frame.rename(columns=str), name, "The model").array
                for name in names
            }
        )
    elif by_name and isinstance(values, pd.Series) and set(names) <= set(values.index):
        values = values[names].to_numpy()
    matrix = numeric_matrix(values, argument, "x")[0]
    if np.ndim(values) == 1 and len(names) > 1:
        matrix = matrix.T
    if matrix.shape[1] != len(names):
        raise DataError(
            f"{argument} has {matrix.shape[1]} columns, but needs {len(names)}: {listing(names)}."
        )
    columns.refuse_infinite(matrix, argument, pd.RangeIndex(len(matrix)))
    return matrix


class NewRows:
    """Rows to predict. Every one is kept, and one that misses a value gives NaN."""

    def __init__(self, design: Design, exog: Any, transform: bool) -> None:
        self.schema = schema = design.schema
        if schema.design is not None and transform:
            if isinstance(exog, list) or (isinstance(exog, np.ndarray) and not exog.dtype.names):
                raise DataError(
                    "exog must be a table of the formula's variables. "
                    "For a design matrix, pass transform=False."
                )
            self.frame = columns.as_frame(exog, "exog")
            self.X = schema.design.new_matrix(self.frame)
        else:
            self.X = _matrix(exog, schema.xnames, schema.has_names, "exog")
            self.frame = pd.DataFrame(index=pd.RangeIndex(len(self.X)))
            if isinstance(exog, pd.DataFrame):
                self.frame = exog
            elif isinstance(exog, pd.Series) and len(exog) == len(self.X):
                self.frame = pd.DataFrame(index=exog.index)
        self.is_pandas = schema.is_pandas or isinstance(exog, pd.DataFrame | pd.Series)
        self.index = self.frame.index

    def concomitant(self, given: Any) -> Array | None:
        schema = self.schema
        if not schema.znames:
            return None
        if schema.concomitant is not None:
            Z = schema.concomitant.new_matrix(
                self.frame if given is None else columns.as_frame(given)
            )
        else:
            names = schema.znames[schema.adds_z_constant :]
            if given is None and not set(names) <= set(self.frame.columns):
                raise SpecificationError(
                    "The model has concomitant variables. Pass theirs as concomitant=."
                )
            Z = _matrix(self.frame if given is None else given, names, True, "concomitant")
            Z = np.column_stack([np.ones(len(Z)), Z]) if schema.adds_z_constant else Z
        if len(Z) != len(self.X):
            raise DataError(f"concomitant has {len(Z)} rows, but exog has {len(self.X)}.")
        return Z

    def response(self, given: Any) -> Array:
        if given is None and self.schema.response is not None:
            return self.schema.response.new_matrix(self.frame)[:, 0]
        if given is None:
            raise SpecificationError("which='posterior' needs the response. Pass it as endog=.")
        given = [given] if isinstance(given, numbers.Real) else given
        y = columns.to_numbers(columns.aligned(given, "endog", self.frame), "endog")
        columns.refuse_infinite(y, "endog", self.index)
        return y

    def grouping(self, given: Any) -> tuple[Array | None, Array]:
        """Group codes, with -1 for missing, and the rows' weights within their groups."""
        name, weights = self.schema.groups_name, np.ones(len(self.X))
        if given is None and name is None:
            return None, weights
        if given is None and name not in [*self.frame.columns, *self.frame.index.names]:
            raise SpecificationError(
                "The model has groups, so the posterior of new rows needs theirs. Pass groups=; "
                "groups=range(len(exog)) classifies each row alone."
            )
        groups = columns.aligned(name if given is None else given, "groups", self.frame)
        if self.schema.weights_name and self.schema.weights_name in self.frame.columns:
            values = columns.to_numbers(self.frame[self.schema.weights_name], "weights")
            weights = checked_weights(values, self.index)
        return columns.to_categorical(groups).codes.astype(np.intp), weights


@dataclass(frozen=True)
class Predictor:
    """A fit's predictions from design matrices."""

    design: Design
    estimates: Estimates

    @property
    def parts(self) -> tuple[Array, Array, Array]:
        return self.design.mixture.split(self.estimates.solution.state)

    def whitened(self, X: Array) -> Array:
        return self.estimates.scaling.x.apply(self.design.columns_first(X))

    def components(self, X: Array) -> Array:
        return self.estimates.scaling.fitted(self.parts[0][0], self.whitened(X)).T

    def proportions(self, Z: Array | None, n: int) -> Array:
        whitening = self.estimates.scaling.z
        if Z is None or whitening is None:
            return np.tile(self.estimates.proportions, (n, 1))
        logits = self.design.mixture.mixing.padded(self.parts[1])[0] @ whitening.apply(Z.T)
        return special.softmax(logits.T, axis=1) if n else logits.T

    def posterior(
        self, y: Array, X: Array, Z: Array | None, groups: Array | None, weights: Array
    ) -> Array:
        complete = np.isfinite(y + X.sum(axis=1) + weights)
        if Z is not None:
            complete &= np.isfinite(Z).all(axis=1)
        if groups is not None:
            complete &= groups >= 0
        result = np.full((len(y), self.design.options.k), np.nan)
        if not complete.any():
            return result
        codes = None if groups is None else np.unique(groups[complete], return_inverse=True)[1]
        known = None if Z is None else Z[complete].T
        raw, places = distinct_rows(
            y[complete], self.design.columns_first(X[complete]), weights[complete], known, codes
        )
        if raw.Z is not None and codes is not None and not np.allclose(raw.Z[:, codes], known):  # type: ignore[arg-type]
            raise DataError(
                "The concomitant variables vary within groups. Make them constant in each."
            )
        result[complete] = self._classify(raw)[places if codes is None else codes]
        return result

    def _classify(self, raw: Sample) -> Array:
        with np.errstate(all="ignore"):
            sample = self.estimates.scaling.apply(raw)
            return self.design.mixture.posterior(sample, self.estimates.solution.state)[0][0].T

    def of_design(self, X: Array, Z: Array | None, which: str) -> Array:
        if which == "components":
            return self.components(X)
        shares = self.proportions(Z, len(X))
        return shares if which == "proportions" else (shares * self.components(X)).sum(axis=1)


def predict_at(model: MixtureOLS, params: Any, exog: Any, which: str) -> Array:
    """`MixtureOLS.predict`: at any parameters, from a design matrix."""
    design = model._design
    params = checked_params(design, params, "params")
    X = model._table.X if exog is None else NewRows(design, exog, transform=False).X
    lines = X @ params[design.coef_slots]
    if check_choice("which", which, ("mean", "components")) == "components":
        return lines
    mixing = params[design.mixing_slots]
    if not design.schema.znames:
        return lines @ np.append(mixing, 1 - mixing.sum())
    if exog is not None:
        raise SpecificationError("With concomitant variables, predict new rows from the results.")
    logits = model.concomitant @ design.mixture.mixing.padded(mixing[None])[0].T
    return (lines * special.softmax(logits, axis=1)).sum(axis=1)


class Prediction:
    """Each component's line at some rows, with its uncertainty.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        Rows by components.
    """

    def __init__(
        self, predictor: Predictor, covariance: Covariance, X: Array, index: pd.Index
    ) -> None:
        layout, whitened = predictor.design.mixture.layout, predictor.whitened(X)
        slots = layout.slots[:, :-1]
        variances = [
            ((covariance.whitened[np.ix_(s, s)] @ whitened) * whitened).sum(0) for s in slots
        ]
        self.predicted_mean = predictor.components(X)
        self.se_mean = predictor.estimates.scaling.y_scale * np.sqrt(variances).T
        self._predictor, self._index, self._df = predictor, index, covariance.df[slots].min(axis=1)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """(rows, components, 2): limits for the lines, or with ``obs`` for a new response.

        A new response is taken to come from that component, with the fitted error density.
        """
        levels = np.array([check_between("alpha", alpha, 0, 1) / 2, 1 - alpha / 2])
        critical = special.stdtrit(self._df[:, None], levels)
        margins = self.se_mean[..., None] * critical
        if obs:
            design, estimates = self._predictor.design, self._predictor.estimates
            law, eta = design.mixture.law, self._predictor.parts[2]
            errors = np.array(
                [error_quantiles(law, eta, j, levels) for j in range(design.options.k)]
            )
            # As in OLS, residuals understate the error, and its scale is estimated.
            spare = np.maximum(estimates.sizes - design.mixture.layout.n_own, 1)[:, None]
            widen = np.sqrt(np.maximum(estimates.sizes[:, None] / spare, 1))
            widen = widen * special.stdtrit(spare, levels) / special.ndtri(levels)
            errors *= estimates.params[design.scale_slots, None] * widen
            middle = errors.mean(axis=1, keepdims=True)
            margins = middle + np.sign(critical) * np.hypot(errors - middle, margins)
        return self.predicted_mean[..., None] + margins

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """statsmodels' prediction table for each component: ``frame[0]`` is component 0's."""
        names = [
            "mean",
            "mean_se",
            "mean_ci_lower",
            "mean_ci_upper",
            "obs_ci_lower",
            "obs_ci_upper",
        ]
        parts = [self.predicted_mean[..., None], self.se_mean[..., None]]
        values = np.concatenate(
            [*parts, self.conf_int(False, alpha), self.conf_int(True, alpha)], -1
        )
        header = pd.MultiIndex.from_product(
            [range(values.shape[1]), names], names=["component", None]
        )
        return pd.DataFrame(values.reshape(len(values), len(header)), self._index, header)
