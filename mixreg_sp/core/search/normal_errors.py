"""When the default fit uses normal errors in place of a kernel density.

A free density can take two parallel groups for one line with a two-peaked error, which fits about
as well and classifies badly. So a kernel fit that splits the rows quite differently from the
normal fit must beat it by a margin. That grows as log n, and so real evidence overcomes it.
"""

from __future__ import annotations

import numpy as np

from ..mixture import Mixture
from ..sample import Sample
from .candidates import OTHER_SPLIT, Candidates, scored, share_moved
from .finalists import RIVAL_MARGIN
from .finishing import Settings, Solution, finish, quality
from .support import is_supported

# The margin of log-likelihood, over log n.
MARGIN = 2.0


def may_use_normal_errors(mixture: Mixture) -> bool:
    """Whether it is the default estimator."""
    return mixture.loss.uses_density and mixture.is_penalised


def margin_for(sample: Sample) -> float:
    return MARGIN * float(np.log(sample.nobs[0] / sample.duplication))


def is_preferred(
    mixture: Mixture, sample: Sample, kernel: Solution, normal: Candidates, margin: float
) -> bool:
    """Whether the kernel fit agrees with the best normal fit to this sample, or clearly wins."""
    if mixture.has_collapsed(sample, kernel.state)[0]:
        return False
    found = scored(mixture, sample, kernel.state)
    agrees = share_moved(found.posterior[0], normal.posterior[0], sample.counts[0]) <= OTHER_SPLIT
    gain = found.score[0] - normal.score[0]
    return bool(
        found.is_admissible[0] and (gain > margin or (agrees and (kernel.converged or gain > 0)))
    )


def kernel_or_normal(
    mixture: Mixture,
    sample: Sample,
    kernel: Solution,
    normal: Solution,
    settings: Settings,
    margin: float,
) -> Solution:
    """The best kernel fit, else a kernel fit near the normal one, else the normal fit."""
    pilot = mixture.as_fitted(is_normal=True)
    reference = scored(pilot, sample, normal.state)
    of_kernel, of_normal = quality(mixture, sample, kernel), quality(pilot, sample, normal)
    if of_normal < of_kernel or is_preferred(mixture, sample, kernel, reference, margin):
        return kernel
    # A split that normal errors do not support themselves is nothing to prefer.
    if of_kernel.is_admissible and not is_supported(pilot, sample, normal.state):
        return kernel
    gain = scored(mixture, sample, kernel.state).score[0] - reference.score[0]
    rivals = [kernel] if of_kernel.is_admissible and gain > -RIVAL_MARGIN else []
    rivals += [rival._replace(is_normal=True) for rival in normal.rivals]

    start = mixture.with_new_law(sample, pilot.split(normal.state), reference.posterior)
    near = finish(mixture, sample, start, settings)
    if not is_preferred(mixture, sample, near, reference, margin):
        near = normal._replace(is_normal=True)
    return near._replace(
        n_starts=normal.n_starts, n_at_optimum=normal.n_at_optimum, rivals=tuple(rivals)
    )
