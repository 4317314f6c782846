"""The results of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper
from statsmodels.iolib.openfile import get_file_obj

from ..core.arrays import Array
from ..exceptions import SpecificationError
from ..features.likelihood_ratio import LikelihoodRatio, likelihood_ratio
from ..features.other_covariance import with_covariance
from ..features.refit import refit_arguments
from ..features.reorder import renumbered
from ..fitting.problem import Problem
from ..fitting.record import Record
from ..inputs.options import check_flag
from ..storage import current as storage
from ..storage import leaks, migration
from ..storage.pickling import added_attributes, checked_pickle, stored_as
from .display import Display
from .inference import Inference

if TYPE_CHECKING:
    from ..model import MixtureOLS


@stored_as("MixtureResults")
class MixtureResults(Inference, Display, LikelihoodModelResults, LikelihoodResultsWrapper):
    """What `MixtureOLS.fit` returns. Components are numbered from 0, by default largest first.

    Tables are pandas objects, or plain arrays if the model was made from plain arrays.

    Attributes
    ----------
    params, bse, tvalues, pvalues
        The coefficients of each component, the common ones, the scales and the slopes of their
        logs, the proportions but the last (or their logit), and the shape of t or sgt errors.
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

    def refit(self, **changes: Any) -> MixtureResults:
        """A new fit of the same table, with some arguments changed. These results stay as they are.

        The warnings and notes give their advice as a call of this method.

        Parameters
        ----------
        **changes
            Keywords of `MixtureOLS.from_formula`, ``formula`` included, or ``endog`` and ``exog``
            for a model from arrays; keywords of `MixtureOLS.fit`; or ``constraints``. None removes
            an argument such as ``groups``. All others stay, but ``start_params``. An array has a
            value for each row of the table, or for each row that this fit used.

            In a formula, a name that the model already uses keeps the value that it was fitted
            with, be it an array or a constant. Other names are looked up in the caller's scope.
            A ``subset`` that is a boolean array for the rows in use is refused if it would
            change a term, such as a lag, in the rows that stay. ``cov_kwds`` is merged with the
            present one, so ``{"groups": None}`` removes the clusters.

        Returns
        -------
        MixtureResults

        Examples
        --------
        >>> from mixreg_sp import MixtureOLS, simulation
        >>> simulated = simulation.CASES["I"].draw(500, rng=0)
        >>> results = MixtureOLS.from_formula("y ~ x", simulated).fit()
        >>> results.refit(formula="y ~ x + I(x**2)", error="normal").model
        MixtureOLS('y ~ x + I(x**2)', k=2, error='normal')
        """
        caller = patsy.EvalEnvironment.capture(1).namespace
        problem, constraints, keywords = refit_arguments(self._record, changes, caller)
        model = self.model._of(problem)
        if constraints is None:
            record = record_of(model.fit(**keywords))
        else:
            record = record_of(model.fit_constrained(constraints, **keywords))
        return type(self)(model, record, self.use_t)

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

    def get_robustcov_results(
        self,
        cov_type: str = "sandwich",
        use_t: bool | None = None,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **cov_kwds: Any,
    ) -> MixtureResults:
        """The same estimates with other standard errors. These results stay as they are.

        Parameters
        ----------
        cov_type : str
            As in `MixtureOLS.fit`.
        use_t : bool, optional
            The t or the normal distribution. By default, as in these results.
        n_jobs, progress : optional
            As in `MixtureOLS.fit`.
        **cov_kwds
            What ``cov_kwds`` holds there, such as ``groups="village"``.

        Returns
        -------
        MixtureResults
        """
        use_t = self.use_t if use_t is None else check_flag("use_t", use_t)
        record = with_covariance(self._record, cov_type, cov_kwds, n_jobs, progress)
        return type(self)(self.model, record, use_t)

    def compare_lr_test(self, restricted: MixtureResults) -> LikelihoodRatio:
        """The likelihood ratio test of a smaller model against this one.

        It takes the error law as true. Both fits must have normal errors or both t errors, with
        the same k, rows and random effects, and without sampling weights or clusters. Otherwise
        it raises an error that names the right test. It ignores a robust covariance, and warns.

        Parameters
        ----------
        restricted : MixtureResults
            A special case of this model: it has fewer terms, more common ones, equal scales
            or restrictions.

        Returns
        -------
        namedtuple
            ``statistic``, ``pvalue`` and ``df_diff``, as in statsmodels. It pickles as a tuple.
        """
        if not isinstance(restricted, MixtureResults):
            raise SpecificationError(
                f"restricted must be the results of MixtureOLS.fit, not {type(restricted).__name__}"
                ". Fit the smaller model with MixtureOLS, and pass what fit() returns."
            )
        return likelihood_ratio(self._record, restricted._record)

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
        self.model = self.model._of(problem)
        self._record = replace(self._record, problem=problem, keywords={}, influence=None)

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
