"""`MixtureResults.cov_re` and `random_effects`."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..core.effects.random_effects import RandomEffects
from ..exceptions import SpecificationError
from ..fitting.record import Record


class NoRandomEffects(SpecificationError, AttributeError):
    """So that ``hasattr(results, "cov_re")``, which tools for tables ask, is False."""


def _required_effects(record: Record) -> RandomEffects:
    effects = record.estimates.mixture.effects
    if effects is None or effects.is_fixed:
        raise NoRandomEffects("The model has no random effects. Pass groups= and re_formula=.")
    return effects


def cov_re(record: Record) -> pd.DataFrame:
    estimates, names = record.estimates, record.design.schema.wnames
    matrices = _required_effects(record).covariance.matrices(estimates.at.phi, estimates.scaling)
    blocks = [pd.DataFrame(matrix, names, names) for matrix in matrices[0]]
    if record.design.options.equal_re:
        return blocks[0]
    return pd.concat(dict(enumerate(blocks)), names=["component", None])


def random_effects(record: Record) -> pd.DataFrame:
    _required_effects(record)
    problem, estimates = record.problem, record.estimates
    classes = estimates.classify(problem.rows.sample).argmax(axis=1)
    means = estimates.effects(problem.rows.sample)[np.arange(len(classes)), classes]
    return pd.DataFrame(means, problem.table.group_labels, record.design.schema.wnames)
