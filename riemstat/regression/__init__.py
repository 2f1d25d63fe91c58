"""Nonlinear regression as geometry: least squares, its density, curvature and regions."""
