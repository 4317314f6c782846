"""From format 2 to format 3.

Formats 1 and 2 stored a density's unsmoothed masses, and left the smoothing to the code. So the
smoothing rules and constants of releases 0.2.0 and 0.3.1 are copied here, and must never change.
"""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np

from ..core.arrays import Array
from ..diagnostics.finding import Part, parameter
from ..inputs.design import Design
from .current import State, load_model

# Each kernel's density, given the square of its argument.
_KERNELS: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda s: np.exp(-np.minimum(s, 200) / 2) / np.sqrt(2 * np.pi),
    "epanechnikov": lambda s: np.maximum(1 - s / 5, 0) * 0.75 / np.sqrt(5),
    "biweight": lambda s: np.maximum(1 - s / 7, 0) ** 2 * 15 / 16 / np.sqrt(7),
}
# How a note named components: "Component 1", "components 0 and 2", "components 2, 0 and 1".
_MENTION = r"^Component \d+|(?<=of |n, )components \d+(?:, \d+)* and \d+"


def upgraded(state: State) -> State:
    """Only results and predictions change."""
    if "estimates" not in state:
        return state
    design = design_of(state)
    findings = [[name, *_parts(note, design)] for name, note in state.get("findings", [])]
    return {**state, "estimates": _estimates(state["estimates"], design), "findings": findings}


def design_of(state: State) -> Design:
    """Results hold their model, already restored. A prediction holds only the model's state."""
    model = state["design"] if "design" in state else state["model"].__getstate__()
    return load_model({**model, "table": None}).design


def _estimates(old: State, design: Design) -> State:
    new, restrictions = dict(old), old.get("restrictions")
    n_free = len(old["params"]) - (0 if restrictions is None else len(restrictions[1]))
    counted = n_free + 3 * new.pop("n_extra_peaks", 0)
    log_n = np.log(old.get("effective_nobs") or old["nobs"])
    new.update(bic=float(2 * (old["df_density"] - old["llf"]) + counted * log_n), density=None)
    new["solution"] = solution = dict(old["solution"])
    solution["is_normal"] = is_wide = solution.pop("smoothed", False)
    if design.options.error == "kde":
        mixture = design.mixture
        etas = solution["state"][0, mixture.n_regular :].reshape(mixture.law.d, -1)
        parts = [_density(eta, design, is_wide) for eta in etas]
        eta, is_warped, bandwidths = map(np.array, zip(*parts, strict=True))
        new["density"] = {
            "eta": eta[None],
            "is_warped": bool(is_warped[0]),
            "bandwidths": bandwidths,
        }
        if is_wide:
            # Its density stays as it was, but a refit now has normal errors.
            solution["state"] = solution["state"][:, : mixture.n_regular]
    return new


def _density(eta: Array, design: Design, is_wide: bool) -> tuple[Array, bool, float]:
    """One density with its masses smoothed, whether its grid is warped, and its bandwidth."""
    nobs, step, origin, _, log_spread, log_bandwidth = eta[:6]
    places, bandwidth = np.arange(len(eta) - 6), np.exp(log_bandwidth)
    inside = (places >= 6) & (places < len(places) - 6)
    masses, u = eta[6:] ** 2 * inside, (origin + places) * step
    kernel = _KERNELS[design.options.kernel]
    is_warped = design.options.bandwidth == "auto" and not is_wide

    def smoothed(masses: Array, width: float) -> Array:
        lags = np.minimum(places, len(places) - places)
        spectrum = np.fft.rfft(kernel(lags**2 / max((width / step) ** 2 - 1 / 3, 0.3))).real
        return np.fft.irfft(np.fft.rfft(masses) * spectrum / spectrum[0], len(places))

    lone: Array | float = 0.0
    if is_wide:
        gaps = (u[:, None] - np.sqrt(1 - 0.89**2) * u) * (2.5 / 0.89)
        total = kernel(gaps**2) @ masses * (step * 2.5 / 0.89)
    elif is_warped:
        mixture = design.mixture
        n_params = (mixture.layout.size + mixture.k - 1) // mixture.law.d
        bandwidth = np.hypot(0.45 * bandwidth, min(1.5 * n_params / nobs, 0.45))
        in_tails = np.hypot(bandwidth, 0.45 * nobs**-0.2)
        bulk = 1 / (1 + (np.sinh(np.clip(u, -50, 50)) / 1.8) ** 6)
        total = smoothed(masses * bulk, bandwidth) + smoothed(masses * (1 - bulk), in_tails)
        lone = (1 - bulk) * kernel(np.zeros(1)) * step / (in_tails * nobs)
    else:
        total = smoothed(masses, bandwidth)
    total = np.maximum(total * inside - 1e-15, 0)
    roots = total / np.sqrt(total + lone + 1e-300)
    return np.append(eta[:6], roots), is_warped, bandwidth * np.exp(log_spread)


def _parts(note: str, design: Design) -> list[Part]:
    """A note with the numbers of its components, and of its parameter, taken out of the text."""
    if mention := re.search(_MENTION, note):
        pieces = re.split(r"(\d+)", mention[0])
        numbered = [int(piece) if piece.isdigit() else piece for piece in pieces]
        return [note[: mention.start()], *numbered, note[mention.end() :]]
    for one in design.parameters:
        before, found, after = note.partition(f", with {one.name} near ")
        if found:
            return [f"{before}, with ", *parameter(one), f" near {after}"]
    return [note]
