"""`Product`: several manifolds side by side."""

import itertools
import math
from collections.abc import Iterator, Mapping

import jax
import numpy as np
from jax.scipy.linalg import block_diag

from riemstat._engine.tracing import autograd_bridge
from riemstat._engine.tracing.jax_calls import as_array
from riemstat._engine.tracing.traced_array import holds_traced
from riemstat._validation import as_float_array
from riemstat.errors import InputError
from riemstat.geometry import named_parts
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import (
    Builder,
    as_written,
    candidate_points,
    compile_geometry,
    is_forwarded,
    overrides,
    properties_of,
)
from riemstat.geometry.expansion import ParameterExpansion, expanded
from riemstat.geometry.manifold import Manifold, describe
from riemstat.geometry.markers import forwarded
from riemstat.geometry.product_coordinates import JoinedCoordinates, JoinedExpansion, cut, join
from riemstat.geometry.sampling_coordinates import SamplingCoordinates
from riemstat.geometry.signatures import Array


def _checked(point: Array, shape: tuple[int, ...]) -> Array:
    if not (holds_traced(point) or autograd_bridge.holds_box([point])):
        point = as_float_array(point, "point").copy()
    elif isinstance(point, list | tuple):
        point = as_array(point)
    if point.shape[-1:] != shape:
        raise InputError(f"`point` must have shape (..., {shape[0]}), but has shape {point.shape}.")
    return point


def _factors(product: "Product") -> tuple[CompiledGeometry, ...]:
    return compile_geometry(product).parameter("factors")


def _parts(product: "Product", *arrays: jax.Array) -> Iterator[tuple]:
    """Yield each factor, with its own part of each array."""
    shapes = [factor.shape for factor in _factors(product)]
    return zip(_factors(product), *[cut(array, shapes) for array in arrays])


class Product(Manifold, jax=True):
    """The product of manifolds. A point is the factors' points, flattened and joined.

    Parameters
    ----------
    *factors : Manifold
    **named : Manifold
        In place of `factors`. Densities and objectives then take a mapping from these names to the
        factors' points, starts and data may be such mappings, and draws carry the names.

    Examples
    --------
    >>> import riemstat as rs
    >>> cylinder = rs.Product(rs.Sphere(1), rs.Euclidean(1))
    >>> cylinder.split([0, 1, 5])
    (array([0., 1.]), array([5.]))
    >>> rs.Product(direction=rs.Sphere(1), speed=rs.Positive()).unpack([0, 1, 5])
    {'direction': array([0., 1.]), 'speed': array([5.])}
    """

    _names: tuple[str, ...] = ()

    def __init__(self, /, *factors: Manifold, **named: Manifold) -> None:
        if factors and named:
            raise InputError("Product takes a name for every factor, or for none.")
        for name, factor in named.items():
            if not isinstance(factor, Manifold) or not name:
                raise InputError(
                    f"The part {name!r} of a Product must have a name, and be a manifold such as "
                    f"rs.Positive(), not {factor!r}."
                )
        if named:
            factors, self._names = tuple(named.values()), tuple(named)
        if not factors or not all(isinstance(factor, Manifold) for factor in factors):
            raise InputError(
                "Product takes one or more manifolds as separate arguments, as in "
                "Product(Sphere(2), Euclidean(1)). For geomstats' spaces use `rs.from_geomstats`."
            )
        self.factors = factors
        self.shape = (sum(math.prod(factor.shape) for factor in factors),)

    def __repr__(self) -> str:
        prefixes = [f"{name}=" for name in self._names] or [""] * len(self.factors)
        return describe(self, ", ".join(f"{a}{b!r}" for a, b in zip(prefixes, self.factors)))

    @property
    def dim(self) -> int:
        """The sum of the factors' dimensions."""
        return sum(factor.dim for factor in self.factors)

    def split(self, point: Array) -> tuple[Array, ...]:
        """Return each factor's part of a point or a tangent vector.

        Shapes: (..., size), giving one array (..., *factor.shape) for each factor.
        """
        return cut(_checked(point, self.shape), [factor.shape for factor in self.factors])

    def unpack(self, point: Array) -> dict[str, Array]:
        """Return `split` as a mapping from the factors' names."""
        return named_parts.unpack(_named_layout(self), _checked(point, self.shape))

    def pack(self, parts: Mapping[str, Array]) -> np.ndarray:
        """Return the flat point that has these named parts: the inverse of `unpack`.

        Shapes: (..., *factor.shape) for each factor, giving (..., size).
        """
        return _checked(named_parts.pack(_named_layout(self), parts, "parts"), self.shape)

    @property
    def is_flat(self) -> bool:
        return all(properties_of(factor).is_flat for factor in self.factors)

    @property
    def has_unique_means(self) -> bool:
        return all(properties_of(factor).has_unique_means for factor in self.factors)

    @property
    def has_no_cut_locus(self) -> bool:
        return all(properties_of(factor).has_no_cut_locus for factor in self.factors)

    @property
    def has_infinite_volume(self) -> bool:
        return any(properties_of(factor).has_infinite_volume for factor in self.factors)

    @property
    def has_ambient_metric(self) -> bool:
        return all(properties_of(factor).has_ambient_metric for factor in self.factors)

    @property
    def embeds_isometrically(self) -> bool:
        return all(properties_of(factor).embeds_isometrically for factor in self.factors)

    @property
    def has_costly_solvers(self) -> bool:
        return any(properties_of(factor).has_costly_solvers for factor in self.factors)

    @property
    def has_coarea_measure(self) -> bool:
        constrained = [properties_of(factor).has_coarea_measure for factor in self.factors]
        free = [
            factor.dim == math.prod(factor.shape) and not overrides(factor, "sampling_coordinates")
            for factor in self.factors
        ]
        return any(constrained) and all(a or b for a, b in zip(free, constrained))

    @forwarded
    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        return sum(f.inner_product(u, v, x) for f, u, v, x in _parts(self, a, b, base_point))

    @forwarded
    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        return join(f.exp(v, x) for f, v, x in _parts(self, tangent_vec, base_point))

    @forwarded
    def log(self, point: Array, base_point: Array) -> Array:
        return join(f.log(y, x) for f, y, x in _parts(self, point, base_point))

    @forwarded
    def squared_dist(self, point_a: Array, point_b: Array) -> Array:
        return sum(f.squared_dist(x, y) for f, x, y in _parts(self, point_a, point_b))

    @forwarded
    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        parts = _parts(self, tangent_vec, base_point, end_point)
        return join(f.parallel_transport(v, x, end_point=y) for f, v, x, y in parts)

    @forwarded
    def frame(self, base_point: Array) -> Array:
        return block_diag(*[f.frame(x).reshape(f.dim, -1) for f, x in _parts(self, base_point)])

    @forwarded
    def projection(self, point: Array) -> Array:
        factors = _factors(self)
        parts = cut(point, [factor.ambient_shape for factor in factors])
        return join(factor.projection(part) for factor, part in zip(factors, parts))

    @forwarded
    def to_tangent(self, vector: Array, base_point: Array) -> Array:
        return join(f.to_tangent(v, x) for f, v, x in _parts(self, vector, base_point))

    @forwarded
    def embed(self, point: Array) -> Array:
        return join(f.embed(x) for f, x in _parts(self, point))

    @forwarded
    def to_coords(self, point: Array) -> Array:
        return join(f.to_coords(x) for f, x in _parts(self, point))

    @forwarded
    def area_density(self, point: Array) -> Array:
        return math.prod(f.area_density(x) for f, x in _parts(self, point))

    @forwarded
    def log_area_density(self, point: Array) -> Array:
        return sum(f.log_area_density(x) for f, x in _parts(self, point))

    @forwarded
    def exp_jacobian(self, tangent_vec: Array, base_point: Array) -> Array:
        return math.prod(f.exp_jacobian(v, x) for f, v, x in _parts(self, tangent_vec, base_point))

    @forwarded
    def scalar_curvature(self, point: Array) -> Array:
        return sum(f.scalar_curvature(x) for f, x in _parts(self, point))

    @forwarded
    def dist_hessian(self, point: Array, base_point: Array) -> Array:
        return block_diag(*[f.dist_hessian(y, x) for f, y, x in _parts(self, point, base_point)])

    @forwarded
    def retraction(self, tangent_vec: Array, base_point: Array) -> Array:
        return join(f.retraction(v, x) for f, v, x in _parts(self, tangent_vec, base_point))

    @forwarded
    def riemannian_gradient(self, euclidean_gradient: Array, base_point: Array) -> Array:
        parts = _parts(self, euclidean_gradient, base_point)
        return join(f.riemannian_gradient(g, x) for f, g, x in parts)

    @forwarded
    def shortest_geodesic(self, point: Array, base_point: Array) -> tuple[Array, Array]:
        found = [f.shortest_geodesic(y, x) for f, y, x in _parts(self, point, base_point)]
        velocities, cuts = zip(*found)
        return join(velocities), join(cuts).any()

    @forwarded
    def geodesic_acceleration(self, tangent_vec: Array, base_point: Array) -> Array:
        parts = _parts(self, tangent_vec, base_point)
        return join(f.geodesic_acceleration(v, x) for f, v, x in parts)

    @forwarded
    def in_domain(self, point: Array) -> Array:
        return join(f.contains(x) for f, x in _parts(self, point)).all()

    @forwarded
    def meets_equations(self, point: Array) -> Array:
        return join(f.meets_equations(x) for f, x in _parts(self, point)).all()

    @forwarded
    def quick_projection(self, point: Array) -> Array:
        return join(f.quick_projection(x) for f, x in _parts(self, point))

    def sampling_coordinates(self) -> SamplingCoordinates:
        return JoinedCoordinates()

    def parameter_expansion(self) -> ParameterExpansion | None:
        own = [as_written(factor, "parameter_expansion")() for factor in self.factors]
        return JoinedExpansion(tuple(map(expanded, _factors(self), own))) if any(own) else None

    def draw_points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        parts = [factor.random_point(count, rng=rng) for factor in self.factors]
        return np.hstack([part.reshape(count, -1) for part in parts])

    def candidate_points(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        pools = [np.empty((0, math.prod(factor.shape))) for factor in self.factors]
        searches = [candidate_points(factor, rng) for factor in self.factors]
        for turn, batches in enumerate(itertools.zip_longest(*searches, fillvalue=np.empty(0))):
            pools = [np.vstack([p, b.reshape(-1, p.shape[1])]) for p, b in zip(pools, batches)]
            if all(map(len, pools)):
                yield np.hstack([rng.choice(pool, 16 * 4**turn) for pool in pools])

    def why_not_on(self, point: np.ndarray) -> str:
        labels = self._names or range(len(self.factors))
        for label, factor, part in zip(labels, self.factors, self.split(point)):
            if not factor.belongs(part):
                return f"in factor {label!r}, {as_written(factor, 'why_not_on')(part)}"
        return super().why_not_on(point)

    def why_not_joined(self, point: np.ndarray, base_point: np.ndarray) -> str:
        labels = self._names or range(len(self.factors))
        for label, factor, *ends in zip(
            labels, self.factors, *map(self.split, (point, base_point))
        ):
            if reason := as_written(factor, "why_not_joined")(*ends):
                return f"in factor {label!r}, {reason}"
        return ""

    def precompute(self, builder: Builder) -> None:
        hints = [None] * len(self.factors) if builder.hint is None else self.split(builder.hint)
        factors = tuple(map(compile_geometry, self.factors, hints))
        builder.dim, builder.attributes["factors"] = sum(each.dim for each in factors), factors
        if any(each.flat_periods for each in factors):
            own = [each.flat_periods or (math.inf,) * each.size for each in factors]
            builder.periods = tuple(itertools.chain(*own))
        builder.is_quotient = any(each.is_quotient for each in factors)
        if builder.is_quotient and not is_forwarded(self, "inner_product"):
            raise InputError(
                "A Product that holds a Quotient cannot have a metric of its own. Give one to each "
                "factor, or take a Quotient of the product."
            )

    def example_point(self, builder: Builder) -> np.ndarray:
        return Product.draw_points(self, np.random.default_rng(0), 1)[0]


def layout_of(manifold: Manifold | None) -> named_parts.Layout:
    """Return the names and shapes of a point's parts; nothing unless it is a named `Product`."""
    if not isinstance(manifold, Product):
        return ()
    pairs = zip(vars(manifold).get("_names", ()), manifold.factors)
    return tuple((name, factor.shape, layout_of(factor)) for name, factor in pairs)


def _named_layout(product: Product) -> named_parts.Layout:
    if not (layout := layout_of(product)):
        raise InputError(f"The factors of {product!r} have no names. Name them, or use `split`.")
    return layout


def simple_factors(manifold: Manifold, start: int = 0) -> Iterator[tuple[Manifold, slice]]:
    """Yield the factors that are no Riemannian products, each with its place in the flat point."""
    if not (isinstance(manifold, Product) and is_forwarded(manifold, "inner_product")):
        yield manifold, slice(start, start + math.prod(manifold.shape))
        return
    for factor in manifold.factors:
        yield from simple_factors(factor, start)
        start += math.prod(factor.shape)
