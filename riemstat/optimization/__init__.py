"""Minimizing a function on a manifold."""
