"""Fit two lines to the Adelie and Chinstrap penguins, without telling the model which is which."""

import warnings

from mixreg_sp import MixtureOLS, datasets
from mixreg_sp.exceptions import MixtureWarning

# Each of these warnings is also a note under the summary.
warnings.simplefilter("ignore", MixtureWarning)

birds = datasets.load_penguins().query("species != 'Gentoo'")
results = MixtureOLS.from_formula("bill_length_mm ~ body_mass_g", birds, k=2, error="kde").fit()
print(results.summary(labels="species"))
