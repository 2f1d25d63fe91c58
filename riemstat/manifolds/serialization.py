"""Built-in geometries as plain data, so that a file can name one without holding code."""

from typing import Any

from riemstat._engine.tracing.numpy_proxy import package_of
from riemstat.geometry.manifold import Manifold


def recipe_of(manifold: Any) -> dict[str, Any] | None:
    """Return what rebuilds a geometry, as JSON values; None if any of it is a user's code."""
    kind = type(manifold)
    if not _has_recipe(kind) or vars(manifold).get("_assigned"):
        return None
    if (arguments := manifold._arguments()) is None:
        return None
    factors = [recipe_of(factor) for factor in arguments.pop("factors", ())]
    if None in factors:
        return None
    return {"kind": kind.__name__, "factors": factors, "arguments": arguments}


def from_recipe(recipe: dict[str, Any]) -> Manifold:
    """Rebuild a geometry. Only the library's own classes can be named."""
    kinds, waiting = {}, [Manifold]
    while waiting:
        waiting += (kind := waiting.pop()).__subclasses__()
        if _has_recipe(kind):
            kinds[kind.__name__] = kind
    build: Any = kinds[recipe["kind"]]
    return build(*map(from_recipe, recipe["factors"]), **recipe["arguments"])


def _has_recipe(kind: type) -> bool:
    return package_of(kind) == "riemstat" and "_arguments" in vars(kind)
