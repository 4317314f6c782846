"""Print the README's table of error laws on the Mack Creek animals, and draw its picture."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from mixreg_sp import MixtureOLS, datasets

FORMULA = "np.log(weight_g) ~ np.log(length_mm)"
SPECIES = ["trout", "salamander"]  # as the components are numbered: the larger first
BLUE, ORANGE, RED = "#0072B2", "#E69F00", "#CC3311"


def held_out(creek: pd.DataFrame, error: str) -> dict[str, float]:
    """Fit every second animal, and score the rest, in per cent."""
    seen, unseen = creek.iloc[::2], creek.iloc[1::2]
    results = MixtureOLS.from_formula(FORMULA, seen, error=error).fit()
    species = unseen["species"].map(SPECIES.index).to_numpy()
    own_line = np.arange(len(unseen)), species
    y = np.log(unseen["weight_g"])
    scores = {"species right": results.predict(unseen, "posterior").idxmax(axis=1) == species}
    for level in (50, 80, 95, 99):
        frame = results.get_prediction(unseen).summary_frame(alpha=1 - level / 100)
        low, high = (
            frame.xs(f"obs_ci_{end}", axis=1, level=1).to_numpy()[own_line]
            for end in ("lower", "upper")
        )
        scores[f"inside {level}%"] = y.between(low, high)
    return {name: 100 * hits.mean() for name, hits in scores.items()}


def comparison() -> pd.DataFrame:
    creek = datasets.load_creek()
    return pd.DataFrame({error: held_out(creek, error) for error in ("kde", "normal", "t")}).T


def picture() -> plt.Figure:
    creek = datasets.load_creek()
    results = MixtureOLS.from_formula(FORMULA, creek).fit()
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.1), layout="constrained")

    lengths = pd.DataFrame({"length_mm": [20, 200]})
    lines = np.exp(results.predict(lengths, "components"))
    for j, colour in enumerate([BLUE, ORANGE]):
        animals = creek[results.classes == j]
        left.loglog(animals["length_mm"], animals["weight_g"], ".", ms=2, color=colour)
        left.plot(lengths, lines[j], color="black", lw=0.8)
    left.text(90, 1.5, "trout", color=BLUE)
    left.text(25, 10, "salamanders", color="#9A6A00")
    left.set(xlabel="Length (mm)", ylabel="Weight (g)", title="Two lines, found without labels")
    left.set_xticks([25, 50, 100, 200], ["25", "50", "100", "200"])
    left.set_yticks([0.1, 1, 10, 100], ["0.1", "1", "10", "100"])
    left.minorticks_off()

    errors = results.predict(which="components").rsub(np.log(creek["weight_g"]), axis=0)
    errors = (errors / results.sigma).to_numpy()[np.arange(len(creek)), results.classes]
    edges, t = np.linspace(-4, 4, 49), np.linspace(-4, 4, 400)
    heights = np.histogram(errors, edges)[0] / len(errors) / np.diff(edges)
    right.stairs(heights, edges, fill=True, color="0.85", label="residuals")
    right.plot(t, results.error_pdf(t), color="black", label="kernel estimate")
    right.plot(t, np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi), "--", color=RED, label="normal")
    right.set(xlabel="Standardised error", ylabel="Density", title="The errors are not normal")
    right.legend(frameon=False)
    for ax in (left, right):
        ax.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    print(comparison().round(1))
    picture().savefig(Path(__file__).parent / "_static" / "creek.png", dpi=130)
