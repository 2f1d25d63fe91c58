"""The fast path for a unique mean of few points, where Python would take most of the time.

The whole descent is one compiled call. Anything unusual is left to the plain descent.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat.geometry.compiled import CompiledGeometry
from riemstat.optimization.compiled_lbfgs import Descent, descend
from riemstat.optimization.tangent_space import lowered
from riemstat.summaries.sum_of_distances.objective import Center, SumOfDistances

_MOST_ROWS, _MOST_NUMBERS = 512, 98_304  # beyond these, batches on all cores are faster
_MOST_ITERATIONS = 30
_MEMORY = 3  # a mean's Hessian is close to a multiple of the identity


def small_mean(objective: SumOfDistances, tolerance: float, max_iterations: int) -> Center | None:
    """Return the minimum of a convex sum of squares, without its logs; or None."""
    geometry, count = objective.geometry, len(objective.points)
    batch = _batch_size(geometry)
    capacity = min(_MOST_ROWS, _MOST_NUMBERS // geometry.size) // batch * batch
    is_closed = all(map(geometry.has_closed_form, ("exp", "log", "parallel_transport")))
    is_closed &= geometry.overrides("riemannian_gradient")
    is_plain = not (geometry.has_traced_methods or geometry.has_orbits)
    if not (objective.is_convex and count <= capacity and is_closed and is_plain):
        return None
    # Padded to one size, so that a new number of points compiles nothing.
    points, weights = np.zeros((capacity, *geometry.shape)), np.zeros(capacity)
    points[:count], weights[:count] = objective.points, objective.weights
    points[count : count + batch] = points[0]
    first = objective.rough_mean(objective.points, objective.weights)
    start = Descent.start(first, scale=1.0, memory=_MEMORY, kept=(np.zeros(capacity),))
    data, limit = (points, weights, np.array(count)), min(max_iterations, _MOST_ITERATIONS)
    end = descend(geometry, _evaluate, data, start, tolerance**2, limit, by_exp=True)
    value = float(end.value)
    if not 0 < value < np.inf or not (norm := end.gradient_norm / np.sqrt(2 * value)) < tolerance:
        return None
    point, gradient, squares = map(np.asarray, (end.point, end.gradient, end.kept[0]))
    return Center(point, value, gradient, float(norm), 1.0, points[:0], np.sqrt(squares[:count]))


def _batch_size(geometry: CompiledGeometry) -> int:
    return 32 if geometry.size <= 64 else 4


def _evaluate(
    geometry: CompiledGeometry, data: tuple[np.ndarray, ...], m: Array
) -> tuple[Array, Array, tuple[Array, ...]]:
    """Return ½ Σ wᵢ dist(m, xᵢ)², its derivative, and the squared distances."""
    (points, weights, count), batch = data, _batch_size(geometry)

    def add_batch(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, w = (lax.dynamic_slice_in_dim(x, index * batch, batch) for x in (points, weights))
        logs, squares = geometry.log_many(rows, m)
        gradient = sums[0] - jnp.sum(w.reshape(-1, *[1] * m.ndim) * logs, axis=0)
        return gradient, lax.dynamic_update_slice_in_dim(sums[1], squares, index * batch, 0)

    zeros = jnp.zeros(m.shape), jnp.zeros(len(weights))
    gradient, squares = lax.fori_loop(0, -(-count // batch), add_batch, zeros)
    return jnp.sum(weights * squares) / 2, lowered(geometry, gradient, m), (squares,)
