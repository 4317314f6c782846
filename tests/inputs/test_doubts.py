"""Labels as people type them, labelled codes, and missing values that cost many rows."""

import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest

from mixreg_sp import MixtureOLS
from mixreg_sp.exceptions import DataError, DataWarning

from ..helpers import fit

RETYPED = {
    "case": str.upper,
    "space": lambda text: text + " ",
    "stop": lambda text: text + ".",
    "accent": lambda text: text.replace("é", "e\u0301"),
    "no-break space": lambda text: text.replace(" ", "\xa0"),
}


@pytest.fixture
def visits():
    """Four simulated visits of 60 patients."""
    rng, unit, week = np.random.default_rng(0), np.arange(240) // 4, np.arange(240) % 4
    return pd.DataFrame(
        {
            "patient": [f"René {i}" for i in unit],
            "clinic": np.array(["Cité nord", "Cité ouest"])[unit % 2],
            "week": week,
            "risk": rng.normal(size=60)[unit],
            "y": np.where(unit % 5 < 2, 6 + 2 * week, -week) + rng.normal(size=240),
        }
    )


def retyped(data, column, how, rows=slice(0, 7)):
    data = data.copy()
    data.loc[rows, column] = data.loc[rows, column].map(RETYPED[how])
    return data


def doubts(data, formula="y ~ week", **options):
    return MixtureOLS.from_formula(formula, data, **options)._design.schema.doubts


@pytest.mark.parametrize("how", RETYPED)
def test_split_groups_are_named_and_the_remedy_joins_them(visits, how):
    data = retyped(visits, "patient", how, slice(0, 0))
    with pytest.warns(DataWarning, match="'patient' has the labels .* 61 labels may be 60"):
        results = fit(data, "y ~ week", groups="patient", error="normal")
    assert "DataWarning: 'patient' has the labels" in str(results.summary())
    assert pickle.loads(pickle.dumps(results.model))._design.schema.doubts == (results.notes[0],)
    first, second = re.search("labels (.*) and (.*), which", results.notes[0]).groups()
    assert {eval(first), eval(second)} == set(data["patient"][:2])
    remedy = re.search(r"column with (\S+),", results.notes[0])[1]
    data["patient"] = eval(f"data['patient']{remedy}")
    assert len(set(fit(data, "y ~ week", groups="patient", error="normal").model.groups)) == 60


@pytest.mark.parametrize("how", ["case", "stop", "accent"])
@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ week + clinic"},
        {"formula": "y ~ week:C(clinic)"},
        {"formula": "y ~ I(clinic == 'Cité nord')"},
        {"concomitant": "~ clinic"},
        {"scale": "~ clinic"},
    ],
)
def test_so_are_split_levels(visits, options, how):
    assert not doubts(visits, **options)
    (doubt,) = doubts(retyped(visits, "clinic", how), **options)
    assert re.search(r"clinic\)?' has the labels .*nord", doubt)


def test_so_are_clusters_and_the_labels_of_leave_one_out(visits):
    data = retyped(retyped(visits, "patient", "case", slice(0, 0)), "clinic", "stop")
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "patient"}}
    with pytest.warns(DataWarning, match="'RENÉ 0' and 'René 0'"):
        results = fit(data, "y ~ week", clusters, error="normal")
    assert "'RENÉ 0' and 'René 0'" in results.notes[-1]
    with pytest.warns(DataWarning, match="'RENÉ 0' and 'René 0'"):
        results.loo(results.classes, "patient", folds=2, start="warm")
    with pytest.warns(DataWarning, match="'Cité nord' and 'Cité nord.'"):
        results.loo("clinic", folds=2, start="warm")


def test_a_number_and_its_text_are_one_identifier_typed_twice(visits):
    visits["patient"] = pd.Series([str(i // 4) if i == 9 else i // 4 for i in range(240)])
    assert "61 labels may be 60" in doubts(visits, groups="patient")[0]


def test_labels_that_are_meant_to_differ_raise_no_doubt(visits):
    data = retyped(visits, "clinic", "case").assign(gene=["AA", "Aa", "aa"] * 80)
    levels = sorted(set(data["clinic"]))
    for term in (
        "gene",
        "I(gene == 'aa')",
        "clinic.str.lower()",
        "I(clinic.isin(['Cité nord', 'CITÉ NORD']))",
        f"C(clinic, levels={levels})",
    ):
        assert not doubts(data, f"y ~ {term}")
    assert not doubts(data, "y ~ clinic", subset=data.index > 7)


def test_a_covariate_of_one_visit_is_named_in_the_warning_and_in_errors(visits):
    data = visits.assign(risk=visits["risk"].where(visits["week"] == 0), age=np.arange(240) % 7)
    cause = "remove 180 of the 240 rows: 180 in 'risk'. 'risk' is filled in for one row"
    with pytest.warns(DataWarning, match=cause):
        results = fit(data, "y ~ age", groups="patient", concomitant="~ risk", error="normal")
    assert cause in results.notes[0]
    for given in ("~ risk", ["risk"], data["risk"]):
        with pytest.raises(DataError, match=f"'week' is constant.*{cause}"):
            doubts(data, groups="patient", concomitant=given)
    with pytest.raises(DataError, match=f"in every row that is used.*{cause}"):
        doubts(data, "y ~ C(week) + risk", groups="patient")


def test_any_column_that_costs_many_rows_is_named(visits):
    often = visits.index % 3 == 0
    for column in ("y", "week", "patient", "w"):
        data = visits.assign(w=2)
        data[column] = data[column].mask(often)
        (doubt,) = doubts(data, groups="patient", weights="w")
        assert f"80 of the 240 rows: 80 in {column!r}" in doubt
    with pytest.raises(DataError, match=r"too few rows.*236 in 'y'"):
        MixtureOLS(visits["y"].where(visits.index < 4), visits[["week"]], missing="drop")


def test_a_few_gaps_and_the_gaps_of_a_lag_raise_no_doubt(visits):
    assert not doubts(visits.assign(y=visits["y"].mask(visits.index % 9 == 0)))
    assert not doubts(visits, "y ~ y.groupby(patient).shift(2)")


def test_a_column_called_groups_keeps_its_own_gaps(visits):
    data = visits.assign(groups=visits["risk"].mask(visits.index < 3))
    assert MixtureOLS.from_formula("y ~ groups", data, groups=data["week"].to_numpy()).nobs == 237


def test_a_labelled_code_in_a_stata_file_is_named(visits):
    file = io.BytesIO()
    data = visits[["y", "week"]].assign(school=np.where(visits.index % 20, visits.index % 13, 99))
    data.to_stata(file, write_index=False, value_labels={"school": {99: "refused"}})
    data = pd.read_stata(io.BytesIO(file.getvalue()))
    cause = "holds numbers beside 'refused', as when Stata"
    for rows in (data, data[data["school"] != "refused"]):
        assert f"'school' {cause}" in doubts(rows, "y ~ school")[0]
    assert not doubts(data, "y ~ C(school)")
    for formula, weights in (
        ("school ~ y", None),
        ("y ~ np.log(school)", None),
        ("y ~ 1", "school"),
    ):
        with pytest.raises(DataError, match=cause):
            doubts(data, formula, weights=weights)


def test_a_title_above_the_header_is_suggested(visits):
    text = "Visits in 2024,,,,\n" + visits.to_csv(index=False)
    with pytest.raises(DataError, match=r"title above the header.*skiprows="):
        doubts(pd.read_csv(io.StringIO(text)))
    with pytest.raises(DataError, match=r"not a column\. The columns"):
        doubts(pd.read_csv(io.StringIO(visits.to_csv())), "y ~ dose")


def test_polars_and_arrow_categories_ask_for_dummies(visits):
    pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    sites, y = ["2", "1", None, *["1", "2", "3"] * 79], visits["y"].to_numpy()
    coded = pd.arrays.ArrowExtensionArray(pa.array(sites).dictionary_encode())
    for data in (
        pl.DataFrame({"y": y, "site": pl.Series(sites, dtype=pl.Categorical)}),
        pd.DataFrame({"y": y, "site": coded}),
    ):
        model = MixtureOLS.from_formula("y ~ site", data)
        assert (model.exog_names, model.nobs) == (["Intercept", "site[T.2]", "site[T.3]"], 239)
