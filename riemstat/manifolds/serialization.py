"""Built-in geometries as plain data, so that a file can name one without holding code."""

from collections.abc import Callable
from typing import Any

from riemstat.geometry.compiler import has_assigned_members, held_metric
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.metric import Metric
from riemstat.geometry.product import Product, layout_of
from riemstat.manifolds.convex import correlation, simplex
from riemstat.manifolds.convex._base import name_of_metric
from riemstat.manifolds.convex.interval import Interval
from riemstat.manifolds.convex.ordered import Ordered
from riemstat.manifolds.convex.positive import Positive
from riemstat.manifolds.euclidean import Euclidean
from riemstat.manifolds.fibres.additive import as_sums
from riemstat.manifolds.fibres.gamma import GammaFibre
from riemstat.manifolds.fibres.power_sum import PowerSumFibre
from riemstat.manifolds.flat_torus import FlatTorus
from riemstat.manifolds.grassmann import Grassmann
from riemstat.manifolds.hyperbolic import Hyperbolic
from riemstat.manifolds.kendall import KendallShapes
from riemstat.manifolds.poincare import PoincareBall, PoincareHalfSpace
from riemstat.manifolds.rotations import Rotations
from riemstat.manifolds.spd.power_euclidean import PowerEuclidean
from riemstat.manifolds.spd.space import SPD
from riemstat.manifolds.sphere import Sphere
from riemstat.manifolds.stiefel import Stiefel
from riemstat.manifolds.torus import Torus

Json = dict[str, Any]
_NAMED_METRICS: dict[type[Manifold], dict[str, type[Metric]]] = {
    simplex.Simplex: simplex.METRICS,
    correlation.Correlation: correlation.METRICS,
}


def _numbers(manifold: Manifold) -> Json:
    return {name: float(value) for name, value in manifold.parameters().items()}  # type: ignore[arg-type]


def _metric_arguments(manifold: Manifold) -> Json | None:
    """Return the keywords that stand for its metric; None if that is a user's."""
    if name := name_of_metric(manifold, _NAMED_METRICS.get(type(manifold), {})):
        return {"metric": name}
    metric = manifold.metric
    if isinstance(metric, str):
        return {"metric": str(metric)}
    if (
        type(manifold) is SPD
        and type(metric) is PowerEuclidean
        and vars(metric).keys() == {"power"}
    ):
        return {"power": float(metric.power)}
    return None


def _spd(n: int, metric: str = "", power: float | None = None) -> SPD:
    return SPD(n, metric if power is None else PowerEuclidean(power))


def _product(*factors: Manifold, names: list[str] | None = None) -> Product:
    return Product(**dict(zip(names, factors))) if names else Product(*factors)


# The constructors' keywords. Files hold these, and the classes' names, so none may change.
_ARGUMENTS: dict[type[Manifold], Callable[..., Json]] = {
    **dict.fromkeys(
        (Euclidean, FlatTorus, Sphere, Hyperbolic, PoincareBall, PoincareHalfSpace),
        lambda m: {"dim": m.dim},
    ),
    Torus: _numbers,
    KendallShapes: lambda m: {"landmarks": m.shape[0], "dim": m.shape[1]},
    Rotations: lambda m: {"n": m.shape[0]},
    Stiefel: lambda m: {"n": m.shape[0], "p": m.shape[1]},
    Grassmann: lambda m: {"n": m.shape[0], "p": m.p},
    **dict.fromkeys(
        (SPD, *_NAMED_METRICS), lambda m: {"n": m.shape[0], **(_metric_arguments(m) or {})}
    ),
    **dict.fromkeys((Positive, Ordered), lambda m: {"n": m.dim}),
    Interval: lambda m: {"low": m.low.tolist(), "high": m.high.tolist()},
    GammaFibre: lambda m: {"n": m.n, **_numbers(m)},
    PowerSumFibre: lambda m: {"n": m.n, "sums": as_sums(m.sums).tolist()},
    Product: lambda m: {"names": [part[0] for part in layout_of(m)]} if layout_of(m) else {},
}


def to_json(manifold: Manifold | None) -> Json | None:
    """Return what rebuilds a geometry, as JSON values; None if any of it is a user's code."""
    if manifold is None or type(manifold) not in _ARGUMENTS or has_assigned_members(manifold):
        return None
    if held_metric(manifold) is not None and _metric_arguments(manifold) is None:
        return None
    factors = list(map(to_json, manifold.factors if isinstance(manifold, Product) else ()))
    if None in factors:
        return None
    arguments = _ARGUMENTS[type(manifold)](manifold)
    return {"kind": type(manifold).__name__, "factors": factors, "arguments": arguments}


def from_json(description: Json) -> Manifold:
    """Rebuild a geometry. Only the library's own classes can be named."""
    kinds: dict[str, Callable[..., Manifold]] = {kind.__name__: kind for kind in _ARGUMENTS}
    kinds |= {"SPD": _spd, "Product": _product}
    factors = map(from_json, description["factors"])
    return kinds[description["kind"]](*factors, **description["arguments"])
