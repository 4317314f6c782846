"""The results of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from .core.arrays import Array
from .core.fit import Fit
from .core.laws.kernel import KernelDensity
from .core.laws.quantiles import error_pdf
from .diagnostics.checks import Finding
from .exceptions import SpecificationError, suggest
from .inference.contrasts import Tester
from .inference.covariance import Covariance
from .inference.estimates import Estimates
from .inference.intervals import inference_table
from .inference.prediction import NewRows, Prediction, Predictor
from .inputs.options import check_choice
from .report.summary import MixtureSummary, MixtureSummary2
from .resampling.leave_one_out import LeaveOneOut, leave_one_out
from .storage import current as storage

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .model import MixtureOLS


class MixtureResults(LikelihoodModelResults):
    """What `MixtureOLS.fit` returns. Components are numbered from 0, largest first.

    Attributes
    ----------
    params, bse, tvalues, pvalues
        The coefficients of each component, the common ones, the scales, the proportions
        but the last (or their logit), and the degrees of freedom of t errors.
    llf, aic, bic, icl : float
        With ``error="kde"``, the criteria also pay for ``df_density``.
    df_density : float
        The effective number of parameters in the kernel density.
    nobs : float
        The rows that were used, counted with their weights.
    converged : bool
        Whether the fit reached a fixed point, after ``n_iter`` steps.
    n_starts, n_starts_at_optimum : int
        How many starts ran, and how many led to the chosen optimum.
    notes : list of str
        What is doubtful about the fit. Each was also a warning.
    """

    model: MixtureOLS

    def __init__(
        self,
        model: MixtureOLS,
        estimates: Estimates,
        covariance: Covariance,
        findings: list[Finding],
    ) -> None:
        size = len(estimates.params)
        super().__init__(
            model, estimates.params.copy(), covariance.matrix[:size, :size].copy(), use_t=True
        )
        self._estimates, self._covariance, self._findings = estimates, covariance, findings
        self._design, self._predictor = model._design, Predictor(model._design, estimates)
        self.cov_type = covariance.cov_type
        self.cov_kwds = {"description": f"The covariance is {covariance.description}."}
        self.nobs = estimates.nobs
        self.df_model = float(size - bool(estimates.scaling.x.constant.any()))
        self.df_resid = estimates.nobs - size
        self.df_density = estimates.df_density
        self.aic, self.bic, self.icl = estimates.aic, estimates.bic, estimates.icl
        solution = estimates.solution
        self.converged, self.n_iter = solution.converged, solution.iterations
        self.n_starts, self.n_starts_at_optimum = solution.n_starts, solution.n_at_optimum
        self.n_refits_failed = covariance.n_failed
        self.notes = [finding.message for finding in findings]
        self.mle_retvals = {"converged": self.converged, "iterations": self.n_iter}

    # Estimates.

    @property
    def llf(self) -> float:
        return self._estimates.llf

    @property
    def _components(self) -> pd.Index:
        return pd.RangeIndex(self._design.options.k, name="component")

    def _by_component(self, values: Array, name: str) -> Any:
        if self._design.schema.is_pandas:
            return pd.Series(values, self._components, name=name, copy=True)
        return values.copy()

    def _by_row(self, values: Array, index: pd.Index, is_pandas: bool) -> Any:
        if not is_pandas:
            return values
        return (
            pd.Series(values, index)
            if values.ndim == 1
            else pd.DataFrame(values, index, self._components)
        )

    @property
    def coefs(self) -> Any:
        """The coefficients, terms by components."""
        schema, values = self._design.schema, self._estimates.params[self._design.coef_slots]
        return self._by_row(values, pd.Index(schema.xnames), schema.is_pandas)

    @property
    def sigma(self) -> Any:
        """The scale of each component."""
        return self._by_component(self._estimates.params[self._design.scale_slots], "sigma")

    @property
    def proportions(self) -> Any:
        """The proportion of each component; with concomitant variables, its average."""
        return self._by_component(self._estimates.proportions, "proportion")

    @property
    def bandwidth(self) -> Any:
        """The kernel's standard deviation in standardised residuals, or None without a kernel.

        With ``"auto"`` it is that at the centre of the density, and the kernel widens
        outwards. With ``equal_shape=False`` there is one for each component.
        """
        law = self._design.mixture.law
        if not isinstance(law, KernelDensity):
            return None
        values = law.reported_bandwidth(self._predictor.parts[2])[0]
        if not isinstance(law.rule, str):
            values[:] = law.rule
        return (
            float(values[0])
            if self._design.options.equal_shape
            else self._by_component(values, "bandwidth")
        )

    def error_pdf(self, t: Any, component: int | None = None) -> Any:
        """The fitted density of the standardised error at ``t``.

        With ``equal_shape=False`` the result has a last axis of components, unless
        ``component`` picks one.
        """
        points, k = np.asarray(t, dtype=float), self._design.options.k
        if component is not None and component not in range(k):
            raise SpecificationError(f"component must be from 0 to {k - 1}, not {component!r}.")
        with np.errstate(all="ignore"):
            values = error_pdf(self._design.mixture.law, self._predictor.parts[2], points.ravel())
        if component is None and not self._design.options.equal_shape:
            return values.T.reshape(*points.shape, k)
        return values[(component or 0) % len(values)].reshape(points.shape)[()]

    # Inference.

    @cached_property
    def _tester(self) -> Tester:
        size = len(self.params)
        return Tester(
            self._design, self.params, self.normalized_cov_params, self._covariance.df[:size]
        )

    def _inference(self, alpha: float = 0.05) -> pd.DataFrame:
        return inference_table(self._design, self._estimates, self._covariance, alpha, self.use_t)

    @property
    def pvalues(self) -> Array:
        """Two-sided, against 0. They mean nothing for scales and proportions."""
        df = self._tester.df if self.use_t else np.inf
        return 2 * special.stdtr(df, -np.abs(self.tvalues))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Confidence intervals. Those of scales and proportions stay inside their ranges."""
        return self._inference(alpha)[["conf_low", "conf_high"]].to_numpy()[: len(self.params)]

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of all parameters, of those in ``column``, or of contrasts."""
        names = pd.Index(self._design.param_names)
        if column is not None and np.asarray(column).dtype.kind in "OU":
            for name in set(np.ravel(column).tolist()) - set(names):
                raise SpecificationError(
                    f"column names {name!r}, which is not a parameter.{suggest(name, names)}"
                )
            column = names.get_indexer(pd.Index(np.ravel(column))).reshape(np.shape(column))
        cov = super().cov_params(r_matrix, column, scale, cov_p, other)
        if r_matrix is not None or np.ndim(cov) < 2 or not self._design.schema.is_pandas:
            return cov
        shown = names if column is None else names[np.ravel(column)]
        return pd.DataFrame(cov, shown, shown)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each estimate, all k proportions included, with its interval."""
        return self._inference(alpha)

    def _with(self, cov_p: Any) -> Tester:
        tester = self._tester
        return (
            tester
            if cov_p is None
            else Tester(tester.design, tester.params, np.asarray(cov_p), tester.df)
        )

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each of some linear restrictions, such as ``"x[0] = x[1]"``."""
        return self._with(cov_p).t_test(r_matrix, self.use_t if use_t is None else use_t)

    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test some linear restrictions jointly. The statistic is always a scalar."""
        return self._with(cov_p).wald_test(r_matrix, self.use_t if use_f is None else use_f)

    def f_test(self, r_matrix: Any, cov_p: Any = None) -> ContrastResults:
        """`wald_test` with the F distribution."""
        return self.wald_test(r_matrix, cov_p, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """For each term, test that it is 0 in every component."""
        return self._tester.terms(
            skip_single, extra_constraints or [], combine_terms or [], self.use_t
        )

    def wald_test_equal(self, terms: str | Sequence[str] | None = None) -> WaldTestResults:
        """For each of these terms, by default all, test that it is equal across components."""
        return self._tester.equal_terms(terms, self.use_t)

    def t_test_pairwise(
        self, term_name: str, method: str = "hs", alpha: float = 0.05
    ) -> SimpleNamespace:
        """Compare each pair of a category's levels in every component: see ``.result_frame``."""
        return SimpleNamespace(
            result_frame=self._tester.pairwise(term_name, method, alpha, self.use_t)
        )

    # Rows.

    @property
    def _fit(self) -> Fit:
        estimates = self._estimates
        sample = self.model._rows.sample
        return Fit(
            self._design.mixture, estimates.scaling, sample, estimates.settings, estimates.solution
        )

    def _in_sample(self, values: Array) -> Any:
        return self._by_row(values, self.model._table.index, self._design.schema.is_pandas)

    @cached_property
    def _posterior(self) -> Array:
        with np.errstate(all="ignore"):
            return self._fit.posterior.T[self.model._rows.units]

    @property
    def posterior(self) -> Any:
        """Classification probabilities, rows by components."""
        return self._in_sample(self._posterior.copy())

    @property
    def classes(self) -> Any:
        """Each row's likeliest component."""
        return self._in_sample(self._posterior.argmax(axis=1))

    @property
    def fittedvalues(self) -> Any:
        """The mixture's mean at each row. For each line, see `predict`."""
        return self.predict()

    @property
    def resid(self) -> Any:
        """The response less `fittedvalues`."""
        return self.model._table.y - self.fittedvalues

    def predict(
        self,
        exog: Any = None,
        which: str = "mean",
        *,
        endog: Any = None,
        groups: Any = None,
        concomitant: Any = None,
        transform: bool = True,
    ) -> Any:
        """Predict new rows, or by default the fitted ones. A row that misses a value gives NaN.

        Parameters
        ----------
        exog : DataFrame, dict or array, optional
            The formula's variables, or the design of a model that was made from arrays.
        which : {"mean", "components", "proportions", "posterior"}
            The mixture's mean; each component's line; each component's probability before
            the response is seen; and after.
        endog, groups, concomitant : optional
            The new rows' values of these, where ``exog`` does not hold them.
        transform : bool
            If False, ``exog`` is a design matrix even though the model has a formula.
        """
        check_choice("which", which, ("mean", "components", "proportions", "posterior"))
        if exog is None:
            if not (endog is None and groups is None and concomitant is None):
                raise SpecificationError(
                    "endog, groups and concomitant describe new rows. Pass exog too."
                )
            table = self.model._table
            return (
                self.posterior
                if which == "posterior"
                else self._in_sample(self._predictor.of_design(table.X, table.Z, which))
            )
        new = NewRows(self._design, exog, transform)
        Z = None if which == "components" else new.concomitant(concomitant)
        if which == "posterior":
            values = self._predictor.posterior(new.response(endog), new.X, Z, *new.grouping(groups))
        else:
            values = self._predictor.of_design(new.X, Z, which)
        return self._by_row(values, new.index, new.is_pandas)

    def get_prediction(self, exog: Any = None, *, transform: bool = True) -> Prediction:
        """Each component's line at these rows, with confidence and prediction intervals."""
        rows = self.model._table if exog is None else NewRows(self._design, exog, transform)
        return Prediction(self._predictor, self._covariance, rows.X, rows.index)

    def loo(
        self,
        labels: Any,
        groups: Any = None,
        *,
        folds: int | None = None,
        start: str | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> LeaveOneOut:
        """Classify each row by a fit without it, and compare with its known label.

        Parameters
        ----------
        labels : str, Series or array
            The known classes. Their number may differ from k.
        groups : str, Series or array, optional
            Leave these out whole. A model with groups always leaves its own out whole.
        folds : int, optional
            Leave out this many random folds in turn, which suits large tables.
        start : {"search", "warm"}, optional
            Whether each refit runs the whole search or starts from this fit. By default
            it searches up to 200 rows.
        n_jobs : int, optional
            The number of workers.
        progress : bool, optional
            Show a progress bar. By default, on long work in a terminal or a notebook.
        """
        table, rows = self.model._table, self.model._rows
        with np.errstate(all="ignore"):
            return leave_one_out(
                self._fit, table, rows, labels, groups, folds, start, n_jobs, progress
            )

    def loo_ccp(self, labels: Any, groups: Any = None, **options: Any) -> float:
        """The leave-one-out correct classification percentage, 0 to 100. See `loo`."""
        return self.loo(labels, groups, **options).ccp

    # Display.

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        labels: Any = None,
    ) -> MixtureSummary:
        """The fit's tables and notes. With ``labels``, also the leave-one-out CCP.

        ``labels`` is what `loo` takes, or what it has returned. ``xname`` renames the
        columns of the design.
        """
        loo = labels if labels is None or isinstance(labels, LeaveOneOut) else self.loo(labels)
        return MixtureSummary(self, yname, xname, title, alpha, loo)

    def summary2(self, alpha: float = 0.05, float_format: str = "%.4g") -> MixtureSummary2:
        """The summary with its tables as DataFrames."""
        return MixtureSummary2(self, alpha, float_format)

    def plot_fit(self, x: str | None = None, ax: Axes | None = None) -> Figure:
        """The response against the covariate ``x``, coloured by posterior, with each line."""
        from .report import plots

        return plots.fit(self, x, ax)

    def plot_density(self, ax: Axes | None = None) -> Figure:
        """The fitted error density against the normal."""
        from .report import plots

        return plots.density(self, ax)

    def plot_residuals(self, ax: Axes | None = None) -> Figure:
        """Each row's standardised residual in its likeliest component, against its fitted value."""
        from .report import plots

        return plots.residuals(self, ax)

    # Storage.

    def remove_data(self) -> None:
        """Drop every row. The summary, the tests and prediction of new rows still work."""
        self.model = self.model._of(self._design.options, self._design.schema, None)
        self.__dict__.pop("_posterior", None)

    def __getstate__(self) -> dict[str, Any]:
        state = storage.dump_results(self.model, self._estimates, self._covariance, self._findings)
        return {**state, "use_t": self.use_t}

    def __setstate__(self, state: dict[str, Any]) -> None:
        MixtureResults.__init__(self, *storage.load_results(state))
        self.use_t = state["use_t"]


class MixtureResultsWrapper(LikelihoodResultsWrapper):
    """Puts the parameters' names on `MixtureResults`, as statsmodels' wrappers do."""

    _wrap_attrs: ClassVar[dict[str, str]] = {
        **dict.fromkeys(("params", "bse", "tvalues", "pvalues"), "columns"),
        "normalized_cov_params": "cov",
    }
    _wrap_methods: ClassVar[dict[str, str]] = {}

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Confidence intervals. Those of scales and proportions stay inside their ranges."""
        return self.model.data.wrap_output(self._results.conf_int(alpha), "columns")

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """See `MixtureResults.cov_params`; statsmodels' wrapper would mislabel a selection."""
        return self._results.cov_params(*args, **kwargs)

    def __setattr__(self, name: str, value: Any) -> None:
        # Otherwise `results.use_t = False` would be set on the wrapper and change nothing.
        if name == "use_t":
            self._results.use_t = value
        else:
            super().__setattr__(name, value)
