"""`MixtureResults.refit`: the same table and arguments, with some of them changed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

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
from ..resampling.blocks import Blocks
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
        **{name: value for name, value in changes.items() if name in _FIT_KEYWORDS},
        **_covariance(record, problem, changes),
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
    new = changes.get("cov_kwds", {})
    is_merged = isinstance(new, Mapping)
    is_older = "cov_kwds" not in record.keywords
    if is_older and is_merged and "groups" not in new and is_clustered(record):
        raise SpecificationError(
            "The release that stored these results did not keep their clusters. Pass them again, "
            "as in cov_kwds={'groups': 'village'}."
        )
    # Releases to 0.4.0 named HC1 only in the description.
    used = "HC1" if "(HC1)" in record.covariance.description else record.covariance.cov_type
    is_default = used == default_cov_type(record.design, record.problem.table)
    asked = record.keywords.get("cov_type", None if is_default else used)
    # The observed information is the default wherever it is valid.
    asked = changes.get("cov_type", None if asked == "nonrobust" else asked)
    cov_type = asked or default_cov_type(problem.design, problem.table)
    if not is_merged:
        return {"cov_type": asked, "cov_kwds": new}
    takes = ESTIMATORS[cov_type].keywords if cov_type in list(ESTIMATORS) else ()
    given = _of_an_older_file(record, new) if is_older else record.keywords["cov_kwds"]
    kept = {name: given[name] for name in takes if name in given}
    if cov_type != used and {cov_type, used} & {"HC0", "HC1", "HC3", "HAC"}:
        # Under these names it has another default, or another meaning.
        kept.pop("use_correction", None)
    kwds = {**kept, **new}
    if kwds.get("folds") is not None and "folds" not in new:
        # Fewer rows may not fill the folds.
        blocks = Blocks.choose(
            problem.table, problem.rows, kwds.get("groups"), "cov_kwds['groups']"
        )
        kwds["folds"] = min(kwds["folds"], int(np.ceil(blocks.copies).sum()))
    return {"cov_type": asked, "cov_kwds": kwds}


def _of_an_older_file(record: Record, new: Mapping[str, Any]) -> dict[str, Any]:
    """Releases to 0.4.0 kept no ``cov_kwds``, but the covariance shows all except the clusters."""
    covariance = record.covariance
    if covariance.cov_type == "bootstrap":
        return {"n_boot": covariance.n_refits}
    if covariance.cov_type == "jackknife":
        return {"folds": covariance.n_refits} if "folds of" in covariance.description else {}
    if covariance.cov_type == "nonrobust" or "(HC3)" in covariance.description:
        return {}
    table, plain = record.problem.table, {"use_correction": False}
    if table.sampling_weights is None or "(HC1)" in covariance.description:
        return plain
    # A survey's sandwich has one description with and without its correction.
    kwds = {**plain, "groups": new.get("groups")}
    estimator = ESTIMATORS["cluster" if kwds["groups"] is not None else "sandwich"]
    kwds = {name: kwds[name] for name in estimator.keywords}
    again = estimator(kwds, record.design, table, record.problem.rows).estimate(
        record.fit, 1, False
    )
    return plain if np.allclose(again.matrix, covariance.matrix, 1e-6, 0, equal_nan=True) else {}
