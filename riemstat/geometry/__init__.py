"""Manifolds, their solvers and their checks."""
