"""Fewer degrees of freedom for estimates that depend on a kernel density's tails.

Intercepts are means and scales are standard deviations, so both depend on the tails, while
slopes do not. Their standard errors are noisy, and smallest in just those samples whose estimates
are worst. The constants were chosen on simulated samples other than those that the docs report.
"""

from __future__ import annotations

import numpy as np

from ..core.arrays import TINY, Array
from ..core.fit import Fit

# Under normal errors, Satterthwaite gives a scale one degree of freedom for this many rows.
NORMAL_ROWS = 7.0
# A sample understates heavy tails, by more the heavier they are: up to this factor.
MOST_UNDERSTATED = 4.0
OVERLAP_FACTOR = 20.0
# Below this, t intervals are too wide to say anything.
FEWEST = 2.0


def overlap_odds(fit: Fit) -> float:
    """The posterior variance of membership, over the variance that the data explain."""
    counts = fit.sample.counts[0] / fit.sample.counts.sum()
    shares = fit.posterior @ counts
    left = (fit.posterior * (1 - fit.posterior)).sum(axis=0) @ counts
    return float(left / max(shares @ (1 - shares) - left, 1e-6 * left + TINY))


def limited_by_density(fit: Fit, df: Array, n_blocks: float) -> Array:
    """The df of the parameters and of all k proportions, after heavy tails and overlap."""
    layout = fit.mixture.layout
    on_tails = np.arange(len(df)) < layout.size
    on_tails[layout.coef_slots] = fit.scaling.x.constant != 0
    limited = df.copy()
    shares = fit.mass.sum(axis=1) / fit.mass.sum()
    # The components that share a density pool what they know about its tails.
    for members in np.arange(layout.k).reshape(fit.mixture.law.d, -1):
        best = df[layout.scale_slots[members]].max()
        blocks = n_blocks * shares[members].sum()
        understated = np.clip(blocks / (NORMAL_ROWS * best), 1, MOST_UNDERSTATED)
        slots = layout.slots[members]
        capped = np.minimum(limited[slots], best / understated)
        limited[slots] = np.where(on_tails[slots], capped, df[slots])
        if len(members) < layout.k:
            # With a density for each component, rows in a long tail may be given to a neighbour,
            # which makes the scale less certain still.
            limited[layout.scale_slots[members]] /= understated

    # Where another component covers a tail, its mass is estimated only at the rate of a kernel
    # density, with a variance of order 1 / (n h).
    hidden = OVERLAP_FACTOR * overlap_odds(fit) ** 2 * fit.sample.nobs[0] ** -0.8
    on_split = on_tails | (np.arange(len(df)) >= layout.size)
    limited = np.where(on_split, limited / (1 + hidden * limited), limited)
    return np.maximum(limited, np.minimum(df, FEWEST))
