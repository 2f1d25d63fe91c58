"""The built-in metrics on positive definite matrices. Subclass one, wrap it, or copy its file."""

from riemstat.manifolds.spd.affine_invariant import AffineInvariant
from riemstat.manifolds.spd.bures_wasserstein import BuresWasserstein
from riemstat.manifolds.spd.cholesky import LogCholesky
from riemstat.manifolds.spd.frobenius import Frobenius
from riemstat.manifolds.spd.log_euclidean import LogEuclidean
from riemstat.manifolds.spd.power_euclidean import PowerEuclidean

__all__ = [
    "AffineInvariant",
    "BuresWasserstein",
    "Frobenius",
    "LogCholesky",
    "LogEuclidean",
    "PowerEuclidean",
]
