"""Centres and scales of points on a manifold."""
