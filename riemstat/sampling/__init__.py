"""Markov chains on a manifold."""
