"""Random effects within groups: ``y = x'beta_j + w'b + sigma_j e``, with ``b = L u``.

Start with ``random_effects.py``. Here q is the number of effects and Q that of the nodes at which
a group's posterior of u is evaluated. Small matrices have their two axes first, so that numpy's
inner loops run over the groups.
"""
