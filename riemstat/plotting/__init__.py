"""Matplotlib helpers that take arrays."""
