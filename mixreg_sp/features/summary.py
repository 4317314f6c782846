"""The summary of a fit: its facts, its tables of estimates and its notes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
from itertools import zip_longest

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.table import SimpleTable

from ..core.arrays import Array
from ..core.parts import Columns
from ..exceptions import SpecificationError, listing
from ..fitting.record import Record
from ..inference.estimates import Estimates
from ..inference.intervals import inference_table
from ..inference.restrictions import equations
from ..report.estimate_tables import (
    WIDTH,
    NotedSummary,
    estimate_columns,
    estimate_tables,
    numbered_notes,
    wrapped_notes,
)
from ..report.markup import Document, TextTable, latex
from ..report.undetermined import undetermined
from .leave_one_out import LeaveOneOut, method_name

# Rounding is mentioned from this step, in scales. It then makes up 1% of the error's variance.
NOTABLE_STEP = 0.12**0.5
TITLE = "Mixture Regression Results"
_NUMBERS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]

Facts = list[tuple[str, object]]


class MixtureSummary(NotedSummary):
    """A header, a table for each component, the scales and proportions, and notes."""

    def __init__(
        self,
        record: Record,
        yname: str | None,
        xname: Sequence[str] | None,
        title: str | None,
        alpha: float,
        loo: LeaveOneOut | None,
        names: Sequence[str] | None,
        use_t: bool,
    ) -> None:
        table = inference_table(record.estimates, record.covariance, alpha, use_t)
        sections = _sections(table, record.design.schema.xnames, xname, names)
        header = _header(_facts(record, yname, loo), title or TITLE)
        tables = estimate_tables(sections, estimate_columns(alpha, use_t))
        super().__init__([header, *tables], _notes(record, table, use_t, loo))


class MixtureSummary2(Document, summary2.Summary):
    """The same facts, with ``tables`` as DataFrames: the header, then all estimates."""

    def __init__(
        self,
        record: Record,
        alpha: float,
        float_format: str,
        yname: str | None,
        title: str | None,
        use_t: bool,
    ) -> None:
        super().__init__()
        table = inference_table(record.estimates, record.covariance, alpha, use_t)
        names = ["Coef.", "Std.Err.", *estimate_columns(alpha, use_t)[2:]]
        self.add_title(title or TITLE)
        self.add_df(pd.DataFrame(_facts(record, yname, None)), index=False, header=False, align="l")
        self.add_df(table[_NUMBERS].set_axis(names, axis=1), float_format=float_format)
        self.extra_txt = numbered_notes(_notes(record, table, use_t, None))

    def _parts(self) -> tuple[list[SimpleTable], list[str]]:
        pairs = enumerate(zip(self.tables, self.settings, strict=False))
        tables = [
            _frame_table(table, None if i else self.title, **how) for i, (table, how) in pairs
        ]
        return tables, self.extra_txt

    def as_text(self) -> str:
        tables, notes = self._parts()
        return "\n".join([*(table.as_text() for table in tables), "", *wrapped_notes(notes)])

    def as_latex(self, label: str = "") -> str:
        """With a label, the summary is a floating table with its title as the caption."""
        if not label:
            return super().as_latex()
        untitled = copy(self)
        untitled.title = None
        caption = rf"\caption{{{latex(self.title or '')}}}\label{{{label}}}"
        return "\n".join([r"\begin{table}", caption, untitled.as_latex(), r"\end{table}"])


def _span(values: Array, decimals: int) -> str:
    """Their range, or one number if its ends round alike."""
    return " to ".join(dict.fromkeys(f"{v:.{decimals}f}" for v in (values.min(), values.max())))


def _model_facts(record: Record, yname: str | None) -> Facts:
    options, widths = record.design.options, record.estimates.bandwidths
    estimator, error = (
        record.design.estimator,
        options.error + ", by component" * (not options.equal_shape),
    )
    if record.estimates.mixture.hides_shape:
        estimator, error, widths = "MLEEM, penalised", record.estimates.solution.law, None
    facts: Facts = [
        ("Dep. Variable:", yname or record.design.schema.yname),
        ("Estimator:", estimator),
        ("Components:", options.k),
        ("Error:", error),
    ]
    effects = record.estimates.mixture.effects
    if options.entity_effects:
        facts.append(("Fixed Effects:", "entity"))
    elif effects is not None:
        has_intercept = record.design.schema.wnames[0] == "Intercept"
        label = "Random Intercept:" if has_intercept else "Random Effects:"
        facts.append((label, "kde" if effects.intercepts.size else "normal"))
    if widths is not None:
        rule = options.bandwidth if isinstance(options.bandwidth, str) else "fixed"
        facts += [("Kernel:", options.kernel), ("Bandwidth:", f"{_span(widths, 3)} ({rule})")]
    return [
        *facts,
        ("Converged:", record.estimates.solution.converged),
        ("Covariance Type:", record.covariance.cov_type),
    ]


def fit_facts(record: Record) -> Facts:
    """The sample and the criteria, which `coef_table` shows too."""
    schema, estimates = record.design.schema, record.estimates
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
    return facts


def _search_facts(record: Record, loo: LeaveOneOut | None) -> Facts:
    solution = record.estimates.solution
    facts: Facts = [
        ("Iterations:", solution.iterations),
        ("Starts at Optimum:", f"{solution.n_at_optimum} of {solution.n_starts}"),
    ]
    if loo is not None:
        facts.append((f"{method_name(loo.folds)} CCP:", f"{loo.ccp:.1f}%"))
    return facts


def _replaced_kernel(estimates: Estimates) -> str:
    name = estimates.solution.law
    law = estimates.design.mixture.under(name).law
    note = f"A kernel density gave no better split, so {law.label or name} errors were used."
    if not law.n_params:
        return note
    values = law.to_user(estimates.at.eta.reshape(1, -1), estimates.scaling)[0]
    pairs = zip(law.parameters(Columns([], [], [], [])), values, strict=True)
    shape = ", ".join(f"{one.name} = {value:.3g}" for one, value in pairs)
    return f"{note} Their shape is {shape}, and error={name!r} gives its standard errors."


def meaning_of_rho(record: Record) -> str:
    """Between yearly dates, a correlation for each day would pass for a unit root."""
    name, rows = record.design.schema.ar_name or "time", record.problem.kept_rows
    text = f"rho is the correlation of a group's errors one unit of {name} apart (dates: a day)."
    gaps = np.empty(0) if rows is None or rows.raw.gaps is None else rows.raw.gaps
    if np.isfinite(gaps).any() and (gap := np.median(gaps[np.isfinite(gaps)])) != 1:
        rho = record.estimates.params[[one.kind for one in record.design.parameters].index("rho")]
        text += f" At the median gap, {gap:.4g}, the correlation is {rho**gap:.2f}."
    return text


def _method_notes(record: Record) -> Iterator[str]:
    design, schema, estimates = record.design, record.design.schema, record.estimates
    if estimates.mixture.hides_shape:
        yield _replaced_kernel(estimates)
    if estimates.restrictions is not None:
        yield f"The fit is restricted by {', '.join(equations(design, *estimates.restrictions))}."
    if schema.wnames:
        yield (
            "re_sd and re_corr are the standard deviations and correlations of the random effects. "
            "Intercepts and slopes are means over the groups of a component."
        )
    if schema.ar_name is not None:
        yield (
            f"{meaning_of_rho(record)} Each sigma is the scale of the errors, and their "
            "innovations have the law."
        )
    if design.options.entity_effects:
        terms = [term for term in schema.absorbed if term != "Intercept"]
        yield (
            "Each group has a fixed effect. The likelihood is that of the differences within "
            "groups, so compare it only among fits with entity_effects=True."
            + f" The effects absorb {listing(terms)}."
            * bool(terms)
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


def _notes(record: Record, table: pd.DataFrame, use_t: bool, loo: LeaveOneOut | None) -> list[str]:
    options, schema = record.design.options, record.design.schema
    estimates, covariance = record.estimates, record.covariance
    intervals = "Intervals use the normal distribution"
    if use_t:
        intervals = f"Intervals use t with {_span(covariance.df, 0)} degrees of freedom"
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
    # A missing standard error has a warning of its own.
    if vague := ", ".join(table.index[undetermined(table) & table["std_error"].notna()]):
        notes.append(f"The data do not determine {vague}: almost any value lies in the interval.")
    return notes


def _facts(record: Record, yname: str | None, loo: LeaveOneOut | None) -> list[list[str]]:
    """The header's rows, with the model on the left and the fit on the right."""
    right = [*fit_facts(record), *_search_facts(record, loo)]
    pairs = zip_longest(_model_facts(record, yname), right, fillvalue=("", ""))
    return [[a, str(b), f"  {c}", str(d)] for (a, b), (c, d) in pairs]


def _header(rows: list[list[str]], title: str | None) -> TextTable:
    widths = [max(len(row[i]) for row in rows) for i in range(4)]
    widths[1] = max(widths[1], 37 - widths[0])
    widths[3] = max(widths[3], WIDTH - 3 - sum(widths[:3]))
    return TextTable(rows, None, title, "lrlr", widths)


def _sections(
    table: pd.DataFrame, xnames: list[str], xname: Sequence[str] | None, names: Sequence[str] | None
) -> dict[str, pd.DataFrame]:
    """The estimates under each title, indexed by what to call them there."""
    table = table.copy()
    table.loc[undetermined(table), ["conf_low", "conf_high"]] = np.nan
    renamed = xnames if xname is None else [str(name) for name in xname]
    if len(renamed) != len(xnames):
        raise SpecificationError(
            f"xname must have {len(xnames)} names, one for each column of the design."
        )
    kind, component = table["kind"], table["component"].fillna(-1)
    coefs = table.set_index(table["term"].replace(dict(zip(xnames, renamed, strict=True))))
    k = int((kind == "proportion").sum())
    # The numbers stay, since the notes and the parameters' names use them.
    called = [str(j) if names is None else f"{j} ({names[j]})" for j in range(k)]
    sections = {
        f"Component {called[j]}": coefs[((kind == "coef") & (component == j)).to_numpy()]
        for j in range(k)
    }
    sections["Common to all components"] = coefs[((kind == "coef") & (component < 0)).to_numpy()]
    slopes = table[kind == "log_sigma"]
    for j, rows in slopes.groupby(component[slopes.index]):
        whose = "all components" if j == -1 else f"component {called[j]}"
        sections[f"Scale model: slopes of the log scale of {whose}"] = rows.set_index("term")
    for j in range(1, k):
        logits = table[(kind == "logit") & (component == j)]
        title = f"Concomitant model: log odds of component {called[j]} against {called[0]}"
        sections[title] = logits.set_index("term")
    is_random = kind.isin(["re_sd", "re_corr"])
    sections["Random effects"] = table[is_random]
    sections["Serial correlation"] = table[kind == "rho"]
    average = "average " * bool((kind == "logit").any())
    is_shown = is_random | kind.isin(["coef", "log_sigma", "logit", "rho"])
    sections[f"Scales and {average}proportions"] = table[~is_shown]
    return {title: rows[_NUMBERS] for title, rows in sections.items() if len(rows)}


def _frame_table(
    frame: pd.DataFrame, title: str | None, index: bool, header: bool, float_format: str, align: str
) -> TextTable:
    """A DataFrame under the settings that ``summary2.Summary.add_df`` keeps."""

    def cell(value: object) -> str:
        if isinstance(value, float | np.floating):
            return "" if np.isnan(value) else float_format % value
        return str(value)

    # A table needs a first column of names, and something beside it.
    named = index or frame.shape[1] < 2
    rows = [
        [str(name) * index] * named + [cell(value) for value in values]
        for name, *values in frame.itertuples(name=None)
    ]
    names = [""] * named + [str(name) for name in frame.columns]
    if len(names) == 4 and not (index or header):
        return _header(rows, title)
    widths = [max([9, *(len(row[i]) for row in rows)]) for i in range(len(names))]
    return TextTable(rows, names if header else None, title, "l" + align * (len(names) - 1), widths)
