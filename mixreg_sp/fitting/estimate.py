"""From a problem to the record of its fit. Nothing here warns: findings are returned."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.fit import Fit
from ..core.restrictions import Restrictions
from ..core.search.comparison import Comparison
from ..core.search.finishing import Settings
from ..diagnostics.checks import examine
from ..exceptions import EstimationError
from ..inference.covariance import covariance_estimator
from ..inference.estimates import Estimates
from ..inference.likelihood import ModelLikelihood
from ..inputs.options import check_between, check_integer, seed_from
from ..resampling.parallel import one_large_fit
from .numbering import Numbering
from .problem import Problem
from .record import Record


def checked_settings(n_starts: int, maxiter: int, tol: float | None, rng: Any) -> Settings:
    return Settings(
        check_integer("n_starts", n_starts),
        check_integer("maxiter", maxiter),
        None if tol is None else check_between("tol", tol, 0, 1),
        seed_from(rng),
    )


def compared(
    problem: Problem,
    settings: Settings,
    start: Array | None = None,
    restrictions: Restrictions | None = None,
) -> Comparison:
    """Of the fits that the search finds, or of those that the state ``start`` leads to."""
    mixture = problem.design.mixture.restricted(restrictions, problem.rows.scaling)
    return Comparison(mixture, problem.rows.sample, settings, start)


def optimum(
    problem: Problem, comparison: Comparison, restrictions: Restrictions | None = None
) -> Fit:
    mixture, rows, solution = comparison.model, problem.rows, comparison.solution
    fit = Fit(mixture, rows.scaling, rows.sample, comparison.settings, solution, restrictions)
    if not (np.isfinite(fit.params).all() and np.isfinite(fit.loglike)):
        raise EstimationError(
            f"No start gave finite estimates with k={mixture.k}. Use a smaller k, and look "
            "for ties and outliers in the response."
        )
    return fit


def estimate(
    problem: Problem,
    settings: Settings,
    *,
    start_params: Any = None,
    restrictions: Restrictions | None = None,
    comparison: Comparison | None = None,
    order: str = "size",
    cov_type: str | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Record:
    """Find the optimum, number its components, estimate the covariance, and check the fit."""
    design, table, rows = problem.design, problem.table, problem.rows
    numbering = Numbering(design, order, restrictions)
    estimator = covariance_estimator(cov_type, cov_kwds, design, table, rows)
    # Lost starts overflow on their way out; what matters is checked on the result.
    with np.errstate(all="ignore"), one_large_fit(n_jobs, progress):
        start = None
        if start_params is not None:
            start = ModelLikelihood(design, rows).start(start_params, restrictions)
        comparison = comparison or compared(problem, settings, start, restrictions)
        fit = optimum(problem, comparison, restrictions)
        fit = replace(fit, solution=fit.solution._replace(lead=comparison.lead))
        fit, notices = numbering.apply(fit, start)
        covariance = estimator.estimate(fit, n_jobs, progress)
        findings = [*examine(design, table, rows, fit, covariance), *notices]
        keywords = {"order": order, "cov_type": cov_type, "cov_kwds": estimator.kept_keywords}
        estimates = Estimates.of(design, fit)
        return Record(problem, estimates, covariance, findings, keywords, estimator.influence)
