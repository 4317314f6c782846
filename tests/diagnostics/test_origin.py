"""Random effects in calendar years, and beside MixedLM's. The panel is simulated."""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from mixreg_sp.results import record_of

from ..helpers import fit


def panel():
    rng, subject, t = np.random.default_rng(0), np.arange(300) // 5, np.arange(300) % 5
    level, slope = rng.normal(size=(2, 60))[:, subject]
    y = 3 * level + slope * (t - 2) + rng.normal(size=300)
    return pd.DataFrame({"y": y, "id": subject, "t": t, "year": 2000 + t})


def growth(time):
    return fit(panel(), f"y ~ {time}", k=1, error="normal", groups="id", re_formula=f"~ {time}")


def test_calendar_years_get_a_note_to_centre_them():
    years = growth("year")
    (note,) = record_of(years).findings
    assert "'year' is 0, far from its values (2000 to 2004)" in note.message
    centred = years.refit(**note.remedies[0])
    assert_allclose(centred.llf, years.llf, atol=1e-4)
    assert 2 < centred.params["re_sd.Intercept"] < 4 < 1000 < years.params["re_sd.Intercept"]
    assert centred.notes == growth("t").notes == []


def test_the_docstrings_lead_to_the_values_of_mixedlm():
    ours = growth("t")
    theirs = smf.mixedlm("y ~ t", panel(), groups="id", re_formula="~ t").fit(reml=False)
    assert_allclose(ours.predict(which="conditional"), theirs.fittedvalues, atol=1e-2)
    assert_allclose(ours.random_effects.loc[7], theirs.random_effects[7], atol=1e-2)
