"""`Correlation`: correlation matrices."""

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._numerics import dense, matrix_functions
from riemstat._validation import as_count
from riemstat.geometry.compiler import nan_outside
from riemstat.geometry.hooks import NEARNESS
from riemstat.geometry.metric import Metric
from riemstat.geometry.sampling_coordinates import ChartCoordinates, SamplingCoordinates
from riemstat.geometry.signatures import Array
from riemstat.manifolds.convex._base import ConvexSet, describe_with_metric, metric_called
from riemstat.manifolds.convex._isometry import FlatPullback
from riemstat.manifolds.convex._off_log import OffLog, off_diagonal, pair_basis
from riemstat.manifolds.spd._symmetric import log_entry_volume
from riemstat.manifolds.spd.space import SPD, is_positive_definite

_SOLVED, _JUST_INSIDE = 1e-13, 1e-11
_MOST_ROUNDS = 20_000


class Correlation(ConvexSet, jax=True):
    """Positive definite matrices with a unit diagonal, with points of shape (n, n).

    The chart of `to_coords` is the entries above the diagonal, row by row. They are sampled in the
    Fisher transforms of partial correlations, which are independent under the laws of Lewandowski,
    Kurowicka and Joe, "Generating random correlation matrices based on vines and extended onion
    method".

    Parameters
    ----------
    n : int
        The number of variables, at least 2.
    metric : {"euclidean", "off-log"} or Metric
        "euclidean" is tr(A B), and its geodesics can leave the set. "off-log" is the same on the
        off-diagonal part of logm(C), and its geodesics cannot (Archakov and Hansen, "A new
        parametrization of correlation matrices").

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> rs.Correlation(2, "off-log").geodesic(np.eye(2), [[1, 0.8], [0.8, 1]], t=0.5).round(9)
    array([[1. , 0.5],
           [0.5, 1. ]])
    """

    def __init__(self, n: int, metric: str | Metric = "euclidean") -> None:
        n = as_count(n, "n", 2)
        super().__init__(n * (n - 1) // 2, (n, n), metric=self.as_metric(metric))

    def __repr__(self) -> str:
        return describe_with_metric(self, METRICS)

    def as_metric(self, metric: object) -> Metric:
        return super().as_metric(metric_called(metric, METRICS))

    def to_tangent(self, vector: Array, base_point: Array) -> Array:
        """Return the symmetric part, with zeros on its diagonal."""
        return off_diagonal(vector)

    def projection(self, point: Array) -> Array:
        """Return the nearest correlation matrix, moved just inside the set if that is singular."""
        unit = self.quick_projection(point)
        lift = jax.lax.stop_gradient(_nearest(jax.lax.stop_gradient(unit)) - unit)
        return nan_outside(self, jnp.where(is_positive_definite(unit), unit, unit + lift))

    def to_coords(self, point: Array) -> Array:
        """Return the entries above the diagonal, row by row."""
        return point[np.triu_indices(len(point), 1)]

    def in_domain(self, point: Array) -> Array:
        return is_positive_definite(point)

    def meets_equations(self, point: Array) -> Array:
        return jnp.abs(self.quick_projection(point) - point).max() <= NEARNESS

    def quick_projection(self, point: Array) -> Array:
        return off_diagonal(point) + jnp.eye(len(point))

    def sampling_coordinates(self) -> SamplingCoordinates:
        return _PartialCorrelations()

    def draw_points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return the correlations of Wishart matrices with 2n + 2 degrees of freedom."""
        n = self.shape[0]
        matrices = SPD(n).draw_points(rng, count)
        scales = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
        return np.where(np.eye(n), 1.0, matrices / (scales[:, None] * scales[..., None]))

    def why_not_on(self, point: np.ndarray) -> str:
        if np.any((misses := np.abs(np.diagonal(point) - 1)) > NEARNESS):
            at = np.argmax(misses)
            return f"diagonal entry {at} is {point[at, at]:.7g}, not 1. For covariances, use SPD."
        if not SPD(len(point)).belongs(point):
            return "it is not symmetric and positive definite. `projection` gives one that is."
        return super().why_not_on(point)


class _PartialCorrelations(ChartCoordinates, jax=True):
    """y = artanh z, where C = L L' and Lᵢⱼ = zᵢⱼ Πₖ √(1 − zᵢₖ²), over k < j, with zᵢᵢ = 1."""

    def from_point(self, point: Array) -> Array:
        factor, (rows, columns) = dense.cholesky(point), np.tril_indices(len(point), -1)
        # The rest of a row has the digits that 1 − z² would lose.
        rests = dense.matmul(factor**2, np.tri(len(point), k=-1))
        return jnp.arcsinh(factor[rows, columns] / jnp.sqrt(rests[rows, columns]))

    def to_point(self, position: Array) -> Array:
        n = self.geometry.shape[0]
        place = np.full((n, n), len(position))
        place[np.tril_indices(n, -1)] = np.arange(len(position))
        partial, logs = (jnp.append(f(position), 0.0)[place] for f in (jnp.tanh, _log_sech))
        factor = (partial + jnp.eye(n)) * jnp.exp(dense.matmul(logs, np.tri(n, k=-1).T))
        return off_diagonal(dense.matmul(factor, factor.T)) + jnp.eye(n)

    def log_jacobian(self, position: Array) -> Array:
        n = self.geometry.shape[0]
        return jnp.sum((n - np.tril_indices(n, -1)[1]) * _log_sech(position))


def _log_sech(y: Array) -> Array:
    """Return log √(1 − tanh² y)."""
    return np.log(2) - jnp.logaddexp(y, -y)


def _nearest(unit: Array) -> Array:
    """Alternate projections (Higham, "Computing the nearest correlation matrix")."""

    def advance(now: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        shifted, _, rounds = now
        values, vectors = matrix_functions.eigh(shifted)
        positive = dense.matmul(vectors * jnp.maximum(values, 0.0), vectors.T)
        return shifted + jnp.diag(1 - jnp.diagonal(positive)), positive, rounds + 1

    def is_solved(positive: Array) -> Array:
        return jnp.abs(jnp.diagonal(positive) - 1).max() <= _SOLVED * jnp.abs(unit).max()

    _, positive, _ = jax.lax.while_loop(
        lambda now: ~is_solved(now[1]) & (now[2] < _MOST_ROUNDS), advance, (unit, 0 * unit, 0)
    )
    inside = (1 - _JUST_INSIDE * jnp.abs(unit).max()) * off_diagonal(positive) + jnp.eye(len(unit))
    return jnp.where(is_solved(positive), inside, jnp.nan)


class _Euclidean(FlatPullback, jax=True):
    """The metric tr(A B)."""

    has_ambient_metric = True
    embeds_isometrically = True

    def basis(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        return np.eye(n), pair_basis(n)

    def log_area_density(self, point: Array) -> Array:
        """Return the log of 2^(n (n − 1) / 4): each entry counts twice."""
        return jnp.asarray(log_entry_volume(len(point)))


METRICS: dict[str, type[Metric]] = {"euclidean": _Euclidean, "off-log": OffLog}
