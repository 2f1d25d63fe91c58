"""Metrics that are defined by an isometry."""
