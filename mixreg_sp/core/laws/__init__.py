"""Error laws: the density g of the standardised residuals, parametric or estimated by a kernel.

A new law is a subclass of `Law`, which is all that the EM loop asks of it.
"""
