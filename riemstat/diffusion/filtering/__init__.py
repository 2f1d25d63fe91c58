"""Gaussian filters and smoothers for a diffusion that is hidden, or whose mean moves."""
