"""Closed forms of the three built-in metrics on positive definite matrices.

Each class is a namespace of methods for one point, which `SPD` calls with itself as ``self``.
"""

from riemstat.manifolds.spd.affine_invariant import AffineInvariant
from riemstat.manifolds.spd.log_euclidean import EuclideanMetric, LogEuclidean

__all__ = ["AffineInvariant", "EuclideanMetric", "LogEuclidean"]
