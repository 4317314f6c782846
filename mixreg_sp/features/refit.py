"""`MixtureResults.refit`: the same table and arguments, with some of them changed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..exceptions import SpecificationError
from ..fitting.numbering import Numbering
from ..fitting.problem import Problem
from ..fitting.record import Record
from ..inference.covariance import ESTIMATORS, default_cov_type
from ..inference.restrictions import carried_over
from ..inputs.arguments import arguments_of, changed
from ..inputs.design import Design
from ..inputs.options import refuse_keywords
from ..inputs.rows import explained_by
from .other_covariance import is_clustered

_FIT_KEYWORDS = ["start_params", "order", "n_starts", "maxiter", "tol", "rng", "n_jobs", "progress"]
_FIT_KEYWORDS += ["cov_type", "cov_kwds"]


def refit_arguments(
    record: Record, changes: Mapping[str, Any], caller: Mapping[str, Any]
) -> tuple[Problem, Any, dict[str, Any]]:
    """The new problem, its constraints if it has any, and the keywords of its fit."""
    of_model = arguments_of(record.design, record.problem.table).keys()
    known = [*of_model, *_FIT_KEYWORDS, "constraints"]
    refuse_keywords("refit", changes.keys() - set(known), known)
    new = {name: value for name, value in changes.items() if name in of_model}
    design, table = changed(record.design, record.problem.table, new, caller)
    with explained_by(design.schema.doubts):
        problem = Problem.of(design.options, design.schema, table)
    constraints = changes.get("constraints")
    if "constraints" not in changes and record.estimates.restrictions is not None:
        constraints = carried_over(record.estimates.restrictions, record.design, design)
    settings = record.estimates.settings
    keywords = {
        "order": "size" if changes.get("constraints") is not None else _order(record, design),
        "n_starts": settings.n_starts,
        "maxiter": settings.maxiter,
        "tol": settings.tol,
        "rng": settings.seed,
        **_covariance(record, problem, changes),
        **{name: value for name, value in changes.items() if name in _FIT_KEYWORDS},
    }
    return problem, constraints, keywords


def _order(record: Record, design: Design) -> str:
    """The term that numbered the components, if it still can."""
    order = record.keywords.get("order", "size")
    try:
        return order if Numbering(design, order).slots is not None else "size"
    except SpecificationError:
        return "size"


def _covariance(record: Record, problem: Problem, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The same covariance. Another ``cov_type`` keeps what it can, such as the clusters."""
    if "cov_kwds" not in {**record.keywords, **changes} and is_clustered(record):
        raise SpecificationError(
            "The release that stored these results did not keep their clusters. Pass them again, "
            "as in cov_kwds={'groups': 'village'}."
        )
    used = record.covariance.cov_type
    is_default = used == default_cov_type(record.design, record.problem.table)
    asked = record.keywords.get("cov_type", None if is_default else used)
    # The observed information is the default wherever it is valid.
    asked = changes.get("cov_type", None if asked == "nonrobust" else asked)
    cov_type = asked or default_cov_type(problem.design, problem.table)
    takes = ESTIMATORS[cov_type].keywords if cov_type in list(ESTIMATORS) else ()
    given = record.keywords.get("cov_kwds", {})
    kept = {name: given[name] for name in takes if name in given}
    if cov_type != used and {cov_type, used} & {"HC0", "HC1", "HC3", "HAC"}:
        # Under these names it has another default, or another meaning.
        kept.pop("use_correction", None)
    return {"cov_type": asked, "cov_kwds": kept}
