"""Minimizing in a set with an edge, on which a plain descent can stick.

In a chart of the whole set, the log of the volume per unit of position falls without bound towards
the edge. The minima of f − μ log volume stay clear of it, and lead to f's as μ falls to zero
(Fiacco and McCormick, "Nonlinear Programming: Sequential Unconstrained Minimization Techniques").
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.compiling.cache import compiled
from riemstat._engine.tracing.traced_function import TracedFunction
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.sampling_coordinates import (
    ChartCoordinates,
    coordinates_of,
    log_volume,
    point_at,
    position_of,
)
from riemstat.manifolds.euclidean import Euclidean
from riemstat.optimization.local_search import End, LocalSearch

_FIRST, _SHRINK, _LAST = 0.1, 30.0, 1e-9  # μ dim, as a share of the value
_DRIFT = 0.5  # of a position in the last stage; by then one with a limit inside has all but stopped
_position, _point = compiled(position_of), compiled(point_at)


class _Problem(NamedTuple):
    geometry: CompiledGeometry
    function: TracedFunction
    weight: np.ndarray  # μ


def descend_within(search: LocalSearch[TracedFunction], start: np.ndarray) -> End:
    """Descend from a point; and if an edge may have stopped that, again with a barrier."""
    end = search.run(start)
    is_sound = end.converged and not (end.is_level or end.is_blocked)
    if is_sound or not np.isfinite(end.value) or not _has_edge_and_chart(search.geometry):
        return end
    scale = min(float(search.at(start).value) - end.value, abs(end.value))
    other = _follow_barrier(search, start, scale) if scale > 0 else None
    if other is None:
        return end
    margin = 10 * _LAST * scale if other.is_on_edge and not end.converged else -end.resolution
    return other if other.value < end.value + margin else end


def _has_edge_and_chart(geometry: CompiledGeometry) -> bool:
    """Under the ambient metric, the edge of a chart is at a finite distance."""
    return not coordinates_of(geometry).codim and any(
        isinstance(coordinates_of(each), ChartCoordinates) and each.properties.has_ambient_metric
        for each in geometry.all_factors()
    )


def _follow_barrier(
    search: LocalSearch[TracedFunction], start: np.ndarray, scale: float
) -> End | None:
    geometry, position = search.geometry, _position(search.geometry, start)
    flat, share, used = compile_geometry(Euclidean(geometry.dim)), _FIRST, 0
    while True:
        problem = _Problem(geometry, search.data, np.array(share * scale / geometry.dim))
        stage = LocalSearch(flat, _evaluate, problem, search.max_iterations - used).run(position)
        if not np.isfinite(stage.value):
            return None
        drift, position = np.abs(stage.point - position).max(), stage.point
        used, share = used + stage.iterations, share / _SHRINK
        if share < _LAST / _SHRINK or used >= search.max_iterations:
            break
    point = _point(geometry, position)
    end = search.run(point, jitter=0.0)
    is_on_edge = not end.converged and used < search.max_iterations and drift > _DRIFT
    return end._replace(iterations=used + end.iterations, is_on_edge=bool(is_on_edge))


def _evaluate(
    _flat: CompiledGeometry, problem: _Problem, position: jax.Array
) -> tuple[jax.Array, jax.Array, tuple[jax.Array, ...]]:
    geometry, function, weight = problem
    chart = coordinates_of(geometry)
    point = chart.to_point(position)
    is_inside = jnp.isfinite(point).all() & geometry.contains(point)
    both = jax.value_and_grad(
        lambda at: function(chart.to_point(at)) - weight * log_volume(geometry, at)
    )
    # Rounding can put a point on the edge, where a user's function may refuse it.
    outside = lambda at: (jnp.array(jnp.nan), jnp.zeros(at.shape))
    value, derivative = jax.lax.cond(is_inside, both, outside, position)
    return value, derivative, ()
