"""What the results say of rows: classes, predictions and leave-one-out."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..core.fit import Fit
from ..features.classes import classification_table, confusion_table, group_posterior
from ..features.forecast import Forecast
from ..features.leave_one_out import LeaveOneOut, leave_one_out
from ..features.outcome.table import OutcomeResults, fit_outcome
from ..features.prediction import Given, Prediction, get_prediction, predict
from ..features.profile.table import profile
from ..inputs.new_rows import NewRows
from ..report.names import Names
from .estimates import EstimateTables, labelled


class RowTables(EstimateTables):
    @property
    def _fit(self) -> Fit:
        return self._record.fit

    @property
    def posterior(self) -> pd.DataFrame:
        """Classification probabilities, rows by components."""
        return self._by_row(self._record.posterior.copy())

    @property
    def classes(self) -> pd.Series:
        """Each row's likeliest component. To count groups, see `classification_table`."""
        classes = self._by_row(self._record.posterior.argmax(axis=1))
        return classes.rename("component") if isinstance(classes, pd.Series) else classes

    @property
    def group_posterior(self) -> pd.DataFrame:
        """Classification probabilities, groups by components, indexed by the groups' identifiers.

        Without ``groups``, each row is its own group. Where the model has not kept the identifiers,
        the index is ``first_row``, the label of each group's first row.
        """
        return group_posterior(self._record)

    def classification_table(self, names: Names = None) -> pd.DataFrame:
        """How many are assigned to each component, and how surely. It counts groups, if any.

        Parameters
        ----------
        names : list or dict of str, optional
            What to call the components.

        Returns
        -------
        DataFrame
            For each component, the ``count`` and ``share`` of those for whom it is the likeliest,
            and their ``mean_posterior``. ``odds`` is the odds of that mean over the odds of the
            component's proportion: 1 is no better than chance. Sampling weights weight all
            but ``count``.
        """
        return classification_table(self._record, names)

    def confusion_table(self, names: Names = None) -> pd.DataFrame:
        """The mean posterior probabilities of those assigned to each component.

        It is lcmm's ``postprob``. It averages over groups, if any, and with the model's weights.

        Parameters
        ----------
        names : list or dict of str, optional
            What to call the components.

        Returns
        -------
        DataFrame
            A row for each assigned class, which adds up to 1, or is NaN if the class is empty.
        """
        return confusion_table(self._record, names)

    def profile(
        self,
        columns: Any,
        names: Names = None,
        *,
        groups: Any = None,
        intervals: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Each component's mean of some variables, such as age or a later outcome.

        The means allow for uncertain classes, and their standard errors count the fit's own
        uncertainty. They assume that, within a component, a variable is linear in the model's
        covariates and otherwise unrelated to the response. The model's own variables need no such
        assumption, nor do a group's first, last and mean response, or its change. Anything else
        that is computed from the response breaks it. It warns below an entropy of 0.6.

        Parameters
        ----------
        columns : str, list of str, Series, DataFrame or dict
            Columns of the table as it was when the model was built, or other values on its rows,
            such as ``data["new"]``. A date is averaged in days since 1970.
            Text and categoricals give the share of each level. A missing value is left out for
            that variable alone. With groups, a variable has one value in each, on any of its
            fitted rows.
        names : list or dict of str, optional
            What to call the components, in place of their numbers.
        groups : str, Series or array, optional
            Clusters for the standard errors. By default, those of the fit's own.
        intervals : bool
            Add ``conf_low[0]``, ``conf_high[0]`` and so on. A share's lie within 0 to 1.
        alpha : float
            One less the coverage of those intervals.

        Returns
        -------
        DataFrame
            A row for each variable or level, with ``mean[0]``, ``std_err[0]`` and so on.
            ``statistic`` and ``pvalue`` are Wald's F test of equal means, or his chi-square
            test if ``use_t`` is False.

        Examples
        --------
        >>> from mixreg_sp import MixtureOLS, datasets
        >>> birds = datasets.load_penguins().query("species != 'Gentoo'")
        >>> results = MixtureOLS.from_formula("bill_length_mm ~ body_mass_g", birds).fit()
        >>> results.profile(["flipper_length_mm", "sex"]).index.tolist()
        ['flipper_length_mm', 'sex[female]', 'sex[male]']
        """
        return profile(self._record, columns, groups, names, intervals, alpha, self.use_t)

    def fit_outcome(
        self,
        formula: str,
        family: str,
        event: Any = None,
        names: Names = None,
        *,
        groups: Any = None,
    ) -> OutcomeResults:
        """Regress a later outcome on the component, and on the formula's terms.

        The estimates allow for uncertain classes, and their standard errors count this fit's own
        uncertainty. They assume that the outcome is unrelated to the response given the component
        and the terms, and that a term which predicts membership is in ``concomitant=``.

        Parameters
        ----------
        formula : str
            Such as ``"died ~ 1"`` or ``"died ~ age + sex"``; the component is added. It names
            columns of the table as it was when the model was built, or your own Series on its
            rows. With groups, each variable has one value in a group, on any of its fitted rows.
        family : {"gaussian", "binomial", "poisson", "weibull"}
            For a measurement, a 0 or 1, a count, or the time to an event. Measurements need not
            be normal, nor counts Poisson, since only their means are modelled.
        event : str or Series, optional
            For ``"weibull"``: 1 where the event was seen, and 0 where the time is censored.
            By default none is censored.
        names : list or dict of str, optional
            What to call the components, in place of their numbers.
        groups : str, Series or array, optional
            Clusters for the standard errors. By default, those of the fit's own.

        Returns
        -------
        OutcomeResults
            ``component[1]`` is the difference from component 0, or the log of the odds, rate or
            hazard ratio. ``summary()`` shows the ratios too.
        """
        scope = patsy.EvalEnvironment.capture(1).namespace
        return fit_outcome(self._record, formula, family, event, names, groups, scope, self.use_t)

    @property
    def fittedvalues(self) -> pd.Series:
        """The mixture's mean at each row. For each line, see `predict`.

        Unlike ``MixedLM``'s, it leaves out the random effects. ``predict(which="conditional")``
        has them.
        """
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`. A censored row's response is its limit.

        Unlike ``MixedLM``'s, it still holds the random effects. For residuals without them,
        subtract ``predict(which="conditional")`` from the response.
        """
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
        original_scale: bool | str = False,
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
            It adds the group's own random effects, if the model has any.
            Where there is no response to go by, ``"conditional"`` is the mean.
            ``"sigma"`` is each component's scale. All are of the response without censoring.
        endog, groups, concomitant, scale, censored, known : optional
            The new rows' values of these, where ``exog`` does not hold them. If it holds the
            model's column of known components, the posterior obeys it: drop it to classify.
        transform : bool
            If False, ``exog`` is a design matrix even though the model has a formula.
        original_scale : bool or "median"
            Where the formula's response is a logarithm or a square root of a column, give that
            column's mean under the fitted error law and random effects. t errors have no such
            mean after a logarithm. ``"median"`` gives each component's median, at random effects
            of 0, and needs ``which="components"``.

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
        values = predict(self._record, new, which, given, original_scale)
        if new is None:
            return self._by_row(values)
        return labelled(values, new.index, self._components, new.is_pandas)

    def get_prediction(
        self,
        exog: Any = None,
        *,
        which: str = "components",
        endog: Any = None,
        groups: Any = None,
        concomitant: Any = None,
        scale: Any = None,
        censored: tuple[Any, Any] | None = None,
        known: Any = None,
        transform: bool = True,
        original_scale: bool | str = False,
    ) -> Prediction | Forecast:
        """Predictions at these rows, with confidence and prediction intervals.

        Parameters
        ----------
        exog, endog, groups, concomitant, scale, censored, known, transform, original_scale
            As in `predict`.
        which : {"components", "conditional"}
            Each component's line, or each subject's own forecast given its responses in ``exog``.

        Returns
        -------
        Prediction or Forecast
        """
        new = None if exog is None else NewRows(self._design, exog, transform)
        given = Given(endog, groups, concomitant, scale, censored, known)
        return get_prediction(self._record, new, which, given, original_scale, self.use_t)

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
            Whether each refit starts from a search without its row, or from this fit. By default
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
        with np.errstate(all="ignore"):
            return leave_one_out(self._record, labels, groups, folds, start, n_jobs, progress)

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
