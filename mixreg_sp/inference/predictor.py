"""What a fit says at given rows: its lines, proportions, posterior and error density."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ..core.arrays import Array
from ..core.distinct import distinct_rows
from ..core.laws.quantiles import error_pdf, error_quantiles
from ..core.mixture import Mixture
from ..core.sample import Sample
from ..exceptions import DataError, SpecificationError
from ..inputs.design import Design
from ..inputs.options import check_choice
from .estimates import Estimates
from .likelihood import checked_params


@dataclass(frozen=True)
class Predictor:
    """A fit's predictions from design matrices."""

    design: Design
    estimates: Estimates

    @property
    def mixture(self) -> Mixture:
        mixture = self.design.mixture.as_fitted(self.estimates.solution.is_normal)
        density = self.estimates.density
        return mixture if density is None else replace(mixture, law=density.law)

    @property
    def state(self) -> Array:
        state, density = self.estimates.solution.state, self.estimates.density
        if density is None:
            return state
        return np.append(state[:, : self.design.mixture.n_regular], density.eta)[None]

    @property
    def parts(self) -> tuple[Array, Array, Array]:
        return self.mixture.split(self.state)

    def whitened(self, X: Array) -> Array:
        return self.estimates.scaling.x.apply(self.design.columns_first(X))

    def components(self, X: Array) -> Array:
        return self.estimates.scaling.fitted(self.parts[0][0], self.whitened(X)).T

    def scales(self, V: Array | None, n: int) -> Array:
        """(n, k), in the units of the response."""
        params = self.estimates.params
        scales = np.tile(params[self.design.scale_slots], (n, 1))
        whitening = self.estimates.scaling.v
        if V is None or whitening is None:
            return scales
        slopes = params[self.design.mixture.layout.scale_slope_slots]
        return scales * np.exp((V - whitening.shift) @ slopes.T)

    def proportions(self, Z: Array | None, n: int) -> Array:
        whitening = self.estimates.scaling.z
        if Z is None or whitening is None:
            return np.tile(self.estimates.proportions, (n, 1))
        logits = self.mixture.mixing.padded(self.parts[1])[0] @ whitening.apply(Z.T)
        return special.softmax(logits.T, axis=1) if n else logits.T

    def posterior(
        self,
        y: Array,
        X: Array,
        Z: Array | None,
        groups: Array | None,
        weights: Array,
        V: Array | None = None,
        side: Array | None = None,
    ) -> Array:
        """(n, k). A row that misses a value takes its group's posterior, or else NaN."""
        complete = np.isfinite(y + X.sum(axis=1) + weights)
        for covariates in (Z, V):
            if covariates is not None:
                complete &= np.isfinite(covariates).all(axis=1)
        if groups is not None:
            complete &= groups >= 0
        result = np.full((len(y), self.design.options.k), np.nan)
        if not complete.any():
            return result
        codes = None if groups is None else np.unique(groups[complete], return_inverse=True)[1]
        Z, V, side = (None if part is None else part[complete].T for part in (Z, V, side))
        raw, places = distinct_rows(
            y[complete],
            self.design.columns_first(X[complete]),
            weights[complete],
            Z,
            codes,
            V=V,
            side=side,
        )
        if raw.Z is not None and codes is not None and not np.allclose(raw.Z[:, codes], Z):  # type: ignore[arg-type]
            raise DataError(
                "The concomitant variables vary within groups. Make them constant in each."
            )
        if groups is None:
            result[complete] = self._classify(raw)[places]
            return result
        seen = np.unique(groups[complete])
        in_seen = np.isin(groups, seen)
        result[in_seen] = self._classify(raw)[np.searchsorted(seen, groups[in_seen])]
        return result

    def _classify(self, raw: Sample) -> Array:
        with np.errstate(all="ignore"):
            return self.classify(self.estimates.scaling.apply(raw))

    def classify(self, sample: Sample) -> Array:
        """(u, k): the posterior of a sample in the core's units."""
        with np.errstate(all="ignore"):
            return self.mixture.posterior(sample, self.state)[0][0].T

    def of_design(self, X: Array, Z: Array | None, which: str) -> Array:
        if which == "components":
            return self.components(X)
        shares = self.proportions(Z, len(X))
        return shares if which == "proportions" else (shares * self.components(X)).sum(axis=1)

    def error_pdf(self, t: Array) -> Array:
        """Each distinct density of the standardised error at the points t, one in a row."""
        with np.errstate(all="ignore"):
            return error_pdf(self.mixture.law, self.parts[2], t)

    def error_quantiles(self, component: int, levels: Array) -> Array:
        return error_quantiles(self.mixture.law, self.parts[2], component, levels)

    @property
    def bandwidths(self) -> Array | None:
        """One for each distinct kernel density, or None without a kernel."""
        density, rule = self.estimates.density, self.design.options.bandwidth
        if density is None:
            # The normal density is a kernel as wide as the errors themselves.
            return np.ones(self.design.mixture.law.d) if self.estimates.solution.is_normal else None
        return (
            density.bandwidths if isinstance(rule, str) else np.full(len(density.bandwidths), rule)
        )


def predict_at(design: Design, params: Any, X: Array, Z: Array | None, which: str) -> Array:
    """The mean or the lines at any parameters, fitted or not."""
    params = checked_params(design, params, "params")
    lines = X @ params[design.coef_slots]
    if check_choice("which", which, ("mean", "components")) == "components":
        return lines
    mixing = params[design.mixing_slots]
    if not design.schema.znames:
        return lines @ np.append(mixing, 1 - mixing.sum())
    if Z is None:
        raise SpecificationError("With concomitant variables, predict new rows from the results.")
    logits = Z @ np.vstack([np.zeros(Z.shape[1]), mixing.reshape(-1, Z.shape[1])]).T
    return (lines * special.softmax(logits, axis=1)).sum(axis=1)
