"""`Quotient`: a manifold less a group of its isometries."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._numerics import dense
from riemstat._validation import as_count
from riemstat.errors import InputError
from riemstat.geometry._compile.state import update_state
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import (
    Builder,
    as_written,
    candidate_points,
    compile_geometry,
    given_functions,
    nan_outside,
    overrides,
    properties_of,
)
from riemstat.geometry.derived import frames, geodesic_equation
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.markers import abstract, iterative
from riemstat.geometry.metric import Metric
from riemstat.geometry.quotient.coordinates import NormalCoordinates, normal_coordinates
from riemstat.geometry.quotient.validation import GroupAction
from riemstat.geometry.sampling_coordinates import SamplingCoordinates
from riemstat.geometry.signatures import Array

_RIDGE = 1e-13  # lets `vertical` repeat a direction, or lose one at a singular point
_SHORT = 1e-4  # a step, as a share of a point's size


def _total(quotient: "Quotient") -> CompiledGeometry:
    return compile_geometry(quotient).parameter("total")


class Quotient(Manifold, jax=True):
    """The orbits of a group that acts on `total` by isometries, such as axes or shapes.

    A point is any member of its orbit, and a tangent vector is horizontal: at right angles to the
    orbit. Geodesics are those of `total` that leave horizontally, and curvature gains the term of
    O'Neill, "The fundamental equations of a submersion". Densities are against the quotient's own
    volume, and must be the same all along an orbit.

    Parameters
    ----------
    total : Manifold
    align : callable, optional
        ``align(point, base_point)`` returns the member of the point's orbit that is nearest to
        `base_point`. It may be a method instead.
    vertical : callable, optional
        ``vertical(point)`` returns directions that span the orbit there, of shape (k, *shape). It
        may be a method instead. A finite group has none, and may leave it out.
    dim : int, optional
        By default that of `total`, less the rank of `vertical`.

    Examples
    --------
    Axes are directions without a sign:

    >>> import numpy as np, riemstat as rs
    >>> axes = rs.Quotient(rs.Sphere(2), align=lambda x, base: np.where(x @ base < 0, -x, x))
    >>> round(float(axes.dist([1, 0, 0], [-0.6, 0.8, 0])), 4)  # arccos(0.6)
    0.9273
    """

    def __init__(
        self,
        total: Manifold,
        *,
        align: Callable[..., Array] | None = None,
        vertical: Callable[..., Array] | None = None,
        dim: int | None = None,
    ) -> None:
        if not isinstance(total, Manifold):
            raise InputError(f"`total` must be a manifold, such as rs.Sphere(2), not {total!r}.")
        self.total, self.shape = total, total.shape
        update_state(
            self,
            dim=None if dim is None else as_count(dim, "dim"),
            given=given_functions(align=align, vertical=vertical),
            given_to=Quotient,
        )
        if not overrides(self, "align"):
            raise InputError("A Quotient needs `align`: pass one, or write the method.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.total!r})"

    @abstract
    def align(self, point: Array, base_point: Array) -> Array:
        """Return the member of the point's orbit that is nearest to `base_point`.

        Shapes: (..., *shape) twice, giving (..., *shape).
        """
        raise NotImplementedError

    def vertical(self, point: Array) -> Array:
        """Return directions that span the orbit at a point.

        Shapes: (..., *shape), giving (..., k, *shape).
        """
        return jnp.zeros((0, *self.shape))

    def with_metric(self, metric: Metric | str) -> "Quotient":
        """Return the same orbits of `total.with_metric(metric)`. The group must keep that too."""
        other = Quotient(self.total.with_metric(metric), align=self.align, vertical=self.vertical)
        other.in_domain = self.belongs  # type: ignore[method-assign]
        return other

    @property
    def has_costly_solvers(self) -> bool:
        return properties_of(self.total).has_costly_solvers

    def to_tangent(self, vector: Array, base_point: Array) -> Array:
        """Return the horizontal part v − V (V'V)⁺ V'v, with V the `vertical` directions."""
        total = _total(self)
        tangent = total.to_tangent(vector, base_point)
        if self.dim == total.dim:
            return tangent
        vertical = self.vertical(base_point).reshape(-1, *self.shape)
        gram = dense.symmetrize(frames.gram(total, vertical, vertical, base_point))
        root = dense.cholesky(gram + jnp.diag(_RIDGE * jnp.diagonal(gram) + 1e-100))
        along = frames.coordinates(total, tangent, vertical, base_point)
        along = dense.solve_upper(root.T, dense.solve_lower(root, along))
        return tangent - frames.combine(along, vertical)

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return that of the horizontal parts, in `total`."""
        return _total(self).inner_product(self.to_tangent(a, base_point), b, base_point)

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return that of `total`."""
        return _total(self).exp(tangent_vec, base_point)

    def log(self, point: Array, base_point: Array) -> Array:
        """Return that of ``align(point, base_point)``, in `total`."""
        return _total(self).log(self.align(point, base_point), base_point)

    @iterative
    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        """Carry the vector to the nearest member of the end's orbit, and turn it as that turns."""
        geometry, total = compile_geometry(self), _total(self)
        velocity = self.log(end_point, base_point)
        carried = geodesic_equation.transport(geometry, tangent_vec, base_point, velocity)
        # An isometry takes a short geodesic to a geodesic, so this needs no derivative of `align`.
        arrival = self.align(end_point, base_point)
        size = dense.length(arrival) + dense.length(velocity) + 1e-100
        step = jax.lax.stop_gradient(_SHORT * size / (dense.length(carried) + 1e-100))
        beside = total.exp(step * self.to_tangent(carried, arrival), arrival)
        return self.to_tangent(self.log(beside, end_point) / step, end_point)

    def projection(self, point: Array) -> Array:
        """Return that of `total`."""
        return nan_outside(self, _total(self).projection(_total(self).embed(point)))

    def to_coords(self, point: Array) -> Array:
        """Return normal coordinates around a fixed point, which are the same along an orbit."""
        geometry = compile_geometry(self)
        origin = geometry.parameter("origin")
        return normal_coordinates(geometry, point, origin, geometry.frame(origin))

    def shortest_geodesic(self, point: Array, base_point: Array) -> tuple[Array, Array]:
        return _total(self).shortest_geodesic(self.align(point, base_point), base_point)

    def geodesic_acceleration(self, tangent_vec: Array, base_point: Array) -> Array:
        return _total(self).geodesic_acceleration(tangent_vec, base_point)

    def in_domain(self, point: Array) -> Array:
        return _total(self).contains(point)

    def meets_equations(self, point: Array) -> Array:
        return _total(self).meets_equations(point)

    def quick_projection(self, point: Array) -> Array:
        return _total(self).quick_projection(point)

    def sampling_coordinates(self) -> SamplingCoordinates:
        return NormalCoordinates()

    def draw_points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.total.random_point(count, rng=rng)

    def candidate_points(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        return candidate_points(self.total, rng)

    def why_not_on(self, point: np.ndarray) -> str:
        return as_written(self.total, "why_not_on")(point)

    def precompute(self, builder: Builder) -> None:
        total = compile_geometry(self.total, builder.hint)
        if total.is_quotient:
            raise InputError("`total` is a quotient already. Write one `align` for both groups.")
        if builder.resolution.is_numpy("inner_product"):
            raise InputError(
                f"{type(self).__name__} has its own `inner_product`, but a Quotient's metric is "
                "that of its `total`. Write it there."
            )
        points = self.total.random_point(4, rng=0)
        builder.attributes |= {"total": total, "origin": points[0]}
        builder.periods, builder.is_quotient = total.flat_periods, True
        builder.iterative |= {
            name
            for name in ("exp", "log", "shortest_geodesic", "projection")
            if not total.has_closed_form(name)
        }
        action = GroupAction(self.total, builder.resolution)
        if builder.dim is None or action.is_in_numpy:
            builder.dim = action.quotient_dim(points, builder.dim)
        if action.is_in_numpy:
            action.validate(points)

    def example_point(self, builder: Builder) -> np.ndarray:
        return self.total.random_point(rng=1)
