"""The laws of the hooks and the declared properties. Each is tried only where it is written."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._engine.compiling.batching import map_rows
from riemstat.geometry.checks.laws import Errors, Law, NotApplicable, Trial, size
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived import frames, geodesic_equation
from riemstat.geometry.moving_frame import moving_frame_of
from riemstat.geometry.sampling_coordinates import coordinates_of, derived_log_volume, log_volume


def _if_written(*names: str) -> Callable[[Law], Law]:
    def guard(law: Law) -> Law:
        def guarded(trial: Trial) -> Errors:
            if not any(map(trial.geometry.overrides, names)):
                raise NotApplicable
            return law(trial)

        return guarded

    return guard


def _ambient_metric(trial: Trial) -> Errors:
    if not trial.geometry.properties.has_ambient_metric:
        raise NotApplicable
    return np.abs(size(trial.tangents(trial.points)) - 1)


def _embedded_speed(geometry: CompiledGeometry, vector: Array, point: Array) -> Array:
    return jnp.sqrt(jnp.sum(frames.pushed(geometry.embed, point, vector[None]) ** 2))


def _isometric_embedding(trial: Trial) -> Errors:
    if not trial.geometry.properties.embeds_isometrically:
        raise NotApplicable
    units = trial.tangents(trial.points)
    return np.abs(map_rows(_embedded_speed, trial.geometry, [units, trial.points]) - 1)


def _accelerations(geometry: CompiledGeometry, vector: Array, point: Array) -> tuple[Array, Array]:
    true = geodesic_equation.acceleration(geometry, point, vector)
    return geometry.geodesic_acceleration(vector, point), true


@_if_written("geodesic_acceleration")
def _acceleration(trial: Trial) -> Errors:
    units = 0.7 * trial.tangents(trial.points)
    found, true = map_rows(_accelerations, trial.geometry, [units, trial.points])
    # Where geodesics are straight, a turn is judged against one around the origin.
    return size(found - true) / (size(true) + size(units) ** 2 / (size(trial.points) + size(units)))


@_if_written("riemannian_gradient")
def _gradient(trial: Trial) -> Errors:
    manifold, points, units = trial.manifold, trial.points, trial.tangents(trial.points)
    slopes = trial.rng.standard_normal(points.shape)
    gradients = manifold.riemannian_gradient(slopes, points)
    true = np.sum((slopes * units).reshape(len(points), -1), axis=1)
    missed = np.abs(manifold.inner_product(gradients, units, points) - true)
    normal = size(manifold.to_tangent(gradients, points) - gradients) / size(gradients)
    return missed / (size(slopes) * size(units)) + normal


def _retraction_rate(geometry: CompiledGeometry, vector: Array, point: Array) -> Array:
    """Return the derivative at zero, extrapolated from beside it: a formula may be 0 / 0 there."""
    rate = lambda at: jax.jvp(lambda t: geometry.retraction(t * vector, point), (at,), (1.0,))[1]
    near, far = jax.lax.map(rate, np.array([1e-8, 2e-8]))
    return 2 * near - far


@_if_written("retraction")
def _retraction(trial: Trial) -> Errors:
    base, vector, length, _ = trial.shots
    rates = map_rows(_retraction_rate, trial.geometry, [vector, base], costly=True)
    return trial.gap(rates - vector, base) / length


@_if_written("to_frame_coords", "from_frame_coords")
def _frame_coords(trial: Trial) -> Errors:
    manifold, points = trial.manifold, trial.points
    coords = trial.rng.standard_normal((len(points), manifold.dim))
    vectors = np.einsum("nk,nk...->n...", coords, manifold.frame(points))
    there = size(manifold.to_frame_coords(vectors, points) - coords)
    return (there + trial.gap(manifold.from_frame_coords(coords, points) - vectors, points)) / size(
        coords
    )


@_if_written("shortest_geodesic")
def _shortest_geodesic(trial: Trial) -> Errors:
    if not trial.geometry.has_closed_form("shortest_geodesic"):
        raise NotApplicable
    base, vector, length, end = trial.shortest
    return trial.gap(trial.manifold.shortest_geodesic(end, base)[0] - vector, base) / length


@_if_written("log_many")
def _log_many(trial: Trial) -> Errors:
    base, vector, length, end = trial.shortest
    # A row must not depend on the others, so each end is stacked with its base point.
    logs, squares = trial.manifold.log_many(np.stack([base, end], axis=1), base)
    return trial.gap(logs[:, 1] - vector, base) / length + np.abs(squares[:, 1] / length**2 - 1)


def _through_coordinates(geometry: CompiledGeometry, point: Array) -> tuple[Array, Array]:
    coordinates = coordinates_of(geometry)
    position = coordinates.from_point(point)
    excess = log_volume(geometry, position) - derived_log_volume(geometry, position)
    return geometry.align(coordinates.to_point(position), point), excess


@_if_written("sampling_coordinates")
def _coordinates(trial: Trial) -> Errors:
    points, excess = map_rows(_through_coordinates, trial.geometry, [trial.points])
    return size(points - trial.points) / (size(trial.points) + 1e-300) + np.abs(excess)


def _step_and_look(
    geometry: CompiledGeometry, point: Array, end: Array
) -> tuple[Array, Array, Array]:
    """Step along the frame's own log of `end`; return the point, the length and two log volumes."""
    frame = moving_frame_of(geometry)
    first = (..., *[0] * len(frame.batch_shape))

    def batched(array: Array) -> Array:
        axes = (..., *[None] * len(frame.batch_shape))
        return jnp.broadcast_to(array[axes], array.shape + frame.batch_shape)

    framed = batched(frame.lift(point)[0])
    seen = frame.log_data(framed, batched(frame.lift(end)[1]), True)
    moved, log_jacobian = frame.move(framed, seen.log())
    volumes = [
        jnp.broadcast_to(x, frame.batch_shape)[first] for x in (log_jacobian, seen.log_jacobian())
    ]
    length = jnp.sqrt(frame.dot(seen.log(), seen.log()))
    return frame.point(moved)[first], length[first], jnp.stack(volumes)


@_if_written("moving_frame")
def _moving_frame(trial: Trial) -> Errors:
    base, vector, length, end = trial.shortest
    reached, found, volumes = map_rows(_step_and_look, trial.geometry, [base, end], costly=True)
    true = np.log(trial.manifold.exp_jacobian(vector, base))
    missed = trial.miss(reached, end) + np.abs(found - length)
    return missed / length + np.abs(volumes.T - true).max(axis=0)


FOUNDATIONS: dict[str, Law] = {
    "has_ambient_metric is true of inner_product": _ambient_metric,
    "geodesic_acceleration agrees with the metric": _acceleration,
}
OTHERS: dict[str, Law] = {
    "embeds_isometrically is true of embed": _isometric_embedding,
    "riemannian_gradient agrees with the metric": _gradient,
    "retraction is exp to first order": _retraction,
    "to_frame_coords and from_frame_coords follow frame": _frame_coords,
    "shortest_geodesic agrees with log": _shortest_geodesic,
    "log_many agrees with log": _log_many,
    "the sampling coordinates invert each other, and have the metric's volume": _coordinates,
    "the moving frame follows the geodesics": _moving_frame,
}
