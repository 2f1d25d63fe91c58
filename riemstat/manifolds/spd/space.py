"""`SPD`: covariance matrices, under a metric that can be swapped."""

from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._numerics import dense, matrix_functions
from riemstat._validation import as_count
from riemstat.errors import InputError
from riemstat.geometry.compiler import held_metric, nan_outside
from riemstat.geometry.hooks import NEARNESS
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.metric import Metric
from riemstat.geometry.sampling_coordinates import ChartCoordinates, SamplingCoordinates
from riemstat.geometry.signatures import Array
from riemstat.manifolds.spd._symmetric import dimension
from riemstat.manifolds.spd.names import METRICS, by_name

_SINGULAR = 4e-16  # a pivot below this share of its diagonal entry, times n, is rounding


class SPD(Manifold, jax=True):
    """Symmetric positive definite matrices, with points of shape (n, n).

    The chart of `to_coords` is the entries on and above the diagonal, row by row.

    Parameters
    ----------
    n : int
        Size of the matrices.
    metric : str or Metric
        The names are "affine-invariant", "log-euclidean", "log-cholesky", "euclidean" and
        "bures-wasserstein". Under the last two, geodesics can leave the cone, and `exp` warns
        when they do.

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

    has_lebesgue_measure = True

    def __init__(self, n: int, metric: str | Metric = "affine-invariant") -> None:
        self.n = as_count(n, "n")
        super().__init__(dimension(self.n), (self.n, self.n), metric=self.as_metric(metric))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.n}, {self.metric!r})"

    @property
    def metric(self) -> Metric:
        """The `Metric`, which a subclass may override. One with a name is also that string."""
        held = held_metric(self)
        return vars(self)["metric"] if held is None else by_name(held)

    @metric.setter
    def metric(self, metric: Metric) -> None:
        vars(self)["metric"] = metric  # reached only before the constructor, which replaces it

    def as_metric(self, metric: object) -> Metric:
        if isinstance(metric, str) and metric in METRICS:
            return METRICS[metric]()
        if not isinstance(metric, Metric):
            raise InputError(
                f"`metric` must be one of {', '.join(map(repr, METRICS))}, or an instance of a "
                f"subclass of SPDMetric, not {metric!r}."
            )
        return super().as_metric(metric)

    def parameters(self) -> Mapping[str, object]:
        return {"n": self.shape[0]}

    def to_tangent(self, vector: Array, base_point: Array) -> Array:
        """Return (V + V') / 2."""
        return dense.symmetrize(vector)

    def projection(self, point: Array) -> Array:
        """Return the symmetric part, with any eigenvalue that is not positive raised to be so."""
        # The cone is open, so a matrix outside it has no nearest point: go just inside.
        symmetric = dense.symmetrize(point)
        values, vectors = matrix_functions.eigh(jax.lax.stop_gradient(symmetric))
        floor = 1e-12 * jnp.abs(values).max()
        lift = dense.symmetrize(dense.matmul(vectors * jnp.maximum(floor - values, 0.0), vectors.T))
        return nan_outside(
            self, jnp.where(is_positive_definite(symmetric), symmetric, symmetric + lift)
        )

    def retraction(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return P + V + V P⁻¹ V / 2, which is positive definite for every V.

        It is in Jeuris, Vandebril and Vandereycken, "A survey and comparison of contemporary
        algorithms for computing the matrix geometric mean".
        """
        whitened = dense.solve_lower(dense.cholesky(base_point), tangent_vec)
        return dense.symmetrize(base_point + tangent_vec + dense.matmul(whitened.T, whitened) / 2)

    def to_coords(self, point: Array) -> Array:
        """Return the entries on and above the diagonal, row by row."""
        return point[np.triu_indices(self.n)]

    def in_domain(self, point: Array) -> Array:
        return is_positive_definite(point)

    def meets_equations(self, point: Array) -> Array:
        scale = jnp.sqrt(jnp.abs(jnp.diagonal(point)))
        return jnp.all(jnp.abs(point - point.T) <= NEARNESS * jnp.outer(scale, scale))

    def quick_projection(self, point: Array) -> Array:
        return dense.symmetrize(point)

    def sampling_coordinates(self) -> SamplingCoordinates:
        return _CholeskyCoordinates()

    def trial_points(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        for count, decades in ((16, 0), (256, 10)):
            scales = 10.0 ** rng.uniform(-decades, decades, (count, 1))
            yield scales * SPD.draw_points(self, rng, count).reshape(count, -1)

    def draw_points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return Wishart matrices, with 2n + 2 degrees of freedom and the mean I."""
        factors = rng.standard_normal((count, self.n, 2 * self.n + 2))
        matrices = factors @ factors.mT / factors.shape[2]
        return (matrices + matrices.mT) / 2

    def why_not_on(self, point: np.ndarray) -> str:
        scale = np.sqrt(np.abs(np.diagonal(point)))
        if np.any(np.abs(point - point.T) > NEARNESS * np.outer(scale, scale)):
            return "it is not symmetric. If that is rounding, use (A + A.T) / 2."
        values = np.linalg.eigvalsh(point)
        if values[0] > 1e-12 * values[-1]:
            return super().why_not_on(point)
        return (
            f"it is not positive definite: its smallest eigenvalue is {values[0]:.3g}, and its "
            f"largest {values[-1]:.3g}. Drop it, or add a small multiple of the identity."
        )


def is_positive_definite(matrix: jax.Array) -> jax.Array:
    """Tell whether the symmetric part is so by more than rounding."""
    pivots = jnp.diagonal(dense.cholesky(dense.symmetrize(matrix))) ** 2
    is_clear = pivots > len(matrix) * _SINGULAR * jnp.diagonal(matrix)
    return is_clear.all() & jnp.isfinite(matrix).all()


class _CholeskyCoordinates(ChartCoordinates, jax=True):
    """s and L, where P = T T', T = diag(exp s) (I + L), and L is strictly lower triangular.

    No step leaves the cone, and a change of units only shifts s.
    """

    def from_point(self, point: Array) -> Array:
        factor = dense.cholesky(point)
        scales = jnp.diagonal(factor)
        below = (factor / scales[:, None])[np.tril_indices(len(point), -1)]
        return jnp.concatenate([jnp.log(scales), below])

    def to_point(self, position: Array) -> Array:
        n = self.geometry.shape[0]
        place = np.eye(n, dtype=int)  # into [0, 1, the entries of L]
        place[np.tril_indices(n, -1)] = 2 + np.arange(len(position) - n)
        entries = jnp.concatenate([jnp.array([0.0, 1.0]), position[n:]])
        factor = jnp.exp(position[:n, None]) * entries[place]
        return dense.symmetrize(dense.matmul(factor, factor.T))

    def log_jacobian(self, position: Array) -> Array:
        n = self.geometry.shape[0]
        return n * np.log(2) + (n + 1) * jnp.sum(position[:n])
