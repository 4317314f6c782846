"""What the summary of a fit says. `report.summary` lays it out."""

from __future__ import annotations

from ..report.summary import Contents, Facts
from ..resampling.leave_one_out import LeaveOneOut
from .record import Record


def contents(
    record: Record, alpha: float, use_t: bool, yname: str | None, loo: LeaveOneOut | None
) -> Contents:
    return Contents(
        model_facts=_model_facts(record, yname),
        fit_facts=_fit_facts(record, loo),
        estimates=record.inference_table(alpha, use_t),
        xnames=record.design.schema.xnames,
        notes=_notes(record, use_t, loo),
        alpha=alpha,
        use_t=use_t,
    )


def _model_facts(record: Record, yname: str | None) -> Facts:
    options, widths = record.design.options, record.predictor.bandwidths
    facts: Facts = [
        ("Dep. Variable:", yname or record.design.schema.yname),
        ("Estimator:", options.estimator),
        ("Components:", options.k),
        ("Error:", options.error + ("" if options.equal_shape else ", by component")),
    ]
    if widths is not None:
        rule = options.bandwidth if isinstance(options.bandwidth, str) else "fixed"
        span = " to ".join(dict.fromkeys(f"{w:.3f}" for w in (widths.min(), widths.max())))
        facts += [("Kernel:", options.kernel), ("Bandwidth:", f"{span} ({rule})")]
    return [
        *facts,
        ("Converged:", record.estimates.solution.converged),
        ("Covariance Type:", record.covariance.cov_type),
    ]


def _fit_facts(record: Record, loo: LeaveOneOut | None) -> Facts:
    schema, estimates, solution = record.design.schema, record.estimates, record.estimates.solution
    facts: Facts = [("No. Observations:", f"{estimates.nobs:.10g}")]
    if estimates.n_groups is not None:
        facts.append(("No. Groups:", estimates.n_groups))
    facts += [
        ("Rows Dropped:", schema.n_missing + schema.n_weightless),
        ("Log-Likelihood:", f"{estimates.llf:.3f}"),
        ("AIC:", f"{estimates.aic:.2f}"),
        ("BIC:", f"{estimates.bic:.2f}"),
    ]
    if record.design.options.k > 1:
        facts.append(("Entropy:", f"{record.entropy:.3f}"))
    facts += [
        ("Iterations:", solution.iterations),
        ("Starts at Optimum:", f"{solution.n_at_optimum} of {solution.n_starts}"),
    ]
    if loo is not None:
        facts.append(("Leave-one-out CCP:", f"{loo.ccp:.1f}%"))
    return facts


def _notes(record: Record, use_t: bool, loo: LeaveOneOut | None) -> list[str]:
    options, schema = record.design.options, record.design.schema
    estimates, covariance = record.estimates, record.covariance
    intervals = "Intervals use the normal distribution"
    if use_t:
        df = covariance.df
        span = " to ".join(dict.fromkeys([f"{df.min():.0f}", f"{df.max():.0f}"]))
        intervals = f"Intervals use t with {span} degrees of freedom"
    intervals += ", on the log scale for scales and the logit scale for proportions."
    if covariance.replicates is not None:
        intervals = f"Intervals are its percentiles; {covariance.n_failed} replicates failed."
    notes = [f"The covariance is {covariance.description}. {intervals}"]
    if options.error == "kde":
        floor = " The bandwidth has a small-sample floor." * (
            options.bandwidth == "auto" and estimates.nobs < 20 * len(estimates.params)
        )
        notes.append(
            f"AIC and BIC pay for {estimates.df_density:.1f} effective parameters in the density."
            + floor
        )
    for count, cause in (
        (schema.n_missing, "missing values"),
        (schema.n_weightless, "a weight of 0"),
    ):
        if count:
            notes.append(f"{count} row{'s' * (count > 1)} dropped for {cause}.")
    if schema.weights_name is not None:
        notes.append("Observations are counted with their frequency weights.")
    notes += [
        f"{name!r} is a time, measured in days (since 1970-01-01 if a date)."
        for name in schema.times
    ]
    if loo is not None:
        notes.append(f"{loo}.")
    notes += [f"{category.__name__}: {message}" for category, message in record.findings]
    return notes
