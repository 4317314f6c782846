"""Tests of linear restrictions, across components and within them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from copy import copy
from itertools import combinations
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from ..core.arrays import Array
from ..exceptions import DataError, SpecificationError
from ..fitting.record import Record
from ..inference.restrictions import independent_rows, linear_system
from ..inputs.table import Schema


class WaldTests:
    """Tests of the results' ``params``, with their covariance or with the user's ``cov_p``."""

    def __init__(self, record: Record, params: Array, cov: Array, cov_p: Any) -> None:
        names = record.design.param_names
        if isinstance(cov_p, pd.DataFrame) and set(cov_p.index) == set(cov_p) == set(names):
            cov_p = cov_p.loc[names, names]
        self.cov = cov if cov_p is None else np.asarray(cov_p)
        if self.cov.shape != cov.shape:
            raise SpecificationError(f"cov_p must have shape {cov.shape}, not {self.cov.shape}.")
        self.design, self.params = record.design, params
        self.df, self.imposed = record.covariance.df[: len(names)], record.estimates.restrictions

    def _left_open(self, matrix: Array, null: Array) -> tuple[Array, Array]:
        """Which rows do not follow from the fit's restrictions, and which contradict them."""
        if self.imposed is None:
            return np.ones(len(null), bool), np.zeros(len(null), bool)
        imposed, values = self.imposed
        imposed = np.pad(imposed, [(0, 0), (0, matrix.shape[1] - imposed.shape[1])])
        is_new, contradicts = independent_rows(
            np.vstack([imposed, matrix]), np.append(values, null)
        )
        return is_new[len(values) :], contradicts[len(values) :]

    def _effects(self, matrix: Array) -> tuple[Array, Array, Array]:
        """The effects, their covariance and each one's df."""
        used = (matrix != 0).any(axis=0)
        R = matrix[:, used]
        # A contrast takes the smallest degrees of freedom among its parameters.
        df = np.where(R != 0, self.df[used], np.inf).min(axis=1)
        return R @ self.params[used], R @ self.cov[np.ix_(used, used)] @ R.T, df

    def t_test(self, hypothesis: Any, use_t: bool) -> ContrastResults:
        matrix, null = linear_system(self.design, hypothesis, "The hypothesis")
        effect, cov, df = self._effects(matrix)
        is_free = [self._left_open(row[None], np.zeros(1))[0][0] for row in matrix]
        sd = np.sqrt(np.where(is_free, np.diag(cov), 0))
        statistic = (effect - null) / np.where(is_free, sd, np.nan)
        if use_t:
            return ContrastResults(
                effect=effect, t=statistic, sd=sd, df_denom=df if len(df) > 1 else df[0]
            )
        return ContrastResults(effect=effect, statistic=statistic, sd=sd, distribution="norm")

    def wald_test(self, hypothesis: Any, use_f: bool) -> ContrastResults:
        test = self._joint_test(hypothesis, use_f)
        if test is None:
            raise SpecificationError(
                "The constraints of this fit already decide the hypothesis, so there is nothing "
                "to test. Test it on the results of fit()."
            )
        return test

    def _joint_test(self, hypothesis: Any, use_f: bool) -> ContrastResults | None:
        """Test the rows that the fit's restrictions leave free. None if they decide the test."""
        matrix, null = linear_system(self.design, hypothesis, "The hypothesis")
        is_open, contradicts = self._left_open(matrix, null)
        if contradicts.any() or not is_open.any():
            return None
        (effect, cov, df), null = self._effects(matrix[is_open]), null[is_open]
        if not np.isfinite(cov).all():
            raise SpecificationError(
                "These parameters have no standard errors to test with. See the summary's notes."
            )
        # On correlations, the rank does not depend on the units of the covariates.
        sd = np.sqrt(np.diag(cov))
        values, vectors = np.linalg.eigh(cov / np.outer(sd, sd))
        if values[0] < 1e-13 * values[-1]:
            raise SpecificationError(
                "The restrictions have a singular covariance. Drop those that follow from the "
                "others, and centre covariates that lie far from 0."
            )
        statistic = float((((effect - null) / sd) @ vectors) ** 2 @ (1 / values))
        if use_f:
            return ContrastResults(F=statistic / len(df), df_denom=float(df.min()), df_num=len(df))
        return ContrastResults(
            chi2=statistic, df_denom=len(df), statistic=statistic, distribution="chi2"
        )

    def _table(self, hypotheses: Iterable[tuple[str, Any]], use_f: bool) -> WaldTestResults:
        names = []
        rows: list[tuple[float, ...]] = []
        for name, hypothesis in hypotheses:
            test = self._joint_test(hypothesis, use_f)
            names.append(name)
            if test is None:
                rows.append((np.nan, np.nan, 0, np.nan)[: 3 + use_f])
                continue
            dfs = (test.df_num, test.df_denom) if use_f else (test.df_denom,)
            rows.append((test.statistic, float(test.pvalue), *dfs))
        columns = ["statistic", "pvalue", "df_constraint", "df_denom"][: 3 + use_f]
        table = pd.DataFrame(rows, names, columns)
        return WaldTestResults(None, "F" if use_f else "chi2", None, table=table)

    def _select(self, slots: Array) -> Array:
        return np.eye(len(self.params))[slots.ravel()]

    def terms(
        self,
        skip_single: bool,
        extra: Sequence[tuple[str, Any]] | None,
        combine: Sequence[str] | None,
        use_f: bool,
    ) -> WaldTestResults:
        terms = self.design.schema.term_columns
        tested = [(name, columns) for name, columns in terms.items() if len(columns) > skip_single]
        for part in _listed([] if combine is None else combine):
            columns = [i for name, columns in terms.items() if part in name for i in columns]
            tested.append((part, columns or self.design.term(part, "combine_terms")))
        hypotheses = [(n, self._select(np.unique(self.design.coef_slots[c]))) for n, c in tested]
        return self._table([*hypotheses, *(extra or [])], use_f)

    def equal_terms(self, names: str | Sequence[str] | None, use_f: bool) -> WaldTestResults:
        design = self.design
        if design.options.k == 1:
            raise SpecificationError("With k=1 there are no components to compare.")
        common = set(design.common_columns)
        if names is None:
            names = [
                t for t, columns in design.schema.term_columns.items() if set(columns) - common
            ]
        hypotheses = []
        for name in _listed(names):
            slots = design.coef_slots[[i for i in design.term(name, "terms") if i not in common]]
            if not len(slots):
                raise SpecificationError(f"{name!r} is in common=, so it is equal by construction.")
            first = np.repeat(slots[:, :1], design.options.k - 1, axis=1)
            hypotheses.append((name, self._select(slots[:, 1:]) - self._select(first)))
        return self._table(hypotheses, use_f)

    def pairwise(
        self,
        name: str,
        methods: str | Sequence[str],
        alpha: float,
        labels: Sequence[str] | None,
        use_t: bool,
    ) -> SimpleNamespace:
        from statsmodels.stats.multitest import multipletests

        columns = self.design.term(name, "term_name")
        levels, coding = _coding(self.design.schema, name, columns)
        if labels is not None and len(labels) != len(levels):
            raise SpecificationError(f"factor_labels must have a name for each of {levels}.")
        shown = levels if labels is None else list(labels)
        shared = set(columns) <= set(self.design.common_columns)
        names, contrasts = [], []
        for j, slots in enumerate(self.design.coef_slots[columns].T[: 1 if shared else None]):
            for a, b in combinations(range(len(levels)), 2):
                names.append((j, f"{shown[b]}-{shown[a]}"))
                contrasts.append((coding[b] - coding[a]) @ self._select(slots))
        frame = self.t_test(np.array(contrasts), use_t).summary_frame(alpha=alpha)
        frame.index = pd.MultiIndex.from_tuples(names, names=["component", "contrast"])
        # A contrast that the fit's restrictions fix has no p-value, and does not count as a test.
        pvalues = frame.iloc[:, 3].to_numpy()
        tested = ~np.isnan(pvalues)
        for method in _listed(methods):
            reject, adjusted = np.zeros(len(frame), bool), pvalues.copy()
            if tested.any():
                reject[tested], adjusted[tested] = multipletests(pvalues[tested], alpha, method)[:2]
            frame[f"pvalue-{method}"], frame[f"reject-{method}"] = adjusted, reject
        return SimpleNamespace(
            result_frame=frame, contrasts=np.array(contrasts), contrast_labels=names
        )


def _listed(names: str | Sequence[str]) -> Sequence[str]:
    return [names] if isinstance(names, str) else names


def _coding(schema: Schema, name: str, columns: list[int]) -> tuple[list[Any], Array]:
    """A categorical main effect's levels, and each level's row of the design's ``columns``."""
    term = next((term for term, own in schema.term_columns.items() if own == columns), name)
    factor = None if schema.design is None else schema.design.factors.get(term)
    if factor is not None and factor.levels:
        levels, contrast = factor.levels, None
        # To find the contrast of a term such as C(g, Sum), evaluate it on its own levels.
        with suppress(DataError):
            rows = dict.fromkeys(factor.variables, pd.Series(levels))
            contrast = copy(factor).evaluate(rows, len(levels))[1]
        full = len(columns) == len(levels)
        coding = patsy.contrasts.code_contrast_matrix(full, levels, contrast, patsy.Treatment)
        if [term + end for end in coding.column_suffixes] == [schema.xnames[i] for i in columns]:
            return levels, coding.matrix
    raise SpecificationError(
        f"t_test_pairwise needs a categorical main effect, and {name!r} is not one. Use t_test."
    )
