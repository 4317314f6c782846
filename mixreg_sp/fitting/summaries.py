"""What the summary of a fit says. `report.summary` lays it out."""

from __future__ import annotations

from collections.abc import Iterator

from ..inference.intervals import inference_table
from ..inference.restrictions import equations
from ..report.summary import Contents, Facts
from ..resampling.leave_one_out import LeaveOneOut, method_name
from .record import Record

# Rounding is mentioned from this step, in scales. It then makes up 1% of the error's variance.
NOTABLE_STEP = 0.12**0.5


def contents(
    record: Record, alpha: float, use_t: bool, yname: str | None, loo: LeaveOneOut | None
) -> Contents:
    return Contents(
        model_facts=_model_facts(record, yname),
        fit_facts=_fit_facts(record, loo),
        estimates=inference_table(record.estimates, record.covariance, alpha, use_t),
        xnames=record.design.schema.xnames,
        notes=_notes(record, use_t, loo),
        alpha=alpha,
        use_t=use_t,
    )


def _model_facts(record: Record, yname: str | None) -> Facts:
    options, widths = record.design.options, record.estimates.bandwidths
    estimator, error = (
        options.estimator,
        options.error + ", by component" * (not options.equal_shape),
    )
    if record.estimates.solution.is_normal:
        estimator, error, widths = "MLEEM, penalised", "normal", None
    facts: Facts = [
        ("Dep. Variable:", yname or record.design.schema.yname),
        ("Estimator:", estimator),
        ("Components:", options.k),
        ("Error:", error),
    ]
    effects = record.estimates.mixture.effects
    if effects is not None:
        facts.append(
            (
                "Random Intercept:"
                if record.design.schema.wnames[0] == "Intercept"
                else "Random Effects:",
                "normal" if effects.parametric else "kde",
            )
        )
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
    if estimates.effective_nobs is not None:
        facts.append(("Effective Sample Size:", f"{estimates.effective_nobs:.1f}"))
    if estimates.effective_groups is not None:
        facts.append(("Effective No. Groups:", f"{estimates.effective_groups:.1f}"))
    if schema.limits is not None:
        sides = zip(("Below", "Above"), schema.limits, estimates.n_censored, strict=True)
        facts += [(f"Censored {s}:", f"{n:.10g}") for s, limit, n in sides if limit is not None]
    if schema.known_name is not None:
        facts.append(("Rows of Known Component:", f"{estimates.n_known:.10g}"))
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
        facts.append((f"{method_name(loo.folds)} CCP:", f"{loo.ccp:.1f}%"))
    return facts


def _method_notes(record: Record) -> Iterator[str]:
    design, schema, estimates = record.design, record.design.schema, record.estimates
    if estimates.solution.is_normal:
        yield "A kernel density fitted no better than the normal one, so normal errors were used."
    if estimates.restrictions is not None:
        yield f"The fit is restricted by {', '.join(equations(design, *estimates.restrictions))}."
    if schema.wnames:
        yield (
            "re_sd and re_corr are the standard deviations and correlations of the random effects. "
            "Intercepts and slopes are means over the groups of a component."
        )
    if schema.vnames:
        yield "Each sigma is the scale at the means of the scale model's variables."
    if schema.limits is not None:
        yield "The lines and scales are those of the response before it was censored."
    if schema.sampling_weights_name is not None:
        yield (
            "Rows count with their sampling weights, which are scaled to Kish's effective sample "
            "size in the log-likelihood and the criteria."
        )
    if estimates.step > NOTABLE_STEP * estimates.params[design.scale_slots].min():
        yield (
            f"The response is taken as recorded in steps of {schema.rounding:g}, and the fit "
            "resolves nothing finer. If the step is another, pass rounding=."
        )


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
    if not estimates.mixture.parametric:
        floor = " The bandwidth has a small-sample floor." * (
            estimates.density is not None
            and options.bandwidth == "auto"
            and estimates.nobs < 20 * len(estimates.params)
        )
        notes.append(
            f"AIC and BIC count {estimates.df_density:.1f} effective parameters for the density."
            f"{floor} A kernel fit does not maximise its log-likelihood, so compare nested fits "
            "with wald_test, and not by a likelihood ratio."
        )
    notes += _method_notes(record)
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
    notes += [f"{found.category.__name__}: {found.message}" for found in record.findings]
    return notes
