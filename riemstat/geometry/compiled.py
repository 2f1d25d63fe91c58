"""`CompiledGeometry`: the one form in which compiled algorithms take a manifold."""

import dataclasses
import functools
import inspect
import math
import types
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from riemstat._engine.callbacks import callback
from riemstat._engine.tracing.traced_function import TracedFunction, traces_in
from riemstat.geometry.frozen import Frozen, Part, TracedMethod
from riemstat.geometry.periods import Periods, nearest, wrap
from riemstat.geometry.properties import Properties

Shape = tuple[int, ...]
# The places, among a method's arguments, of a geodesic's end and of its start.
_ENDS = {
    **dict.fromkeys(("log", "shortest_geodesic", "log_many", "dist_hessian"), (0, 1)),
    **dict.fromkeys(("dist", "squared_dist", "geodesic"), (1, 0)),
    "parallel_transport": (2, 1),
}


class JaxFunction(NamedTuple):
    """A method written in JAX, and the part of the geometry that is its `self`."""

    function: Callable[..., Any]
    part: Part


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """All of a compiled geometry but its numbers. Equal structures share executables."""

    shape: Shape
    dim: int
    properties: Properties
    methods: Mapping[str, JaxFunction | Callable[..., Any]]  # the second kind raises when called
    overridden: frozenset[str]
    iterative: frozenset[str]
    is_product: bool
    inherited_domains: tuple[JaxFunction, ...]  # the parents' `in_domain`, which still hold
    periods: tuple[float, ...]
    is_quotient: bool

    @functools.cached_property
    def key(self) -> Hashable:
        """What is compared."""
        facts: tuple[Hashable, ...]
        facts = self.properties, self.overridden, self.iterative, self.is_product
        facts += self.inherited_domains, self.periods, self.is_quotient
        return self.shape, self.dim, tuple(self.methods.items()), facts

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Structure) and self.key == other.key)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CompiledGeometry:
    """A manifold as a frozen JAX pytree, whose methods take one point and run inside a trace.

    Its leaves are the manifold's numbers as they were when it was built, so new numbers reuse an
    executable. The methods are `Manifold`'s, with no checks and no broadcasting, and a failure is
    NaN. It is the `geometry` of a `SamplingCoordinates`, a `MovingFrame` and a `BlockUpdate`.

    Examples
    --------
    >>> import riemstat as rs
    >>> import jax.numpy as jnp
    >>> class NormalCoordinates(rs.SamplingCoordinates, jax=True):  # around the origin
    ...     def from_point(self, point):
    ...         return self.geometry.log(point, jnp.zeros(self.geometry.shape))
    ...     def to_point(self, position):
    ...         return self.geometry.exp(position, jnp.zeros(self.geometry.shape))
    """

    _structure: Structure = dataclasses.field(metadata={"static": True})
    _parts: Mapping[Part, Frozen]
    _traced: Mapping[str, TracedMethod]

    def __repr__(self) -> str:
        return f"CompiledGeometry(shape={self.shape}, dim={self.dim})"

    @property
    def shape(self) -> Shape:
        """The shape of a point."""
        return self._structure.shape

    @property
    def size(self) -> int:
        """The number of entries of a point."""
        return math.prod(self.shape)

    @property
    def dim(self) -> int:
        """The intrinsic dimension."""
        return self._structure.dim

    @property
    def codim(self) -> int:
        """`size` less `dim`."""
        return self.size - self.dim

    @property
    def properties(self) -> Properties:
        """The declared properties that hold."""
        return self._structure.properties

    @property
    def flat_periods(self) -> tuple[float, ...]:
        """`periods` for a flat point; empty if there are none."""
        return self._structure.periods

    @functools.cached_property
    def periods(self) -> Periods:
        """Each coordinate's period, or infinity, in the shape of a point; None if none has one."""
        return np.reshape(self.flat_periods, self.shape) if self.flat_periods else None

    @property
    def is_quotient(self) -> bool:
        """Whether it is a `Quotient`, or has one as a factor."""
        return self._structure.is_quotient

    @property
    def has_orbits(self) -> bool:
        """Whether a point has many coordinates, by periods or as a quotient's do."""
        return self.is_quotient or self.periods is not None

    @functools.cached_property
    def ambient_shape(self) -> Shape:
        """The shape of what `embed` returns."""
        if traced := self.traced("embed"):
            return traced.structure.shape
        if not self.overrides("embed"):
            return self.shape
        with jax.enable_x64(True):
            return jax.eval_shape(self.embed, jax.ShapeDtypeStruct(self.shape, float)).shape

    @property
    def has_traced_methods(self) -> bool:
        """Whether any method, or a function of its metric, was written in NumPy."""
        return bool(self._traced) or bool(traces_in(self._parts.get(Part.METRIC)))

    @functools.cached_property
    def has_callbacks(self) -> bool:
        """Whether any method runs in Python."""
        return bool(callback.functions_among(list(map(np.asarray, jax.tree.leaves(self)))))

    @functools.cached_property
    def memo(self) -> dict[Hashable, Any]:
        """A place for results that hold for as long as the manifold is unchanged."""
        return {}

    def overrides(self, name: str) -> bool:
        """Tell whether a method is other than the generic default."""
        return name in self._structure.overridden

    def has_closed_form(self, name: str) -> bool:
        """Tell whether a method runs no solver."""
        return name not in self._structure.iterative

    def traced(self, name: str) -> TracedFunction | None:
        """Return the trace of a method that was written in NumPy."""
        return self._traced[name].function if name in self._traced else None

    def parameter(self, name: str) -> Any:
        """Return one of the manifold's `parameters`, or an attribute from its `precompute`."""
        return self._parts[Part.MANIFOLD].attributes()[name]

    def frozen(self, part: Part) -> Frozen | None:
        """Return the attributes of the manifold, its metric or a hook's object."""
        return self._parts.get(part)

    def part(self, part: Part) -> Any:
        """Return the manifold, its metric or a hook's object, bound to this geometry's numbers."""
        if part not in self.memo:
            self.memo[part] = self._parts[part].bind(self)
        return self.memo[part]

    def factors(self) -> list["CompiledGeometry"]:
        """Return the geometries whose logs, found apart and joined, are this one's."""
        if not self._structure.is_product:
            return [self]
        return [each for factor in self.parameter("factors") for each in factor.factors()]

    def all_factors(self) -> list["CompiledGeometry"]:
        """Return the geometries of which this is the product, with closed forms or without."""
        factors = self._parts[Part.MANIFOLD].attributes().get("factors")
        if not isinstance(factors, tuple) or Part.METRIC in self._parts:
            return [self]
        return [each for factor in factors for each in factor.all_factors()]

    def with_part(self, part: Part, frozen: Frozen, properties: Properties) -> "CompiledGeometry":
        """Return a copy with another hook's object, and with properties that have been found."""
        structure = dataclasses.replace(self._structure, properties=properties)
        return CompiledGeometry(structure, {**self._parts, part: frozen}, self._traced)

    def call(self, method: str | JaxFunction, *args: ArrayLike) -> Any:
        """Run a method, or a given implementation of one, on positional arguments."""
        if self.periods is not None and isinstance(method, str) and method in _ENDS:
            end, start = _ENDS[method]
            near = nearest(args[end], args[start], self.periods)
            args = (*args[:end], near, *args[end + 1 :])
        result = self._call(method, *args)
        if method in ("exp", "geodesic", "retraction", "projection"):
            return wrap(result, self.periods)
        for parents in self._structure.inherited_domains if method == "in_domain" else ():
            result = result & self._call(parents, *args)
        return result

    def _call(self, method: str | JaxFunction, *args: ArrayLike) -> Any:
        if method == "log_many" and method in self._traced:
            return _in_blocks(self._traced[method], jnp.asarray(args[0]), args[1])
        if method == "align" and method in self._traced:
            return _past_ties(self._traced[method], self.periods, *map(jnp.asarray, args))
        if isinstance(method, str) and method in self._traced:
            return _mended(method, self._traced[method](*args), args)
        found = self._structure.methods[method] if isinstance(method, str) else method
        if not isinstance(found, JaxFunction):
            return found(*args)
        return by_position(types.MethodType(found.function, self.part(found.part)), len(args))(
            *args
        )

    def inner_product(self, a: ArrayLike, b: ArrayLike, base_point: ArrayLike) -> Array:
        return self.call("inner_product", a, b, base_point)

    def norm(self, vector: ArrayLike, base_point: ArrayLike) -> Array:
        return self.call("norm", vector, base_point)

    def exp(self, tangent_vec: ArrayLike, base_point: ArrayLike) -> Array:
        return self.call("exp", tangent_vec, base_point)

    def log(self, point: ArrayLike, base_point: ArrayLike) -> Array:
        return self.call("log", point, base_point)

    def dist(self, point_a: ArrayLike, point_b: ArrayLike) -> Array:
        return self.call("dist", point_a, point_b)

    def squared_dist(self, point_a: ArrayLike, point_b: ArrayLike) -> Array:
        return self.call("squared_dist", point_a, point_b)

    def geodesic(self, start: ArrayLike, end: ArrayLike, *, t: ArrayLike) -> Array:
        return self.call("geodesic", start, end, t)

    def parallel_transport(
        self, tangent_vec: ArrayLike, base_point: ArrayLike, *, end_point: ArrayLike
    ) -> Array:
        return self.call("parallel_transport", tangent_vec, base_point, end_point)

    def retraction(self, tangent_vec: ArrayLike, base_point: ArrayLike) -> Array:
        return self.call("retraction", tangent_vec, base_point)

    def riemannian_gradient(self, euclidean_gradient: ArrayLike, base_point: ArrayLike) -> Array:
        return self.call("riemannian_gradient", euclidean_gradient, base_point)

    def frame(self, base_point: ArrayLike) -> Array:
        return self.call("frame", base_point)

    def to_frame_coords(self, tangent_vec: ArrayLike, base_point: ArrayLike) -> Array:
        return self.call("to_frame_coords", tangent_vec, base_point)

    def from_frame_coords(self, coords: ArrayLike, base_point: ArrayLike) -> Array:
        return self.call("from_frame_coords", coords, base_point)

    def projection(self, point: ArrayLike) -> Array:
        return self.call("projection", point)

    def to_tangent(self, vector: ArrayLike, base_point: ArrayLike) -> Array:
        return self.call("to_tangent", vector, base_point)

    def belongs(self, point: ArrayLike) -> Array:
        return self.call("belongs", point)

    def embed(self, point: ArrayLike) -> Array:
        return self.call("embed", point)

    def to_coords(self, point: ArrayLike) -> Array:
        return self.call("to_coords", point)

    def area_density(self, point: ArrayLike) -> Array:
        return self.call("area_density", point)

    def exp_jacobian(self, tangent_vec: ArrayLike, base_point: ArrayLike) -> Array:
        return self.call("exp_jacobian", tangent_vec, base_point)

    def scalar_curvature(self, point: ArrayLike) -> Array:
        return self.call("scalar_curvature", point)

    def dist_hessian(self, point: ArrayLike, base_point: ArrayLike) -> Array:
        return self.call("dist_hessian", point, base_point)

    def in_domain(self, point: ArrayLike) -> Array:
        return self.call("in_domain", point)

    def meets_equations(self, point: ArrayLike) -> Array:
        return self.call("meets_equations", point)

    def quick_projection(self, point: ArrayLike) -> Array:
        return self.call("quick_projection", point)

    def geodesic_acceleration(self, tangent_vec: ArrayLike, base_point: ArrayLike) -> Array:
        return self.call("geodesic_acceleration", tangent_vec, base_point)

    def shortest_geodesic(self, point: ArrayLike, base_point: ArrayLike) -> tuple[Array, Array]:
        return self.call("shortest_geodesic", point, base_point)

    def log_many(self, points: ArrayLike, base_point: ArrayLike) -> tuple[Array, Array]:
        return self.call("log_many", points, base_point)

    def log_area_density(self, point: ArrayLike) -> Array:
        return self.call("log_area_density", point)

    def constraint(self, x: ArrayLike) -> Array:
        return self.call("constraint", x)

    def support(self, x: ArrayLike) -> Array:
        return self.call("support", x)

    def coarea_jacobian(self, point: ArrayLike) -> Array:
        return self.call("coarea_jacobian", point)

    def whiten_ambient(self, vector: ArrayLike) -> Array:
        return self.call("whiten_ambient", vector)

    def whitened_embed(self, point: ArrayLike) -> Array:
        return self.call("whitened_embed", point)

    def vertical(self, point: ArrayLike) -> Array:
        return self.call("vertical", point)

    def align(self, point: ArrayLike, base_point: ArrayLike) -> Array:
        """Return the coordinates of a point that are nearest to the base point's."""
        if self.is_quotient and (factors := self.all_factors()) != [self]:
            ends = np.cumsum([each.size for each in factors])[:-1]
            parts = zip(factors, jnp.split(point, ends), jnp.split(base_point, ends))
            found = [f.align(y.reshape(f.shape), x.reshape(f.shape)) for f, y, x in parts]
            return jnp.concatenate([each.ravel() for each in found])
        turned = self.call("align", point, base_point) if self.is_quotient else point
        return nearest(turned, base_point, self.periods)

    def contains(self, point: ArrayLike) -> Array:
        """Tell whether a point that meets the equations is in the domain."""
        inside = self.in_domain(point)
        return inside & self.belongs(point) if self.overrides("belongs") else inside

    def log_and_square(self, point: ArrayLike, base_point: ArrayLike) -> tuple[Array, Array]:
        """Return the velocity of a shortest geodesic, and its squared length."""
        velocity, _ = self.shortest_geodesic(point, base_point)
        log = jnp.where(jnp.all(point == base_point), 0.0, velocity)
        return log, self.inner_product(log, log, base_point)


def by_position(method: Callable[..., Any], count: int) -> Callable[..., Any]:
    """Return a method that takes `count` arguments by position, though a third is keyword-only."""
    if count == 3:
        for parameter in list(inspect.signature(method).parameters.values())[2:3]:
            if parameter.kind is parameter.KEYWORD_ONLY:
                return functools.partial(_last_by_keyword, method, parameter.name)
    return method


def _last_by_keyword(function: Callable[..., Any], keyword: str, *args: object) -> Any:
    return function(*args[:-1], **{keyword: args[-1]})


def _mended(name: str, result: Any, args: tuple[ArrayLike, ...]) -> Any:
    """Closed forms divide by a length, and users rarely guard against its being zero."""

    def mend(found: Array, is_degenerate: Array, value: ArrayLike) -> Array:
        return jnp.where(is_degenerate & jnp.isnan(found).any(), value, found)

    if name in ("log", "dist", "squared_dist"):
        return mend(result, jnp.all(args[0] == args[1]), 0.0)
    if name == "shortest_geodesic":
        return mend(result[0], jnp.all(args[0] == args[1]), 0.0), result[1] > 0
    if name in ("exp", "retraction"):
        return mend(result, jnp.all(args[0] == 0), args[1])
    return result > 0 if name in ("belongs", "in_domain", "meets_equations") else result


def _past_ties(align: TracedMethod, periods: Periods, point: Array, base_point: Array) -> Array:
    """Where several members of an orbit are as near, `np.sign` gives zero and a division NaN."""
    found, size = align(point, base_point), jnp.abs(jnp.stack([point, base_point])).max()
    is_on_orbit = jnp.abs(wrap(align(found, point) - point, periods)).max() <= 1e-6 * size
    nudge = 1e-12 * size * np.sin(np.arange(1.0, point.size + 1) ** 2).reshape(point.shape)
    return jax.lax.cond(is_on_orbit, lambda: found, lambda: align(point, base_point + nudge))


def _in_blocks(method: TracedMethod, points: Array, base_point: ArrayLike) -> tuple[Array, Array]:
    """A trace has one length of stack, so any other is cut into blocks of that length."""
    (rows, *shape), count = method.shapes[0], len(points)
    padded = jnp.concatenate([points, jnp.repeat(points[:1], -count % rows, axis=0)])
    logs, squares = jax.vmap(method, (0, None))(padded.reshape(-1, rows, *shape), base_point)
    return logs.reshape(-1, *shape)[:count], squares.ravel()[:count]
