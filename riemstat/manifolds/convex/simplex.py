"""`Simplex`: shares that add up to one."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._numerics.spectral import with_value
from riemstat._validation import as_count
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import compile_geometry, nan_outside
from riemstat.geometry.hooks import NEARNESS
from riemstat.geometry.metric import Metric, MetricBuilder
from riemstat.geometry.sampling_coordinates import ChartCoordinates, SamplingCoordinates
from riemstat.geometry.signatures import Array
from riemstat.manifolds.convex._base import ConvexSet, describe_with_metric, metric_called
from riemstat.manifolds.convex._isometry import FlatPullback
from riemstat.manifolds.sphere import Sphere

_ROUNDING = 1e-15
_JUST_INSIDE = 1e-12


class Simplex(ConvexSet, jax=True):
    """Positive shares that add up to one, with points of shape (n,).

    The chart of `to_coords` is all the shares but the last. They are sampled in the logits of
    stick-breaking, which are independent under any Dirichlet law.

    Parameters
    ----------
    n : int
        The number of shares, at least 2.
    metric : {"euclidean", "fisher", "aitchison"} or Metric
        "fisher" is Σ aᵢ bᵢ / xᵢ, the information of one categorical draw. "aitchison" is the
        Euclidean metric on log x less its mean (Aitchison, "The Statistical Analysis of
        Compositional Data"), and is the only one whose geodesics never reach the edge.

    Examples
    --------
    >>> import riemstat as rs
    >>> rs.Simplex(2, "aitchison").geodesic([0.5, 0.5], [0.1, 0.9], t=0.5).round(9)
    array([0.25, 0.75])
    """

    def __init__(self, n: int, metric: str | Metric = "euclidean") -> None:
        n = as_count(n, "n", 2)
        super().__init__(n - 1, n, metric=self.as_metric(metric))

    def __repr__(self) -> str:
        return describe_with_metric(self, METRICS)

    def as_metric(self, metric: object) -> Metric:
        return super().as_metric(metric_called(metric, METRICS))

    def to_tangent(self, vector: Array, base_point: Array) -> Array:
        """Return v less its mean."""
        return vector - jnp.mean(vector)

    def projection(self, point: Array) -> Array:
        """Return max(x − τ, 0), for the τ that gives the sum 1, with zeros raised just above 0."""
        shift = jnp.max((jnp.cumsum(jnp.sort(point)[::-1]) - 1) / jnp.arange(1, len(point) + 1))
        # A shift by rounding error would wipe out a small share.
        shares = point - with_value(shift, jnp.where(jnp.abs(shift) < _ROUNDING, 0.0, shift))
        return nan_outside(self, self.quick_projection(jnp.where(shares > 0, shares, _JUST_INSIDE)))

    def to_coords(self, point: Array) -> Array:
        """Return all the shares but the last."""
        return point[:-1]

    def in_domain(self, point: Array) -> Array:
        return jnp.all((point > 0) & (point < jnp.inf))

    def meets_equations(self, point: Array) -> Array:
        return jnp.abs(jnp.sum(point) - 1) <= NEARNESS

    def quick_projection(self, point: Array) -> Array:
        return point / jnp.sum(point)

    def sampling_coordinates(self) -> SamplingCoordinates:
        return _StickBreaking()

    def draw_points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return Dirichlet(4, ..., 4) points, which keep clear of the edge."""
        return rng.dirichlet(np.full(self.shape, 4.0), count)

    def why_not_on(self, point: np.ndarray) -> str:
        if not np.all(point > 0):
            return f"share {np.argmin(point)} is {point.min():g}, which is not positive."
        if abs(point.sum() - 1) > NEARNESS:
            return f"its shares add up to {point.sum():.7g}, not 1. Divide them by their sum."
        return super().why_not_on(point)


class _StickBreaking(ChartCoordinates, jax=True):
    """zₖ = log(xₖ / (xₖ₊₁ + xₖ₊₂ + ...)). The Jacobian is the product of all the shares."""

    def from_point(self, point: Array) -> Array:
        return jnp.log(point[:-1]) - jnp.log(jnp.cumsum(point[:0:-1])[::-1])

    def to_point(self, position: Array) -> Array:
        return jnp.exp(_log_shares(position))

    def log_jacobian(self, position: Array) -> Array:
        return jnp.sum(_log_shares(position))


def _log_shares(logits: Array) -> Array:
    remains = -jnp.cumsum(jax.nn.softplus(logits))
    return jnp.append(remains + logits, remains[-1])


def _contrasts(n: int) -> np.ndarray:
    """Return Helmert's orthonormal basis of the vectors that add up to zero."""
    sizes = np.arange(1, n)[:, None]
    return (np.tri(n - 1, n) - sizes * np.eye(n - 1, n, 1)) / np.sqrt(sizes * (sizes + 1))


class _Euclidean(FlatPullback, jax=True):
    """The dot product of the shares."""

    has_ambient_metric = True
    embeds_isometrically = True

    def basis(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        return np.full(n, 1 / n), _contrasts(n)

    def log_area_density(self, point: Array) -> Array:
        """Return the log of √n."""
        return jnp.log(len(point)) / 2


class Aitchison(FlatPullback, jax=True):
    """The metric that makes the centred log ratio, log x less its mean, an isometry."""

    has_infinite_volume = True

    def forward(self, point: Array) -> Array:
        return jnp.log(point) - jnp.mean(jnp.log(point))

    def inverse(self, image: Array) -> Array:
        return jax.nn.softmax(image)

    def basis(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(n), _contrasts(n)

    def log_area_density(self, point: Array) -> Array:
        """Return the log of 1 / (√n Π xᵢ)."""
        return -jnp.log(len(point)) / 2 - jnp.sum(jnp.log(point))


class Fisher(Metric, jax=True):
    """The metric Σ aᵢ bᵢ / xᵢ. Lengths are twice those of s = √x, on the unit sphere."""

    has_unique_means = True
    has_no_cut_locus = True

    def precompute(self, builder: MetricBuilder) -> Mapping[str, object]:
        return {"sphere": compile_geometry(Sphere(builder.dim or 1))}

    @property
    def _sphere(self) -> CompiledGeometry:
        return compile_geometry(vars(self)["sphere"])

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return Σ aᵢ bᵢ / xᵢ."""
        return jnp.sum(a * b / base_point)

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return Exp_s(v / 2s)². Past the edge a share keeps its sign, and is not folded back."""
        root = jnp.sqrt(base_point)
        end = self._sphere.exp(velocity := tangent_vec / (2 * root), root)
        return jnp.where(jnp.sum(velocity**2) < jnp.pi**2, end * jnp.abs(end), jnp.nan)

    def log(self, point: Array, base_point: Array) -> Array:
        """Return 2s Log_s(√y)."""
        root = jnp.sqrt(base_point)
        return 2 * root * self._sphere.log(jnp.sqrt(point), root)

    def squared_dist(self, point_a: Array, point_b: Array) -> Array:
        """Return (2 arccos Σ √(xᵢ yᵢ))²."""
        return 4 * self._sphere.squared_dist(jnp.sqrt(point_a), jnp.sqrt(point_b))

    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        """Return √y times the sphere's transport of v / s."""
        root, end = jnp.sqrt(base_point), jnp.sqrt(end_point)
        return end * self._sphere.parallel_transport(tangent_vec / root, root, end_point=end)

    def frame(self, base_point: Array) -> Array:
        """Return s times the sphere's frame."""
        return jnp.sqrt(base_point) * self._sphere.frame(jnp.sqrt(base_point))

    def log_area_density(self, point: Array) -> Array:
        """Return the log of 1 / √(Π xᵢ)."""
        return -jnp.sum(jnp.log(point)) / 2

    def exp_jacobian(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return the sphere's, at v / 2s."""
        root = jnp.sqrt(base_point)
        return self._sphere.exp_jacobian(tangent_vec / (2 * root), root)

    def scalar_curvature(self, point: Array) -> Array:
        """Return a quarter of the sphere's."""
        return self._sphere.scalar_curvature(jnp.sqrt(point)) / 4

    def dist_hessian(self, point: Array, base_point: Array) -> Array:
        """Return the sphere's."""
        return self._sphere.dist_hessian(jnp.sqrt(point), jnp.sqrt(base_point))


METRICS: dict[str, type[Metric]] = {
    "euclidean": _Euclidean,
    "fisher": Fisher,
    "aitchison": Aitchison,
}
