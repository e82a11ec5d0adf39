"""The predictive distribution of a `Posterior`, and its scores."""
