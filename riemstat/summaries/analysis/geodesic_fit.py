"""Least squares for a point p and tangent vectors vₖ, in the model Exp_p(Σ xₖ vₖ).

The unknowns are written in a frame at a nearby point, where they are an ordinary vector for L-BFGS.
The frame then moves to the answer, until that stays put.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._engine.compiling.cache import compiled
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.manifold import Manifold
from riemstat.manifolds.euclidean import Euclidean
from riemstat.optimization.compiled_lbfgs import Descent, descend
from riemstat.optimization.tangent_space import lowered, to_tangent
from riemstat.summaries.tangent.chart import TangentChart

_TOLERANCE, _ROUGH = 1e-9, 1e-6  # of the gradient, over the residuals' length
_NOISE = 1e-10  # in the gradient of a perfect fit, over the points' spread
_SMALL_MOVE = 0.1  # of the base, over the same
_MOST_FRAMES, _MOST_ITERATIONS = 8, 300
_FEWEST_ROWS = 128


class Fit(NamedTuple):
    """`slopes` are tangent at `point`, one for each covariate."""

    point: np.ndarray
    slopes: np.ndarray
    mean_square: float = np.inf
    converged: bool = False


class _Problem(NamedTuple):
    geometry: CompiledGeometry
    base: np.ndarray
    frame: np.ndarray | None
    x: np.ndarray
    points: np.ndarray
    used: np.ndarray  # the number of rows that are not padding


def fit_geodesic(
    manifold: Manifold, x: np.ndarray, points: np.ndarray, start: Fit, spread: float
) -> Fit:
    """Descend from `start`. The covariates, (N, k), should be centred and orthonormal."""
    geometry, count, fit = compile_geometry(manifold), len(x), start
    unknowns = compile_geometry(Euclidean((1 + x.shape[1]) * geometry.dim))
    # Padded to a power of two, so that a new number of points seldom compiles anything.
    rows = np.minimum(np.arange(max(_FEWEST_ROWS, 1 << (count - 1).bit_length())), count - 1)
    for _ in range(_MOST_FRAMES):
        chart = TangentChart.at(manifold, fit.point, "geodesic_regression")
        frame = None if chart.frame is None else chart.frame.vectors
        problem = _Problem(geometry, fit.point, frame, x[rows], points[rows], np.array(count))
        first = np.append(np.zeros(geometry.dim), chart.coordinates(fit.slopes))
        state = Descent.start(first, scale=1.0, kept=(fit.point, fit.slopes))
        end = descend(unknowns, _evaluate, problem, state, _TOLERANCE**2, _MOST_ITERATIONS)
        if not np.isfinite(end.value):
            return fit._replace(converged=False)
        mean_square, (point, slopes) = 2 * float(end.value), map(np.asarray, end.kept)
        noise = _NOISE * spread + 1e-13 * _size(chart)
        converged = end.gradient_norm <= _ROUGH * np.sqrt(mean_square) + noise
        fit = Fit(point, slopes, mean_square, converged)
        if converged and np.linalg.norm(end.point[: geometry.dim]) <= _SMALL_MOVE * spread:
            break
    return fit


def _size(chart: TangentChart) -> float:
    """Return about the length of a change of each entry of the base by its own size."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], chart.base.shape)
    change = to_tangent(chart.geometry, signs * chart.base, chart.base)
    return float(np.linalg.norm(chart.coordinates(change[None])))


def _model(problem: _Problem, theta: Array) -> tuple[Array, Array]:
    """Return p and the vₖ."""
    geometry, base, frame = problem.geometry, problem.base, problem.frame
    coordinates = theta.reshape(-1, geometry.dim)
    if frame is None:
        vectors = jax.vmap(lambda each: geometry.from_frame_coords(each, base))(coordinates)
    else:
        vectors = jnp.tensordot(coordinates, frame, 1)
    # The projection is a solver, so the tangent part stands for its derivative. That is exact at
    # the base, and has the same stationary points elsewhere.
    fixed = lax.stop_gradient(vectors[0])
    point = geometry.quick_projection(base + fixed)
    point += geometry.to_tangent(vectors[0] - fixed, point)
    return point, jax.vmap(lambda each: geometry.to_tangent(each, point))(vectors[1:])


def _evaluate(
    _unknowns: CompiledGeometry, problem: _Problem, theta: Array
) -> tuple[Array, Array, tuple[Array, ...]]:
    """Return ½ Σ dist(ŷᵢ, yᵢ)² / N and its derivative, which by ŷᵢ is −Log_ŷᵢ(yᵢ) / N."""
    geometry = problem.geometry
    (p, slopes), back = jax.vjp(lambda each: _model(problem, each), theta)
    is_inside = jnp.isfinite(p).all() & geometry.contains(p)

    def add_row(i: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, y = problem.x[i], problem.points[i]
        velocity = jnp.tensordot(x, slopes, 1)
        fitted, through_exp = jax.vjp(geometry.exp, velocity, p)
        residual, square = geometry.log_and_square(y, fitted)
        pull = -lowered(geometry, residual, fitted)
        (pull,) = jax.vjp(lambda v: geometry.to_tangent(v, fitted), residual)[1](pull)
        by_velocity, by_p = (jnp.where(jnp.all(velocity == 0), pull, d) for d in through_exp(pull))
        square = jnp.where(geometry.contains(fitted), square, jnp.nan)
        return sums[0] + square / 2, sums[1] + by_p, sums[2] + jnp.tensordot(x, by_velocity, 0)

    zeros = jnp.zeros(()), jnp.zeros(p.shape), jnp.zeros(slopes.shape)
    value, by_p, by_slopes = lax.fori_loop(0, problem.used * is_inside, add_row, zeros)
    value = jnp.where(is_inside, value / problem.used, jnp.nan)
    return value, back((by_p, by_slopes))[0] / problem.used, (p, slopes)


@compiled
def rates_of_exp(geometry: CompiledGeometry, velocity: Array, base: Array, changes: Array) -> Array:
    """Return the derivative of Exp_base at `velocity` along each of `changes`."""
    end, linear = jax.linearize(lambda v: geometry.exp(v, base), velocity)
    return jax.vmap(lambda change: geometry.to_tangent(linear(change), end))(changes)
