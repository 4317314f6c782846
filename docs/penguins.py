"""Fit two lines to the Adelie and Chinstrap penguins, without telling the model which is which."""

from mixreg_sp import MixtureOLS, datasets

birds = datasets.load_penguins().query("species != 'Gentoo'")
results = MixtureOLS.from_formula("bill_length_mm ~ body_mass_g", birds, k=2, error="kde").fit()
print(results.summary(labels="species"))
