"""Geodesics through a cloud of points, from a graph that joins its neighbours."""
