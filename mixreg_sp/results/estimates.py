"""The results' estimates, as labelled tables. Each is a copy, so that an edit changes no result."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..exceptions import SpecificationError
from ..features.random_effects import cov_re, random_effects
from ..fitting.record import Record
from ..inference.covariance import Covariance
from ..inference.estimates import Estimates
from ..inputs.design import Design


class EstimateTables:
    _record: Record
    _design: Design
    _estimates: Estimates
    _covariance: Covariance
    _is_pandas: bool
    use_t: bool

    @property
    def _results(self) -> Any:
        """What a statsmodels wrapper holds: the same results, with plain arrays."""
        bare: Any = object.__new__(type(self))
        vars(bare).update(vars(self), _is_pandas=False)
        return bare

    @property
    def _components(self) -> pd.Index:
        return pd.RangeIndex(self._design.options.k, name="component")

    def _by_parameter(self, values: Array, columns: Any = None) -> Any:
        return labelled(values.copy(), self._design.param_names, columns, self._is_pandas)

    def _by_component(self, values: Array, name: str) -> Any:
        table = labelled(values.copy(), self._components, None, self._is_pandas)
        return table.rename(name) if self._is_pandas else table

    def _by_row(self, values: Array) -> Any:
        return labelled(values, self._record.problem.table.index, self._components, self._is_pandas)

    @property
    def params(self) -> pd.Series:
        """The coefficients, the scales, the proportions or their logit, and any df."""
        return self._by_parameter(self._params)

    @params.setter
    def params(self, values: Any) -> None:
        self._params = np.array(values, dtype=float)

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance of `params`. statsmodels multiplies it by ``scale``, which is 1 here."""
        return self._by_parameter(self._cov, self._design.param_names)

    @normalized_cov_params.setter
    def normalized_cov_params(self, values: Any) -> None:
        self._cov = np.array(values, dtype=float)

    @property
    def llf(self) -> float:
        """The log-likelihood.

        A kernel fit does not maximise it, so it can be higher for the smaller of two nested
        models. Compare those with `wald_test`, and not by a likelihood ratio.
        """
        return self._estimates.llf

    @property
    def coefs(self) -> pd.DataFrame:
        """The coefficients, terms by components."""
        values = self._estimates.params[self._design.coef_slots]
        return labelled(values, self._design.schema.xnames, self._components, self._is_pandas)

    @property
    def sigma(self) -> pd.Series:
        """The scale of each component; with ``scale=``, at the means of its variables."""
        return self._by_component(self._estimates.params[self._design.scale_slots], "sigma")

    @property
    def proportions(self) -> pd.Series:
        """The proportion of each component; with concomitant variables, its average."""
        return self._by_component(self._estimates.proportions, "proportion")

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects, which the components share."""
        return cov_re(self._record)

    @property
    def random_effects(self) -> pd.DataFrame:
        """Groups by effects: their posterior means within each group's likeliest component.

        statsmodels' ``MixedLM`` gives a dict. Its ``random_effects[group]`` is
        ``random_effects.loc[group]`` here.
        """
        return random_effects(self._record)

    @property
    def entropy(self) -> float:
        """How sharply the rows are classified, from 0 (not at all) to 1; NaN with k=1.

        It is 1 less the posterior's entropy over ``n log k``. With groups, n counts those.
        With sampling weights it is a weighted average.
        """
        return self._record.entropy

    @property
    def bandwidth(self) -> float | pd.Series | None:
        """The kernel's standard deviation in standardised residuals, or None without a kernel.

        With ``"auto"`` it is that at the centre of the density, and the kernel widens
        outwards. With ``equal_shape=False`` there is one for each component. It is 1 if
        the default fit used a parametric law in place of the kernel.
        """
        values = self._estimates.bandwidths
        if values is None:
            return None
        shared = self._design.options.equal_shape
        return float(values[0]) if shared else self._by_component(values, "bandwidth")

    def error_pdf(self, t: Any, component: int | None = None) -> Any:
        """The fitted density of the standardised error at ``t``.

        Parameters
        ----------
        t : array_like
            Residuals over their component's scale.
        component : int, optional
            Whose density, where each has its own.

        Returns
        -------
        ndarray
            Shaped as ``t``. With ``equal_shape=False`` it has a last axis of components, unless
            ``component`` picks one.
        """
        points, k = np.asarray(t, dtype=float), self._design.options.k
        if component is not None and component not in range(k):
            raise SpecificationError(f"component must be from 0 to {k - 1}, not {component!r}.")
        values = self._estimates.error_pdf(points.ravel())
        if component is None and not self._design.options.equal_shape:
            return values[np.arange(k) % len(values)].T.reshape(*points.shape, k)
        return values[(component or 0) % len(values)].reshape(points.shape)[()]


def labelled(values: Array, index: Any, columns: Any, wanted: bool) -> Any:
    if not wanted:
        return values
    return pd.Series(values, index) if values.ndim == 1 else pd.DataFrame(values, index, columns)
