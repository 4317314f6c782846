"""Smooth estimates and binned means of the residuals, with pointwise 95% limits.

The limits count the sampling of the units. They take the lines and the posterior as given.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage, sparse, special

from ...core.arrays import TINY, Array
from ...core.laws.bandwidth import sheather_jones
from ...diagnostics.residuals import Residuals

Z = special.ndtri(0.975)
NODES = 512
# Multiples of the bandwidth that are tried in turn, until every visible peak is significant.
WIDENINGS = np.geomspace(1, 2, 8)
# Peaks below this share of the highest are ignored.
VISIBLE = 0.1
MOST_BINS, ROWS_PER_BIN = 10, 25

# For each component: x, the means and their two limits. Then what the model expects of each.
Trend = tuple[list[Array], list[Array]]


def _quantiles(values: Array, weights: Array, levels: Array) -> Array:
    held = weights > 1e-6 * weights.max()
    order = values[held].argsort()
    values, weights = values[held][order], weights[held][order]
    return np.interp(levels, (weights.cumsum() - weights / 2) / weights.sum(), values)


def quantiles(at: Residuals, levels: Array) -> Array:
    """Quantiles of the standardised residuals, pooled over the components."""
    return _quantiles(at.errors.values, at.error_mass, levels)


def densities(at: Residuals, t: Array) -> Iterator[Array]:
    """For each distinct error density, the (3, len(t)) estimate and its limits.

    The density that classifies the rows is undersmoothed on purpose. This one has the bandwidth
    of Sheather and Jones (1991), on a scale that widens the kernel in the tails. It is widened
    further while it shows a peak that its band does not confirm.
    """
    k, shared = at.mixture.k, at.mixture.law.d == 1
    for components in [np.arange(k)] if shared else np.arange(k)[:, None]:
        yield _density(at, components, t)


def _density(at: Residuals, components: Array, t: Array) -> Array:
    sample, r, mass = at.sample, at.errors.values[components], at.error_mass[components] + TINY
    low, centre, high = _quantiles(r, mass, np.array([0.25, 0.5, 0.75]))
    width = 1.5 * max(high - low, 0.01)
    u = np.arcsinh((t - centre) / width)
    nodes, step = np.linspace(u[0] - 1, u[-1] + 1, NODES, retstep=True)
    cells = np.rint((np.arcsinh((r - centre) / width) - nodes[0]) / step).clip(0, NODES - 1)
    units = at.errors.repeated(sample.expand(np.arange(sample.n_units)))[components]
    places = (units.ravel(), cells.astype(int).ravel())
    shares = sparse.csr_array((mass.ravel() / mass.sum(), places), (sample.n_units, NODES))
    masses = shares.sum(axis=0)

    rows = np.array(max(at.n_effective_rows * mass.sum() / at.mass.sum(), 2))
    rounding = sample.step / at.scales[components].min() / width / step
    least = max(sheather_jones(masses, rows, passes=10), rounding / 2) * step
    products = shares.T @ sparse.diags(at.variances / sample.counts[0] ** 2) @ shares
    for bandwidth in least * WIDENINGS:
        gaps = (u - nodes[:, None]) / bandwidth
        kernels = np.exp(-gaps * gaps / 2) / (np.sqrt(2 * np.pi) * bandwidth)
        band = _with_limits(kernels / np.hypot(width, t - centre), masses, products)
        if not _has_doubtful_peak(*band):
            break
    return band


def _with_limits(kernels: Array, masses: Array, products: sparse.csr_array) -> Array:
    """A binned kernel estimate and its limits. ``products`` are the bins' second moments."""
    estimate = masses @ kernels
    deviations = kernels - estimate
    variance = (deviations * (products @ deviations)).sum(axis=0)
    # The square root of a kernel estimate is nearly normal, and keeps the band above 0.
    root = np.sqrt(estimate)
    margin = Z * np.sqrt(np.maximum(variance, 0)) / (2 * root + TINY)
    return np.array([estimate, np.maximum(root - margin, 0) ** 2, (root + margin) ** 2])


def _has_doubtful_peak(estimate: Array, lower: Array, upper: Array) -> bool:
    """Whether the estimate has a visible dip that a curve within the band need not have."""

    def filled(curve: Array) -> Array:
        return np.minimum(np.maximum.accumulate(curve), np.maximum.accumulate(curve[::-1])[::-1])

    depth = filled(estimate) - estimate
    visible = (depth > 0) & (filled(estimate) > VISIBLE * estimate.max())
    dips, count = ndimage.label(visible)
    return len(np.unique(dips[visible & (filled(lower) > upper)])) < count


def _binned(at: Residuals, x: Array, values: Array, weights: Array) -> Array:
    """(4, bins): the mean of x and of the values, and the limits of the latter."""
    weights = weights + TINY
    rows = at.n_effective_rows * weights.sum() / at.mass.sum()
    size = int(np.clip(rows // ROWS_PER_BIN, 3, MOST_BINS))
    distinct, bins = np.unique(x, return_inverse=True)
    if len(distinct) > size:
        bins = np.searchsorted(_quantiles(x, weights, np.arange(1, size) / size), x)
    shares = (bins == np.unique(bins[weights > 1e-6 * weights.max()])[:, None]) * weights
    shares /= shares.sum(axis=1, keepdims=True)
    means = shares @ values
    parts = at.sample.total(shares * (values - means[:, None]) / at.sample.weights)
    margins = Z * np.sqrt(parts**2 @ at.variances)
    return np.array([shares @ x, means, means - margins, means + margins])


def _levels(at: Residuals, x: Array, values: Array) -> Trend:
    """Binned means of a function of the error, whose mean should not change with x."""
    values = at.errors.mean(values)
    means = [_binned(at, x, *pair) for pair in zip(values, at.mass, strict=True)]
    levels = (values * at.mass).sum(axis=1) / (at.mass.sum(axis=1) + TINY)
    return means, [np.full(m.shape[1], level) for m, level in zip(means, levels, strict=True)]


def _membership(at: Residuals, x: Array) -> Trend:
    """Binned shares of units, not of rows. x must be constant within groups."""
    weights = at.sample.spread(at.sample.counts[0] / at.sample.total(np.ones(len(x))))
    prior = at.sample.expand(np.broadcast_to(at.prior, at.posterior.shape))
    means = [_binned(at, x, posterior, weights) for posterior in at.row_posterior]
    return means, [_binned(at, x, shares, weights)[1] for shares in prior]


TRENDS: dict[str, tuple[Callable[[Residuals, Array], Trend], str]] = {
    "curvature": (lambda at, x: _levels(at, x, at.errors.values), "Mean residual"),
    "spread": (lambda at, x: _levels(at, x, np.abs(at.errors.values)), "Mean absolute residual"),
    "membership": (_membership, "Share in the component"),
}
