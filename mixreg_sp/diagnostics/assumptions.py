"""Tests of the model's assumptions, each with its remedy."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.fit import Fit
from ..core.laws.parametric import Normal
from ..core.search.candidates import OTHER_SPLIT, share_moved
from ..inputs.arguments import formula_of
from ..inputs.design import Design, Rows
from .covariate_split import membership_fit
from .finding import Changes
from .residuals import Residuals, checked_units, on_units
from .scores import CLEAR, DEGREE, ChiSquare, Moments, Scores
from .terms import FARTHEST, Term, TermColumns, stacked

# The tests in the covariates, and the argument that takes each one's remedy.
ARGUMENTS = {"spread": "scale", "curvature": "exog", "membership": "concomitant"}
# A component needs this many units for each of its scores, or their leverage is over a half.
LEAST_UNITS = 2
# Without groups, least squares has more power until it has this many.
AMPLE_UNITS = 5


class Verdict(NamedTuple):
    """One test. It is NaN where the model leaves nothing to test, or the test has no power."""

    statistic: float = np.nan
    pvalue: float = np.nan
    remedies: tuple[Changes, ...] = ()  # best first, and not yet checked against the model
    effect: float = 0.0  # the squared size of the departure in one row, in units of its noise
    terms: tuple[Term, ...] = ()  # those that it blames
    untested: tuple[int, ...] = ()  # the components with too few units for it

    @property
    def p(self) -> str:
        return f"p = {self.pvalue:.0e}" if self.pvalue > 1e-10 else "p < 1e-10"

    @property
    def names(self) -> list[str]:
        return [term.name for term in self.terms]


class Assumptions:
    """The tests at one state of a mixture."""

    def __init__(self, covariates: TermColumns, at: Residuals) -> None:
        self.covariates, self.at = covariates, at

    @classmethod
    def of(cls, design: Design, rows: Rows, fit: Fit, most_rows: int) -> Assumptions:
        units = checked_units(rows.raw, most_rows)
        return cls(TermColumns(design, on_units(rows.raw, units)), Residuals.of(fit, units))

    @cached_property
    def freed(self) -> Assumptions:
        """The same under a free density. A wrong law's posterior would pass for other faults."""
        at = self.at
        has_posterior = at.mixture.k > 1 or at.sample.side is not None or at.sample.is_dependent
        if not (at.mixture.law.parametric and has_posterior and at.allows_kernel):
            return self
        return Assumptions(self.covariates, self.at.under("kde"))

    @cached_property
    def lacking(self) -> dict[str, list[Term]]:
        """The terms that each test would add to the model."""
        covariates, sample = self.covariates, self.at.sample
        in_lines = covariates.terms + covariates.concomitant_terms
        in_logit = covariates.unit_terms if self.at.mixture.k > 1 else []
        return {
            "spread": list(covariates.lacking(covariates.terms, sample.scale_design)),
            "curvature": list(covariates.lacking(in_lines, covariates.matrix)),
            "membership": list(covariates.lacking(in_logit, stacked([sample.Z], sample.n_units))),
        }

    @property
    def _n_own(self) -> int:
        """How many scores a component has for its line, its scale and its proportion."""
        return len(self.covariates.matrix) + len(self.at.sample.scale_design) + 1

    @cached_property
    def scores(self) -> Scores:
        added = sum(len(term.values) for terms in self.lacking.values() for term in terms)
        each = AMPLE_UNITS if self.at.sample.offsets is None else LEAST_UNITS
        return Scores(self.at, each * (self._n_own + added + (DEGREE - 1) / self.at.mixture.k))

    @cached_property
    def _blocks(self) -> dict[str, Array]:
        """The units' moments for each test in the covariates, and the model's own scores."""
        scores, blocks = self.scores, {}
        for name, terms in self.lacking.items():
            if terms and name == "membership":
                blocks[name] = scores.membership(_columns(terms))
            elif terms:
                values = scores.scale_score if name == "spread" else scores.psi
                blocks[name] = scores.by_component(values, _columns(terms))
        return {**blocks, "model": scores.of_model(self.covariates.matrix)}

    def _verdict(self, outcome: ChiSquare, untested: Array) -> Verdict:
        if not outcome.df:
            return Verdict()
        # A score statistic cannot exceed the number of units. Hotelling's form of it can.
        share = min(max(outcome.statistic - outcome.df, 0) / self.at.n_independent, 0.99)
        effect = share / (1 - share) * self.at.n_independent / self.at.n_effective_rows
        return Verdict(outcome.statistic, outcome.pvalue, effect=effect, untested=tuple(untested))

    @cached_property
    def verdicts(self) -> dict[str, Verdict]:
        """The tests in the covariates."""
        return {name: self._in_covariates(name) for name in ARGUMENTS}

    def _in_covariates(self, name: str) -> Verdict:
        """One of `ARGUMENTS`, allowing for the faults that the other two look for."""
        terms, members = self.lacking[name], self.scores.members
        if not terms:
            return Verdict()
        columns, untested, parts = _columns(terms), np.ones(self.at.mixture.k, bool), []
        if len(members) > (name == "membership"):
            joint = self._of_members(name, columns)
            if joint.has_power:
                parts, untested[members] = [joint], False
        if name == "membership" and not parts:
            # The largest component is the reference of the others.
            untested[self.at.sizes.argmax()] = False
        if name == "membership" or self.at.sample.offsets is None:
            for j in np.flatnonzero(untested):
                part = self._of_component(name, columns, int(j))
                if part.has_power:
                    parts, untested[j] = [*parts, part], False
        if not parts:
            return Verdict(untested=tuple(np.flatnonzero(untested)))
        moments = Moments.joined(parts, len(columns))
        needed = terms if len(terms) == 1 else _needed_terms(terms, moments)
        remedy = self.covariates.adding(ARGUMENTS[name], needed)
        verdict = self._verdict(moments.test(), np.flatnonzero(untested))
        return verdict._replace(remedies=(remedy,), terms=tuple(needed))

    def _of_members(self, name: str, columns: Array) -> Moments:
        scores, blocks = self.scores, self._blocks
        others = np.vstack([block for other, block in blocks.items() if other != name])
        # The score of the spread is so skewed that its test would reject too often.
        values = scores.by_component(scores.distance, columns) if name == "spread" else blocks[name]
        return scores.moments(values, others)

    def _of_component(self, name: str, columns: Array, j: int) -> Moments:
        at, sample = self.at, self.at.sample
        if name == "membership":
            # Given the thinner components, so that their parts are independent of this one.
            surprise = at.posterior - at.prior
            present = stacked([sample.Z, surprise[at.sizes < at.sizes[j]]], sample.n_units)
            return Moments.of_regression(at, surprise[j], columns, present, 1.0)
        if name == "spread":
            values, present = self.scores.distance[j], sample.scale_design
        else:
            values, present = (
                at.errors.mean(self.scores.bounded)[j],
                self.covariates.matrix / at.scales[j],
            )
        return Moments.of_regression(at, values, columns, present, at.posterior[j])

    @cached_property
    def other_split(self) -> Verdict | None:
        """The likelihood ratio of a better split whose proportions depend on the covariates.

        It must beat by BIC both this fit and the normal one, and move many units; the effect is
        their share. None if there is no such split.
        """
        at, terms = self.at, self.lacking["membership"]
        if not terms or at.sample.Z is not None:
            return None
        normal = at.under("normal")
        pilot = normal.mixture.pilot(Normal())
        plain = replace(normal, mixture=pilot).score
        found = membership_fit(pilot, at.sample, at.posterior[None], plain)
        if found is None or not found[0].is_admissible[0]:
            return None
        candidates, n_added = found
        statistic = 2 * float(candidates.score[0] - max(plain, at.score))
        moved = share_moved(at.posterior, candidates.posterior[0], at.sample.counts[0])
        if moved <= OTHER_SPLIT or statistic <= n_added * np.log(at.n_independent):
            return None
        shares = candidates.posterior[0, 1:] - candidates.posterior[0, 1:].mean(
            axis=1, keepdims=True
        )
        products = (_columns(terms)[:, None] * shares).reshape(-1, at.sample.n_units)
        needed = _needed_terms(terms, Moments.given(at, products, shares))
        remedy, pvalue = (
            self.covariates.adding("concomitant", needed),
            ChiSquare(statistic, n_added).pvalue,
        )
        return Verdict(statistic, pvalue, (remedy,), moved, tuple(needed))

    def shape(self) -> Verdict:
        """Whether the errors are normal."""
        at, law = self.at, self.covariates.design.mixture.law
        is_normal = at.mixture.law == Normal() and at.mixture.maximises_likelihood
        normal = at if is_normal else at.under("normal")
        verdict = self._smooth_test(normal, slice(None))
        if at.sample.W is not None and at.allows_kernel:
            # The test above needs many groups, and a few wild rows hardly move it.
            verdict = _clearest([verdict, _against_t(normal)])
        # Student's t is the cure for tails, but not for skewness.
        is_cured = not law.is_symmetric or (
            law.is_heavy_tailed and not self.skewness.pvalue < CLEAR
        )
        return verdict if is_cured else verdict._replace(remedies=({"error": "kde"},))

    @cached_property
    def skewness(self) -> Verdict:
        """Tested under Student's t: one wild row moves a normal fit, and skews all the others."""
        mixture = self.at.mixture
        is_t = mixture.law.is_heavy_tailed and mixture.maximises_likelihood
        return self._smooth_test(self.at if is_t else self.at.under("t"), slice(1))

    def _smooth_test(self, at: Residuals, terms: slice) -> Verdict:
        """Of the terms for skewness and tails. The first has mean 0 under any symmetric law."""
        scores = Scores(at, LEAST_UNITS * self._n_own)
        if len(scores.members):
            model = scores.of_parametric_model(self.covariates.matrix)
            moments = scores.moments(scores.of_normal_shape()[terms], model)
            if moments.has_power:
                untested = np.delete(np.arange(at.mixture.k), scores.members)
                return self._verdict(moments.test(), untested)
        return Verdict(untested=tuple(range(at.mixture.k)))

    def within_groups(self) -> Verdict:
        """Whether the errors of one group are positively correlated. The effect is how much.

        With random effects, it is the clearest of the slopes that they lack, if there is one.
        """
        raw, effects = self.covariates.raw, self.covariates.design.schema.effects
        had, found = [] if effects is None else list(effects.slices), []
        for term in self.covariates.terms if had else []:
            # What each group's own effects cannot fit of this term.
            left = replace(raw, X=term.values[:1]).by_group.residuals[0]
            if len(term.values) == 1 and left @ left > 1e-8 * len(left):
                z, pvalue, effect = self.scores.within_groups(np.clip(left, -FARTHEST, FARTHEST))
                remedy = {"re_formula": formula_of([*had, self.covariates.in_formula(term)])}
                found.append(Verdict(z, pvalue, (remedy,), effect, (term,)))
        if not found or "Intercept" not in had:
            z, pvalue, correlation = self.scores.within_groups()
            remedies = [{"re_formula": formula_of(["Intercept", *had])}] * ("Intercept" not in had)
            found.append(Verdict(z, pvalue, tuple(remedies), correlation))
        return _clearest(found)


def _against_t(normal: Residuals) -> Verdict:
    """The likelihood ratio. The normal is on the boundary of the t laws, which halves its p."""
    statistic = max(2 * (normal.under("t").score - normal.score), 0.0)
    pvalue = ChiSquare(statistic, 1).pvalue / 2 if statistic else 1.0
    return Verdict(statistic, pvalue, effect=statistic / normal.n_effective_rows)


def _clearest(verdicts: list[Verdict]) -> Verdict:
    """The one with the smallest p-value, under Bonferroni's correction."""
    tested = [verdict for verdict in verdicts if np.isfinite(verdict.pvalue)]
    if not tested:
        return verdicts[0]
    best = min(tested, key=lambda verdict: verdict.pvalue)
    return best._replace(pvalue=min(best.pvalue * len(tested), 1.0))


def _columns(terms: list[Term]) -> Array:
    return np.vstack([term.bounded for term in terms])


def _needed_terms(terms: list[Term], moments: Moments) -> list[Term]:
    """Forward selection: the likeliest term, and any that still matter beside it."""
    widths = [len(term.values) for term in terms]
    owners = np.repeat(
        np.arange(len(terms)), np.multiply(widths, len(moments.totals) // sum(widths))
    )
    chosen: list[int] = []
    before = ChiSquare(0.0, 0)
    while len(chosen) < len(terms):
        trials = {
            i: moments.test(np.isin(owners, [*chosen, i]))
            for i in range(len(terms))
            if i not in chosen
        }
        gains = {
            i: ChiSquare(max(new.statistic - before.statistic, 0), max(new.df - before.df, 1))
            for i, new in trials.items()
        }
        best = min(gains, key=lambda i: (gains[i].pvalue, -gains[i].statistic))
        if chosen and gains[best].pvalue > CLEAR:
            break
        chosen, before = [*chosen, best], trials[best]
    return [terms[i] for i in sorted(chosen)]
