"""Serial correlation in a table that has dates as its index, and no groups."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..core.arrays import TINY, Array
from ..exceptions import MisfitWarning, Note
from ..inference.serial import date_order, usual_lags
from .context import CHECKED_ROWS, FitContext
from .finding import Finding
from .residuals import Residuals

# Each of the two tests has a level of 0.5%. A weaker correlation changes little, however sure.
CRITICAL_Z, LEAST_CORRELATION = 2.81, 0.1
# Standardised errors are clipped here, so that a few outliers do not decide.
LARGEST_ERROR = 2.0
_MARKOV = " For regimes that persist over time, use statsmodels' MarkovRegression."


def findings(ctx: FitContext) -> Iterator[Finding]:
    table, covariance = ctx.table, ctx.covariance
    order = date_order(table) if table.groups is None and table.weights is None else None
    if order is None or not ctx.is_regular:
        return
    of_errors, of_membership = _correlations(ctx, order)
    signs = []
    if of_errors:
        signs.append(f"the errors (lag 1: {of_errors:.2f})")
    if of_membership:
        signs.append(f"membership of the components (lag 1: {of_membership:.2f})")
    found = f"There is serial correlation in {' and in '.join(signs)}"
    markov = _MARKOV * (of_membership > 0)
    if covariance.cov_type == "HAC" or covariance.n_blocks < len(order):
        # These standard errors allow for it, but the posterior still ignores a row's neighbours.
        if markov:
            yield Finding(Note, f"{found}, which the posterior does not use.{markov}")
    elif signs:
        lags = _lags(max(abs(of_errors), abs(of_membership)), len(order))
        yield Finding(
            MisfitWarning,
            f"{found}, but the standard errors take the dates as independent.",
            *ctx.advice.use({"cov_type": "HAC", "cov_kwds": {"maxlags": lags}}),
            markov,
        )


def _correlations(ctx: FitContext, order: Array) -> tuple[float, float]:
    """Of the errors, and the largest of a component's membership. Each is 0 unless it is clear."""
    units, places = np.unique(ctx.rows.units[order[-CHECKED_ROWS:]], return_inverse=True)
    at = Residuals.of(ctx.fit, units)
    # Under the model, the mean of neither series depends on the covariates, which may have trends.
    errors = at.errors.mean(np.clip(at.errors.values, -LARGEST_ERROR, LARGEST_ERROR))
    surprises = at.posterior - at.prior if ctx.design.options.k > 1 else ()
    return (
        _clear_correlation((at.posterior * errors).sum(axis=0)[places]),
        max((_clear_correlation(one[places]) for one in surprises), key=abs, default=0.0),
    )


def _clear_correlation(series: Array) -> float:
    """At lag 1. The test allows the variance to change over time."""
    centred = series - series.mean()
    products = centred[1:] * centred[:-1]
    correlation = products.sum() / (centred @ centred + TINY)
    is_significant = abs(products.sum()) > CRITICAL_Z * np.sqrt(products @ products)
    return float(correlation) if is_significant and abs(correlation) >= LEAST_CORRELATION else 0.0


def _lags(correlation: float, n: int) -> int:
    """Andrews's (1991) rule for Bartlett weights and a first-order autoregression."""
    wanted = 1.1447 * (n * (2 * correlation / (1 - min(correlation, 0.97) ** 2)) ** 2) ** (1 / 3)
    return int(max(usual_lags(n), min(wanted, n / 4)))
