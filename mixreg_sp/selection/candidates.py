"""What `select_k` and `select_model` share: their candidates, and the score."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import patsy

from ..core.fit import Fit
from ..core.search.comparison import Comparison
from ..core.search.score import Scored
from ..exceptions import DataError, SpecificationError
from ..fitting.numbering import Numbering
from ..fitting.problem import Problem
from ..inference.estimates import Estimates
from ..inputs.design import Design
from ..inputs.options import check_integer
from ..model import MixtureOLS, problem_of

FIT_DEFAULTS: dict[str, Any] = MixtureOLS.fit.__kwdefaults__ or {}
UNCONVERGED = "failed: did not converge"
KERNEL_LLF = "A kernel fit does not maximise llf, so a larger model can have a lower one."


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


def described(estimates: Estimates) -> dict[str, Any]:
    """The columns of a table that describe the fit itself."""
    return {
        **{name: getattr(estimates, name) for name in ("llf", "aic", "bic", "icl")},
        "n_params": estimates.n_free + estimates.df_density,
        "min_proportion": estimates.proportions.min(),
        "n_at_optimum": estimates.solution.n_at_optimum,
    }


def scores(comparison: Comparison, fit: Fit) -> dict[str, Any]:
    """In the user's units: the best ``score``, its ``law``, and any ``normal_score``."""

    def in_units(scored: Scored) -> float:
        return scored.score + 2 * fit.log_units if np.isfinite(scored.score) else np.nan

    found = {"score": in_units(comparison.best), "law": comparison.best.law}
    if not comparison.model.parametric:
        found["normal_score"] = in_units(comparison.fit("normal"))
    return found
