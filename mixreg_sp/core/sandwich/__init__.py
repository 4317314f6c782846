"""The estimator as a stack of estimating equations, its Jacobian, and each row's influence."""
