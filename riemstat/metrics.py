"""The built-in metrics on positive definite matrices. Subclass one, wrap it, or copy its file."""

from riemstat.manifolds.spd.affine_invariant import AffineInvariant
from riemstat.manifolds.spd.frobenius import Frobenius
from riemstat.manifolds.spd.log_euclidean import LogEuclidean

__all__ = ["AffineInvariant", "Frobenius", "LogEuclidean"]
