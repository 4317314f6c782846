"""The results' standard errors, intervals and tests."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from ..exceptions import SpecificationError, suggest
from ..features.delta_method import delta_method
from ..features.diagnose import diagnose
from ..features.margins.effects import MarginalEffects, marginal_effects
from ..features.wald_tests import WaldTests
from ..inference.intervals import inference_table
from .estimates import EstimateTables


class Inference(EstimateTables):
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
        return WaldTests(self._record, self._params, self._cov, cov_p)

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
        return self._tests().terms(skip_single, extra_constraints, combine_terms, self.use_t)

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
        return self._tests().pairwise(term_name, method, alpha, factor_labels, self.use_t)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[str, Any] | None = None,
        dummy: bool = False,
        *,
        which: str = "mean",
        original_scale: bool | str = False,
    ) -> MarginalEffects:
        """Each variable's average marginal effect, with its standard error by the delta method.

        A variable moves in every term that holds it: in splines, in interactions, and among
        the concomitant variables. A category's effect is the change from its reference level.

        Parameters
        ----------
        at : {"overall", "mean", "median"}
            Average over the fitted rows, or first hold the numeric variables at their centres.
        method : {"dydx", "eyex", "eydx", "dyex"}
            The derivative, the elasticity, or a semi-elasticity, as in statsmodels.
        atexog : dict, optional
            Values at which to hold some variables, by name.
        dummy : bool
            For a numeric variable that is 0 or 1, take the change from 0 to 1.
        which : {"mean", "components", "proportions"}
            Effects on the mixture's mean, on each component's own mean, or on its probability.
            All are averaged over the same rows.
        original_scale : bool or "median"
            As in `predict`. After a logarithm, elasticities need it.

        Returns
        -------
        MarginalEffects
            With ``summary()`` and ``summary_frame()``.
        """
        return marginal_effects(self._record, at, method, atexog, dummy, which, original_scale)

    def delta_method(
        self, functions: Mapping[str, Callable[[Any], float]], alpha: float = 0.05
    ) -> pd.DataFrame:
        """Functions of the parameters, such as ratios, with standard errors by the delta method.

        It warns if a function is far from linear within its interval. A bootstrapped fit gives
        percentile intervals, which need no linearity.

        Parameters
        ----------
        functions : dict
            From a name to a function that takes `params` and returns a number.
        alpha : float
            One less the coverage of the intervals.

        Returns
        -------
        DataFrame
            A row for each function, with the columns of `tidy`. The tests are against 0.

        Examples
        --------
        >>> from mixreg_sp import MixtureOLS, simulation
        >>> simulated = simulation.CASES["I"].draw(500, rng=0)  # -3 + 3x and 3 - 3x
        >>> results = MixtureOLS.from_formula("y ~ x", simulated).fit()
        >>> root = results.delta_method({"root": lambda p: -p["Intercept[0]"] / p["x[0]"]})
        >>> root["estimate"].round().tolist()
        [1.0]
        """
        return delta_method(self._record, functions, alpha, self.use_t)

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
