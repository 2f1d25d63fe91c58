"""`LevelSet`: the zeros of a constraint, with everything derived from it."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.callbacks import user_code
from riemstat._engine.compiling.batching import map_rows
from riemstat._numerics import dense
from riemstat._numerics.row_space import log_pseudo_determinant
from riemstat._validation import as_count
from riemstat.errors import InputError
from riemstat.geometry._compile import reference_point
from riemstat.geometry._compile.state import state_of, update_state
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import (
    Builder,
    as_written,
    compile_geometry,
    draw_points,
    given_functions,
    overrides,
)
from riemstat.geometry.derived import constraint as equations
from riemstat.geometry.derived import find_points, frames, projection
from riemstat.geometry.derived.example_points import jitter
from riemstat.geometry.derived.find_points import RegularPoint
from riemstat.geometry.hooks import NEARNESS
from riemstat.geometry.manifold import Manifold, as_shape
from riemstat.geometry.markers import abstract, follows, iterative
from riemstat.geometry.sampling_coordinates import ConstraintCoordinates, SamplingCoordinates
from riemstat.geometry.signatures import DOMAIN, Array


class LevelSet(Manifold, jax=True):
    """The set where a constraint is zero, with the metric of the space around it.

    Pass `constraint` and `support`, or write them as methods. Geodesics, transport and curvature
    are derived from the constraint. Redundant equations are fine if their rank is constant.
    For another metric, use `with_metric` or override `inner_product`: area and every algorithm
    then follow it.

    Parameters
    ----------
    constraint : callable, optional
        Takes one point, and returns a number or an array that is zero on the manifold.
    shape : int or tuple of int
        Shape of one point.
    support : callable, optional
        Takes one point, and returns numbers that are all positive, or true, inside. It limits
        points, not geodesics.
    dim : int, optional
        Intrinsic dimension; by default found from the constraint's rank, at first use.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> rotations = rs.LevelSet(lambda r: r.T @ r - np.eye(3), shape=(3, 3),
    ...                         support=np.linalg.det)
    >>> rotations.dim
    3
    """

    has_ambient_metric = True
    embeds_isometrically = True
    has_coarea_measure = True

    def __init__(
        self,
        constraint: Callable[..., Array] | None = None,
        *,
        shape: int | Sequence[int],
        support: Callable[..., Array] | None = None,
        dim: int | None = None,
    ) -> None:
        self.shape = as_shape(shape)
        dim, size = None if dim is None else as_count(dim, "dim"), math.prod(self.shape)
        given = given_functions(constraint=constraint, support=support)
        update_state(self, dim=dim, given=given, given_to=LevelSet)
        if dim is not None and dim >= size:
            raise InputError(f"`dim` must be less than the {size} entries of a point.")
        if not overrides(self, "constraint"):
            raise InputError("A LevelSet needs a `constraint`: pass one, or write the method.")

    @abstract
    def constraint(self, x: Array) -> Array:
        """Return a number or an array, q(x), that is zero on the manifold.

        Shapes: (..., *shape), giving (..., *shape of the constraint).
        """
        raise NotImplementedError

    def support(self, x: Array) -> Array:
        """Return numbers that are all positive, or true, where points are allowed.

        Shapes: (..., *shape), giving (..., *shape of the conditions).
        """
        return jnp.ones(())

    def coarea_jacobian(self, point: Array) -> Array:
        """Return sqrt(det J J'), with J the constraint's Jacobian.

        With redundant equations it is the product of the nonzero singular values of J.
        Shapes: (..., *shape), giving (...).
        """
        geometry, position = compile_geometry(self), point.ravel()
        jacobian = equations.jacobian(geometry, position)
        return jnp.exp(log_pseudo_determinant(jacobian, equations.normal_space(geometry, position)))

    def to_tangent(self, vector: Array, base_point: Array) -> Array:
        """Return v − J⁺ J v, with J the constraint's Jacobian."""
        part = equations.tangent_part(compile_geometry(self), vector.ravel(), base_point.ravel())
        return part.reshape(self.shape)

    @iterative
    def projection(self, point: Array) -> Array:
        return projection.nearest(compile_geometry(self), point.ravel()).reshape(self.shape)

    def quick_projection(self, point: Array) -> Array:
        """Return the zero that Gauss-Newton steps, x ← x − J⁺ q(x), lead to."""
        return projection.settle(compile_geometry(self), point.ravel()).reshape(self.shape)

    def in_domain(self, point: Array) -> Array:
        return jnp.isfinite(point).all() & jnp.all(self.support(point) > 0)

    def meets_equations(self, point: Array) -> Array:
        geometry, position = compile_geometry(self), jax.lax.stop_gradient(point).ravel()
        return _is_zero(geometry, position) & equations.is_regular(geometry, position)

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return Σ aᵢ bᵢ, as in the space around."""
        return jnp.sum(a * b)

    def frame(self, base_point: Array) -> Array:
        return frames.tangent_basis(compile_geometry(self), base_point)

    def riemannian_gradient(self, euclidean_gradient: Array, base_point: Array) -> Array:
        """Return ∇f − J⁺ J ∇f. A subclass's `to_tangent` need not be orthogonal."""
        return LevelSet.to_tangent(self, euclidean_gradient, base_point)

    def geodesic_acceleration(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return the normal vector a with J a + q″(v, v) = 0."""
        geometry = compile_geometry(self)
        position, velocity = base_point.ravel(), tangent_vec.ravel()

        def slope(x: jax.Array) -> jax.Array:
            return jax.jvp(functools.partial(equations.residual, geometry), (x,), (velocity,))[1]

        second_derivative = jax.jvp(slope, (position,), (velocity,))[1]
        space = equations.normal_space(geometry, position)
        multipliers = dense.matmul(space.mixing, second_derivative)
        return -dense.matmul(multipliers, space.basis).reshape(self.shape)

    @follows("inner_product", "to_coords")
    def sampling_coordinates(self) -> SamplingCoordinates:
        return ConstraintCoordinates()

    def regular_point(self) -> np.ndarray | RegularPoint | None:
        """Return a point of the manifold, near which the search for the constraint's rank starts.

        By default there is none, and `trial_points` are searched. A `RegularPoint` also gives the
        rank and the lengths of the constraint's gradients, and so nothing is searched for.
        """
        return None

    @follows(*DOMAIN, "trial_points")
    def candidate_points(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        if overrides(self, "draw_points") and not overrides(self, "trial_points"):
            yield from (draw_points(self, rng, count) for count in (16, 256, 4096))
            return
        geometry = compile_geometry(self)
        if equations.pattern_of(geometry) is not None:
            for trials in as_written(self, "trial_points")(rng):
                yield find_points.sparse_zeros(geometry, trials)[0].reshape(-1, *self.shape)
            return
        system = reference_point.equations_of(self, geometry)
        reference = geometry.parameter("reference_point")
        around = np.array([jitter(reference, rng, 0.1) for _ in range(16)])
        is_told = state_of(self).dim is not None
        for trials in (*as_written(self, "trial_points")(rng), around):
            zeros = find_points.find_zeros(system, trials)
            is_told = is_told or find_points.warn_of_other_rank(zeros, geometry.codim, self.shape)
            points = zeros.points[zeros.ranks == geometry.codim].reshape(-1, *self.shape)
            yield points[self.belongs(points)] if geometry.overrides("belongs") else points

    def why_not_on(self, point: np.ndarray) -> str:
        with user_code.running():
            value = np.abs(self.constraint(point)).max()
            if not np.all(self.support(point) > 0):
                return "it is outside the support."
        geometry = compile_geometry(self)
        if map_rows(_is_singular, geometry, [point.reshape(1, -1)])[0]:
            return (
                "it is a singular point, where the constraint's gradients do not have the rank "
                f"{geometry.codim} that they have elsewhere. Use another point."
            )
        return f"the constraint there is {value:.3g}, not 0. Move it there with `projection`."

    def precompute(self, builder: Builder) -> None:
        found, pattern = reference_point.find(builder)
        builder.attributes |= {} if pattern is None else {"jacobian_pattern": pattern}
        builder.dim = math.prod(self.shape) - found.rank
        builder.attributes |= {
            "reference_point": np.ravel(found.point),
            "gradient_norms": found.gradient_norms,
        }

    def example_point(self, builder: Builder) -> np.ndarray:
        builder.prepare()
        return np.reshape(builder.attributes["reference_point"], self.shape)


def _is_zero(geometry: CompiledGeometry, position: jax.Array) -> jax.Array:
    step, _, error = projection.newton_step(geometry, position)
    # Far from the origin a relative error says little, so one step must also remove it.
    after = jnp.abs(equations.residual(geometry, position + step)).max()
    removed = after <= 1e-2 * jnp.abs(equations.residual(geometry, position)).max()
    return (error < 1e-13) | ((error < NEARNESS) & (removed | (error < 1e-11)))


def _is_singular(geometry: CompiledGeometry, position: jax.Array) -> jax.Array:
    """A gradient that vanishes cannot show the size of its equation's terms, so the usual does."""
    terms = geometry.parameter("gradient_norms") * jnp.abs(position).max()
    is_zero = jnp.all(jnp.abs(equations.residual(geometry, position)) <= NEARNESS * terms)
    return is_zero & ~equations.is_regular(geometry, position)
