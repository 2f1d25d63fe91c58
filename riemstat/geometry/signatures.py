"""What each method of a manifold takes and returns for one point, and what it rests on."""

import enum
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from riemstat.geometry.properties import Properties

Array = Any  # in a public method: a NumPy array for its callers, and a traced one in its body


class Kind(enum.Enum):
    """What an argument or a result is. The first four have the shape of a point."""

    POINT = enum.auto()  # must lie on the manifold
    TANGENT = enum.auto()  # must be tangent at `base_point`
    VECTOR = enum.auto()
    ANYWHERE = enum.auto()  # a point that may be off the manifold
    POINTS = enum.auto()  # a stack of points, or of vectors
    NUMBERS = enum.auto()  # one for each of a stack
    AMBIENT = enum.auto()  # of the shape that `embed` returns
    COORDS = enum.auto()
    FRAME = enum.auto()
    MATRIX = enum.auto()
    NUMBER = enum.auto()
    FREE = enum.auto()  # of whatever shape the method gives

    def shape(self, shape: tuple[int, ...], dim: int, rows: int = 0) -> tuple[int, ...] | None:
        """Return its shape, given that of a point and the length of a stack; None if unknown."""
        return {
            Kind.POINTS: (rows, *shape),
            Kind.NUMBERS: (rows,),
            Kind.COORDS: (dim,),
            Kind.FRAME: (dim, *shape),
            Kind.MATRIX: (dim, dim),
            Kind.NUMBER: (),
            Kind.AMBIENT: None,
            Kind.FREE: None,
        }.get(self, shape)


class Signature(NamedTuple):
    """`solver` names the method whose lack of a closed form makes this one costly."""

    arguments: dict[str, Kind]
    results: tuple[Kind, ...]
    solver: str | None = None


_POINT, _VECTOR, _NUMBER = (Kind.POINT,), (Kind.VECTOR,), (Kind.NUMBER,)
_AT = {"point": Kind.POINT}
_NEAR = {"point": Kind.ANYWHERE}
_BASE = {"base_point": Kind.POINT}
_FROM_BASE = {"tangent_vec": Kind.TANGENT, **_BASE}
_TO_POINT = {**_AT, **_BASE}
_PAIR = {"point_a": Kind.POINT, "point_b": Kind.POINT}

_METHODS = {
    "constraint": Signature({"x": Kind.ANYWHERE}, (Kind.FREE,)),
    "support": Signature({"x": Kind.ANYWHERE}, (Kind.FREE,)),
    "embed": Signature(_AT, (Kind.FREE,)),
    "belongs": Signature(_NEAR, _NUMBER),
    "projection": Signature({"point": Kind.AMBIENT}, _POINT, "projection"),
    "to_tangent": Signature({"vector": Kind.VECTOR, **_BASE}, _VECTOR),
    "inner_product": Signature({"a": Kind.VECTOR, "b": Kind.VECTOR, **_BASE}, _NUMBER),
    "norm": Signature({"vector": Kind.VECTOR, **_BASE}, _NUMBER),
    "frame": Signature(_BASE, (Kind.FRAME,)),
    "to_coords": Signature(_AT, (Kind.COORDS,)),
    "area_density": Signature(_AT, _NUMBER),
    "coarea_jacobian": Signature(_AT, _NUMBER),
    "exp": Signature(_FROM_BASE, _POINT, "exp"),
    "log": Signature(_TO_POINT, _VECTOR, "log"),
    "dist": Signature(_PAIR, _NUMBER, "log"),
    "squared_dist": Signature(_PAIR, _NUMBER, "log"),
    "geodesic": Signature(
        {"start": Kind.POINT, "end": Kind.POINT, "t": Kind.NUMBER}, _POINT, "log"
    ),
    "parallel_transport": Signature(
        {**_FROM_BASE, "end_point": Kind.POINT}, _VECTOR, "parallel_transport"
    ),
    "exp_jacobian": Signature(_FROM_BASE, _NUMBER, "exp"),
    "scalar_curvature": Signature(_AT, _NUMBER),
    "dist_hessian": Signature(_TO_POINT, (Kind.MATRIX,), "log"),
    "align": Signature(_TO_POINT, _POINT),
    "vertical": Signature(_AT, (Kind.FREE,)),
}
# These count only in a class whose parent has them. Any other may use the names for its own ends.
OF_QUOTIENTS = frozenset({"align", "vertical"})
# A subclass may have a method of one of these names for its own ends, with other arguments.
OPTIONAL = {
    "retraction": Signature(_FROM_BASE, _POINT),
    "riemannian_gradient": Signature({"euclidean_gradient": Kind.VECTOR, **_BASE}, _VECTOR),
    "to_frame_coords": Signature(_FROM_BASE, (Kind.COORDS,)),
    "from_frame_coords": Signature({"coords": Kind.COORDS, **_BASE}, _VECTOR),
    "in_domain": Signature(_NEAR, _NUMBER),
    "meets_equations": Signature(_NEAR, _NUMBER),
    "quick_projection": Signature(_NEAR, _POINT),
    "geodesic_acceleration": Signature(_FROM_BASE, _VECTOR),
    "shortest_geodesic": Signature(_TO_POINT, (Kind.VECTOR, Kind.NUMBER), "log"),
    "log_many": Signature({"points": Kind.POINTS, **_BASE}, (Kind.POINTS, Kind.NUMBERS), "log"),
    "log_area_density": Signature(_AT, _NUMBER),
    "whiten_ambient": Signature({"vector": Kind.AMBIENT}, (Kind.FREE,)),
    "whitened_embed": Signature(_AT, (Kind.FREE,)),
}
SIGNATURES = _METHODS | OPTIONAL

# These run in Python, and are never traced.
_PYTHON_HOOKS = {
    "draw_points": ["rng", "count"],
    "trial_points": ["rng"],
    "candidate_points": ["rng"],
    "rough_mean": ["points", "weights"],
    "why_not_on": ["point"],
    "why_not_joined": ["point", "base_point"],
    "parameter_expansion": [],
    **{
        name: []
        for name in ("regular_point", "sampling_coordinates", "moving_frame", "block_update")
    },
}
PYTHON_HOOKS = frozenset({"random_point", *_PYTHON_HOOKS})
PROPERTIES = Properties._fields

# What a class wrote for one of the keys is passed over once a subclass overrides that key.
_ON_METRIC = (
    {"norm", "frame", "to_frame_coords", "from_frame_coords", "riemannian_gradient", "exp", "log"}
    | {"dist", "squared_dist", "geodesic", "parallel_transport", "exp_jacobian", "dist_hessian"}
    | {"scalar_curvature", "area_density", "log_area_density", "geodesic_acceleration"}
    | {"shortest_geodesic", "log_many", "rough_mean", "moving_frame", "parameter_expansion"}
    | set(PROPERTIES) - {"has_coarea_measure", "has_costly_solvers", "has_lebesgue_measure"}
)
_ON_POINTS = (
    _ON_METRIC - {"has_ambient_metric"}
    | {"belongs", "projection", "to_tangent", "to_coords", "coarea_jacobian", "retraction"}
    | {"quick_projection", "meets_equations", "regular_point", "random_point", "draw_points"}
    | {"candidate_points", "why_not_on", "why_not_joined", "sampling_coordinates", "block_update"}
)
DOMAIN = ("belongs", "support", "in_domain")
POINTS = "the points"  # `constraint`, or the `embed` of a class in which that is abstract
RESTS_ON_IT = {
    "trial_points": {"candidate_points"},
    "inner_product": _ON_METRIC,
    POINTS: _ON_POINTS,
    **{name: {"has_infinite_volume", "regular_point"} for name in DOMAIN},
    "embed": {"embeds_isometrically"},
    "whiten_ambient": _ON_METRIC,
    "log": {"shortest_geodesic", "log_many"},
    "frame": {"to_frame_coords", "from_frame_coords", "dist_hessian"},
    "to_coords": {"area_density", "log_area_density"},
    "area_density": {"log_area_density"},
    "sampling_coordinates": {"has_coarea_measure", "block_update", "parameter_expansion"},
}


def is_out_of_order(name: str, function: Callable[..., object], is_method: bool) -> bool:
    """Arguments are passed by position, and other libraries put the base point first."""
    wanted = list(SIGNATURES[name].arguments)
    return any(
        given in ("base_point", "tangent_vec") and given in wanted and wanted.index(given) != at
        for at, given in enumerate(list(inspect.signature(function).parameters)[is_method:])
    )


def arguments_of(name: str) -> list[str]:
    """Return the names of a method's or a hook's arguments."""
    return _PYTHON_HOOKS[name] if name in _PYTHON_HOOKS else list(SIGNATURES[name].arguments)


def has_other_arguments(name: str, function: Callable[..., object], is_method: bool) -> bool:
    """Tell, by its arguments, whether a function with a hook's name is something else."""
    if name not in OPTIONAL and name not in _PYTHON_HOOKS:
        return False
    wanted = arguments_of(name)
    try:
        signature = inspect.signature(function)
        signature.bind(*[None] * (is_method + len(wanted)))
    except TypeError:
        return True
    except ValueError:  # a built-in function may have no signature
        return False
    if "base_point" not in wanted:
        return False
    # Other libraries put the base point first, so `(x, v)` and `(v, x)` cannot be told apart.
    given = list(signature.parameters)[is_method:]
    return given[0] != wanted[0] and "base" not in "".join(given[1:2])
