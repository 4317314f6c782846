"""The simpler models that a model contains."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..dependence import INDEPENDENT
from ..mixture import Mixture
from ..proportions import Proportions
from ..sample import Sample


def one_peaked_laws(model: Mixture) -> list[str]:
    """The parametric laws that are compared with its estimated density, if it has one."""
    if model.parametric:
        return []
    # With dependent rows, only normal errors are quick.
    return ["normal", "sgt"] if model.dependence == INDEPENDENT else ["normal"]


def scored_laws(model: Mixture, sample: Sample) -> list[str]:
    """Those and its own, unless that is a kernel density around one line, which never competes."""
    laws = one_peaked_laws(model)
    return laws if laws and model.k == 1 and sample.offsets is None else [*laws, model.law_name]


def with_one_fewer(model: Mixture, sample: Sample) -> tuple[Mixture, Sample] | None:
    """The same at k - 1, if that has room for the known labels."""
    if (known := sample.known) is not None:
        labels = np.unique(known[known >= 0])
        if len(labels) == model.k:
            return None
        if labels[-1] == model.k - 1:
            sample = replace(sample, known=np.where(known < 0, -1, labels.searchsorted(known)))
    return (model.resized(model.k - 1), sample) if model.k > 1 else None


def special_cases(model: Mixture, sample: Sample) -> list[tuple[Mixture, Sample]]:
    """The same without covariates in the proportions, or in the scales, or with equal effects."""
    found = []
    if sample.Z is not None and model.k > 1:
        found.append((replace(model, mixing=Proportions(model.k)), replace(sample, Z=None)))
    if sample.V is not None:
        found.append((model.with_layout(replace(model.layout, m=0)), replace(sample, V=None)))
    if model.effects and model.effects.n_unequal > 1:
        found.append((replace(model, dependence=replace(model.effects, n_unequal=0)), sample))
    return found


def embedded(model: Mixture, sample: Sample, smaller: Mixture, state: Array) -> Array:
    """The state of one of the `special_cases`, as one of the model."""
    lines, alpha, phi, eta = smaller.split(state)
    lines = np.insert(lines, np.full(model.layout.m - smaller.layout.m, -1), 0, axis=-1)
    if model.mixing != smaller.mixing:
        alpha = model.mixing.start(sample, smaller.proportions(sample, state))
    if model.effects and smaller.effects and model.effects.n_unequal != smaller.effects.n_unequal:
        roots, rest = smaller.effects.roots(phi), phi[:, smaller.effects.covariance.n_params :]
        phi = np.hstack([model.effects.covariance.from_roots(roots), rest])
    return model.join(lines, alpha, phi, eta)
