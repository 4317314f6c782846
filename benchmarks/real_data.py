"""Fits to real tables with known groups: data/real_data.csv and data/real_summary.csv.

real_tables.py chooses the tables. Tune on ``--split tuning`` only, or the report means nothing.
Accuracy is the share of rows in the right class under the best matching, and a fit that fails
scores the share of the commonest label. Log densities are per row, on a fixed 30% of the rows
held out. A win or a loss is a difference of more than two of its standard errors.
"""

import argparse
import pickle
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from real_tables import DATA, SEED, digest, load
from scipy.optimize import linear_sum_assignment
from tqdm import tqdm

import mixreg_sp
from mixreg_sp.exceptions import MixtureError, MixtureWarning

FLEXMIX = Path(__file__).resolve().with_name("flexmix.R")
CHECKPOINTS = FLEXMIX.with_name(".checkpoints")
ERRORS = {"default": "kde", "normal": "normal"}
# One row whose density underflows must not make a table's mean infinite.
LOG_FLOOR = np.log(np.finfo(float).tiny)


def checkpoint(folder: Path, entry: Any, part: str) -> Path:
    key = digest(f"{entry.formula} {entry.label} {entry.n}".encode())
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{entry.name}-{key:x}-{part}.pickle"


def store(path: Path, value: Any) -> None:
    path.with_suffix(".part").write_bytes(pickle.dumps(value))
    path.with_suffix(".part").replace(path)


def version_folder() -> Path:
    # The source is in the key too, since tuning changes the numbers before the version.
    files = sorted(Path(mixreg_sp.__file__).parent.rglob("*.py"))
    source = digest(b"".join(path.read_bytes() for path in files))
    return CHECKPOINTS / mixreg_sp.__version__ / f"real-{source:x}"


def training_rows(n: int) -> np.ndarray:
    return np.random.RandomState(SEED).permutation(n) < 0.7 * n


def agreement(first: Any, second: Any) -> float:
    counts = pd.crosstab(np.asarray(first), np.asarray(second)).to_numpy()
    return counts[linear_sum_assignment(counts, maximize=True)].sum() / counts.sum()


def accuracy(results: Any, data: pd.DataFrame) -> float:
    return agreement(np.zeros(len(data)) if results is None else results.classes, data["label"])


def attempt(call: Callable[[], Any]) -> tuple[Any, str]:
    """The result, or None if the package refuses; and the names of what it raised."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call()
        except MixtureError as error:
            return None, type(error).__name__
    names = {w.category.__name__ for w in caught if issubclass(w.category, MixtureWarning)}
    return result, " ".join(sorted(names))


def fit(entry: Any, data: pd.DataFrame, error: str, rng: int | None = None) -> tuple[Any, str]:
    model = partial(mixreg_sp.MixtureOLS.from_formula, entry.formula, data, k=entry.k, error=error)
    return attempt(lambda: model().fit(rng=rng, progress=False))


def log_density(results: Any, data: pd.DataFrame) -> np.ndarray:
    if results is None:
        return np.full(len(data), np.nan)
    lines, sigma = np.asarray(results.predict(data, which="components")), np.asarray(results.sigma)
    density = results.error_pdf((data.iloc[:, [0]].to_numpy(float) - lines) / sigma) / sigma
    with np.errstate(divide="ignore"):
        return np.log(density @ np.asarray(results.proportions))


def measure_fits(entry: Any, data: pd.DataFrame) -> dict[str, Any]:
    row: dict[str, Any] = {}
    train = training_rows(len(data))
    for method, error in ERRORS.items():
        results, row[f"warnings_{method}"] = fit(entry, data, error)
        row[f"accuracy_{method}"] = accuracy(results, data)
        row[f"failed_{method}"] = results is None
        row[f"density_{method}"] = log_density(fit(entry, data[train], error)[0], data[~train])
        if method == "default" and results and (other := fit(entry, data, error, rng=1)[0]):
            row["moved_by_seed"] = 1 - agreement(results.classes, other.classes)
    return row


def measure_choices(entry: Any, data: pd.DataFrame) -> dict[str, Any]:
    row: dict[str, Any] = {}
    select_k = partial(mixreg_sp.select_k, entry.formula, data, range(1, 5), folds=None)
    for method, error in ERRORS.items():
        selection = attempt(partial(select_k, error=error, progress=False))[0]
        row[f"k_{method}"] = selection.best_k if selection else 0
    if hasattr(mixreg_sp, "select_model"):
        selection = attempt(partial(mixreg_sp.select_model, entry.formula, data, k=entry.k))[0]
        row["accuracy_selected"] = accuracy(selection.best if selection else None, data)
        row["call_selected"] = selection.call if selection else ""
    return row


def run_flexmix(entries: list[Any], tables: dict[str, pd.DataFrame]) -> dict[str, dict[str, Any]]:
    """flexmix's figures by table, from one call of R for all that are not yet stored."""
    folder = CHECKPOINTS / f"flexmix-{digest(FLEXMIX.read_bytes()):x}"
    paths = {entry.name: checkpoint(folder, entry, "fit") for entry in entries}
    rows = [
        tables[entry.name]
        .set_axis(["y", "x", "label"], axis=1)
        .assign(name=entry.name, k=entry.k, train=training_rows(entry.n).astype(int))
        for entry in entries
        if not paths[entry.name].exists()
    ]
    for name, fits in call_r(pd.concat(rows)) if rows else []:
        held_out = ~training_rows(len(fits))
        row = {
            "accuracy_flexmix": agreement(fits["class"].fillna(0), tables[name]["label"]),
            "failed_flexmix": fits["class"].isna().any(),
            "density_flexmix": fits["log_density"].to_numpy(float)[held_out],
        }
        store(paths[name], row)
    return {name: pickle.loads(path.read_bytes()) for name, path in paths.items() if path.exists()}


def call_r(rows: pd.DataFrame) -> list[tuple[Any, pd.DataFrame]]:
    if not shutil.which("Rscript"):
        print("Skipping flexmix: Rscript is not on the path.")
        return []
    with tempfile.TemporaryDirectory() as folder:
        given, fits = Path(folder, "tables.csv"), Path(folder, "fits.csv")
        rows.drop(columns="label").to_csv(given, index=False)
        run = subprocess.run(["Rscript", FLEXMIX, given, fits], capture_output=True, text=True)
        if run.returncode:
            print(f"Skipping flexmix: {run.stderr.strip()}")
            return []
        return list(pd.read_csv(fits).groupby("name"))


def reduce_densities(row: dict[str, Any]) -> dict[str, Any]:
    """Replace the rows' log densities by their means, and the default's lead in standard errors."""
    each = {name: np.maximum(row[name], LOG_FLOOR) for name in row if name.startswith("density_")}
    reduced = {name: values.mean() for name, values in each.items()}
    for rival in ("normal", "flexmix"):
        if f"density_{rival}" in each:
            lead = each["density_default"] - each[f"density_{rival}"]
            # The default may be the normal fit itself, and then rounding error is no win.
            error = max(lead.std(ddof=1) / np.sqrt(len(lead)), 1e-3)
            reduced[f"z_over_{rival}"] = lead.mean() / error
    return {**row, **reduced}


def measure(chosen: pd.DataFrame, quick: bool) -> pd.DataFrame:
    entries, folder = list(chosen.itertuples()), version_folder()
    tables = {entry.name: load(entry) for entry in entries}
    flexmix, rows = run_flexmix(entries, tables), []
    for entry in tqdm(entries, disable=None):
        row = dict(flexmix.get(entry.name, {}))
        for part in [measure_fits] if quick else [measure_fits, measure_choices]:
            path = checkpoint(folder, entry, part.__name__)
            if not path.exists():
                store(path, part(entry, tables[entry.name]))
            row |= pickle.loads(path.read_bytes())
        rows.append(reduce_densities(row))
    methods = [*ERRORS, "flexmix"]
    columns = [
        *(f"{figure}_{method}" for figure in ("accuracy", "density") for method in methods),
        *("z_over_normal", "z_over_flexmix", "k_default", "k_normal", "moved_by_seed"),
        *("warnings_default", "warnings_normal", "accuracy_selected", "call_selected"),
        *(f"failed_{method}" for method in methods),
    ]
    described = chosen[["name", "formula", "k", "n", "separable", "oracle"]]
    return described.join(pd.DataFrame(rows, chosen.index, columns))


def figures(t: pd.DataFrame) -> dict[str, pd.Series]:
    """For each figure, its value on the tables that it concerns."""
    lead, gap = t["accuracy_default"] - t["accuracy_normal"], t["oracle"] - t["accuracy_default"]
    warns = t["warnings_default"] != ""
    found = {"default accuracy less the normal fit's": lead}
    for method, suffix in (("default", ""), ("normal", ", with normal errors")):
        k = t[f"k_{method}"].dropna()
        found[f"select_k answers 1{suffix}"] = k == 1
        found[f"select_k finds the number of labels{suffix}"] = k == t["k"][k.index]
    found["another seed moves over 5% of rows"] = t["moved_by_seed"].dropna().round(9) > 0.05
    found["warns, on fits within 5 points of the oracle"] = warns[gap <= 0.05]
    found["warns, on fits over 10 points below it"] = warns[gap > 0.1]
    for method in (*ERRORS, "flexmix", "selected"):
        found[f"accuracy, {method}"] = t[f"accuracy_{method}"]
    found["accuracy, oracle"] = t["oracle"]
    for rival in ("normal", "flexmix"):
        z = t[f"z_over_{rival}"].dropna()
        found[f"held-out density beats {rival}"] = z > 2
        found[f"held-out density loses to {rival}"] = z < -2
    return found | {f"fails, {method}": t[f"failed_{method}"] for method in (*ERRORS, "flexmix")}


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for name, separable in (("separable", True), ("other", False)):
        for figure, values in figures(table[table["separable"] == separable]).items():
            numbers = values.dropna().astype(float)
            count = numbers.sum() if values.dtype == bool and len(numbers) else np.nan
            rows.append((name, figure, numbers.mean(), numbers.sem(), count, len(numbers)))
    return pd.DataFrame(rows, columns=["tables", "figure", "mean", "se", "count", "out_of"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", choices=["report", "tuning"], default="report")
    parser.add_argument("--quick", action="store_true", help="skip select_k and select_model")
    parser.add_argument("--out", type=Path, help="the folder for the two tables")
    options = parser.parse_args()
    chosen = pd.read_csv(DATA / "real_tables.csv")
    table = measure(chosen[chosen["split"] == options.split], options.quick)
    summary = summarise(table)
    # A trial must not overwrite the published figures.
    published = options.split == "report" and not options.quick
    folder = options.out or (DATA if published else CHECKPOINTS / options.split)
    folder.mkdir(parents=True, exist_ok=True)
    table.to_csv(folder / "real_data.csv", index=False, float_format="%.4g")
    summary.to_csv(folder / "real_summary.csv", index=False, float_format="%.4g")
    print(summary.round(3).to_string(index=False, na_rep=""), f"\nWritten to {folder}")


if __name__ == "__main__":
    main()
