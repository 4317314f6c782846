"""`MixtureResults.fit_outcome`: a regression of a later outcome on the component.

``variables.py`` reads the formula, ``two_step.py`` is the estimator, and ``table.py`` reports it.
"""
