"""`MixtureResults.profile`: each component's mean of some further variables.

``variables.py`` reads them, ``means.py`` has the estimators, and ``table.py`` puts it together.
"""
