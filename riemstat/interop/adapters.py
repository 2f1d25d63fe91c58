"""`from_geomstats` and `to_geomstats`."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from riemstat._engine.tracing.call_site import package_of
from riemstat.errors import InputError
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.points import is_geomstats_space, require_manifold
from riemstat.geometry.product import Product
from riemstat.interop.geomstats_wrapper import borrow
from riemstat.manifolds import poincare
from riemstat.manifolds.euclidean import Euclidean
from riemstat.manifolds.grassmann import Grassmann
from riemstat.manifolds.hyperbolic import Hyperbolic
from riemstat.manifolds.kendall import KendallShapes
from riemstat.manifolds.rotations import Rotations
from riemstat.manifolds.spd.cholesky import LieCholesky
from riemstat.manifolds.spd.power_euclidean import PowerEuclidean
from riemstat.manifolds.spd.space import SPD
from riemstat.manifolds.sphere import Sphere
from riemstat.manifolds.stiefel import Stiefel

# By the names of the space's class and of its metric's.
_TWINS: dict[tuple[str, str], Callable[[Any], Manifold]] = {
    ("Euclidean", "CanonicalEuclideanMetric"): lambda s: Euclidean(s.dim),
    ("Euclidean", "EuclideanMetric"): lambda s: Euclidean(s.dim),
    ("Hypersphere", "HypersphereMetric"): lambda s: Sphere(s.dim),
    ("Hyperboloid", "HyperboloidMetric"): lambda s: Hyperbolic(s.dim),
    ("PoincareBall", "PoincareBallMetric"): lambda s: poincare.PoincareBall(s.dim),
    ("PoincareHalfSpace", "PoincareHalfSpaceMetric"): lambda s: poincare.PoincareHalfSpace(s.dim),
    ("SPDMatrices", "SPDAffineMetric"): lambda s: SPD(s.n),
    ("SPDMatrices", "SPDLogEuclideanMetric"): lambda s: SPD(s.n, "log-euclidean"),
    ("SPDMatrices", "SPDEuclideanMetric"): lambda s: SPD(s.n, "euclidean"),
    ("SPDMatrices", "SPDBuresWassersteinMetric"): lambda s: SPD(s.n, "bures-wasserstein"),
    ("SPDMatrices", "LieCholeskyMetric"): lambda s: SPD(s.n, LieCholesky()),
    ("SPDMatrices", "PullbackDiffeoMetric"): lambda s: SPD(s.n, "log-cholesky"),
    ("SPDMatrices", "SPDPowerMetric"): lambda s: SPD(s.n, PowerEuclidean(s.metric.diffeo.power)),
    ("_SpecialOrthogonalMatrices", "BiInvariantMetric"): lambda s: Rotations(s.n),
    ("Stiefel", "StiefelCanonicalMetric"): lambda s: Stiefel(s.n, s.p),
    ("Grassmannian", "GrassmannianCanonicalMetric"): lambda s: Grassmann(s.n, s.p),
    ("PreShapeSpace", "KendallShapeMetric"): lambda s: KendallShapes(*s.shape),
}


def from_geomstats(space: Any) -> Manifold:
    """Return a geomstats space, with its metric, as a manifold on which every algorithm runs.

    A common space becomes a compiled manifold with the same points and metric, and a
    `ProductManifold` whose points are vectors becomes a `Product`. For any other, geomstats' own
    code is called, which may give a `PerformanceWarning`.

    Parameters
    ----------
    space : geomstats.geometry.manifold.Manifold

    Returns
    -------
    Manifold
        Points have `space.shape`. Convert again after equipping `space` with another metric.

    Examples
    --------
    >>> import riemstat as rs
    >>> from geomstats.geometry.hypersphere import Hypersphere
    >>> rs.from_geomstats(Hypersphere(2))
    Sphere(2)
    """
    if not is_geomstats_space(space):
        raise InputError(f"`space` must be an instance of a geomstats manifold, not {space!r}.")
    metric = getattr(space, "metric", None)
    if getattr(metric, "original", None) is not None:
        return metric.original  # type: ignore[union-attr]
    if any(kind.__name__.startswith("Complex") for kind in type(space).__mro__):
        raise InputError(f"The points of {type(space).__name__} are complex; only real ones work.")
    kinds = type(space), type(metric)
    names = tuple(kind.__name__ if package_of(kind) == "geomstats" else "" for kind in kinds)
    # Factors of one shape are stacked by default, which the points of a `Product` are not.
    if names == ("ProductManifold", "ProductRiemannianMetric") and len(space.shape) == 1:
        return Product(*map(from_geomstats, space.factors))
    if build := _TWINS.get((names[0], names[1])):
        with contextlib.suppress(InputError):  # ours may not come in that size
            twin = build(space)
            if twin.shape == space.shape and _has_same_metric(twin, metric):
                return twin
    return borrow(space)


def _has_same_metric(twin: Manifold, metric: Any) -> bool:
    """A class's name does not settle it, since a metric may have parameters."""
    rng = np.random.default_rng(0)
    for point in twin.random_point(3, rng=rng):
        vector = twin.to_tangent(rng.standard_normal(twin.shape), point)
        ours = twin.inner_product(vector, vector, point)
        if not np.isclose(metric.inner_product(vector, vector, point), ours, rtol=1e-6, atol=0):
            return False
    return True


def to_geomstats(manifold: Manifold) -> Any:
    """Return a manifold as a geomstats space, on which its estimators run.

    Parameters
    ----------
    manifold : Manifold

    Returns
    -------
    geomstats.geometry.manifold.Manifold
        Equipped with the manifold's metric. Points have `manifold.shape`.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> from geomstats.learning.frechet_mean import FrechetMean
    >>> FrechetMean(rs.to_geomstats(rs.Sphere(2))).fit(np.eye(3)[:2]).estimate_.round(3)
    array([0.707, 0.707, 0.   ])
    """
    require_manifold(manifold)
    try:
        from riemstat.interop.geomstats_space import LentSpace
    except ImportError as error:
        raise ImportError(
            f"`to_geomstats` needs geomstats ({error}). Install riemstat's extra `geomstats`."
        ) from error
    return LentSpace(manifold)
