"""Exact goodness-of-fit tests, conditional on a sufficient statistic."""
