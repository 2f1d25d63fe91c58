"""Manifolds whose points are the orbits of a group of isometries."""
