"""The estimator on plain arrays: no pandas, no formulas, no printing.

Every function works on a batch of fits at once. The axes are named throughout as

====  ==========================================================
S     fits in the batch (starts, or refits with other weights)
k     components
n     rows
u     units that belong to one component: groups, or else rows
p     coefficients of one component
d     error densities: 1 if the components share one, else k
====  ==========================================================

``docs/mathematics.rst`` numbers the equations that the comments cite.
"""
