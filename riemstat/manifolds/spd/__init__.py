"""Symmetric positive definite matrices, and their metrics."""
