"""Write the manual's tables of results from the files in ``data/``.

A page marks the place of each with the comment ``.. table of NAME``, for a name in ``TABLES``.
"""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

DOCS = Path(__file__).resolve().parent
DATA = DOCS.parent / "data"
PAGES = (DOCS.parent / "README.rst", DOCS / "accuracy.rst", DOCS / "speed.rst")
PLACE = re.compile(r"^(\.\. table of (\w+)\n)(?:\n==.*\n(?:.+\n)+)?", re.MULTILINE)
CELL = ["n", "case", "estimator", "parameter"]


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(DATA / f"{name}.csv")


def span(values: pd.Series) -> str:
    return f"{values.min():.2f} to {values.max():.2f}"


def geometric_mean(values: pd.Series) -> float:
    return float(np.exp(np.log(values).mean()))


def real() -> pd.DataFrame:
    rows = read("real_summary").query("tables == 'separable'")
    rows = rows[~rows["figure"].str.startswith("fails")]
    shown = [
        f"{r.mean:.3f} (s.e. {r.se:.3f})" if np.isnan(r.count) else f"{r.count:.0f} of {r.out_of}"
        for r in rows.itertuples()
    ]
    return pd.DataFrame({"Figure": rows["figure"], "Measured": shown})


def paper_rmse() -> pd.DataFrame:
    cells = read("simulation_results").merge(read("published_simulation"), on=CELL)
    cells["ratio"] = 100 * cells["rmse"] / cells["rmse_x100"]
    table = cells.pivot_table("ratio", "estimator", "case", geometric_mean)
    by_estimator = cells.groupby("estimator")
    table["All"] = by_estimator["ratio"].agg(geometric_mean)
    table = table.map("{:.2f}".format).assign(Samples=by_estimator["replicates"].min())
    return table.rename_axis("Estimator").reset_index()


def paper_coverage() -> pd.DataFrame:
    cells = read("simulation_results").query("estimator == 'KDEEM'")
    table = cells.pivot_table("coverage", "case", "n", span).add_prefix("n = ")
    table["Fits that warn"] = cells.groupby("case")["warned"].mean().map("{:.1%}".format)
    return table.rename_axis("Case").reset_index()


def printed_algorithm() -> pd.DataFrame:
    table = read("simulation_printed_algorithm").drop(columns="replicates").round(2)
    return table.rename(columns=lambda name: name.replace("steps_", "After ").capitalize())


def other_designs() -> pd.DataFrame:
    cells = read("simulation_designs").query("estimator != 'MLEEM'")
    keys = ["case", "estimator"]
    slopes = cells[cells["parameter"].str.startswith("x")].groupby(keys)["efficiency"].median()
    table = cells.groupby(keys, sort=False)["coverage"].agg(span).to_frame("Coverage")
    table["Efficiency of slopes"] = slopes.round(1)
    return table.rename_axis(["Design", "Estimator"]).reset_index()


def small_samples() -> pd.DataFrame:
    names = {
        "fit": "Fit",
        "coverage_large": "Coverage, large",
        "coverage_small": "Coverage, small",
        "misclassified": "Rows misclassified",
    }
    return read("simulation_small_samples")[list(names)].round(2).rename(columns=names)


def horse_ccp() -> pd.DataFrame:
    table = read("simulation_horse_ccp").agg(["min", "median", "max"]).T.round(1)
    return table.set_axis(["Least", "Median", "Most"], axis=1).rename_axis("Fit").reset_index()


def features() -> pd.DataFrame:
    cells = read("simulation_features")
    by_feature = cells.assign(share=cells["bias"].abs() / cells["rmse"]).groupby(
        "feature", sort=False
    )
    columns = {
        "Coverage": by_feature["coverage"].agg(span),
        "Largest bias, over RMSE": by_feature["share"].max().round(2),
        "Samples": by_feature["replicates"].min(),
    }
    return pd.DataFrame(columns).rename_axis("Feature").reset_index()


def percentages(name: str) -> pd.DataFrame:
    """A stored table of rates."""
    table = read(name).rename(columns=lambda column: column.replace("_", " ").capitalize())
    # A column of nothing but 100% is read as whole numbers.
    rates = table.select_dtypes("number").drop(columns="Replicates")
    table[rates.columns] = rates.map("{:.0%}".format, na_action="ignore").fillna("")
    return table.rename(columns={"Kde": "Kernel errors", "Normal": "Normal errors"})


def profile() -> pd.DataFrame:
    cells = read("simulation_profile")
    columns = {
        "Design": cells["design"],
        "Entropy": cells["entropy"].map("{:.2f}".format),
        "Bias": cells["bias_of_gap"].map("{:+.1%}".format),
        "Bias within classes": cells["bias_within_classes"].map("{:+.0%}".format),
        "Coverage": cells[["coverage_large", "coverage_small"]].apply(span, axis=1),
        "False rejections": cells["false_rejections"].map("{:.0%}".format),
    }
    return pd.DataFrame(columns)


def outcome() -> pd.DataFrame:
    cells = read("simulation_outcome").groupby("design", sort=False)

    def percent(values: pd.Series) -> str:
        return f"{values.min():+.0%} to {values.max():+.0%}"

    columns = {
        "Entropy": cells["entropy"].first().map("{:.2f}".format),
        "Bias": cells["bias"].agg(percent),
        "Bias within classes": cells["bias_by_class"].agg(percent),
        "Coverage": cells["coverage"].agg(span),
    }
    return pd.DataFrame(columns).reset_index(names="Design")


def growth() -> pd.DataFrame:
    cells = read("simulation_growth")
    slope = cells["slope_sd"].map(lambda sd: f"; slope sd {sd:g}" if sd else "")
    columns = {
        "Errors; intercepts": cells["errors"] + "; " + cells["intercepts"] + slope,
        "Fit": cells["fit"],
        "Slope RMSE": cells["slope_rmse"].map("{:.3f}".format),
        "Subjects right": cells["subjects_right"].map("{:.0%}".format),
        "Coverage": cells.filter(like="covers").apply(span, axis=1),
        "Spurious class": cells["spurious_class"].map("{:.0%}".format),
        "True class found": cells["true_class_found"].map("{:.0%}".format),
        "Samples; for k": cells["samples"].astype(str) + "; " + cells["selections"].astype(str),
    }
    return pd.DataFrame(columns)


def true_k() -> pd.DataFrame:
    """The README's table: how often ``select_k`` is right, from two of the studies."""
    lines = read("simulation_choosing_k").set_index("design")
    panels = read("simulation_growth").query("slope_sd == 0").set_index(["errors", "fit"])
    rows = [
        (name, *lines.loc[design, ["normal", "kde", "replicates"]])
        for name, design in (
            ("One line, skewed errors", "one line"),
            ("Two lines, skewed errors", "case VI"),
            ("Two lines, normal errors", "case I"),
        )
    ]
    for name, errors in (("skewed", "gamma"), ("normal", "normal")):
        fits = panels.loc[errors].loc[["normal", "kde"]]
        samples = fits["selections"].min()
        rows.append((f"A {name} panel with one class", *(1 - fits["spurious_class"]), samples))
    return pd.DataFrame(
        [(name, f"{normal:.0%}", f"{kde:.0%}", int(n)) for name, normal, kde, n in rows],
        columns=["Simulated data", "Normal errors", "The default", "Samples"],
    )


def ablation() -> pd.DataFrame:
    return read("ablation").rename(columns=str.capitalize)


def families() -> pd.DataFrame:
    table = read("simulation_families").set_index(["family", "n", "samples"])
    table = table.apply(lambda shares: shares.map("{:.0%}".format)).reset_index()
    return table.rename(
        columns=lambda name: name.replace("_", " ").capitalize() if name != "n" else name
    )


def components() -> pd.DataFrame:
    table = read("simulation_components").set_index(["lines", "n", "samples"])
    table = table.map("{:.0%}".format).reset_index()
    names = ["Missed", "False", "Poor fit", "flexmix: missed", "flexmix: false"]
    return table.set_axis(["Lines", "n", "Samples", *names], axis=1)


def panels() -> pd.DataFrame:
    cells = read("simulation_panels")
    arguments = {"ar": "ar", "equal_re": "equal_re=False", "entity_effects": "entity_effects"}
    columns = {
        "Model": cells["model"].map(arguments),
        "Errors": cells["errors"],
        "Slope RMSE": cells["slope_rmse"].map("{:.3f}".format),
        "That of the normal fit": cells["slope_rmse_normal"].map("{:.3f}".format),
        "Coverage": cells["coverage"].map("{:.3f}".format),
        "Misfit warning": cells["warned_of_misfit"].map("{:.0%}".format),
        "Spurious class": cells["false_class"].map("{:.0%}".format),
        "True class found": cells["true_class_found"].map("{:.0%}".format),
    }
    return pd.DataFrame(columns)


def speed() -> pd.DataFrame:
    def amount(value: float, unit: str) -> str:
        return f"{value:,.0f} {unit}" if value >= 100 else f"{value:.3g} {unit}"

    def ratio(value: float) -> str:
        if value < 0.2:
            return f"{1 / value:.0f} times as fast"
        return f"{value:.2g} times" if value < 10 else f"{value:.0f} times"

    rows = [
        (r.work, amount(r.ours, r.unit), r.against, amount(r.theirs, r.unit), ratio(r.ratio))
        for r in read("speed").itertuples()
    ]
    return pd.DataFrame(rows, columns=["Work", "Ours", "Against", "That", "Ratio"])


TABLES: dict[str, Callable[[], pd.DataFrame]] = {
    **{
        table.__name__: table
        for table in (real, paper_rmse, paper_coverage, printed_algorithm, other_designs)
    },
    **{table.__name__: table for table in (small_samples, horse_ccp, features, ablation, speed)},
    "diagnostics": lambda: percentages("simulation_diagnostics"),
    "components": components,
    "growth_checks": lambda: percentages("simulation_growth_checks"),
    "sound_fits": lambda: percentages("simulation_sound_fits"),
    "true_k": true_k,
    "families": families,
    "growth": growth,
    "panels": panels,
    "panel_checks": lambda: percentages("simulation_panel_checks"),
    "outcome": outcome,
    "profile": profile,
    "choosing_k": lambda: percentages("simulation_choosing_k"),
    "test_size": lambda: percentages("simulation_test_size"),
}


def as_rst(frame: pd.DataFrame) -> str:
    """A simple table, whose cells are shown as they are typed."""

    def cell(value: object) -> str:
        text = re.sub(r"[\\*`|]|_\b", r"\\\g<0>", str(value))
        # A cell that starts like an item would become a list.
        return re.sub(r"^(?=(?:[-+]|\(?\w+[.)])(?: |$))", r"\\", text)

    rows = [list(map(cell, row)) for row in (frame.columns, *frame.itertuples(index=False))]
    for row in rows:
        # An empty first cell would continue the row above.
        row[0] = row[0] or ".."
    widths = [max(2, *map(len, column)) for column in zip(*rows, strict=True)]
    rule = ["=" * width for width in widths]
    lines = (rule, rows[0], rule, *rows[1:], rule)
    return "".join("  ".join(map(str.ljust, line, widths)).rstrip() + "\n" for line in lines)


def renewed(page: str) -> str:
    """The page with a current table under each mark, in place of any that is there."""

    def current(found: re.Match[str]) -> str:
        try:
            return f"{found[1]}\n{as_rst(TABLES[found[2]]())}"
        except FileNotFoundError as missing:
            print(f"No table of {found[2]}: run the study that writes {missing.filename}.")
            return found[1]

    return PLACE.sub(current, page)


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(renewed(path.read_text("utf-8")), "utf-8")
