"""The model, as statsmodels users meet it."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from typing import Any, cast

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModel

from .core.arrays import Array
from .core.restrictions import Restrictions
from .core.search.finishing import Settings
from .diagnostics.table import cluster_notes
from .exceptions import SpecificationError
from .fitting.estimate import checked_settings, estimate
from .fitting.problem import Problem
from .inference.estimates import Estimates
from .inference.likelihood import ModelLikelihood, predict_at
from .inference.restrictions import checked_restrictions
from .inputs import table as tables
from .inputs.design import Design
from .inputs.new_rows import NewRows
from .inputs.options import Options, refuse_keywords
from .resampling.parallel import check_workers
from .results import MixtureResults
from .storage import current as storage
from .storage import migration
from .storage.pickling import stored_as

_EXTRAS = tables.EXTRAS
_KEYWORDS = (*(field.name for field in fields(Options)), *_EXTRAS, "missing")


@stored_as("MixtureOLS")
class MixtureOLS(LikelihoodModel):
    """A mixture of linear regressions whose error distribution may be unknown.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The design. As in statsmodels, no constant is added.
    k : int
        The number of components, from 1 to 50.
    error : {"kde", "normal", "t", "sgt"}
        The law of the errors. ``"kde"`` estimates their density, and ``"sgt"`` is the skewed
        generalized t, with mean 0 and variance 1.
    equal_scale : bool
        One scale for all components.
    equal_shape : bool
        One error density for all components. If False, each has its own.
    loss : {"likelihood", "squared", "huber", "tukey"}
        What the step of the coefficients minimises.
    kernel : {"gaussian", "epanechnikov", "biweight"}
        The kernel of the density.
    bandwidth : {"auto", "sj", "silverman"} or float
        ``"auto"`` adapts to long tails and to small samples. The others give one
        bandwidth: the kernel's standard deviation, in standardised residuals.
    common : list of str, optional
        Terms that have one coefficient for all components.
    concomitant : str or array_like, optional
        Variables of a multinomial logit for the proportions, such as ``"~ z1 + z2"``.
        A matrix gets a constant if it has none.
    groups : str, Series or array, optional
        All rows of a group belong to one component.
    weights : str, Series or array, optional
        Frequency weights: how often each row occurs.
    scale : str or array_like, optional
        Variables in which each component's log scale is linear, such as ``"~ x + z"``.
        ``sigma`` is then the scale at their means. ``equal_scale=True`` shares all of it.
    censored : (lower, upper), optional
        A response at or beyond a limit is known only to lie there or beyond. Each limit is
        None, a number or a column, on the scale of the response as the model sees it.
        Rounding is allowed for: a whole number censored at 0 lies below 0.5.
    sampling_weights : str, Series or array, optional
        Survey weights, constant within any groups. Only their ratios matter. Standard errors
        are design-based, and the bandwidth and the criteria use the effective sample size.
    known : str, Series or array, optional
        A row's component number where it is known, and missing elsewhere. The components
        keep these numbers.
    re_formula : str, optional
        Random effects for each of ``groups``: ``"~ 1"`` is an intercept, and ``"~ time"`` an
        intercept and a slope. They have mean 0.
    re_density : {"kde", "normal"}, optional
        The law of the random intercept: by default ``"kde"`` under kernel errors, and otherwise
        ``"normal"``. Random slopes are normal.
    equal_re : bool
        One covariance of the random effects. If False, each component has its own standard
        deviations, and they share the correlations.
    ar : str, Series or array, optional
        Each row's time. The errors of a group then have the correlation ``rho ** abs(gap)``, with
        dates counted in days. ``error`` is the law of their innovations.
    entity_effects : bool
        A fixed effect for each of ``groups``. Terms that are constant within groups are absorbed.
    rounding : "auto" or float
        The step in which the response was recorded. ``"auto"`` detects it, and 0 means none.
    missing : {"none", "raise", "drop"}
        Rows with a missing value are an error unless this is ``"drop"``.

    References
    ----------
    Ma, Wang, Xu and Yao (2021). Semiparametric mixture regression with unspecified
    error distributions. TEST 30, 429-444.

    Examples
    --------
    >>> from mixreg_sp import datasets
    >>> birds = datasets.load_penguins().query("species != 'Gentoo'")
    >>> model = MixtureOLS.from_formula("bill_length_mm ~ body_mass_g", birds, k=2)
    >>> model.fit().proportions.round(1).tolist()
    [0.7, 0.3]
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        k: int = 2,
        error: str = "kde",
        equal_scale: bool = False,
        equal_shape: bool = True,
        loss: str = "likelihood",
        kernel: str = "gaussian",
        bandwidth: str | float = "auto",
        common: Sequence[str] | None = None,
        concomitant: Any = None,
        groups: Any = None,
        weights: Any = None,
        scale: Any = None,
        censored: tuple[Any, Any] | None = None,
        sampling_weights: Any = None,
        known: Any = None,
        re_formula: str | None = None,
        re_density: str | None = None,
        equal_re: bool = True,
        ar: Any = None,
        entity_effects: bool = False,
        rounding: str | float = "auto",
        missing: str = "none",
        **unknown: Any,
    ) -> None:
        refuse_keywords("MixtureOLS", unknown, _KEYWORDS)
        law: Any = k, error, equal_scale, equal_shape, loss, kernel, bandwidth
        options = Options(
            *law, *cast(Any, (common, rounding, re_density, equal_re, entity_effects))
        )
        extras = {
            "groups": groups,
            "weights": weights,
            "concomitant": concomitant,
            "scale": scale,
            "censored": censored,
            "sampling_weights": sampling_weights,
            "known": known,
            "re_formula": re_formula,
            "ar": ar,
        }
        scope = patsy.EvalEnvironment.capture(1).namespace
        schema, table = tables.from_arrays(endog, exog, scope, options, missing, extras)
        with tables.explained_by(schema.doubts):
            self._set_up(Problem.of(options, schema, table))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any = None,
        subset: Any = None,
        *,
        missing: str = "drop",
        eval_env: int | patsy.EvalEnvironment = 0,
        **kwargs: Any,
    ) -> MixtureOLS:
        """Build the model from a patsy formula. A formula is Python code, and is run.

        Parameters
        ----------
        formula : str
            For instance ``"y ~ x + C(g)"``.
        data : DataFrame or dict, optional
            A pandas or polars frame, or a dict of columns. Names that are not among its
            columns are looked up in the caller's scope.
        subset : array_like, optional
            A boolean mask or index labels: the rows to use.
        missing : {"drop", "raise"}
            What to do with rows that miss a value.
        eval_env : int or patsy.EvalEnvironment
            Whose scope to use: 0 is the caller's, 1 its caller's, -1 nobody's.
        **kwargs
            The keywords of `MixtureOLS`, such as ``k`` and ``error``.

        Returns
        -------
        MixtureOLS
        """
        refuse_keywords("MixtureOLS.from_formula", kwargs.keys() - set(_KEYWORDS), _KEYWORDS)
        extras = {name: kwargs.pop(name, None) for name in _EXTRAS}
        options = Options(**kwargs)
        if isinstance(eval_env, int) and eval_env < 0:
            eval_env = patsy.EvalEnvironment([{}])
        scope = patsy.EvalEnvironment.capture(eval_env, reference=1).namespace
        schema, table = tables.from_formula(formula, data, subset, scope, options, missing, extras)
        with tables.explained_by(schema.doubts):
            return cls._of(Problem.of(options, schema, table))

    @classmethod
    def _of(cls, problem: Problem) -> MixtureOLS:
        model = cls.__new__(cls)
        model._set_up(problem)
        return model

    def _set_up(self, problem: Problem) -> None:
        self._problem = problem
        self._fits: dict[bytes, Estimates] = {}  # each by its params
        options, schema, table = problem.design.options, problem.design.schema, problem.kept_table
        # statsmodels needs some rows to learn the names from, even once the data are gone.
        endog: Any = np.zeros(2) if table is None else table.y
        exog: Any = np.zeros((2, len(schema.xnames))) if table is None else table.X
        if schema.is_pandas:
            index = None if table is None else table.index
            endog = pd.Series(endog, index, name=schema.yname, copy=False)
            exog = pd.DataFrame(exog, index, schema.xnames, copy=False)
        has_constant = table is not None and problem.rows.scaling.x.constant.any()
        LikelihoodModel.__init__(self, endog, exog, hasconst=bool(has_constant))
        self.data.ynames, self.data.xnames = schema.yname, list(schema.xnames)
        self.data.param_names = list(problem.design.param_names)
        self.__dict__.update(asdict(options), formula=schema.formula, re_formula=schema.re_formula)
        self.groups = self.weights = self.concomitant = None
        self.scale = self.censored = self.sampling_weights = self.known = self.ar = None
        self._init_keys = list(_KEYWORDS[:-1])
        if table is None:
            self.endog = self.exog = self.data.endog = self.data.exog = None
            self.data.orig_endog = self.data.orig_exog = None
        else:
            self.groups, self.weights, self.concomitant = table.groups, table.weights, table.Z
            self.scale, self.sampling_weights = table.V, table.sampling_weights
            self.ar = table.times
            if table.limits is not None:
                self.censored = tuple(table.limits.T)
            if table.known is not None:
                self.known = np.where(table.known < 0, np.nan, table.known)
            self.nobs = float(table.counts.sum())

    @property
    def _design(self) -> Design:
        return self._problem.design

    def __repr__(self) -> str:
        schema, options, defaults = self._design.schema, self._design.options, asdict(Options())
        shown = [repr(schema.formula or f"{schema.yname} ~ {' + '.join(schema.xnames)}")]
        shown += [f"{n}={v!r}" for n, v in asdict(options).items() if n == "k" or v != defaults[n]]
        for role, names in (("concomitant", schema.znames), ("scale", schema.vnames)):
            if names:
                shown.append(f"{role}={names}")
        if schema.re_formula is not None:
            shown.append(f"re_formula={schema.re_formula!r}")
        if schema.limits is not None:
            limits = ("..." if limit == "" else repr(limit) for limit in schema.limits)
            shown.append(f"censored=({', '.join(limits)})")
        for role in ("groups", "weights", "sampling_weights", "known", "ar"):
            name = getattr(schema, f"{role}_name")
            if name is not None:
                shown.append(f"{role}={name!r}" if name else f"{role}=...")
        return f"{type(self).__name__}({', '.join(shown)})"

    def __getstate__(self) -> dict[str, Any]:
        return storage.dump_model(self._problem)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set_up(storage.load_model(migration.upgraded(state)))

    def fit(
        self,
        start_params: Any = ...,
        *,
        order: str = "size",
        n_starts: int = 20,
        maxiter: int = 1000,
        tol: float | None = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        rng: int | np.random.Generator | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **unknown: Any,
    ) -> MixtureResults:
        """Estimate the model.

        Parameters
        ----------
        start_params : array_like, optional
            Values in the order of ``params``. The fit then runs from there only.
        order : str
            How the components are numbered. ``"size"`` puts the largest first, ``"start"``
            keeps the numbers of ``start_params``, and the name of a term sorts by its rising
            coefficient. With ``start_params=None``, which is how statsmodels' MICE begins its
            chain of fits, ``"start"`` numbers by size. Numbers that ``known`` or restrictions
            give always stay.
        n_starts : int
            How many starts the search tries.
        maxiter : int
            The most EM steps from the chosen start.
        tol : float, optional
            The fit has converged when one more step would move no line by more than
            ``tol`` of its scale, and nothing else by more than ``tol`` either. The default is
            1e-7. It is 0.01 over the root of n, a small share of a standard error, for a kernel
            or sgt fit that has 100,000 rows or more, or takes over 100 steps.
        cov_type : str, optional
            ``"nonrobust"``, ``"sandwich"``, ``"cluster"``, ``"jackknife"``, ``"bootstrap"``, or
            statsmodels' ``"HC0"``, ``"HC1"``, ``"HC3"`` and ``"HAC"``. Unlike there, ``"HAC"``
            takes the rows in the order of the index if that holds distinct dates.
            By default the observed information under normal and t errors, and otherwise, or with
            sampling weights or a robust loss, the sandwich.
        cov_kwds : dict, optional
            ``groups`` for clusters, ``use_correction`` for the sandwiches, ``folds`` for
            the jackknife, ``n_boot`` for the bootstrap, and ``maxlags`` for ``"HAC"``.
        rng : int or Generator, optional
            Seeds the starts, the folds and the bootstrap. The default is a fixed seed.
        n_jobs : int, optional
            Workers for the jackknife and the bootstrap, and threads for the rows of a large
            table. No number depends on it.
        progress : bool, optional
            Show a progress bar. By default, on long work in a terminal or a notebook.

        Returns
        -------
        MixtureResults

        Examples
        --------
        >>> from mixreg_sp.simulation import CASES
        >>> simulated = CASES["I"].draw(500, rng=0)
        >>> results = MixtureOLS.from_formula("y ~ x", simulated).fit(order="x")
        >>> results.coefs.loc["x"].round().tolist()
        [-3.0, 3.0]
        """
        for name in unknown.keys() & set(_KEYWORDS):
            raise TypeError(f"fit does not take {name!r}. Pass it when you build the model.")
        refuse_keywords("fit", unknown, inspect.signature(self.fit).parameters)
        settings = checked_settings(n_starts, maxiter, tol, rng)
        return self._estimate(
            None,
            start_params,
            settings,
            order=order,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            n_jobs=n_jobs,
            progress=progress,
        )

    def fit_constrained(
        self, constraints: Any, start_params: Any = ..., **fit_kwds: Any
    ) -> MixtureResults:
        """Estimate the model under linear restrictions on its coefficients.

        The search finds which group of rows takes which restriction, and the components keep
        the numbers that the restrictions give them. A coefficient that they fix has a standard
        error of 0 and no test.

        Parameters
        ----------
        constraints : str or tuple
            Text in the names of ``params``, such as ``"x[1] = 0, z[0] = z[1]"``, or a pair
            (R, q) for ``R @ params == q``. Those that follow from the others are dropped.
        start_params : array_like, optional
            As in `fit`. They are first moved to the nearest lines that satisfy the restrictions.
        **fit_kwds
            The keywords of `fit`.

        Returns
        -------
        MixtureResults

        Examples
        --------
        >>> from mixreg_sp.simulation import Scenario
        >>> simulated = Scenario([[0, 0], [3, 4]], [0.5, 0.5], [0.7, 0.3]).draw(300, rng=0)
        >>> results = MixtureOLS.from_formula("y ~ x", simulated).fit_constrained("x[1] = 0")
        >>> results.coefs.loc["x"].round().tolist()
        [4.0, 0.0]
        """
        how = dict(MixtureOLS.fit.__kwdefaults__ or {})
        refuse_keywords("fit_constrained", fit_kwds.keys() - how.keys(), ["start_params", *how])
        how.update(fit_kwds)
        settings = checked_settings(*map(how.pop, ("n_starts", "maxiter", "tol", "rng")))
        restrictions = checked_restrictions(self._design, constraints)
        return self._estimate(restrictions, start_params, settings, **how)

    def _estimate(
        self, restrictions: Restrictions | None, start_params: Any, settings: Settings, **how: Any
    ) -> MixtureResults:
        check_workers(how["n_jobs"], how["progress"])
        if start_params is ... and isinstance(how["order"], str) and how["order"] == "start":
            raise SpecificationError("order='start' needs start_params. Pass them, or a term.")
        how.update(
            restrictions=restrictions, start_params=None if start_params is ... else start_params
        )
        with tables.explained_by(self._design.schema.doubts):
            record = estimate(self._problem, settings, **how)
        for finding in record.findings:
            finding.warn()
        # The clusters' labels have warned as they were read.
        record.findings.extend(cluster_notes(self._problem.table, how["cov_kwds"]))
        return MixtureResults(self, record)

    @property
    def _likelihood(self) -> ModelLikelihood:
        return ModelLikelihood(self._design, self._problem.rows, tuple(self._fits.values()))

    def loglike(self, params: Any) -> float:
        """The log-likelihood; with ``error="kde"``, at the density solved for these params.

        The maximum of that profile likelihood is near a kernel fit's estimate, but not at it.
        Once the model has been fitted, the density is solved from that of the nearest fit, or is
        the law that this fit used in its place. So ``loglike(results.params)`` is ``results.llf``.

        Parameters
        ----------
        params : array_like
            Values in the order of the results' ``params``.

        Returns
        -------
        float
        """
        return self._likelihood.value(params)

    def score(self, params: Any) -> Array:
        """The gradient of `loglike`, by central differences.

        Parameters
        ----------
        params : array_like
            Values in the order of the results' ``params``.

        Returns
        -------
        ndarray
        """
        return self._likelihood.gradient(params)

    def hessian(self, params: Any) -> Array:
        """The second derivatives of `loglike`, by central differences.

        Parameters
        ----------
        params : array_like
            Values in the order of the results' ``params``.

        Returns
        -------
        ndarray
        """
        return self._likelihood.hessian(params)

    def information(self, params: Any) -> Array:
        """Minus `hessian`.

        Parameters
        ----------
        params : array_like
            Values in the order of the results' ``params``.

        Returns
        -------
        ndarray
        """
        return -self.hessian(params)

    def predict(self, params: Any, exog: Any = None, which: str = "mean") -> Array:
        """The mean, or with ``which="components"`` each line, at a design matrix.

        Parameters
        ----------
        params : array_like
            Values in the order of the results' ``params``.
        exog : array_like, optional
            A design matrix, by default the model's.
        which : {"mean", "components"}
            The mixture's mean, or each line.

        Returns
        -------
        ndarray
        """
        if exog is None:
            X, Z = self._problem.table.X, self._problem.table.Z
        else:
            X, Z = NewRows(self._design, exog, transform=False).X, None
        return predict_at(self._design, params, X, Z, which)


def problem_of(model: MixtureOLS) -> Problem:
    """What a model knows, for the modules that fit many."""
    return model._problem


def model_of(problem: Problem) -> MixtureOLS:
    return MixtureOLS._of(problem)
