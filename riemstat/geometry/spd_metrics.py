"""Closed forms of the three built-in metrics on positive definite matrices.

Each class is a namespace of methods for one point, which `SPD` calls with itself as ``self``.
"""

from riemstat.geometry._spd_affine import AffineInvariant
from riemstat.geometry._spd_flat import EuclideanMetric, LogEuclidean

__all__ = ["AffineInvariant", "EuclideanMetric", "LogEuclidean"]
