"""`PullbackMetric`: the metric that makes a map an isometry."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._numerics import dense
from riemstat._numerics.row_space import row_space
from riemstat.errors import InputError
from riemstat.geometry.compiler import (
    compile_geometry,
    given_functions,
    properties_of,
    validate_points,
)
from riemstat.geometry.frozen import Part
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.metric import Metric, MetricBuilder
from riemstat.geometry.pullback.inversion import preimage
from riemstat.geometry.pullback.isometry import Isometry
from riemstat.geometry.pullback.validation import require_isometry
from riemstat.geometry.signatures import Array

_AS_COSTLY_AS_THE_TARGETS = (
    "exp",
    "log",
    "shortest_geodesic",
    "squared_dist",
    "parallel_transport",
    "exp_jacobian",
    "scalar_curvature",
    "dist_hessian",
)


class PullbackMetric(Metric, jax=True):
    """The metric under which a map φ is an isometry into a target, by default a flat one.

    With the target's inner product, Exp and Log on the right,

        ⟨a, b⟩ₓ = ⟨dφ a, dφ b⟩,    Expₓ v = φ⁻¹(Exp dφ v),    Logₓ y = dφ⁻¹ Log φ(y).

    Distance, transport and curvature are the target's too (Lee, "Introduction to Riemannian
    Manifolds", on isometries). The derivative dφ is found for you. Give the metric to any manifold,
    and call that manifold's methods.

    Parameters
    ----------
    forward : callable
        φ, for one point, in NumPy. Its values may have more entries than the manifold has
        dimensions, as a symmetric matrix does, if they fill an affine subspace or, in a curved
        target, a totally geodesic one.
    inverse : callable, optional
        Takes a value of `forward`, and returns the point. Without it, Newton's method is used.
    target : Manifold, optional
        The manifold on which the values of `forward` lie. By default, any arrays with the dot
        product of their entries.

    Raises
    ------
    InputError
        When it is used at points where `forward` is not invertible, `inverse` is not its inverse,
        or the image is curved; and from `exp`, if the geodesic crosses the edge of the image.

    Notes
    -----
    The image must hold the target's geodesics between the points that you use, as a convex one
    does. Otherwise `dist` is the length of a short cut through the outside.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> space = rs.SPD(2, rs.PullbackMetric(rs.linalg.logm, rs.linalg.expm))
    >>> space.geodesic(np.eye(2), np.diag([4, 9]), t=0.5).round(9)
    array([[2., 0.],
           [0., 3.]])
    """

    def __init__(
        self,
        forward: Callable[..., Array],
        inverse: Callable[..., Array] | None = None,
        *,
        target: Manifold | None = None,
    ) -> None:
        if "forward" not in given_functions(forward=forward, inverse=inverse):
            raise InputError("`forward` must be a function of one point, not None.")
        if not isinstance(target, Manifold | None):
            raise InputError(
                f"`target` must be an instance of a Manifold, such as rs.Sphere(2), not {target!r}."
            )
        self.forward, self.inverse, self.target = forward, inverse, target

    def __repr__(self) -> str:
        functions = [each for each in (self.forward, self.inverse) if each is not None]
        parts = [getattr(each, "__name__", type(each).__name__) for each in functions]
        parts += [] if self.target is None else [f"target={self.target!r}"]
        return f"{type(self).__name__}({', '.join(parts)})"

    @property
    def is_flat(self) -> bool:
        return self.target is None or properties_of(self.target).is_flat

    @property
    def has_unique_means(self) -> bool:
        return self.target is None or properties_of(self.target).has_unique_means

    @property
    def has_no_cut_locus(self) -> bool:
        return self.target is None or properties_of(self.target).has_no_cut_locus

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return ⟨dφ a, dφ b⟩."""
        phi = self._isometry
        pushed = phi.push(a, base_point), phi.push(b, base_point)
        return phi.target.inner_product(*pushed, phi.image(base_point))

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return φ⁻¹(Exp dφ v), or NaN if that is past the edge of the image."""
        phi = self._isometry
        end = phi.target.exp(phi.push(tangent_vec, base_point), phi.image(base_point))
        return preimage(phi, end, base_point)

    def log(self, point: Array, base_point: Array) -> Array:
        """Return dφ⁻¹ Log φ(y)."""
        phi = self._isometry
        base = phi.linearize(base_point)
        return base.pull(phi.target.log(phi.image(point), base.image))

    def shortest_geodesic(self, point: Array, base_point: Array) -> tuple[Array, Array]:
        """Return `log`, with the target's answer on its cut locus."""
        phi = self._isometry
        base = phi.linearize(base_point)
        velocity, is_cut = phi.target.shortest_geodesic(phi.image(point), base.image)
        return base.pull(velocity), is_cut

    def squared_dist(self, point_a: Array, point_b: Array) -> Array:
        """Return the target's, between φ(x) and φ(y)."""
        phi = self._isometry
        return phi.target.squared_dist(phi.image(point_a), phi.image(point_b))

    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        """Return dφ⁻¹ of the target's transport of dφ v."""
        phi = self._isometry
        end, pushed = phi.linearize(end_point), phi.push(tangent_vec, base_point)
        start = phi.image(base_point)
        return end.pull(phi.target.parallel_transport(pushed, start, end_point=end.image))

    def frame(self, base_point: Array) -> Array:
        """Return the vectors that dφ takes to an orthonormal basis of the image's tangents."""
        return self._frames(base_point)[0]

    def exp_jacobian(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return the target's, at dφ v. In a target of more dimensions it is derived."""
        phi = self._isometry
        if phi.target.dim > phi.source.dim:
            return Manifold.exp_jacobian(self._manifold, tangent_vec, base_point)
        return phi.target.exp_jacobian(phi.push(tangent_vec, base_point), phi.image(base_point))

    def scalar_curvature(self, point: Array) -> Array:
        """Return the target's, at φ(x). In a target of more dimensions it is derived."""
        phi = self._isometry
        if phi.target.dim > phi.source.dim:
            return Manifold.scalar_curvature(self._manifold, point)
        return phi.target.scalar_curvature(phi.image(point))

    def dist_hessian(self, point: Array, base_point: Array) -> Array:
        """Return the target's, on the image of the frame."""
        phi = self._isometry
        if phi.target.properties.is_flat:
            return jnp.eye(phi.source.dim)
        hessian = phi.target.dist_hessian(phi.image(point), phi.image(base_point))
        axes = self._frames(base_point)[1]
        return dense.symmetrize(dense.matmul(dense.matmul(axes, hessian), axes.T))

    def precompute(self, builder: MetricBuilder) -> Mapping[str, object]:
        """Trace the two functions, at a point where `forward` has a value."""
        point, image = builder.point_for(self.forward, "forward")
        shape = None if self.target is None else self.target.shape
        forward = builder.trace_function(self.forward, "forward", point, shape=shape)
        image = np.nan_to_num(image).reshape(forward.structure.shape)
        target = compile_geometry(
            _Entries(image.size) if self.target is None else self.target, image
        )
        if target.dim < (builder.dim or 0):
            raise InputError(
                f"`forward` of the PullbackMetric is not invertible: the manifold has "
                f"{builder.dim} dimensions, and the values of `forward` only {target.dim}."
            )
        builder.iterative |= {n for n in _AS_COSTLY_AS_THE_TARGETS if not target.has_closed_form(n)}
        inverse = None
        if self.inverse is not None:
            inverse = builder.trace_function(self.inverse, "inverse", image, shape=point.shape)
        return {"forward": forward, "inverse": inverse, "target": target}

    def validate_points(self, points: np.ndarray) -> None:
        """Raise unless φ is invertible at these points, by `inverse`, onto a straight image."""
        validate_points(self._isometry.target, require_isometry(self._isometry, points))

    def why_no_geodesic(self) -> str:
        return (
            "the geodesic crosses the edge of the image of the PullbackMetric's `forward`, so that "
            "no point has its end as image, or it overflows. Try a shorter vector."
        )

    @property
    def _isometry(self) -> Isometry:
        source, traced = self.geometry, vars(self)  # as `precompute` left them
        target = compile_geometry(traced["target"])
        return Isometry(source, target, traced["forward"], traced["inverse"])

    @property
    def _manifold(self) -> Manifold:
        return self.geometry.part(Part.MANIFOLD)

    def _frames(self, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the frame, and the coordinates of its image in the target's frame."""
        phi = self._isometry
        at = phi.linearize(point)
        rates = at.rates.reshape(-1, *phi.target.shape)
        coords = jax.vmap(phi.target.to_frame_coords, (0, None))(rates, at.image)
        span = row_space(coords, len(coords))
        return dense.matmul(span.mixing, at.basis).reshape(-1, *point.shape), span.basis


class _Entries(Manifold, jax=True):
    """The default target: flat vectors, with their dot product."""

    is_flat = True

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        return jnp.sum(a * b)

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        return base_point + tangent_vec

    def log(self, point: Array, base_point: Array) -> Array:
        return point - base_point

    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        return tangent_vec

    def to_frame_coords(self, tangent_vec: Array, base_point: Array) -> Array:
        return tangent_vec
