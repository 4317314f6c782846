"""Simulated mixtures of regressions, and Monte Carlo studies of the estimators."""

from __future__ import annotations

import hashlib
import os
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import linear_sum_assignment

from ._version import __version__
from .core.arrays import Array
from .exceptions import DataError, EstimationError, Note, SpecificationError, silenced
from .inputs.options import check_integer
from .model import MixtureOLS
from .resampling.parallel import run_tasks
from .results import record_of
from .storage.pickling import stored_as

__all__ = ["CASES", "ESTIMATORS", "Scenario", "Study", "run_study"]

REPLICATES_PER_TASK = 25
_MEASURES = ("estimate", "std_error", "conf_low", "conf_high")
_FIT_KEYWORDS = ("n_starts", "maxiter", "tol", "cov_type", "cov_kwds")


@stored_as("two normals")
@dataclass(frozen=True)
class _TwoNormals:
    """An equal mixture of two normals, with as much of a scipy distribution as is needed."""

    means: tuple[float, float]
    sds: tuple[float, float]

    def rvs(self, size: int, random_state: np.random.Generator) -> Array:
        which = random_state.integers(2, size=size)
        return random_state.normal(np.take(self.means, which), np.take(self.sds, which))

    def mean(self) -> float:
        return float(np.mean(self.means))

    def std(self) -> float:
        return float(np.sqrt(np.var(self.means) + np.mean(np.square(self.sds))))


@stored_as("Scenario")
@dataclass(frozen=True)
class Scenario:
    """A mixture of regressions to draw from.

    Parameters
    ----------
    coefs : array_like
        A row for each component: its intercept, then its slopes.
    scales : array_like
        What each component multiplies the error by.
    proportions : array_like
        The probability of each component.
    error : scipy.stats distribution
        The law of the error, which is centred here. Anything with ``rvs``, ``mean`` and
        ``std`` will do.
    covariates : scipy.stats distribution
        The law of each covariate, or a multivariate law of them all.
    """

    coefs: Any
    scales: Any
    proportions: Any
    error: Any = field(default_factory=stats.norm)
    covariates: Any = field(default_factory=stats.uniform)

    def __post_init__(self) -> None:
        for name, ndmin in (("coefs", 2), ("scales", 1), ("proportions", 1)):
            object.__setattr__(self, name, np.array(getattr(self, name), dtype=float, ndmin=ndmin))
        if not self.scales.shape == self.proportions.shape == self.coefs.shape[:1]:
            raise SpecificationError(
                "coefs needs a row, and scales and proportions a value, for each component."
            )
        is_positive = (self.scales > 0).all() and (self.proportions > 0).all()
        if not (is_positive and np.isclose(self.proportions.sum(), 1)):
            raise SpecificationError(
                "scales and proportions must be positive, and proportions add up to 1."
            )
        if not np.isfinite(self.error.mean()):
            raise SpecificationError("error must have a finite mean, so that it can be centred.")

    @property
    def _terms(self) -> list[str]:
        p = self.coefs.shape[1] - 1
        return ["x"] if p == 1 else [f"x{i + 1}" for i in range(p)]

    @property
    def formula(self) -> str:
        """The formula that fits what `draw` returns."""
        return "y ~ " + (" + ".join(self._terms) or "1")

    @property
    def truth(self) -> pd.Series:
        """The true coefficients, standard deviations and proportions."""
        k = len(self.coefs)
        names = [f"{term}[{j}]" for j in range(k) for term in ["Intercept", *self._terms]]
        names += [f"{kind}[{j}]" for kind in ("sigma", "proportion") for j in range(k)]
        return pd.Series(
            [*self.coefs.ravel(), *self.scales * self.error.std(), *self.proportions], names
        )

    def draw(self, n: int, rng: Any = None) -> pd.DataFrame:
        """n simulated rows: ``y``, the covariates, and the true ``component``.

        Parameters
        ----------
        n : int
            The number of rows.
        rng : int or Generator, optional
            The seed. By default, each call draws other rows.

        Returns
        -------
        DataFrame
        """
        n, rng, p = check_integer("n", n), np.random.default_rng(rng), len(self._terms)
        size = n if hasattr(self.covariates, "dim") else (n, p)
        X = np.reshape(self.covariates.rvs(size=size, random_state=rng), (n, p))
        component = rng.choice(len(self.coefs), n, p=self.proportions)
        error = self.error.rvs(size=n, random_state=rng) - self.error.mean()
        y = self.coefs[component, 0] + (X * self.coefs[component, 1:]).sum(axis=1)
        y += self.scales[component] * error
        return pd.DataFrame(
            {"y": y, **dict(zip(self._terms, X.T, strict=True)), "component": component}
        )


#: The seven cases of Ma, Wang, Xu and Yao (2021), section 3, by their Roman numerals. Each
#: is a `Scenario` of two crossing lines. The errors are normal (I), uniform (II), mixtures of
#: two normals (III and IV), lognormal (V), gamma (VI) and Rayleigh (VII).
CASES: Mapping[str, Scenario] = {
    name: Scenario([[-3, 3], [3, -3]], [1, 0.5], [0.5, 0.5], error)
    for name, error in {
        "I": stats.norm(),
        "II": stats.uniform(-3, 6),
        "III": _TwoNormals((-1.5, 1.5), (0.5, 0.5)),
        "IV": _TwoNormals((-1, 1), (0.5, 1.5)),
        "V": stats.lognorm(1),
        "VI": stats.gamma(2, scale=0.5),
        "VII": stats.rayleigh(scale=3),
    }.items()
}

#: The paper's four estimators, as keywords of `MixtureOLS`: MLEEM, KDEEM, KDEEM.H and KDEEM.LSE.
ESTIMATORS: Mapping[str, Mapping[str, Any]] = {
    "MLEEM": {"error": "normal"},
    "KDEEM": {"error": "kde"},
    "KDEEM.H": {"error": "kde", "equal_scale": True},
    "KDEEM.LSE": {"error": "kde", "equal_scale": True, "loss": "squared"},
}


@stored_as("Study")
@dataclass(frozen=True)
class Study:
    """What `run_study` found.

    Attributes
    ----------
    replicates : DataFrame
        A row for each fit and parameter: the truth, the estimate, its standard error and
        95% interval, whether the fit converged, and the names of its warnings.
    """

    replicates: pd.DataFrame

    def summary(self, baseline: str = "MLEEM") -> pd.DataFrame:
        """A row for each size, case, estimator and parameter.

        ``mab`` is the mean absolute error, and ``efficiency`` the baseline's mean squared
        error over this one's. ``failures`` counts the fits that raised or did not converge.
        Those that did not converge stay in every average. A fit without an interval counts
        against the coverage.

        Parameters
        ----------
        baseline : str
            The estimator that ``efficiency`` compares with.

        Returns
        -------
        DataFrame
        """
        data, keys = self.replicates, ["n", "case", "estimator", "parameter"]
        error = data["estimate"] - data["truth"]
        measures = data[keys].assign(
            bias=error,
            mab=error.abs(),
            rmse=error**2,
            coverage=data["truth"].between(data["conf_low"], data["conf_high"]),
            failures=~data["converged"],
        )
        cells = measures.groupby(keys, sort=False)
        table = cells.mean().assign(failures=cells["failures"].sum(), replicates=cells.size())
        table = table.reset_index()
        others = ["n", "case", "parameter"]
        reference = table[others].merge(table[table["estimator"] == baseline], "left", others)
        table.insert(7, "efficiency", reference["rmse"] / table["rmse"])
        return table.assign(rmse=np.sqrt(table["rmse"]))


class _Task(NamedTuple):
    case: str
    scenario: Scenario
    n: int
    estimator: str
    keywords: Mapping[str, Any]
    replicates: range
    seed: int

    def draw(self, replicate: int) -> pd.DataFrame:
        """Every estimator sees the same samples."""
        seeds = [self.seed, zlib.crc32(self.case.encode()), self.n, replicate]
        return self.scenario.draw(self.n, seeds)

    def key(self) -> str:
        """A file name that changes with anything that would change the results."""
        keywords = sorted(self.keywords.items())
        text = repr((__version__, self.case, self.estimator, keywords, self.replicates))
        first = self.draw(self.replicates[0]).to_numpy().tobytes()
        return hashlib.sha256(text.encode() + first).hexdigest()[:24]


def _one_fit(task: _Task, data: pd.DataFrame) -> tuple[Array, bool, str]:
    """The estimates, standard errors and limits, with components matched to the true ones."""
    scenario, keywords = task.scenario, dict(task.keywords)
    k, p = scenario.coefs.shape
    options = {name: keywords.pop(name) for name in _FIT_KEYWORDS if name in keywords}
    try:
        with silenced():
            model = MixtureOLS.from_formula(scenario.formula, data, k=k, **keywords)
            results = model.fit(**options)
    except (DataError, EstimationError) as error:
        return np.full((k * (p + 2), 4), np.nan), False, type(error).__name__
    record = record_of(results)
    design, table = record.design, results.tidy()
    gaps = model.exog @ (scenario.coefs[:, None] - results.coefs.to_numpy().T).reshape(-1, p).T
    order = linear_sum_assignment((gaps**2).mean(axis=0).reshape(k, k))[1]
    shares = np.flatnonzero(table["kind"].to_numpy() == "proportion")
    slots = [*design.coef_slots.T[order].ravel(), *design.scale_slots[order], *shares[order]]
    values = np.transpose([table[name].to_numpy()[slots] for name in _MEASURES])
    warned = {f.category.__name__ for f in record.findings if f.category is not Note}
    return values, results.converged, " ".join(sorted(warned))


def _run(task: _Task) -> pd.DataFrame:
    fits = [_one_fit(task, task.draw(i)) for i in task.replicates]
    values, converged, warned = zip(*fits, strict=True)
    truth, count = task.scenario.truth, len(task.replicates)
    return pd.DataFrame(
        {
            "n": task.n,
            "case": task.case,
            "estimator": task.estimator,
            "replicate": np.repeat(task.replicates, len(truth)),
            "parameter": np.tile(truth.index, count),
            "truth": np.tile(truth, count),
            **dict(zip(_MEASURES, np.vstack(values).T, strict=True)),
            "converged": np.repeat(converged, len(truth)),
            "warnings": np.repeat(warned, len(truth)),
        }
    )


def _resumed(folder: Path, task: _Task) -> pd.DataFrame:
    path = folder / f"{task.key()}.npz"
    if not path.exists():
        # Write to a temporary name, so that an interrupted write is not read as a finished task.
        unfinished = path.with_suffix(f".{os.getpid()}.part")
        columns: dict[str, Any] = {str(name): c.tolist() for name, c in _run(task).items()}
        with unfinished.open("wb") as file:
            np.savez_compressed(file, **columns)
        unfinished.replace(path)
    with np.load(path) as stored:
        return pd.DataFrame(dict(stored))


def _named(chosen: Any, known: Mapping[str, Any], argument: str) -> Mapping[str, Any]:
    if isinstance(chosen, Mapping):
        return chosen
    names = [chosen] if isinstance(chosen, str) else chosen
    if not isinstance(names, Sequence) or not all(name in known for name in names):
        raise SpecificationError(
            f"{argument} must be a dict by name, or names among {list(known)}."
        )
    return {name: known[name] for name in names}


def run_study(
    cases: Mapping[str, Scenario] | Sequence[str] = CASES,
    sizes: Sequence[int] = (250, 500, 1000),
    estimators: Mapping[str, Mapping[str, Any]] | Sequence[str] = ESTIMATORS,
    replicates: int = 1000,
    *,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Fit each estimator to simulated samples of each case and size, with no start near the truth.

    Parameters
    ----------
    cases : dict of Scenario, or names in `CASES`
    sizes : sequence of int
    estimators : dict of dict, or names in `ESTIMATORS`
        Keywords of `MixtureOLS` and of its ``fit``.
    replicates : int
    seed : int
        The same seed gives the same numbers, with any number of workers.
    checkpoint : path, optional
        A folder in which finished work is kept, and from which a later call resumes. Work
        by another version of the package is left in place, but is done again.
    n_jobs, progress
        As in `MixtureOLS.fit`.

    Returns
    -------
    Study
    """
    check_integer("replicates", replicates)
    check_integer("seed", seed, least=0)
    firsts = range(0, replicates, REPLICATES_PER_TASK)
    batches = [range(i, min(i + REPLICATES_PER_TASK, replicates)) for i in firsts]
    tasks = [
        _Task(str(case), scenario, check_integer("sizes", n), str(name), keywords, batch, seed)
        for n in np.atleast_1d(sizes)
        for case, scenario in _named(cases, CASES, "cases").items()
        for name, keywords in _named(estimators, ESTIMATORS, "estimators").items()
        for batch in batches
    ]
    if not tasks:
        raise SpecificationError("cases, sizes and estimators each need at least one entry.")
    work: Callable[[_Task], pd.DataFrame] = _run
    if checkpoint is not None:
        Path(checkpoint).mkdir(parents=True, exist_ok=True)
        work = partial(_resumed, Path(checkpoint).resolve())
    tables = run_tasks(work, tasks, "Simulation", n_jobs, progress)
    return Study(pd.concat(tables, ignore_index=True))
