"""What the results say of rows: classes, predictions and leave-one-out."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..core.fit import Fit
from ..fitting.predict import Given, predict, prediction
from ..inference.new_rows import NewRows
from ..inference.prediction import Prediction
from ..resampling.leave_one_out import LeaveOneOut, leave_one_out
from .estimates import EstimateTables, labelled

if TYPE_CHECKING:
    pass


class Predictions(EstimateTables):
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
            It adds the group's own random effects, if the model has any.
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
        return labelled(values, new.index, self._components, new.is_pandas)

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
