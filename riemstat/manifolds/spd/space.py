"""`SPD`: covariance matrices, under a metric that can be swapped."""

import copy
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._numerics import dense, matrix_functions
from riemstat._validation import as_count
from riemstat.errors import InputError
from riemstat.geometry._compile.resolution import Namespace, placeholder
from riemstat.geometry.derived import frames
from riemstat.geometry.hooks import NEARNESS, Traits
from riemstat.geometry.manifold import Array, Manifold
from riemstat.manifolds.spd.affine_invariant import AffineInvariant
from riemstat.manifolds.spd.log_euclidean import EuclideanMetric, LogEuclidean

_METRICS = {
    "affine-invariant": AffineInvariant,
    "log-euclidean": LogEuclidean,
    "euclidean": EuclideanMetric,
}
_SINGULAR = 4e-16  # a pivot below this share of its diagonal entry, times n, is rounding


class SPDMetric:
    """Base of a user's metric on symmetric positive definite matrices.

    Write `inner_product(a, b, base_point)` for one matrix, in NumPy and `rs.linalg`. Add `exp`,
    `log` or any other method of `Manifold` whose closed form you know; the rest is derived.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> class Relative(rs.SPDMetric):  # a change counts as a share of the total variance
    ...     def inner_product(self, a, b, base_point):
    ...         return (a * b).sum() / base_point.trace() ** 2
    >>> float(rs.SPD(2, Relative()).norm(np.diag([4, 0]), np.diag([3, 1])))
    1.0
    """

    @placeholder
    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return the inner product of two symmetric matrices of shape (n, n) at `base_point`."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class _Cone(Manifold):
    """What holds under every metric."""

    n: int

    def to_tangent(self, vector: Array, base_point: Array) -> Array:
        return dense.symmetrize(vector)

    def projection(self, point: Array) -> Array:
        # The cone is open, so a matrix outside it has no nearest point: go just inside.
        symmetric = dense.symmetrize(point)
        values, vectors = matrix_functions.eigh(jax.lax.stop_gradient(symmetric))
        floor = 1e-12 * jnp.abs(values).max()
        lift = dense.matmul(vectors * jnp.maximum(floor - values, 0.0), vectors.T)
        nearest = jnp.where(
            _Cone._inside(self, symmetric), symmetric, symmetric + dense.symmetrize(lift)
        )
        return jnp.where(self._contains(nearest), nearest, jnp.nan)

    def to_coords(self, point: Array) -> Array:
        return point[np.triu_indices(self.n)]

    def _inside(self, point: Any) -> Any:
        pivots = jnp.diagonal(dense.cholesky(dense.symmetrize(point))) ** 2
        return (
            jnp.all(pivots > self.n * _SINGULAR * jnp.diagonal(point)) & jnp.isfinite(point).all()
        )

    def _is_near(self, point: Any) -> Any:
        scale = jnp.sqrt(jnp.abs(jnp.diagonal(point)))
        return jnp.all(jnp.abs(point - point.T) <= NEARNESS * jnp.outer(scale, scale))

    def _settle(self, point: Any) -> Any:
        return dense.symmetrize(point)

    # The sampler works with X = T T', T = diag(exp s) (I + L), with L strictly lower triangular.
    # No step leaves the cone, and a change of units only shifts s.

    @property
    def _working_size(self) -> int:
        return self.dim

    def _to_working(self, point: Any) -> Any:
        factor = dense.cholesky(point)
        scales = jnp.diagonal(factor)
        return jnp.concatenate(
            [jnp.log(scales), (factor / scales[:, None])[np.tril_indices(self.n, -1)]]
        )

    def _from_working(self, position: Any) -> Any:
        place = np.eye(self.n, dtype=int)  # into [0, 1, the entries of L]
        place[np.tril_indices(self.n, -1)] = 2 + np.arange(self.dim - self.n)
        entries = jnp.concatenate([jnp.array([0.0, 1.0]), position[self.n :]])
        factor = jnp.exp(position[: self.n, None]) * entries[place]
        return dense.symmetrize(dense.matmul(factor, factor.T))

    def _log_volume(self, position: Any) -> Any:
        if self._is_users("inner_product"):
            return frames.log_working_volume(self, position)
        log_jacobian = self.n * np.log(2) + (self.n + 1) * jnp.sum(position[: self.n])
        return self._log_area_density(self._from_working(position)) + log_jacobian

    def _seeds(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        for count, decades in ((16, 0), (256, 10)):
            scales = 10.0 ** rng.uniform(-decades, decades, (count, 1))
            yield scales * _Cone._draw(self, rng, count).reshape(count, -1)

    def _draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        factors = rng.standard_normal((count, self.n, 2 * self.n + 2))
        matrices = factors @ factors.mT / factors.shape[2]
        return (matrices + matrices.mT) / 2

    def _why_not_on(self, point: np.ndarray) -> str:
        scale = np.sqrt(np.abs(np.diagonal(point)))
        if np.any(np.abs(point - point.T) > NEARNESS * np.outer(scale, scale)):
            return "it is not symmetric. If that is rounding, use (A + A.T) / 2."
        values = np.linalg.eigvalsh(point)
        if values[0] > 1e-12 * values[-1]:
            return super()._why_not_on(point)
        return (
            f"it is not positive definite: its smallest eigenvalue is {values[0]:.3g}, and its "
            f"largest {values[-1]:.3g}. Drop it, or add a small multiple of the identity."
        )


class SPD(_Cone):
    """Symmetric positive definite matrices, with points of shape (n, n).

    The chart of `to_coords` is the entries on and above the diagonal, row by row.

    Parameters
    ----------
    n : int
        Size of the matrices.
    metric : {"affine-invariant", "log-euclidean", "euclidean"} or SPDMetric
        Under the Euclidean metric geodesics can leave the cone, and `exp` warns when they do.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> space = rs.SPD(2)
    >>> space.geodesic(np.eye(2), 4 * np.eye(2), t=0.5).round(9)
    array([[2., 0.],
           [0., 2.]])
    >>> space.with_metric("euclidean")
    SPD(2, 'euclidean')
    """

    def __init__(self, n: int, metric: str | SPDMetric = "affine-invariant") -> None:
        self.n, self.metric = as_count(n, "n"), metric
        super().__init__(self.n * (self.n + 1) // 2, (self.n, self.n))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.n}, {self.metric!r})"

    def with_metric(self, metric: str | SPDMetric) -> "SPD":
        """Return the same matrices under another metric, and leave this space as it is."""
        other = SPD(self.n) if self._overrides_metric() else copy.copy(self)
        other.metric = metric
        other._namespaces()
        return other

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        # Reached only by a subclass's `super()`: otherwise the metric's own method comes first.
        return self._own_metric(a, b, base_point)

    def _overrides_metric(self) -> bool:
        return type(self).inner_product is not SPD.inner_product

    def _metric_namespaces(self) -> list[Namespace]:
        metric = self.metric
        if isinstance(metric, str) and metric in _METRICS:
            found = [Namespace(vars(kind), self) for kind in _METRICS[metric].__mro__[:-1]]
        elif isinstance(metric, SPDMetric):
            if getattr(type(metric).inner_product, "is_placeholder", False):
                raise InputError(f"{type(metric).__name__} must define `inner_product`.")
            found = [Namespace(vars(kind), metric) for kind in type(metric).__mro__[:-1]]
        else:
            raise InputError(
                f"`metric` must be one of {', '.join(map(repr, _METRICS))}, or an instance of a "
                f"subclass of SPDMetric, not {metric!r}."
            )
        if self._overrides_metric():
            own = next(each for each in found if "inner_product" in each.members)
            found.append(Namespace({"_own_metric": own.members["inner_product"]}, own.owner))
        return found

    def _namespaces(self) -> list[Namespace]:
        found = super()._namespaces()
        at = 1 + type(self).__mro__.index(SPD)
        own = Namespace({"_traits": vars(SPD)["_traits"]}, self)
        return [*found[:at], *self._metric_namespaces(), own, *found[at + 1 :]]

    def _arguments(self) -> dict[str, Any] | None:
        return {"n": self.n, "metric": self.metric} if isinstance(self.metric, str) else None

    def _parameters(self) -> dict[str, Any]:
        return {
            "shape": self.shape,
            "n": self.shape[0],
            "metric": self.metric if isinstance(self.metric, str) else "",
        }

    def _traits(self) -> Traits:
        built_in = not self._is_users("inner_product")
        flat = built_in and self.metric == "euclidean"
        return Traits(flat, built_in, built_in and not self._is_restricted())
