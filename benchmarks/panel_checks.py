"""How often the default fit of a simulated panel names what its model lacks.

Writes data/simulation_panel_checks.csv. A panel has 200 subjects in two classes, with six visits
and a random intercept. The errors are normal, gamma and lognormal in turn.
"""

from functools import partial

import numpy as np
import pandas as pd
from common import SEED, replicate, save
from panel_models import LAWS, SHARE, SLOPES, SUBJECTS, VISITS, draw_errors

from mixreg_sp import MixtureOLS

# The words by which a warning names each fault.
FAULTS = {
    "serial errors": 'ar="time"',
    "unequal effects": "equal_re=False",
    "a random slope": 're_formula="~ time"',
    "a logarithm": "np.log(y)",
    "a second level": "same 'site'",
    "changing class": "change component",
}
FAULTY, SOUND = 30, 120


def draw(fault: str, i: int) -> pd.DataFrame:
    rng, shape = np.random.default_rng([SEED, i]), (SUBJECTS, VISITS)
    errors = draw_errors(list(LAWS)[i % 3], 0.7 * (fault == "serial errors"), rng)
    (subject, time), x = np.indices(shape), rng.normal(size=shape)
    second, (level, slope, site) = (
        rng.random((SUBJECTS, 1)) < SHARE,
        rng.normal(size=(3, SUBJECTS, 1)),
    )
    if fault == "changing class":
        second = rng.random(shape) < SHARE
        level = 4 * second
    elif fault == "unequal effects":
        level = level * np.where(second, 3, 0.5)
    y = level + SLOPES[1 * second] * x + errors
    y += 0.6 * slope * time * (fault == "a random slope")
    y += 1.5 * site * (-1) ** time * (fault == "a second level")
    y = np.exp(0.3 * y) if fault == "a logarithm" else y + 20
    columns = {"y": y, "x": x, "subject": subject, "time": time, "site": time % 2}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def named(fault: str, i: int) -> bool:
    """Whether the notes name this fault, or any in a sound panel."""
    model = MixtureOLS.from_formula(
        "y ~ x + time", draw(fault, i), groups="subject", re_formula="~ 1"
    )
    notes = " ".join(model.fit(progress=False).notes)
    return FAULTS[fault] in notes if fault in FAULTS else any(w in notes for w in FAULTS.values())


if __name__ == "__main__":
    rows = []
    for fault, count in {**dict.fromkeys(FAULTS, FAULTY), "none": SOUND}.items():
        found = replicate(f"panel checks {fault}", partial(named, fault), count)
        rows.append({"fault": fault, "replicates": count, "named": np.mean(found)})
    save(pd.DataFrame(rows), "simulation_panel_checks.csv")
