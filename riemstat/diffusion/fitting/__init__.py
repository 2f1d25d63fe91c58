"""The Bayesian fit, and the checks of a fitted model."""
