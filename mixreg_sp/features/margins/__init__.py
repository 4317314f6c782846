"""`MixtureResults.get_margeff`. ``effects.py`` has the effects, and ``variables.py`` what moves."""
