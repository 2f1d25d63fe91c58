"""Any other geomstats space, by calling its own code as if a user had written it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from riemstat._engine.tracing.call_site import package_of
from riemstat.errors import InputError
from riemstat.geometry.level_set import LevelSet
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.product_coordinates import cut

_GENERIC_METRICS = ("Connection", "RiemannianMetric", "InvariantMetric", "PullbackMetric")


class _Borrowed(Manifold):
    """Its methods are assigned, and so are traced like any user's."""

    def __init__(self, space: Any, methods: dict[str, Callable[..., Any]]) -> None:
        self._name = type(space).__name__
        for name, method in methods.items():
            setattr(self, name, method)
        super().__init__(space.dim, space.shape)

    def __repr__(self) -> str:
        return f"from_geomstats({self._name})"


def borrow(space: Any) -> Manifold:
    """Return a manifold that calls `space` and its metric."""
    metric = getattr(space, "metric", None)
    methods = {} if metric is None else _metric_methods(metric)
    embedding = getattr(space, "embedding_space", None)
    if hasattr(space, "submersion") and _is_whole_space(embedding):
        level_set = LevelSet(space.submersion, shape=space.shape, dim=space.dim)
        for name, method in {} if _is_flat(metric) else methods.items():
            setattr(level_set, name, method)
        return level_set
    if metric is None:
        raise InputError(f"The {type(space).__name__} has no metric. Call its `equip_with_metric`.")
    methods["belongs"] = _belongs(space)
    if space.dim < math.prod(space.shape):
        methods |= {"to_tangent": space.to_tangent, "projection": space.projection}
    return _Borrowed(space, methods)


def _belongs(space: Any) -> Callable[..., Any]:
    """geomstats' product splits only plain arrays, and hands each factor a whole traced one."""
    if _owner(space, "belongs").__name__ != "ProductManifold":
        return space.belongs
    tests, shapes = list(map(_belongs, space.factors)), [each.shape for each in space.factors]
    return lambda point: all(test(part) for test, part in zip(tests, cut(point.ravel(), shapes)))


def _is_whole_space(space: Any) -> bool:
    return package_of(type(space)) == "geomstats" and type(space).__name__ in (
        "Euclidean",
        "Matrices",
    )


def _is_flat(metric: Any) -> bool:
    """geomstats' flat metrics have straight geodesics, which would leave a level set."""
    if metric is None:
        return True
    stock = _owner(metric, "inner_product").__name__ in ("EuclideanMetric", "MatricesMetric")
    matrix = np.asarray(getattr(metric, "metric_matrix_", np.eye(1)))
    return stock and np.array_equal(matrix, np.eye(len(matrix)))


def _owner(thing: object, name: str) -> type:
    return next((kind for kind in type(thing).__mro__ if name in vars(kind)), type(thing))


def _metric_methods(metric: Any) -> dict[str, Callable[..., Any]]:
    """Take closed forms. Where geomstats would run a solver, ours is run in its place."""
    methods = {"inner_product": metric.inner_product}
    parts = [metric]
    for part in parts:
        image = getattr(getattr(part, "image_space", None), "metric", None)
        parts += [p for p in (image, getattr(part, "underlying_metric", None)) if p is not None]
    is_level_set = hasattr(metric._space, "submersion")  # noqa: SLF001 (it has no public name)
    for name in ("exp", "log"):
        owners = [_owner(part, name).__name__ for part in parts]
        solved = any(hasattr(part, f"{name}_solver") for part in parts)
        straight = is_level_set and "EuclideanMetric" in owners
        if not (solved or straight or set(owners) & set(_GENERIC_METRICS)):
            methods[name] = getattr(metric, name)
    return methods
