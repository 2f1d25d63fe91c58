"""`SPDMetric`: the base of metrics on positive definite matrices."""

from riemstat.errors import InputError
from riemstat.geometry.metric import Metric
from riemstat.manifolds.spd._symmetric import dimension


class SPDMetric(Metric, jax=True):
    """A `Metric` on symmetric positive definite matrices.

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

    def validate_manifold(self, shape: tuple[int, ...], dim: int) -> None:
        if len(shape) != 2 or shape[0] != shape[1] or dim != dimension(shape[0]):
            raise InputError(
                f"{type(self).__name__} is a metric on positive definite matrices, but this "
                f"manifold has dimension {dim} and points of shape {shape}. Use it on rs.SPD(n)."
            )
