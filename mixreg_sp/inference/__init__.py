"""What is kept of a fit, with its covariance, degrees of freedom and intervals."""
