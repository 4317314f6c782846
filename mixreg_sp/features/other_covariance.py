"""`MixtureResults.get_robustcov_results`: the same estimates under another covariance."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..diagnostics.checks import examine
from ..diagnostics.table import cluster_notes
from ..fitting.record import Record
from ..inference.covariance import ESTIMATORS, covariance_estimator
from ..inputs.options import check_choice
from ..resampling.blocks import Blocks
from ..resampling.parallel import check_workers, one_large_fit


def is_clustered(record: Record) -> bool:
    """Whether the fit's standard errors allow for clusters other than the model's own groups."""
    units = Blocks.of_units(record.problem.rows).copies.sum()
    return not np.isclose(record.covariance.n_blocks, units, rtol=1e-12)


def with_covariance(
    record: Record,
    cov_type: str,
    cov_kwds: dict[str, Any],
    n_jobs: int | None,
    progress: bool | None,
) -> Record:
    """It warns of any doubt that the new covariance raises."""
    check_workers(n_jobs, progress)
    design, table, rows, fit = record.design, record.problem.table, record.problem.rows, record.fit
    cov_kwds = {**(cov_kwds.pop("cov_kwds", None) or {}), **cov_kwds}
    name = check_choice("cov_type", cov_type, ESTIMATORS)
    estimator = covariance_estimator(name, cov_kwds, design, table, rows)
    with np.errstate(all="ignore"), one_large_fit(n_jobs, progress):
        covariance = estimator.estimate(fit, n_jobs, progress)
        before, after = (
            examine(design, table, rows, fit, one) for one in (record.covariance, covariance)
        )
    # Replace only the findings that the new covariance changes. Some of the others came from the
    # search, and cannot be found again from a stored fit.
    kept = [found for found in record.findings if found in after or found not in before]
    new = [found for found in after if found not in before]
    # Do not warn again of a finding in which only the numbers have changed.
    known = {found.parts[0] for found in before}
    for found in new:
        if len(found.parts) == 1 or found.parts[0] not in known:
            found.warn()
    notes = [note for note in cluster_notes(table, cov_kwds) if note not in kept]
    keywords = {**record.keywords, "cov_type": name, "cov_kwds": estimator.kept_keywords}
    return replace(record, covariance=covariance, findings=[*kept, *new, *notes], keywords=keywords)
