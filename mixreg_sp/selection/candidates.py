"""What `select_k` and `select_model` share: their candidates, and the score."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import patsy

from ..core.fit import Fit
from ..core.search.multistart import Settings
from ..core.search.support import with_likelihood
from ..exceptions import DataError, MixtureError, SpecificationError
from ..fitting.estimate import optimum
from ..fitting.numbering import Numbering
from ..fitting.problem import Problem
from ..inference.estimates import Estimates
from ..inputs.design import Design
from ..inputs.options import check_integer
from ..model import MixtureOLS, problem_of

UNCONVERGED = "failed: did not converge"
KERNEL_LLF = "A kernel fit does not maximise llf, so a larger model can have a lower one."
# The keywords that a law has no use for, with the values that say so.
_NO_KERNEL = {"kernel": "gaussian", "bandwidth": "auto"}
UNUSED: dict[str, dict[str, Any]] = {
    "normal": {**_NO_KERNEL, "equal_shape": True},
    "t": _NO_KERNEL,
    "kde": {},
}


def checked_sizes(k: Any) -> list[int]:
    if not isinstance(k, Iterable) or not (sizes := {check_integer("k", size) for size in k}):
        raise SpecificationError(f"k must list the candidates, such as range(1, 5), not {k!r}.")
    return sorted(sizes)


def callers_scope(eval_env: int | patsy.EvalEnvironment) -> int | patsy.EvalEnvironment:
    """``eval_env``, as the caller of the function that calls this one means it."""
    if isinstance(eval_env, int) and eval_env < 0:
        return eval_env
    return patsy.EvalEnvironment.capture(eval_env, reference=2)


def first_problem(formula: str, data: Any, sizes: list[int], keywords: dict[str, Any]) -> Problem:
    """The problem at the smallest k, or with ``known=`` at the smallest that has its labels."""
    try:
        return problem_of(MixtureOLS.from_formula(formula, data, k=sizes[0], **keywords))
    except DataError:
        if keywords.get("known") is None or len(sizes) == 1:
            raise
    return first_problem(formula, data, sizes[1:], keywords)


def check_limits(design: Design, sizes: list[int], order: str) -> None:
    """Refuse what the package's limits rule out for any k, before the first is fitted."""
    for k in sizes:
        Design(replace(design.options, k=k), design.schema).mixture  # noqa: B018
    Numbering(design, order)


def failure(fit: Fit) -> str:
    """Why this fit cannot be chosen, or nothing."""
    if not fit.solution.converged:
        return UNCONVERGED
    if not fit.admissible.all():
        return "failed: a component is empty or has collapsed"
    return ""


def normal_score(problem: Problem, settings: Settings) -> float:
    """The score of a kernel model under normal errors; NaN for another model, or a failure."""
    if "kde" not in (problem.design.options.error, problem.design.options.re_density):
        return np.nan
    try:
        fit = optimum(
            problem.with_options(error="normal", re_density=None, **UNUSED["normal"]), settings
        )
    except MixtureError:
        return np.nan
    return np.nan if failure(fit) else own_score(Estimates.of(problem.design, fit), fit)


def own_score(estimates: Estimates, fit: Fit) -> float:
    """That of the estimates, or under a robust loss that of the t fit which they lead to."""
    mixture, state = with_likelihood(fit.mixture, fit.sample, fit.state)
    if mixture is fit.mixture:
        return estimates.score
    fit = replace(fit, model=mixture, solution=fit.solution._replace(state=state))
    return Estimates.of(estimates.design, fit).score


def score(estimates: Estimates, fit: Fit, under_normal_errors: float) -> float:
    """A kernel model includes the normal one, whose fit may therefore be scored in its place.

    Enough normal lines imitate any error law, so each beyond the second adds the density's
    parameters there too.
    """
    under_normal_errors += max(fit.mixture.k - 2, 0) * estimates.df_density
    return float(np.fmin(own_score(estimates, fit), under_normal_errors))
