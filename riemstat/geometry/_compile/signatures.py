"""What each method of a manifold takes and returns, for one point."""

from typing import Any, NamedTuple

# Kinds of argument. All have a point's shape, but AMBIENT (that of `embed`) and TIME (a number).
POINT = "point"  # must lie on the manifold
TANGENT = "tangent"  # must be tangent at `base_point`
VECTOR = "vector"
ANYWHERE = "anywhere"  # a point that may be off the manifold
AMBIENT = "ambient"
TIME = "time"


class Signature(NamedTuple):
    """`solver` names the method whose lack of a closed form makes this one costly."""

    arguments: dict[str, str]
    result: str
    solver: str | None = None
    keyword_only: str | None = None

    def result_shape(self, manifold: Any) -> tuple[int, ...] | None:
        """Return the shape of the result, or None if the user's method decides it."""
        if self.result in ("coords", "frame", "matrix"):
            rest = {"coords": (), "frame": manifold.shape, "matrix": (manifold.dim,)}
            return (manifold.dim, *rest[self.result])
        return {"point": manifold.shape, "number": (), "truth": (), "free": None}[self.result]


_SHOT = {"tangent_vec": TANGENT, "base_point": POINT}
_AIMED = {"point": POINT, "base_point": POINT}
_PAIR = {"point_a": POINT, "point_b": POINT}

SIGNATURES = {
    "constraint": Signature({"x": ANYWHERE}, "free"),
    "support": Signature({"x": ANYWHERE}, "free"),
    "embed": Signature({"point": POINT}, "free"),
    "belongs": Signature({"point": ANYWHERE}, "truth"),
    "projection": Signature({"point": AMBIENT}, "point", "projection"),
    "to_tangent": Signature({"vector": VECTOR, "base_point": POINT}, "point"),
    "inner_product": Signature({"a": VECTOR, "b": VECTOR, "base_point": POINT}, "number"),
    "norm": Signature({"vector": VECTOR, "base_point": POINT}, "number"),
    "frame": Signature({"base_point": POINT}, "frame"),
    "to_coords": Signature({"point": POINT}, "coords"),
    "area_density": Signature({"point": POINT}, "number"),
    "coarea_jacobian": Signature({"point": POINT}, "number"),
    "exp": Signature(_SHOT, "point", "exp"),
    "log": Signature(_AIMED, "point", "log"),
    "dist": Signature(_PAIR, "number", "log"),
    "squared_dist": Signature(_PAIR, "number", "log"),
    "geodesic": Signature({"start": POINT, "end": POINT, "t": TIME}, "point", "log", "t"),
    "parallel_transport": Signature(
        {**_SHOT, "end_point": POINT}, "point", "parallel_transport", "end_point"
    ),
    "exp_jacobian": Signature(_SHOT, "number", "exp"),
    "scalar_curvature": Signature({"point": POINT}, "number"),
    "dist_hessian": Signature(_AIMED, "matrix", "log"),
}
