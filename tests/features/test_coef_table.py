import csv
import io
import pickle
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mixreg_sp import MixtureOLS
from mixreg_sp.exceptions import SpecificationError
from mixreg_sp.report.paper_table import number
from mixreg_sp.report.undetermined import undetermined

from ..helpers import ROOT, doubts_ignored, fit, lines

FORMS = ["as_text", "as_html", "as_latex", "as_csv"]
ODD = ['<b>&"50%" $x_1$ \\end{tabular} #~^', "=SUM(A1), IFN-γ ≥ 10⁴\n\n[é]"]


@pytest.fixture(scope="module")
@doubts_ignored()
def rich():
    options = {"common": ["g"], "concomitant": "~ z", "scale": "~ x", "error": "t"}
    return fit(lines(), "y ~ g + x", {"n_starts": 3}, **options)


def test_every_parameter_stands_under_its_component(rich):
    table = pd.read_csv(
        io.StringIO(rich.coef_table(["A", "B"], intervals=True, alpha=0.1).as_csv())
    )
    table, tidy = table.fillna({"section": ""}).set_index(["section", "term"]), rich.tidy(0.1)
    for place, name, parameter in [
        (("", "x"), "A", "x[0]"),
        (("", "Intercept"), "B", "Intercept[1]"),
        (("Common to all components", "g[T.c]"), "B", "g[T.c]"),
        (("Slopes of the log scale", "x"), "B", "log_sigma.x[1]"),
        (("Log odds of membership", "z"), "B", "logit.z[1]"),
        (("Scales and proportions", "Scale"), "A", "sigma[0]"),
        (("Scales and proportions", "Average proportion"), "B", "proportion[1]"),
    ]:
        shown = table.sort_index().loc[place, [name, f"{name} low", f"{name} high"]]
        expected = tidy.loc[parameter, ["estimate", "conf_low", "conf_high"]]
        assert_allclose(shown.to_numpy(float).ravel(), expected.to_numpy(float))
    assert "Degrees of freedom" in table.index.get_level_values("term")


def test_text_has_standard_errors_under_the_estimates(results):
    rows = [line.split() for line in str(results.coef_table(digits=6)).splitlines()]
    slopes = next(i for i, row in enumerate(rows) if row[0] == "x")
    assert_allclose(np.array(rows[slopes][1:], float), results.coefs.loc["x"], rtol=1e-5)
    errors = [float(cell.strip("()")) for cell in rows[slopes + 1]]
    assert_allclose(errors, results.bse[["x[0]", "x[1]"]], rtol=1e-5)


def test_numbers_keep_their_significant_digits():
    values = [0.9996, -12345.6, 0.00012345, 2.5, 0.0, 3e-9]
    assert [number(v, 3) for v in values] == ["1.00", "-12346", "0.000123", "2.50", "0", "3.00e-09"]


def test_in_csv_signed_names_are_text_and_signed_numbers_are_numbers():
    results = fit(lines(), error="normal")
    table = results.coef_table(["+5%", "-1"], labels={"x": "-2"})
    header, _, slopes, *_ = csv.reader(io.StringIO(table.as_csv()))
    assert [*header[2::2], slopes[1]] == ["'+5%", "'-1", "'-2"]
    assert_allclose(float(slopes[4]), results.params["x[1]"])
    for style in ("%.3E", "%+.3e"):
        text = results.summary2(float_format=style).as_csv()
        assert f",{style % results.params['x[1]']}," in text


@doubts_ignored()
def test_standard_errors_with_few_degrees_of_freedom_get_a_note():
    results = fit(lines(), error="normal")
    assert "degrees of freedom" not in " ".join(results.coef_table().notes)
    few = results.get_robustcov_results("cluster", groups="g", use_correction=False)
    assert "fewest, 2.0, a 5% test needs a t ratio of 4.3" in few.coef_table().notes[-1]
    assert "degrees of freedom" not in " ".join(few.coef_table(intervals=True).notes)


def test_names_stay_text_in_html_and_csv(rich):
    table = rich.coef_table(ODD)
    header = [cell.text for cell in ElementTree.fromstring(table.as_html()).find("thead/tr")]
    assert header[1:] == [" ".join(name.split()) for name in ODD]
    rows = list(csv.reader(io.StringIO(table.as_csv())))
    assert rows[0][2::2] == [ODD[0], f"'{ODD[1]}"]
    assert {len(row) for row in rows} == {6}


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex with booktabs")
def test_latex_compiles_with_any_names(rich, tmp_path):
    table = rich.coef_table(ODD, intervals=True)
    table.notes += ODD
    body = table.as_latex() + rich.summary(names=["β & 5%", "b_1"]).as_latex()
    document = r"\documentclass{article}\usepackage{booktabs}\begin{document}%s\end{document}"
    (tmp_path / "table.tex").write_text(document % body, encoding="utf-8")
    command = ["pdflatex", "-draftmode", "-interaction=nonstopmode", "-halt-on-error", "table.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0


def test_latex_escapes_names(results):
    header = results.coef_table(["50% & $_", "γ--1"]).as_latex().splitlines()[2]
    assert header == r" & 50\% \& \$\_ & \ensuremath{\gamma}-{}-1 \\"


def test_it_is_stored_with_its_edited_notes(rich):
    table = rich.coef_table(intervals=True)
    table.notes = ["Simulated rows."]
    stored = pickle.dumps(table)
    assert b"restore" in stored
    assert b"coef_table" not in stored
    for form in FORMS:
        text = getattr(pickle.loads(stored), form)()
        assert text == getattr(table, form)()
        assert "Simulated rows." in text


def test_a_fixed_coefficient_has_no_standard_error(data):
    model = MixtureOLS.from_formula("y ~ x", data, error="normal")
    rows = csv.reader(io.StringIO(model.fit_constrained("x[1] = -1").coef_table().as_csv()))
    assert next(row for row in rows if row[1] == "x")[4:] == ["-1", ""]


@doubts_ignored()
def test_an_interval_that_says_nothing_reads_as_not_determined(results):
    horses = pd.read_csv(ROOT / "data/simulated_horses.csv")
    by_horse = fit(horses, "logviral ~ SLFN11 + viperin + Tetherin", groups="horse")
    assert by_horse.conf_int().loc["sigma[1]", 1] > 1e6
    for form in FORMS:
        for table in (by_horse.summary(), by_horse.coef_table()):
            assert getattr(table, form)().count("not determined") == 1
        assert "not determine" not in getattr(results.summary(), form)()
    assert "do not determine sigma[1]" in by_horse.summary2().as_text()


def test_only_intervals_that_fill_their_range_are_undetermined():
    rows = [
        ("coef", 0.001, 0.001, -2, 2, False),
        ("sigma", 1, np.nan, 0.1, 10, False),
        ("sigma", 1, np.nan, 1e-3, 1e3, True),
        ("proportion", 0.001, np.nan, 1e-6, 0.5, False),
        ("proportion", 0.5, np.nan, 1e-5, 1 - 1e-5, True),
        ("coef", 1, np.nan, np.nan, np.nan, True),
    ]
    names = ["kind", "estimate", "statistic", "conf_low", "conf_high", "expected"]
    table = pd.DataFrame(rows, columns=names).assign(std_error=1.0)
    assert undetermined(table).tolist() == table["expected"].tolist()


def test_the_summary_keeps_the_numbers_beside_the_names(results):
    assert "Component 1 (Falling)" in results.summary(names=["Rising", "Falling"]).as_text()


@pytest.mark.parametrize("names", ["ab", ["a"], ["a", "a"], {2: "c"}, {"a", "b"}, 3])
def test_bad_names_are_refused(results, names):
    with pytest.raises(SpecificationError, match=r"^names"):
        results.coef_table(names)


def labels_of(table):
    return pd.read_csv(io.StringIO(table.as_csv())).query("section != 'Note'")["term"].tolist()


def test_terms_are_kept_in_order_dropped_and_renamed(data):
    results = fit(data, "y ~ x * z + C(g) + I(x**2)", error="normal", common=["C(g)"])
    assert labels_of(results.coef_table(keep=["^z$", "I(x**2)"]))[:3] == ["z", "I(x ** 2)", "Scale"]
    dropped = results.coef_table(drop=["C(g)", "z"])
    assert labels_of(dropped)[:4] == ["Intercept", "x", "I(x ** 2)", "Scale"]
    assert "g fixed effects" in labels_of(dropped)
    assert dropped.notes[-1] == "The table leaves out 2 of the model's columns."
    table = results.coef_table(labels={"x": "<i>%", "g": "Site", "y": "Yield", "Scale": "=SD"})
    assert {"<i>%", "<i>% × z", "Site: b", "'=SD"} < set(labels_of(table))
    assert "The response is Yield" in table.notes[0]
    assert "<i>" not in table.as_html()
    assert r"\textless{}i\textgreater{}\%" in table.as_latex()
    for bad in ({"keep": "xx"}, {"drop": ["x", "(("]}, {"labels": {"xx": "a"}}, {"stars": [5]}):
        with pytest.raises(SpecificationError, match=next(iter(bad))):
            results.coef_table(**bad)


def test_many_fixed_effects_fold_unless_they_are_kept(data):
    results = fit(data.assign(unit=data.index % 24), "y ~ x + C(unit)", k=1, error="normal")
    assert labels_of(results.coef_table())[:4] == ["Intercept", "x", "Scale", "unit fixed effects"]
    assert "C(unit)[T.23]" in labels_of(results.coef_table(keep=["x", "C(unit)"]))


def test_stars_follow_the_p_values_and_the_classes_are_counted(data):
    results = fit(data, "y ~ x + z", error="normal")
    p = results.pvalues["z[0]"]
    table = results.coef_table(["a", "b"], stars=[p / 2, (1 + p) / 2])
    cells = pd.read_csv(io.StringIO(table.as_csv())).set_index("term")
    assert cells.loc[["x", "z", "Scale"], "a stars"].fillna("").tolist() == ["**", "*", ""]
    counts = results.classes.value_counts().sort_index()
    assert cells.loc["Rows Assigned", ["a", "b"]].astype(int).tolist() == counts.tolist()
    assert "$^{{*}{*}}$" in table.as_latex()
    assert "*" not in results.coef_table().as_text()
