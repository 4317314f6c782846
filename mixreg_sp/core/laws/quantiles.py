"""The fitted error law as a distribution: its density and its quantiles."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..arrays import Array
from .kernel_state import KernelState
from .parametric import Law, StudentT


def error_pdf(law: Law, eta: Array, t: Array) -> Array:
    """(d, len(t)): each density at the points t."""
    r = np.tile(np.clip(t, -1e100, 1e100), (1, law.d, 1))
    return np.where(np.isnan(t), np.nan, np.exp(law.logpdf(law.locate(r, eta), eta))[0])


def error_quantiles(law: Law, eta: Array, j: int, levels: Array) -> Array:
    """Quantiles of component j's standardised error."""
    own = eta[0, j % law.d]
    if isinstance(law, StudentT):
        return special.stdtrit(np.exp(own[0]), levels)
    if law.parametric:
        return special.ndtri(levels)
    state = KernelState(own)
    t = state.centre + np.exp(state.log_spread) * np.sinh(np.linspace(-9, 9, 12_001))
    pdf = error_pdf(law, eta, t)[j % law.d]
    cdf = np.concatenate([[0], np.cumsum((pdf[1:] + pdf[:-1]) * np.diff(t))])
    return np.interp(levels, cdf / cdf[-1], t)
