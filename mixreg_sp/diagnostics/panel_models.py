"""Models of the dependence within groups that explain a panel better than the fitted one.

Each is fitted roughly from the fit's own split: first under normal errors, which are quick, and
only if it gains there under the fit's own law.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from ..core.arrays import TINY, Array
from ..core.em import iterate
from ..core.mixture import Mixture
from ..core.sample import Sample
from ..core.scaling import Degenerate
from ..core.search.candidates import ROUND_STEPS
from ..core.search.finishing import Settings
from ..core.search.optima import ROUGH_TOL, Optima
from ..core.search.score import STRONG_EVIDENCE, Scored, lowest, scored_fit
from ..core.search.starts import TRACE
from ..exceptions import MixtureError
from ..inputs import columns
from ..inputs.arguments import formula_of
from ..inputs.design import Design, Rows
from ..inputs.extras import varies_within
from ..inputs.options import unused_by
from ..inputs.table import Table
from .effects import DESIGN_EFFECT
from .finding import Changes
from .residuals import checked_units
from .scores import CLEAR
from .uncertainty import FEW_CLUSTERS

# Groups with about this many rows stand in for a larger panel.
MOST_ROWS = 3000
# Random slopes are tried for the first few terms.
MOST_SLOPES = 2
FEW_STARTS = 10
_BY_ROW = (
    "y",
    "X",
    "Z",
    "rows",
    "V",
    "limits",
    "sampling_weights",
    "known",
    "W",
    "times",
)


class Rival(NamedTuple):
    subject: str  # of a sentence
    changes: Changes
    design: Design
    table: Table
    # What each group's log-likelihood loses on the fitted response's scale, if it has another.
    jacobian: Array | None = None
    own_split: Array | None = None  # (k, rows): a further start


@dataclass(frozen=True)
class Panel:
    """A fit with groups, seen on some of them."""

    design: Design
    table: Table
    posterior: Array  # (k, rows)

    @classmethod
    def of(cls, design: Design, table: Table, rows: Rows, posterior: Array) -> Panel:
        groups = table.groups
        assert groups is not None
        units = np.arange(rows.raw.n_units)[checked_units(rows.raw, MOST_ROWS)]
        kept = np.isin(groups, units)
        # Copies of one row agree whatever the model, so each distinct row counts once.
        values = [groups, table.y, table.X, *([] if table.times is None else [table.times])]
        kept[kept] = ~pd.DataFrame(np.column_stack([v[kept] for v in values])).duplicated()
        table = replace(table, weights=None)
        design = replace(design, schema=replace(design.schema, weights_name=None))
        parts = {n: part[kept] for n in _BY_ROW if (part := getattr(table, n)) is not None}
        table = replace(table, groups=units.searchsorted(groups[kept]), **parts)
        return cls(design, table, posterior[:, rows.units[kept]])

    def _fit(self, rival: Rival, error: str) -> tuple[Scored, Sample] | None:
        """Scored in the user's units. None if the model is refused."""
        if (found := _model_of(rival, error)) is None:
            return None
        mixture, rows = found
        sample, leaders = rows.sample, np.unique(rows.units, return_index=True)[1]
        splits = [s[:, leaders] for s in (self.posterior, rival.own_split) if s is not None]
        start = mixture.rough.from_posterior(sample, np.array(splits) + TRACE)
        states = iterate(mixture.rough, sample, start, ROUGH_TOL, ROUND_STEPS).state
        best = lowest(scored_fit(mixture, sample, state) for state in states[:, None])
        lost = rows.scaling.log_units(sample) + (0 if rival.jacobian is None else rival.jacobian)
        score = best.score + 2 * float(lost @ sample.counts[0])
        return best._replace(score=score, loglikes=best.loglikes - lost), sample

    def score(self, rival: Rival, error: str) -> float:
        """Infinite if the model is refused, or the fit fails."""
        return found[0].score if (found := self._fit(rival, error)) else np.inf

    @property
    def _fitted(self) -> Rival:
        return Rival("", {}, self.design, self.table)

    def _gain(self, rival: Rival, error: str) -> float:
        if error not in self._bars:
            self._bars[error] = self._fit(self._fitted, error)
        if (own := self._bars[error]) is None or (other := self._fit(rival, error)) is None:
            return 0.0
        (bar, sample), (fit, _) = own, other
        # Another response is not nested in this one, so its gain may be chance.
        is_chance = rival.jacobian is not None and not fit.clearly_beats(bar, sample)
        return 0.0 if is_chance or bar.score == np.inf else bar.score - fit.score

    @cached_property
    def _bars(self) -> dict[str, tuple[Scored, Sample] | None]:
        """The fitted model's own `_fit` under each law."""
        return {}

    def _searched(self, rival: Rival) -> Rival:
        """With the split that a search of its own finds under normal errors."""
        if (found := _model_of(rival, "normal")) is None:
            return rival
        mixture, rows = found
        best = Optima(mixture, rows.sample, Settings(FEW_STARTS)).best
        return rival._replace(own_split=best.posterior[:, rows.units])

    def _at_own_split(self, rival: Rival) -> float:
        """The gain with the classes held, where normal errors would leave them for skewness."""
        if self.design.options.error == "normal" or self.table.known is not None:
            return 0.0
        table = replace(self.table, known=self.posterior.argmax(axis=0))
        return replace(self, table=table)._gain(rival._replace(table=table), "normal")

    @cached_property
    def gains(self) -> list[tuple[float, Rival]]:
        """The rivals that score better under normal errors, the best first."""
        gains = [(self._gain(r, "normal"), r) for r in (*self._serial(), *self._logarithm())]
        gains += [(max(self._gain(r, "normal"), self._at_own_split(r)), r) for r in self._unequal()]
        slopes = [(self._gain(r, "normal"), r) for r in self._effects()]
        if self.design.options.k > 1 and any(gain > STRONG_EVIDENCE for gain, _ in slopes):
            # The components may stand in for one slope, and the true ones then pass for another.
            searched = [self._searched(rival) for _, rival in slopes]
            slopes = [(self._gain(r, "normal"), r) for r in searched]
        return sorted((pair for pair in gains + slopes if pair[0] > 0), key=lambda pair: -pair[0])

    def best(self) -> tuple[float, Rival] | None:
        """The rival with the strongest evidence under the model's own law, if any is strong."""
        gains, error = [p for p in self.gains if p[0] > STRONG_EVIDENCE], self.design.options.error
        if error != "normal":
            best_of_kind = {tuple(rival.changes): rival for _, rival in reversed(gains)}
            gains = [(self._gain(rival, error), rival) for rival in best_of_kind.values()]
        best = max(gains, key=lambda pair: pair[0], default=None)
        return best if best and best[0] > STRONG_EVIDENCE else None

    def refused_serial(self) -> tuple[float, Rival] | None:
        """Serial errors where ``scale`` rules them out, judged without it."""
        if self.table.V is None:
            return None
        design = self._with(vnames=[], scale=None)
        plain = Panel(design, replace(self.table, V=None), self.posterior)
        found = plain.best()
        return found if found and "ar" in found[1].changes else None

    def gain_of_free_rows(self) -> float:
        """What the score gains if each row has its own component, and no effects."""
        table, options, schema = self.table, self.design.options, self.design.schema
        if options.k == 1 or options.entity_effects or table.known is not None:
            return 0.0
        free = replace(table, groups=None, W=None, times=None)
        plain = replace(options, equal_re=True, re_density=None)
        design = Design(plain, replace(schema, wnames=[], effects=None, ar_name=None))
        # If rows do change, the groups' own split says nothing, so start from the errors too.
        bands = (stats.rankdata(self._errors, "ordinal") - 1) * options.k // len(table.y)
        rival = Rival("", {}, design, free, own_split=1.0 * (bands == np.c_[: options.k]))
        gain = self._gain(rival, "normal")
        if gain > STRONG_EVIDENCE:
            # Normal components of single rows can also stand in for skewed errors.
            score = min(self.score(rival, "normal"), self.score(rival, "kde"))
            gain = min(gain, self.score(self._fitted, "kde") - score)
        return gain if np.isfinite(gain) else 0.0

    def second_level(self) -> tuple[float, str]:
        """Twice the log-likelihood ratio of a nested analysis of variance, and its column."""
        table, frame = self.table, self.table.frame
        assert table.groups is not None
        if table.times is not None:
            return 0.0, ""
        # Ranks bound what a stray value can add.
        errors = _demeaned(stats.rankdata(self._errors), table.groups)[:, 0]
        schema, n_groups, found = self.design.schema, table.groups.max() + 1, [(0.0, "")]
        used = [v for part in (schema.design, schema.response) if part for v in part.variables]
        for name in frame.columns[~frame.columns.duplicated(keep=False)]:
            if not isinstance(name, str) or name in used:
                continue
            try:
                labels = pd.factorize(pd.Series(table.extra(name, name)))[0] + 1
            except (TypeError, MixtureError):
                continue
            cells = pd.factorize(labels * n_groups + table.groups)[0]
            between, left = cells.max() + 1 - n_groups, len(cells) - cells.max() - 1
            if between < FEW_CLUSTERS or left < len(cells) / 3:
                continue
            # Labels that the groups share may have a common effect, which is no second level.
            is_shared = labels.max() < between / 2
            r = _demeaned(errors, labels)[:, 0] if is_shared else errors
            total, inner = (np.square(_demeaned(r, by)).sum() for by in (table.groups, cells))
            ratio = (total - inner) / between / max(inner / left, TINY)
            if ratio > 2 * DESIGN_EFFECT and special.fdtrc(between, left, ratio) < CLEAR:
                pooled = np.log((between * ratio + left) / (between + left))
                found.append((float((between + left) * pooled - between * np.log(ratio)), name))
        return max(found)

    @cached_property
    def _errors(self) -> Array:
        """Residuals within groups, from a line for the groups of each component."""
        table, classes = self.table, self.posterior.argmax(axis=0)
        assert table.groups is not None
        within = _demeaned(np.column_stack([table.X, table.y]), table.groups)
        errors = within[:, -1].copy()
        for j in np.unique(classes):
            X, y = within[classes == j, :-1], within[classes == j, -1]
            errors[classes == j] -= X @ np.linalg.lstsq(X, y, rcond=None)[0]
        return errors

    def _with(self, **schema: object) -> Design:
        return replace(self.design, schema=replace(self.design.schema, **schema))  # type: ignore[arg-type]

    def _times(self) -> Iterator[tuple[str, Array]]:
        """The columns that could be the time of a visit: distinct within groups, and besides
        either shared by the groups, rising with the rows, or in the formula."""
        table, schema = self.table, self.design.schema
        assert table.groups is not None
        response = schema.response.variables if schema.response else [schema.yname]
        covariates = schema.design.variables if schema.design else schema.xnames
        names = [*table.frame.columns, *filter(None, table.frame.index.names)]
        for name in (n for n in names if isinstance(n, str) and names.count(n) == 1):
            column = table.extra(name, name)
            if name in response or columns.kind_of(column) not in ("number", "time"):
                continue
            times = pd.Series(columns.to_numbers(column, name))
            by_group = times.groupby(table.groups)
            if not np.isfinite(times).all() or (by_group.nunique() < by_group.size()).any():
                continue
            if name not in covariates and (np.diff(np.sort(times)) == 1).all():
                continue  # It numbers the table's rows.
            is_shared = times.nunique() <= 2 * by_group.size().max()
            if is_shared or name in covariates or not (by_group.diff() < 0).any():
                yield name, times.to_numpy()

    def _serial(self) -> Iterator[Rival]:
        if self.table.times is not None:
            return
        table = self.table
        assert table.groups is not None
        r, groups = self._errors, table.groups

        def persistence(pair: tuple[str, Array]) -> float:
            ordered = r[np.lexsort((pair[1], groups))]
            return float(ordered[1:] @ ordered[:-1])

        if found := max(self._times(), key=persistence, default=None):
            subject, design = (
                f"Errors that are serially correlated in {found[0]!r}",
                self._with(ar_name=found[0]),
            )
            yield Rival(subject, {"ar": found[0]}, design, replace(table, times=found[1]))

    def _unequal(self) -> Iterator[Rival]:
        options = self.design.options
        if self.table.W is not None and options.equal_re and options.k > 1:
            design = replace(self.design, options=replace(options, equal_re=False))
            subject = "Random effects whose variance differs between the components"
            yield Rival(subject, {"equal_re": False}, design, self.table)

    def _effects(self) -> Iterator[Rival]:
        """A random intercept if there is none, and each of a few random slopes."""
        table, schema = self.table, self.design.schema
        if schema.design is None or self.design.options.entity_effects:
            return
        had, names, W = (
            list(schema.effects.slices if schema.effects else []),
            schema.wnames,
            table.W,
        )
        if "Intercept" not in had:
            had, names = ["Intercept", *had], ["Intercept", *names]
            W = np.column_stack([np.ones(len(table.y)), *([] if W is None else [W])])
            changes = {"re_formula": formula_of(had)}
            yield Rival("Random intercepts", changes, self._with(wnames=names), replace(table, W=W))
        assert table.groups is not None
        assert W is not None
        varies = varies_within(table.X, table.groups)
        terms = [t for t, own in schema.term_columns.items() if len(own) == 1 and varies[own[0]]]
        for term in [term for term in terms if term not in had][:MOST_SLOPES]:
            wider = replace(table, W=np.column_stack([W, table.X[:, schema.term_columns[term]]]))
            changes, design = (
                {"re_formula": formula_of([*had, term])},
                self._with(wnames=[*names, term]),
            )
            yield Rival(f"Random slopes in {term!r}", changes, design, wider)

    def _logarithm(self) -> Iterator[Rival]:
        table, schema = self.table, self.design.schema
        is_column = schema.response is not None and schema.response.variables == [schema.yname]
        if is_column and schema.formula and table.limits is None and (table.y > 0).all():
            logged = replace(table, y=np.log(table.y), step=0.0)
            try:
                raw = Rows(self.design, logged).raw
            except MixtureError:
                return
            # Fixed effects take one row's worth from each group.
            shares = 1 - self.design.options.entity_effects / raw.total(np.ones(len(raw.y)))
            changes = {"formula": f"np.log({schema.yname}) ~{schema.formula.partition('~')[2]}"}
            jacobian = raw.total(raw.y) * shares
            yield Rival(
                "Lines for the response's logarithm", changes, self.design, logged, jacobian
            )


def _model_of(rival: Rival, error: str) -> tuple[Mixture, Rows] | None:
    """None if the model is refused."""
    options = rival.design.options
    if error != options.error or error == "normal":
        options = replace(options, error=error, re_density=None, **unused_by(error))
    try:
        design = Design(options, rival.design.schema)
        return design.mixture, Rows(design, rival.table)
    except (MixtureError, Degenerate):
        return None


def _demeaned(values: Array, labels: Array) -> Array:
    frame = pd.DataFrame(values)
    return (frame - frame.groupby(labels).transform("mean")).to_numpy()
