"""`Frobenius`: the flat metric on covariance matrices' entries."""

import jax.numpy as jnp

from riemstat._numerics.dense import symmetrize
from riemstat.geometry.moving_frame import FlatFrame, MovingFrame
from riemstat.geometry.signatures import Array
from riemstat.manifolds.spd._symmetric import basis, coordinates, from_coordinates, log_entry_volume
from riemstat.manifolds.spd.metric import SPDMetric


class Frobenius(SPDMetric, jax=True):
    """The metric ⟨A, B⟩ = tr(A B), which `rs.SPD` calls "euclidean".

    Geodesics are straight lines, and may leave the positive definite matrices. Below, P is the
    base point, Q another point and V a symmetric matrix.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> float(rs.SPD(2, rs.metrics.Frobenius()).dist(np.eye(2), np.diag([4, 5])))
    5.0
    """

    is_flat = True
    has_unique_means = True
    has_no_cut_locus = True
    has_infinite_volume = True
    embeds_isometrically = True

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return tr(A B)."""
        return jnp.sum(symmetrize(a) * symmetrize(b))

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return P + V."""
        return symmetrize(jnp.add(base_point, tangent_vec))

    def log(self, point: Array, base_point: Array) -> Array:
        """Return Q − P."""
        return symmetrize(jnp.subtract(point, base_point))

    def squared_dist(self, point_a: Array, point_b: Array) -> Array:
        """Return the sum of the squares of Q − P."""
        return jnp.sum(symmetrize(point_a - point_b) ** 2)

    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        """Return V unchanged."""
        return symmetrize(jnp.asarray(tangent_vec))

    def frame(self, base_point: Array) -> Array:
        """Return an orthonormal basis of the symmetric matrices."""
        return basis(jnp.eye(len(base_point)))

    def log_area_density(self, point: Array) -> Array:
        """Return the log of 2^(n (n − 1) / 4): each entry off the diagonal counts twice."""
        return jnp.asarray(log_entry_volume(len(point)))

    def moving_frame(self) -> MovingFrame:
        """Move paths in the entries."""
        return _EntryFrame()


class _EntryFrame(FlatFrame, jax=True):
    def to_flat(self, point: Array) -> Array:
        return coordinates(point)

    def from_flat(self, coords: Array) -> Array:
        return from_coordinates(coords, self.geometry.shape[0])
