"""From a fit to statements about it.

The covariance, degrees of freedom, intervals, contrasts, prediction and marginal effects.
"""
