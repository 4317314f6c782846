"""The results of a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper
from statsmodels.iolib.openfile import get_file_obj
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from .core.arrays import Array
from .core.fit import Fit
from .exceptions import SpecificationError, suggest
from .fitting import summaries
from .fitting.diagnosis import diagnose
from .fitting.numbering import renumbered
from .fitting.predict import Given, predict, prediction
from .fitting.problem import Problem
from .fitting.record import Record
from .inference.contrasts import WaldTests
from .inference.intervals import inference_table
from .inference.margins import MarginalEffects, marginal_effects
from .inference.new_rows import NewRows
from .inference.prediction import Prediction
from .inputs.options import check_choice
from .report.summary import MixtureSummary, MixtureSummary2
from .resampling.leave_one_out import LeaveOneOut, leave_one_out
from .storage import current as storage
from .storage import leaks, migration
from .storage.pickling import added_attributes, checked_pickle, stored_as

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .model import MixtureOLS


@stored_as("MixtureResults")
class MixtureResults(LikelihoodModelResults, LikelihoodResultsWrapper):
    """What `MixtureOLS.fit` returns. Components are numbered from 0, by default largest first.

    Tables are pandas objects, or plain arrays if the model was made from plain arrays.

    Attributes
    ----------
    params, bse, tvalues, pvalues
        The coefficients of each component, the common ones, the scales and the slopes of their
        logs, the proportions but the last (or their logit), and the degrees of freedom of t errors.
    llf, aic, bic, icl : float
        With ``error="kde"``, the criteria also count ``df_density``.
    df_density : float
        The effective number of parameters in the kernel density.
    nobs : float
        The rows that were used, counted with their frequency weights.
    df_model, df_resid : float
        The free parameters less any constant, and ``nobs`` less the free parameters.
    cov_type : str
        The kind of covariance.
    use_t : bool
        Whether tests and intervals use the t distribution.
    n_refits_failed : int
        How many refits of the jackknife or the bootstrap failed.
    converged : bool
        Whether the fit reached a fixed point.
    n_iter : int
        The steps that it took from the chosen start.
    n_starts, n_starts_at_optimum : int
        How many starts ran, and how many led to the chosen optimum.
    notes : list of str
        What is doubtful about the fit. The graver doubts were also warnings.

    Examples
    --------
    >>> from mixreg_sp import MixtureOLS, simulation
    >>> simulated = simulation.CASES["I"].draw(500, rng=0)
    >>> results = MixtureOLS.from_formula("y ~ x", simulated).fit(order="x")
    >>> results.posterior.shape
    (500, 2)
    >>> results.reorder([1, 0]).coefs.loc["x"].round().tolist()
    [3.0, -3.0]
    """

    model: MixtureOLS
    use_t: bool

    # These results label their own tables. They are a wrapper only by type, as statsmodels'
    # tools expect, and forward nothing.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    def __init__(self, model: MixtureOLS, record: Record, use_t: bool = True) -> None:
        estimates, covariance = record.estimates, record.covariance
        self._record, self._estimates, self._covariance = record, estimates, covariance
        self._design = record.design
        self._is_pandas = record.design.schema.is_pandas
        size, solution = len(estimates.params), estimates.solution
        super().__init__(model, estimates.params, covariance.matrix[:size, :size], use_t=use_t)
        model._fits[estimates.params.tobytes()] = estimates
        self.cov_type: str = covariance.cov_type
        self.cov_kwds = {"description": f"The covariance is {covariance.description}."}
        self.nobs: float = estimates.nobs
        self.df_model = float(estimates.n_free - bool(estimates.scaling.x.constant.any()))
        self.df_resid: float = estimates.nobs - estimates.n_free
        self.df_density: float = estimates.df_density
        self.aic: float = estimates.aic
        self.bic: float = estimates.bic
        self.icl: float = estimates.icl
        self.converged: bool = solution.converged
        self.n_iter: int = solution.iterations
        self.n_starts: int = solution.n_starts
        self.n_starts_at_optimum: int = solution.n_at_optimum
        self.n_refits_failed: int = covariance.n_failed
        self.notes: list[str] = [finding.message for finding in record.findings]
        self.mle_retvals = {"converged": self.converged, "iterations": self.n_iter}
        self._own_names = {*vars(self), "_own_names", "_cache"}

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        notes = f", {len(self.notes)} note(s)" * bool(self.notes)
        rows = {"sigma": self.sigma, "proportion": self.proportions}
        table = pd.DataFrame(
            np.vstack([self.coefs, *rows.values()]),
            [*self._design.schema.xnames, *rows],
            self._components,
        )
        return (
            f"MixtureResults of {self.model!r}\n{self.nobs:.10g} observations, "
            f"log-likelihood {self.llf:.3f}, {state}{notes}; see summary().\n"
            + table.to_string(max_rows=20, float_format="{:.4g}".format)
        )

    # Labels.

    @property
    def _results(self) -> MixtureResults:
        """What a statsmodels wrapper holds: the same results, with plain arrays."""
        bare: Any = object.__new__(type(self))
        vars(bare).update(vars(self), _is_pandas=False)
        return bare

    @property
    def _components(self) -> pd.Index:
        return pd.RangeIndex(self._design.options.k, name="component")

    def _by_parameter(self, values: Array, columns: Any = None) -> Any:
        return _labelled(values.copy(), self._design.param_names, columns, self._is_pandas)

    def _by_component(self, values: Array, name: str) -> Any:
        labelled = _labelled(values.copy(), self._components, None, self._is_pandas)
        return labelled.rename(name) if self._is_pandas else labelled

    def _by_row(self, values: Array) -> Any:
        return _labelled(
            values, self._record.problem.table.index, self._components, self._is_pandas
        )

    # Estimates. Each table is a fresh copy, so that a caller who edits one changes no result.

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
        return _labelled(values, self._design.schema.xnames, self._components, self._is_pandas)

    @property
    def sigma(self) -> pd.Series:
        """The scale of each component; with ``scale=``, at the means of its variables."""
        return self._by_component(self._estimates.params[self._design.scale_slots], "sigma")

    @property
    def proportions(self) -> pd.Series:
        """The proportion of each component; with concomitant variables, its average."""
        return self._by_component(self._estimates.proportions, "proportion")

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
        the default fit used normal errors.
        """
        values = self._estimates.bandwidths
        if values is None:
            return None
        shared = self._design.options.equal_shape
        return float(values[0]) if shared else self._by_component(values, "bandwidth")

    def reorder(self, order: Sequence[int] | Array) -> MixtureResults:
        """The same results with the components renumbered. These results stay as they are.

        Parameters
        ----------
        order : sequence of int
            The present numbers in their new order: ``[2, 0, 1]`` makes component 2 the new
            component 0, which is the reference of the concomitant model. The restrictions of
            `fit_constrained` move with their components. Numbers from ``known`` cannot change.

        Returns
        -------
        MixtureResults
        """
        return type(self)(self.model, renumbered(self._record, order), self.use_t)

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
            return values.T.reshape(*points.shape, k)
        return values[(component or 0) % len(values)].reshape(points.shape)[()]

    # Inference.

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        with np.errstate(invalid="ignore"):
            return self._by_parameter(np.sqrt(np.diag(self._cov)))

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`; NaN for a coefficient that restrictions fix."""
        errors = np.asarray(self.bse)
        return self.params / np.where(errors == 0, np.nan, errors)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, against 0. They mean nothing for scales and proportions."""
        df = self._tests().df if self.use_t else np.inf
        return self._by_parameter(2 * special.stdtr(df, -np.abs(np.asarray(self.tvalues))))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals. Those of scales and proportions stay inside their ranges.

        Parameters
        ----------
        alpha : float
            One less the coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        limits = self.tidy(alpha)[["conf_low", "conf_high"]].to_numpy()
        return self._by_parameter(limits[: len(self.params)])

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of all parameters, of those in ``column``, or of contrasts.

        Parameters
        ----------
        r_matrix, scale, cov_p, other : optional
            As in statsmodels.
        column : int, str or list, optional
            Parameters, by position or by name.

        Returns
        -------
        DataFrame, ndarray or float
        """
        names = pd.Index(self._design.param_names)
        if column is not None and np.asarray(column).dtype.kind in "OU":
            for name in set(np.ravel(column).tolist()) - set(names):
                raise SpecificationError(
                    f"column names {name!r}, which is not a parameter.{suggest(name, names)}"
                )
            column = names.get_indexer(pd.Index(np.ravel(column))).reshape(np.shape(column))
        cov = LikelihoodModelResults.cov_params(
            self._results, r_matrix, column, scale, cov_p, other
        )
        if r_matrix is not None or np.ndim(cov) < 2 or not self._is_pandas:
            return cov
        shown = names if column is None else names[np.ravel(column)]
        return pd.DataFrame(cov, shown, shown)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each estimate, all k proportions included, with its interval.

        Parameters
        ----------
        alpha : float
            One less the coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        return inference_table(self._estimates, self._covariance, alpha, self.use_t)

    def _tests(self, cov_p: Any = None) -> WaldTests:
        names = self._design.param_names
        if isinstance(cov_p, pd.DataFrame) and set(cov_p.index) == set(cov_p) == set(names):
            cov_p = cov_p.loc[names, names]
        cov = self._cov if cov_p is None else np.asarray(cov_p)
        if cov.shape != self._cov.shape:
            raise SpecificationError(f"cov_p must have shape {self._cov.shape}, not {cov.shape}.")
        df = self._covariance.df[: len(names)]
        return WaldTests(self._design, self._params, cov, df, self._estimates.restrictions)

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each of some linear restrictions, such as ``"x[0] = x[1]"``.

        Parameters
        ----------
        r_matrix : str, array or tuple
            The restrictions: text in the names of `params`, a matrix R, or a pair (R, q).
        cov_p : array_like, optional
            Another covariance of the parameters.
        use_t : bool, optional
            The t or the normal distribution. By default, as the results' ``use_t``.

        Returns
        -------
        ContrastResults
        """
        return self._tests(cov_p).t_test(r_matrix, self.use_t if use_t is None else use_t)

    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test some linear restrictions jointly. The statistic is always a scalar.

        Parameters
        ----------
        r_matrix, cov_p
            As in `t_test`.
        use_f : bool, optional
            The F or the chi-square distribution. By default, as the results' ``use_t``.
        scalar : bool
            Accepted, as in statsmodels.

        Returns
        -------
        ContrastResults
        """
        return self._tests(cov_p).wald_test(r_matrix, self.use_t if use_f is None else use_f)

    def f_test(self, r_matrix: Any, cov_p: Any = None) -> ContrastResults:
        """`wald_test` with the F distribution.

        Parameters
        ----------
        r_matrix, cov_p
            As in `t_test`.

        Returns
        -------
        ContrastResults
        """
        return self.wald_test(r_matrix, cov_p, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """For each term, test that it is 0 in every component.

        After `fit_constrained`, only what the restrictions leave open is tested, and a term
        that they decide has NaN.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one column.
        extra_constraints : list of (name, restrictions), optional
            Further rows, with restrictions as `wald_test` takes them.
        combine_terms : list of str, optional
            For each, a further row that tests all terms whose names contain this text.
        scalar : bool
            The statistics are always scalars.

        Returns
        -------
        WaldTestResults
        """
        combine = [combine_terms] if isinstance(combine_terms, str) else combine_terms
        return self._tests().terms(skip_single, extra_constraints or [], combine or [], self.use_t)

    def wald_test_equal(self, terms: str | Sequence[str] | None = None) -> WaldTestResults:
        """For each of these terms, by default all, test that it is equal across components.

        Parameters
        ----------
        terms : str or list of str, optional
            Terms, or single columns of the design.

        Returns
        -------
        WaldTestResults
        """
        return self._tests().equal_terms(terms, self.use_t)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> SimpleNamespace:
        """Compare each pair of a category's levels, in every component.

        Parameters
        ----------
        term_name : str
            A categorical main effect, in any coding.
        method : str or list of str
            Corrections of ``statsmodels.stats.multitest.multipletests``, over all rows.
        alpha : float
            The level of the tests.
        factor_labels : list of str, optional
            Other names for the levels.

        Returns
        -------
        SimpleNamespace
            With the table as ``result_frame``, and ``contrasts`` and ``contrast_labels``.
        """
        methods = [method] if isinstance(method, str) else method
        return self._tests().pairwise(term_name, methods, alpha, factor_labels, self.use_t)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[str, Any] | None = None,
        dummy: bool = False,
        *,
        which: str = "mean",
    ) -> MarginalEffects:
        """Each variable's average marginal effect, with its standard error by the delta method.

        A variable moves in every term that holds it: in splines, in interactions, and among
        the concomitant variables. A category's effect is the change from its reference level.

        Parameters
        ----------
        at : {"overall", "mean", "median"}
            Average over the fitted rows, or first hold the numeric variables at their centres.
        method : {"dydx"}
            The derivative.
        atexog : dict, optional
            Values at which to hold some variables, by name.
        dummy : bool
            For a numeric variable that is 0 or 1, take the change from 0 to 1.
        which : {"mean", "proportions"}
            Effects on the mixture's mean, or on each component's probability.

        Returns
        -------
        MarginalEffects
            With ``summary()`` and ``summary_frame()``.
        """
        check_choice("method", method, ("dydx",))
        table, cov = self._record.problem.table, self._covariance.matrix
        return marginal_effects(self._design, table, self._estimates, cov, which, at, atexog, dummy)

    def diagnose(self) -> pd.DataFrame:
        """Test the model's assumptions, and say what would mend each.

        ``spread`` tests that each scale is the same at all covariates, ``curvature`` that the
        lines are straight and lack no concomitant variable, ``membership`` that the proportions
        do not depend on the covariates, and ``shape`` that the errors are normal. With groups,
        ``within_groups`` tests that the errors of one group are uncorrelated.

        Returns
        -------
        DataFrame
            A row for each test, with ``statistic``, ``pvalue`` and ``remedy``: an argument or a
            term to paste, given where p < 0.05. A test with nothing to test, or with no power,
            is NaN, and ``remedy`` then holds the reason.

        Examples
        --------
        >>> from mixreg_sp import MixtureOLS, simulation
        >>> simulated = simulation.CASES["VI"].draw(500, rng=0)  # skewed errors
        >>> tests = MixtureOLS.from_formula("y ~ x", simulated).fit().diagnose()
        >>> tests.query("pvalue < 0.001").index.tolist()
        ['shape']
        """
        return diagnose(self._record)

    # Rows.

    @property
    def _fit(self) -> Fit:
        return self._record.fit

    @property
    def posterior(self) -> pd.DataFrame:
        """Classification probabilities, rows by components."""
        return self._by_row(self._record.posterior.copy())

    @property
    def classes(self) -> pd.Series:
        """Each row's likeliest component."""
        classes = self._by_row(self._record.posterior.argmax(axis=1))
        return classes.rename("component") if isinstance(classes, pd.Series) else classes

    @property
    def fittedvalues(self) -> pd.Series:
        """The mixture's mean at each row. For each line, see `predict`."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`. A censored row's response is its limit."""
        return self._by_row(self._record.problem.table.y - np.asarray(self.fittedvalues))

    def predict(
        self,
        exog: Any = None,
        which: str = "mean",
        *,
        endog: Any = None,
        groups: Any = None,
        concomitant: Any = None,
        scale: Any = None,
        censored: tuple[Any, Any] | None = None,
        known: Any = None,
        transform: bool = True,
    ) -> Any:
        """Predict new rows, or by default the fitted ones. A row that misses a value gives NaN.

        Parameters
        ----------
        exog : DataFrame, dict or array, optional
            The formula's variables, or the design of a model that was made from arrays.
        which : {"mean", "components", "proportions", "posterior", "conditional", "sigma"}
            The mixture's mean; each component's line; each component's probability before
            the response is seen, and after; and the lines weighted by that posterior.
            With groups, a row without a response takes the posterior of its group's other
            rows in ``exog``, so ``"conditional"`` forecasts later visits from earlier ones.
            Where there is no response to go by, ``"conditional"`` is the mean.
            ``"sigma"`` is each component's scale. All are of the response without censoring.
        endog, groups, concomitant, scale, censored, known : optional
            The new rows' values of these, where ``exog`` does not hold them. If it holds the
            model's column of known components, the posterior obeys it: drop it to classify.
        transform : bool
            If False, ``exog`` is a design matrix even though the model has a formula.

        Returns
        -------
        Series or DataFrame
            A value for each row, or rows by components.

        Examples
        --------
        >>> from mixreg_sp import MixtureOLS, simulation
        >>> simulated = simulation.CASES["I"].draw(500, rng=0)  # -3 + 3x and 3 - 3x
        >>> results = MixtureOLS.from_formula("y ~ x", simulated).fit(order="x")
        >>> results.predict({"x": [0]}, which="components").round().to_numpy().tolist()
        [[3.0, -3.0]]
        """
        new = None if exog is None else NewRows(self._design, exog, transform)
        given = Given(endog, groups, concomitant, scale, censored, known)
        values = predict(self._record, new, which, given)
        if new is None:
            return self._by_row(values)
        return _labelled(values, new.index, self._components, new.is_pandas)

    def get_prediction(
        self, exog: Any = None, *, scale: Any = None, transform: bool = True
    ) -> Prediction:
        """Each component's line at these rows, with confidence and prediction intervals.

        Parameters
        ----------
        exog, scale, transform
            As in `predict`.

        Returns
        -------
        Prediction
        """
        new = None if exog is None else NewRows(self._design, exog, transform)
        return prediction(self._record, new, scale, self.use_t)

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

        A row that is left out loses its ``known`` component too. Sampling weights weight the score.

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

        Returns
        -------
        LeaveOneOut

        Examples
        --------
        >>> from mixreg_sp import MixtureOLS, datasets
        >>> birds = datasets.load_penguins().query("species != 'Gentoo'")
        >>> results = MixtureOLS.from_formula("bill_length_mm ~ body_mass_g", birds).fit()
        >>> bool(results.loo("species", folds=5).ccp > 95)
        True
        """
        table, rows = self._record.problem.table, self._record.problem.rows
        with np.errstate(all="ignore"):
            return leave_one_out(
                self._fit, table, rows, labels, groups, folds, start, n_jobs, progress
            )

    def loo_ccp(self, labels: Any, groups: Any = None, **options: Any) -> float:
        """The leave-one-out correct classification percentage, 0 to 100. See `loo`.

        Parameters
        ----------
        labels, groups, **options
            As in `loo`.

        Returns
        -------
        float
        """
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
        """The fit's tables and notes.

        Parameters
        ----------
        yname, xname, title : optional
            Other names for the response, for the columns of the design, and for the summary.
        alpha : float
            One less the coverage of the intervals.
        labels : optional
            What `loo` takes, or what it has returned. Adds the leave-one-out CCP.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        loo = labels if labels is None or isinstance(labels, LeaveOneOut) else self.loo(labels)
        return MixtureSummary(
            summaries.contents(self._record, alpha, self.use_t, yname, loo), xname, title
        )

    def summary2(
        self,
        alpha: float = 0.05,
        float_format: str = "%.4g",
        *,
        yname: str | None = None,
        title: str | None = None,
    ) -> MixtureSummary2:
        """The summary with its tables as DataFrames.

        Parameters
        ----------
        alpha, yname, title
            As in `summary`.
        float_format : str
            How the estimates are printed.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
        """
        contents = summaries.contents(self._record, alpha, self.use_t, yname, None)
        return MixtureSummary2(contents, title, float_format)

    def plot_fit(self, x: str | None = None, ax: Axes | None = None) -> Figure:
        """The response against the covariate ``x``, coloured by posterior, with each line.

        Parameters
        ----------
        x : str, optional
            A numeric covariate, by default the first.
        ax : Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        Figure
        """
        from .fitting import figures

        return figures.fit(self._record, x, ax)

    def plot_density(self, ax: Axes | None = None) -> Figure:
        """The fitted error density against the normal.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        Figure
        """
        from .fitting import figures

        return figures.density(self._record, ax)

    def plot_residuals(self, ax: Axes | None = None) -> Figure:
        """Each row's standardised residual in its likeliest component, against its fitted value.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        Figure
        """
        from .fitting import figures

        return figures.residuals(self._record, ax)

    def plot_diagnostics(self, fig: Figure | None = None) -> Figure:
        """The residuals, the certainty of the classes, and a plot for each test of `diagnose`.

        Parameters
        ----------
        fig : Figure, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        Figure
        """
        from .fitting import figures

        return figures.diagnostics(self._record, fig)

    # Storage.

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a file that this and every later release opens.

        Parameters
        ----------
        fname : str, Path or binary file
            Where to write.
        remove_data : bool
            First call `remove_data` on these results. Otherwise the file holds the whole table.
        """
        if remove_data:
            self.remove_data()
        # Pickled first, so that a failure leaves an earlier file of that name whole.
        stored = checked_pickle(self)
        with get_file_obj(fname, "wb") as file:
            file.write(stored)

    @classmethod
    def load(cls, fname: Any) -> MixtureResults:
        """Open what `save` wrote. Opening a pickle can run any code, so trust its source.

        Unlike ``pickle.load``, this also opens files of release 0.2.0 that name pytz or
        pyarrow where those are absent, or a frequency that pandas has since renamed.

        Parameters
        ----------
        fname : str, Path or binary file
            What to read.

        Returns
        -------
        MixtureResults
        """
        with get_file_obj(fname, "rb") as file:
            return migration.Unpickler(file).load()

    def remove_data(self) -> None:
        """Drop every row. The summary, the tests and prediction of new rows still work.

        Raises
        ------
        SpecificationError
            If rows would remain, as in a table that a function in the formula uses.
            The results then stay as they were.
        """
        leaks.refuse_kept_rows(self._record, self._added, self)
        problem = Problem(self._design)
        self.model, self._record = self.model._of(problem), replace(self._record, problem=problem)

    @property
    def _added(self) -> dict[str, Any]:
        """The attributes that the user has set."""
        return {name: value for name, value in vars(self).items() if name not in self._own_names}

    def __getstate__(self) -> dict[str, Any]:
        return storage.dump_results(self.model, self._record, self.use_t, self._added)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "added" in state:
            self.__dict__.update(added_attributes(state))
            return
        state = migration.upgraded(state)
        record = storage.load_record(state["model"]._problem, state)
        MixtureResults.__init__(self, state["model"], record, state["use_t"])
        self.__dict__.update(state["attributes"])


def record_of(results: MixtureResults) -> Record:
    """What the results know, for the modules that compare many."""
    return results._record


def _labelled(values: Array, index: Any, columns: Any, wanted: bool) -> Any:
    if not wanted:
        return values
    return pd.Series(values, index) if values.ndim == 1 else pd.DataFrame(values, index, columns)
