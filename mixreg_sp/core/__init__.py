"""The estimator on plain arrays: no pandas, no formulas, no printing.

Start with ``em.py``. The equations are numbered as in ``docs/mathematics.rst``:

===  =============  ===========================================================
(1)  proportions    ``proportions.mean_posterior``
(2)  coefficients   ``kernel_likelihood.coefficient_equation``
(3)  scales         ``kernel_likelihood.scale_equation``
(4)  multipliers    ``kernel_likelihood.multipliers``
(5)  density        ``laws.kernel_estimate.KernelEstimate.kernel_sum``
===  =============  ===========================================================

``loops`` has the innermost arithmetic, which a reader may take on trust.

Every function works on a batch of fits at once. The axes are named throughout as

===  ==========================================================
S    fits in the batch (starts, or refits with other weights)
k    components
n    rows
u    units that belong to one component: groups, or else rows
p    coefficients of one component
d    error densities: 1 if the components share one, else k
===  ==========================================================
"""
