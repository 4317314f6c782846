"""Draw the README's picture: the classes that ``select_k`` finds in simulated data with one."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from mixreg_sp import MixtureResults, select_k
from mixreg_sp.exceptions import MixtureWarning

COLOURS = ("#0072B2", "#E69F00", "#009E73")
LAWS = {"normal": "Normal errors", "kde": "The default"}
TITLES = ("Simulated: one line, skewed errors", "Simulated: a skewed panel with one class")


def draw(is_panel: bool) -> pd.DataFrame:
    """400 rows, or 200 subjects with five visits. Errors and intercepts are gamma of shape 2."""
    rng = np.random.default_rng(0)

    def skewed(n: int) -> np.ndarray:
        return (rng.gamma(2, size=n) - 2) / np.sqrt(2)

    if is_panel:
        unit, x = np.divmod(np.arange(1000), 5)
        level = skewed(200)[unit]
    else:
        unit, x, level = np.arange(400), rng.uniform(0, 4, 400), 0
    return pd.DataFrame({"id": unit, "x": x, "y": level + 0.3 * x + skewed(len(x))})


def chosen(is_panel: bool, error: str) -> MixtureResults:
    options = {"groups": "id", "re_formula": "~ 1"} if is_panel else {}
    return select_k("y ~ x", draw(is_panel), [1, 2, 3], folds=None, error=error, **options).best


def picture() -> plt.Figure:
    figure = plt.figure(figsize=(10, 3), layout="constrained")
    for half, is_panel, title in zip(figure.subfigures(1, 2), (False, True), TITLES, strict=True):
        data, ends = draw(is_panel), pd.DataFrame({"x": [0, 4]})
        half.suptitle(title, fontweight="bold")
        axes = half.subplots(1, 2, sharey=True)
        for ax, (error, name) in zip(axes, LAWS.items(), strict=True):
            results = chosen(is_panel, error)
            lines = results.predict(ends, "components")
            for j, rows in data.groupby(results.classes):
                if is_panel:
                    paths = rows.pivot(index="x", columns="id", values="y")
                    ax.plot(paths, color=COLOURS[j], lw=0.5, alpha=0.55)
                else:
                    ax.plot(rows["x"], rows["y"], ".", ms=3.5, color=COLOURS[j])
            ax.plot(ends["x"], lines, color="black", lw=1.4, zorder=3)
            k = lines.shape[1]
            ax.set_title(f"{name}: {k} class{'es' * (k > 1)}", fontsize=11)
            ax.set(xlabel="Visit" if is_panel else "x", xticks=range(5))
            ax.spines[["top", "right"]].set_visible(False)
        axes[0].set(ylabel="y")
    return figure


if __name__ == "__main__":
    warnings.simplefilter("ignore", MixtureWarning)
    picture().savefig(Path(__file__).parent / "_static" / "false_classes.png", dpi=130)
