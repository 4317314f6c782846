"""The table of estimates, with tests and intervals."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from ..inputs.design import Design
from ..inputs.options import check_between
from .covariance import Covariance
from .estimates import Estimates


def parameter_labels(design: Design) -> list[tuple[str, str, int | None]]:
    """The kind, the term and the component of each parameter, and then of all k proportions."""
    options, schema, k = design.options, design.schema, design.options.k
    labels: dict[int, tuple[str, str, int | None]] = {}
    for i, (name, slots) in enumerate(zip(schema.xnames, design.coef_slots, strict=True)):
        for j, slot in enumerate(slots):
            labels[slot] = ("coef", name, None if i in design.common_columns else j)
    for j, slot in enumerate(design.scale_slots):
        labels[slot] = ("sigma", "sigma", None if options.equal_scale else j)
    for j, slots in enumerate(design.mixture.layout.scale_slope_slots):
        for name, slot in zip(schema.vnames, slots, strict=True):
            labels[slot] = ("log_sigma", name, None if options.equal_scale else j)
    logits = [("logit", z, j) for j in range(1, k) for z in schema.znames]
    shares = [("proportion", "proportion", j) for j in range(k)]
    labels.update(zip(design.mixing_slots, logits or shares, strict=False))
    for j, slot in enumerate(design.df_slots):
        labels[slot] = ("df", "df", None if options.equal_shape else j)
    return [labels[slot] for slot in range(design.n_params)] + shares


def inference_table(
    design: Design, estimates: Estimates, covariance: Covariance, alpha: float, use_t: bool
) -> pd.DataFrame:
    """The parameters in their order, followed by the proportions that are not among them."""
    levels = np.array([[check_between("alpha", alpha, 0, 1) / 2], [1 - alpha / 2]])
    kinds, terms, components = zip(*parameter_labels(design), strict=True)
    values = np.concatenate([estimates.params, estimates.proportions])
    df = covariance.df if use_t else np.full(len(values), np.inf)
    positive = np.isin(kinds, ["sigma", "df"])
    share = np.isin(kinds, "proportion") & (values > 0) & (values < 1)
    with np.errstate(all="ignore"):
        se = np.sqrt(np.diag(covariance.matrix))
        is_tested = np.isin(kinds, ["coef", "log_sigma", "logit"]) & (se != 0)
        statistic = np.where(is_tested, values / se, np.nan)
        margins = se * (special.stdtrit(df, levels) if use_t else special.ndtri(levels))
        limits = values + margins
        # On the log and logit scales, intervals cannot leave their ranges.
        limits = np.where(positive, values * np.exp(np.clip(margins / values, -200, 200)), limits)
        logits = special.logit(values) + margins / (values * (1 - values))
        limits = np.where(share, special.expit(logits), limits)
    if covariance.replicates is not None:
        limits = np.quantile(covariance.replicates, levels[:, 0], axis=0, method="weibull")
        limits = np.where(se == 0, values, limits)
    columns = {
        "kind": np.array(kinds),
        "term": np.array(terms),
        "component": pd.array(components, dtype="Int64"),
        "estimate": values,
        "std_error": se,
        "statistic": statistic,
        "df": df,
        "p_value": 2 * special.stdtr(df, -np.abs(statistic)),
        "conf_low": limits[0],
        "conf_high": limits[1],
    }
    names = pd.Index(design.param_names + [f"proportion[{j}]" for j in range(design.options.k)])
    first = ~names.duplicated()
    return pd.DataFrame({name: column[first] for name, column in columns.items()}, names[first])
