"""A bootstrap test of k components against k + 1."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from ..core.arrays import Array
from ..core.distinct import distinct_rows
from ..core.effects.random_effects import RandomEffects
from ..core.fit import Fit
from ..core.mixture import Mixture
from ..core.sample import Sample
from ..core.scaling import Degenerate
from ..core.search.comparison import Comparison
from ..exceptions import RefitWarning, SpecificationError, warn
from ..fitting.estimate import compared, optimum
from ..fitting.record import Record
from ..inputs.options import check_integer, seed_from
from ..resampling.parallel import check_workers, one_large_fit, run_tasks
from ..results import MixtureResults, record_of
from ..storage.pickling import stored_as


@stored_as("BootstrapTest")
@dataclass(frozen=True, repr=False)
class BootstrapTest:
    """What `bootstrap_test` found.

    Attributes
    ----------
    k : int
        The number of components under the null hypothesis.
    statistic, pvalue : float
    replicates : ndarray
        The statistic in each simulated sample, NaN where the fit failed.
    n_failed : int
        Failures count as at least as large as the statistic, which can only raise the p-value.
    """

    k: int
    statistic: float
    pvalue: float
    replicates: Array
    n_failed: int

    def __repr__(self) -> str:
        return (
            f"Bootstrap test of k={self.k} against k={self.k + 1}: statistic {self.statistic:.2f}, "
            f"p = {self.pvalue:.3f} ({len(self.replicates)} replicates, {self.n_failed} failed)"
        )


def _statistic(null: Fit, larger: Fit) -> float:
    """Twice the gain in likelihood. A spike on a few rows is no evidence of a component."""
    gain = larger.held_out_loglike - null.held_out_loglike
    return 2 * max(gain, 0.0) if larger.admissible.all() else 0.0


def _errors(null: Fit, rows: Array, component: Array, rng: np.random.Generator) -> Array:
    """Standardised errors for these rows, now in these components.

    Kernel errors are the fit's own residuals, shuffled. Draws from the density would have
    softer edges than the data, which makes the test reject too often.
    """
    law, errors = null.mixture.law, np.empty(len(rows))
    posterior = null.sample.expand(null.posterior)[:, rows]
    source = (rng.random(len(rows)) > posterior.cumsum(axis=0)[:-1]).sum(axis=0)
    for j in range(law.d):
        mine, residuals = component % law.d == j, null.residuals[source, rows][source % law.d == j]
        if law.parametric or not len(residuals):
            errors[mine] = law.quantiles(
                null.mixture.split(null.state).eta, j, rng.random(mine.sum())
            )
        else:
            errors[mine] = rng.permutation(np.resize(rng.permutation(residuals), mine.sum()))
    return errors


def _drawn_evenly(values: Array, weights: Array, size: int, rng: np.random.Generator) -> Array:
    """Evenly spaced quantiles of weighted values, shuffled."""
    order = values.argsort(axis=None)
    below = weights.ravel()[order].cumsum()
    places = below.searchsorted((np.arange(size) + rng.random()) / max(size, 1) * below[-1])
    return rng.permutation(values.ravel()[order][places])


def _dependent_errors(null: Fit, rows: Array, rng: np.random.Generator) -> Array:
    """The same where the rows are dependent, so that residuals are known by their posterior."""
    mixture, sample, at = null.mixture, null.sample, null.mixture.split(null.state)
    within = mixture.dependence
    assert isinstance(within, RandomEffects)
    errors = mixture.law.quantiles(at.eta, 0, rng.random(len(rows)))
    if not mixture.law.parametric or within.first_errors:
        seen = within.expect(mixture, sample, at)
        if not mixture.law.parametric:
            errors = _drawn_evenly(seen.r, seen.mass, len(rows), rng)
        if seen.other_mass is not None:
            first = within.first_rows(sample)
            errors[first] = _drawn_evenly(seen.r, seen.other_mass, len(first), rng)
    if within.serial:
        carried, spread, _ = (
            part[0, 0] for part in within.serial.filter(sample, within.theta(at.phi))
        )
        bands = np.array([np.ones(len(rows)), -np.roll(carried, -1)])
        errors = linalg.solve_banded((1, 0), bands, spread * errors)
    return errors


def _effects(null: Fit, units: Array, component: Array, rng: np.random.Generator) -> Array:
    """(q, rows): new random effects for each row's group."""
    effects, phi = null.mixture.effects, null.mixture.split(null.state).phi
    assert effects is not None
    u = rng.standard_normal((null.sample.n_units, effects.q))
    u[:, 0] = effects.intercepts.quantiles(effects.of_intercepts(phi), rng.random(len(u)))
    roots = effects.roots(phi)[0]
    return np.einsum("nab,nb->an", roots[component % len(roots)], u[units])


def _both_fits(null: Fit, larger: Mixture, raw: Sample) -> Iterator[Fit]:
    """From one search, since the smaller model starts the larger."""
    scaling, settings = larger.scaling_of(raw), null.settings
    sample = scaling.apply(raw)
    comparison = Comparison(larger, sample, settings)
    for one in (comparison.related(null.model, sample), comparison):
        yield Fit(one.model, scaling, sample, settings, one.solution)


def _simulate_statistic(null: Fit, larger: Mixture, seed: int, replicate: int) -> float:
    rng, mixture, sample = np.random.default_rng([seed, replicate]), null.mixture, null.sample
    lines, alpha, *_ = mixture.split(null.state)
    # Each copy of a repeated row gets an error of its own.
    rows = np.repeat(np.arange(len(sample.y)), sample.weights[0].astype(int))
    units = sample.expand(np.arange(sample.n_units))[rows]
    groups = None if sample.offsets is None else units
    prior = np.broadcast_to(
        np.exp(mixture.mixing.log_prior(sample, alpha))[0], (mixture.k, sample.n_units)
    )
    chance = rng.random(len(rows)) if groups is None else rng.random(sample.n_units)[groups]
    component = (chance > prior.cumsum(axis=0)[:-1, units]).sum(axis=0)
    X, is_plain = sample.X[:, rows], not sample.is_dependent
    errors = _errors(null, rows, component, rng) if is_plain else _dependent_errors(null, rows, rng)
    y = (lines[0, component, : len(X)] * X.T).sum(axis=1)
    log_scales = (lines[0, component, len(X) :] * sample.scale_design[:, rows].T).sum(axis=1)
    y += np.exp(log_scales) * errors
    Z = None if sample.Z is None else sample.Z[:, units]
    V = None if sample.V is None else sample.V[:, rows]
    W = None if sample.W is None else sample.W[:, rows]
    if W is not None:
        y += (W * _effects(null, units, component, rng)).sum(axis=0)
    times = None if sample.gaps is None else np.nan_to_num(sample.gaps, posinf=1).cumsum()
    raw = distinct_rows(
        y,
        X,
        np.ones(len(y)),
        Z,
        groups,
        V=V,
        W=W,
        times=times,
        has_fixed_effects=sample.has_fixed_effects,
    )[0]
    try:
        statistic = _statistic(*_both_fits(null, larger, raw))
    except (Degenerate, np.linalg.LinAlgError):
        return np.nan
    return statistic if np.isfinite(statistic) else np.nan


def _refuse_unsimulated(record: Record) -> None:
    schema = record.design.schema
    for name, value, reason in (
        ("censored=", schema.limits, "the errors beyond a limit are not seen"),
        ("sampling_weights=", schema.sampling_weights_name, "the fit does not say who is sampled"),
        ("known=", schema.known_name, "the fit does not say which rows get a label"),
        ("fit_constrained", record.estimates.restrictions, "it says nothing of a further line"),
    ):
        if value is not None:
            raise SpecificationError(
                f"bootstrap_test cannot be combined with {name}, because {reason}. "
                "Compare the fits' bic, as select_k does."
            )
    if (record.problem.table.counts % 1).any():
        raise SpecificationError("bootstrap_test needs whole-number weights, to simulate each row.")


def bootstrap_test(
    results: MixtureResults,
    n_boot: int = 199,
    *,
    rng: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> BootstrapTest:
    """Test a fit's k against k + 1, by simulating responses from the fit.

    The statistic is twice the gain in log-likelihood; with ``error="kde"``, in the one
    that leaves out each row's own kernel, and the errors are the residuals shuffled. Random
    effects and serial errors are drawn anew. Both models are searched afresh in every sample.

    Parameters
    ----------
    results : MixtureResults
        The fit under the null hypothesis, without censoring, sampling weights, known
        components or restrictions.
    n_boot : int
        The number of simulated samples.
    rng, n_jobs, progress
        As in `MixtureOLS.fit`.

    Returns
    -------
    BootstrapTest
    """
    record = record_of(results)
    problem, null, k = record.problem, record.fit, record.design.options.k
    _refuse_unsimulated(record)
    replicates = range(check_integer("n_boot", n_boot))
    check_workers(n_jobs, progress)
    with np.errstate(all="ignore"), one_large_fit(None, False if progress is False else None):
        problem = problem.with_options(k=k + 1)
        larger = optimum(problem, compared(problem, null.settings))
        statistic = _statistic(null, larger)
    work = partial(_simulate_statistic, null, larger.model, seed_from(rng))
    simulated = np.array(list(run_tasks(work, replicates, "Bootstrap test", n_jobs, progress)))
    n_failed = int(np.isnan(simulated).sum())
    if n_failed:
        warn(
            RefitWarning,
            f"{n_failed} of {n_boot} replicates failed, which makes the p-value too large.",
        )
    pvalue = (1 + (~(simulated < statistic)).sum()) / (1 + n_boot)
    return BootstrapTest(k, statistic, float(pvalue), simulated, n_failed)
