"""Which model? Error laws, with and without covariates in the proportions and the scales."""

from __future__ import annotations

import numbers
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from ..core.arrays import Array
from ..core.mixture import LAWS
from ..core.search.candidates import share_moved
from ..core.search.finishing import Settings
from ..core.search.score import STRONG_EVIDENCE
from ..diagnostics.finding import Changes
from ..diagnostics.panel_models import Panel
from ..exceptions import DataError, EstimationError, MixtureError, SpecificationError
from ..fitting.estimate import checked_settings, compared, estimate, optimum
from ..fitting.problem import Problem
from ..inference.covariance import covariance_estimator
from ..inference.estimates import Estimates
from ..inputs.formula import parse
from ..inputs.options import check_choice, check_flag, seed_from, unused_by
from ..inputs.table import Table
from ..inputs.transforms import response_transform
from ..model import model_of
from ..resampling.parallel import run_tasks
from ..results import MixtureResults
from ..storage.pickling import stored_as
from . import candidates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SEARCH_KEYWORDS = ("n_starts", "maxiter", "tol")
_CONCLUDING_KEYWORDS = ("order", "cov_type", "cov_kwds")
_NUMBERS = ["llf", "n_params", "bic", "moved", "score", "min_proportion", "law"]
_COMBINATIONS = (
    ("concomitant",),
    ("scale",),
    ("concomitant", "scale"),
    ("re_formula",),
    ("concomitant", "re_formula"),
)
# A longer list is a column of data, and has no place in the text of a call.
_LONGEST_LITERAL = 20


@stored_as("ModelSelection")
@dataclass(frozen=True, repr=False, eq=False)
class ModelSelection:
    """What `select_model` found.

    Attributes
    ----------
    table : DataFrame
        A row for each candidate, the best first. ``concomitant``, ``scale`` and, with groups,
        ``re_formula`` say whether it has them, and ``added`` what else it has of a panel's
        arguments. ``n_params`` counts a kernel density's effective
        parameters too, and the lowest ``score`` wins. ``law`` says under which law it has
        that score, as in `Selection`. ``moved`` is the share of the rows that it
        classifies otherwise than the best candidate of its k. A candidate that failed has no
        score, and ``note`` says why. With ``log=True``, ``log`` marks those of the logarithm, whose
        ``llf``, ``bic`` and ``score`` are here on the original scale.
    best : MixtureResults
        Its intervals do not count the selection.
    call : str
        The code that gives ``best``. Your table is ``data`` there, and any other array goes by
        the name of its keyword.
    """

    table: pd.DataFrame
    best: MixtureResults
    call: str

    def __repr__(self) -> str:
        return (
            f"{self.table.round(3).to_string()}\nBest, by the lowest score:\n{self.call}\n"
            "Its intervals do not count this selection."
            + f"\n{candidates.KERNEL_LLF}"
            * bool((self.table["error"] == "kde").any())
        )

    def plot(self, ax: Axes | None = None) -> Figure:
        """How far each candidate's score lies above the best one's.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        Figure
        """
        from ..report import selection_plots

        return selection_plots.models(self.table, ax)


class _Candidate(NamedTuple):
    k: int
    error: str
    covariates: tuple[str, ...]  # one of `_COMBINATIONS`, or none
    is_log: bool
    added: tuple[tuple[str, Any], ...] = ()  # keywords that the checks of a panel pointed to

    @property
    def terms(self) -> tuple[Any, ...]:
        """What candidates share that differ only in k and the law."""
        return self[2:]

    def problem(self, base: Problem) -> Problem:
        return base.with_options(k=self.k, error=self.error, **unused_by(self.error))


class _Outcome(NamedTuple):
    note: str
    numbers: dict[str, Any]  # for the table
    classes: Array | None = None  # of the table's rows, unless the fit failed
    posterior: Array | None = None  # of the groups, if there are any


def select_model(
    formula: str,
    data: Any = None,
    k: int | Iterable[int] = 2,
    *,
    error: str | Sequence[str] = ("normal", "t", "kde"),
    concomitant: Any = None,
    scale: Any = None,
    re_formula: str | None = None,
    log: bool = False,
    rng: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **kwargs: Any,
) -> ModelSelection:
    """Fit each error law with and without ``concomitant`` and ``scale``, and choose one model.

    With groups, it also tries random effects. To the best model it then adds a random slope,
    ``ar=`` or ``equal_re=False``, one at a time, for as long as one explains the data better.

    The score is that of `select_k`.

    The intervals of the chosen model do not count the selection.

    Parameters
    ----------
    formula, data
        As in `MixtureOLS.from_formula`.
    k : int or iterable of int
        The number of components, or several to compare.
    error : str or list of str
        The laws to compare. ``"sgt"`` may be among them.
    concomitant, scale : optional
        The variables to try in the proportions and in the scales. By default, the formula's
        terms; with groups, the proportions get those that are constant within them.
    re_formula : str, optional
        The random effects to try if there are groups. By default, an intercept.
    log : bool
        Also try every model on the logarithm of the response, which must be positive. The
        Jacobian puts all scores on the original scale.
    rng, n_jobs, progress
        As in `MixtureOLS.fit`.
    **kwargs
        Other keywords of `MixtureOLS.from_formula`, and ``n_starts``, ``maxiter``, ``tol``,
        ``order``, ``cov_type`` and ``cov_kwds`` of its ``fit``. Every candidate has them.

    Returns
    -------
    ModelSelection

    Examples
    --------
    >>> from mixreg_sp.simulation import CASES
    >>> print(select_model("y ~ x", CASES["I"].draw(300, rng=0)).call)
    MixtureOLS.from_formula('y ~ x', data, k=2, error='normal').fit()
    """
    sizes = candidates.checked_sizes([k] if isinstance(k, numbers.Number) else k)
    laws = _checked_laws(error)
    scope = candidates.callers_scope(kwargs.pop("eval_env", 0))
    fit_keywords = {
        n: kwargs.pop(n) for n in _SEARCH_KEYWORDS + _CONCLUDING_KEYWORDS if n in kwargs
    }
    if rng is not None:
        fit_keywords["rng"] = seed_from(rng)
    how = {**candidates.FIT_DEFAULTS, **fit_keywords}
    settings = checked_settings(how["n_starts"], how["maxiter"], how["tol"], how["rng"])

    # The formula and the keywords for the response as it is, and for its logarithm.
    versions = {False: (formula, kwargs)}

    def build(covariates: dict[str, Any], is_log: bool = False) -> Problem:
        text, keywords = versions[is_log]
        # The last law is the one that takes the most keywords.
        keywords = {**keywords, **covariates, "error": laws[-1], "eval_env": scope}
        if "re_formula" not in covariates:
            keywords.pop("re_density", None)
        return candidates.first_problem(text, data, sizes, keywords)

    plain = build({})
    candidates.check_limits(plain.design, sizes, how["order"])
    covariance_estimator(how["cov_type"], how["cov_kwds"], plain.design, plain.table, plain.rows)
    given = {"concomitant": concomitant, "scale": scale, "re_formula": re_formula}
    variables = _variables(plain, given)
    bases: dict[tuple[Any, ...], Problem | str] = {((), False, ()): plain}
    if check_flag("log", log):
        versions[True] = _logged(plain, formula, kwargs)
        bases[(), True, ()] = build({}, True)
    for names, is_log in product(_COMBINATIONS, versions):
        if not set(names) <= set(variables):
            continue
        try:
            bases[names, is_log, ()] = base = build({n: variables[n] for n in names}, is_log)
        except MixtureError as fault:
            # A mistake in what the user wrote is theirs to hear of.
            if len(names) == 1 and given[names[0]] is not None:
                raise
            bases[names, is_log, ()] = f"failed: {fault}"
        else:
            _refuse_other_rows(base, plain, names)

    tried: list[_Candidate] = []
    outcomes: list[_Outcome] = []

    def run(all_terms: Iterable[tuple[Any, ...]]) -> pd.DataFrame:
        new = [
            _Candidate(size, law, *terms) for size, law, terms in product(sizes, laws, all_terms)
        ]
        new = [one for one in new if one.k > 1 or "concomitant" not in one.covariates]
        tasks = [(candidate, bases[candidate.terms]) for candidate in new]
        tried.extend(new)
        outcomes.extend(run_tasks(partial(_try, settings), tasks, "Models", n_jobs, progress))
        return _table(tried, outcomes, plain.table)

    table = run(bases)
    while (posterior := outcomes[table.index[0]].posterior) is not None:
        leader = tried[table.index[0]]
        led = bases[leader.terms]
        assert isinstance(led, Problem)
        fixed = [*kwargs, *["re_formula"] * (re_formula is not None)]
        added = dict(leader.added) | _addition(leader.problem(led), posterior, fixed)
        # Covariates of the proportions and the scales may have stood in for what is added.
        simpler = tuple(name for name in leader.covariates if name == "re_formula")
        new = [
            (names, leader.is_log, tuple(added.items())) for names in (simpler, leader.covariates)
        ]
        if added == dict(leader.added) or new[0] in bases:
            break
        for terms in new:
            try:
                bases[terms] = build({n: variables[n] for n in terms[0]} | added, leader.is_log)
            except MixtureError as fault:
                bases[terms] = f"failed: {fault}"
        table = run(dict.fromkeys(new))
    if table["score"].isna().all():
        raise EstimationError(f"No model could be fitted. {table['note'].unique().tolist()}")

    winner = tried[table.index[0]]
    chosen = bases[winner.terms]
    assert isinstance(chosen, Problem)
    record = estimate(
        winner.problem(chosen),
        settings,
        n_jobs=n_jobs,
        progress=progress,
        **{name: how[name] for name in _CONCLUDING_KEYWORDS},
    )
    for finding in record.findings:
        finding.warn()
    formula, kwargs = versions[winner.is_log]
    keywords = {
        "k": winner.k,
        "error": winner.error,
        **{n: variables[n] for n in winner.covariates},
        **dict(winner.added),
    }
    keywords |= {n: v for n, v in kwargs.items() if n not in unused_by(winner.error)}
    if "re_formula" not in keywords:
        keywords.pop("re_density", None)
    arguments = [_code("formula", formula), *["data"] * (data is not None), _arguments(keywords)]
    call = f"MixtureOLS.from_formula({', '.join(arguments)}).fit({_arguments(fit_keywords)})"
    best = MixtureResults(model_of(record.problem), record)
    return ModelSelection(table.reset_index(drop=True), best, call)


def _addition(problem: Problem, posterior: Array, fixed: Collection[str]) -> Changes:
    """The argument of a panel that gains most in this model, of those that are not fixed."""
    for gain, rival in Panel.of(problem.design, problem.table, problem.rows, posterior).gains:
        if gain > STRONG_EVIDENCE and not rival.changes.keys() & {"formula", *fixed}:
            return rival.changes
    return {}


def _logged(plain: Problem, formula: Any, keywords: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The formula and the keywords of the same model for the response's logarithm."""
    schema, y, column = plain.design.schema, plain.table.y, None
    with suppress(SpecificationError):
        column = response_transform(schema).column
    if column is not None:
        raise SpecificationError(
            f"log=True takes the logarithm itself. Write {column!r} as the response, and not "
            f"{schema.yname!r}."
        )
    if (y <= 0).any():
        raise DataError(
            f"log=True needs a positive response, but {schema.yname!r} is 0 or less in "
            f"{(y <= 0).sum()} of the rows. Leave log out, or drop those rows."
        )
    if schema.limits is not None:
        if any(isinstance(limit, str) for limit in schema.limits):
            raise SpecificationError(
                "log=True needs numbers as the limits in censored=, and not columns. Leave it out."
            )
        limits = (float(np.log(v)) if v and float(v) > 0 else None for v in schema.limits)
        keywords = {**keywords, "censored": tuple(limits)}
    terms = patsy.ModelDesc([], parse(formula).rhs_termlist).describe()
    return f"np.log({schema.yname}) {terms}", keywords


def _on_original_scale(numbers: dict[str, Any], problem: Problem) -> dict[str, Any]:
    """The density of y is that of its log over y. A censored row's probability is the same."""
    raw = problem.rows.raw
    jacobian = float(raw.where_observed(raw.y) @ raw.weights[0])
    changes = {"llf": -jacobian, "bic": 2 * jacobian, "score": 2 * jacobian}
    return numbers | {name: numbers[name] + changes[name] for name in changes if name in numbers}


def _checked_laws(error: Any) -> list[str]:
    """From the simplest to the freest."""
    given = [error] if isinstance(error, str) or not isinstance(error, Iterable) else error
    laws = {check_choice("error", law, LAWS) for law in given}
    if not laws:
        raise SpecificationError("error must name a law, such as ['normal', 'kde'].")
    return [law for law in LAWS if law in laws]


def _variables(plain: Problem, given: dict[str, Any]) -> dict[str, Any]:
    """What to try as ``concomitant`` and as ``scale``, where there is anything."""
    table, columns = plain.table, plain.design.schema.term_columns
    terms = [term for term in columns if term != "Intercept"]
    of_units = terms
    if table.groups is not None:
        leaders = np.unique(table.groups, return_index=True)[1][table.groups]
        constant = (table.X[leaders] == table.X).all(axis=0)
        # With no such term, the candidates' notes say why they cannot be fitted.
        of_units = [term for term in terms if constant[columns[term]].all()] or terms
    defaults = {"concomitant": of_units, "scale": terms}
    variables = {name: "~ " + " + ".join(own) for name, own in defaults.items() if own}
    if table.groups is not None:
        variables["re_formula"] = "~ 1"
    return variables | {name: value for name, value in given.items() if value is not None}


def _refuse_other_rows(base: Problem, plain: Problem, names: tuple[str, ...]) -> None:
    lost = len(plain.table.y) - len(base.table.y)
    if lost:
        raise DataError(
            f"{' or '.join(names)} is missing in {lost} of the rows, and scores can only be "
            "compared on the same rows. Drop those from the data first."
        )


def _try(settings: Settings, task: tuple[_Candidate, Problem | str]) -> _Outcome:
    """The optimum alone: only the winner needs a covariance and checks."""
    candidate, base = task
    if isinstance(base, str):
        return _Outcome(base, {})
    try:
        problem = candidate.problem(base)
        fit = optimum(problem, comparison := compared(problem, settings))
    except (MixtureError, np.linalg.LinAlgError) as fault:
        return _Outcome(f"failed: {fault}", {})
    numbers = candidates.described(Estimates.of(problem.design, fit))
    note, classes = candidates.failure(fit), None
    if not note:
        classes = fit.posterior.argmax(axis=0).astype(np.uint8)[problem.rows.units]
        numbers |= candidates.scores(comparison, fit)
    numbers = _on_original_scale(numbers, problem) if candidate.is_log else numbers
    return _Outcome(note, numbers, classes, None if problem.table.groups is None else fit.posterior)


def _table(tried: list[_Candidate], outcomes: list[_Outcome], data: Table) -> pd.DataFrame:
    """The best first, and indexed by the position in ``tried``."""
    weights = data.counts * (1 if data.sampling_weights is None else data.sampling_weights)
    extras = ["concomitant", "scale", *["re_formula"] * (data.groups is not None)]
    rows, best_classes = {}, dict[int, Array]()
    # Of two equal scores, the simpler law was tried first.
    scores = [outcome.numbers.get("score", np.nan) for outcome in outcomes]
    for position in np.argsort(scores, kind="stable"):
        k, error, covariates, is_log, added = tried[position]
        note, numbers, classes, _ = outcomes[position]
        row: dict[str, Any] = {"k": k, "error": error, "log": is_log, "note": note, **numbers}
        row.update({name: name in covariates or name in dict(added) for name in extras})
        row["added"] = _arguments(dict(added))
        if classes is not None:
            best = best_classes.setdefault(k, classes)
            row["moved"] = share_moved(np.eye(k)[:, best], np.eye(k)[:, classes], weights)
        rows[position] = row
    columns = [
        "k",
        "error",
        *["log"] * any(one.is_log for one in tried),
        *extras,
        *["added"] * any(one.added for one in tried),
        *_NUMBERS,
        "note",
    ]
    return pd.DataFrame(rows.values(), list(rows), columns)


def _arguments(keywords: dict[str, Any]) -> str:
    return ", ".join(f"{name}={_code(name, value)}" for name, value in keywords.items())


def _code(name: str, value: Any) -> str:
    """The value as it would be typed. What holds data goes by the name of its argument."""
    try:
        return repr(_literal(value))
    except TypeError:
        return name


def _literal(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | int | None) or (isinstance(value, float) and np.isfinite(value)):
        return value
    if isinstance(value, dict):
        return {key: _literal(item) for key, item in value.items()}
    if isinstance(value, list | tuple) and len(value) <= _LONGEST_LITERAL:
        return (list if isinstance(value, list) else tuple)(map(_literal, value))
    raise TypeError(value)
