"""Bayes subject to moment conditions, and the likelihoods that it uses."""
