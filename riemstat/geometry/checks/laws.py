"""The laws of a Riemannian geometry. Each returns relative errors, in NumPy.

Geodesics from the metric alone are the reference, so a wrong closed form breaks its own law.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._engine.compiling.batching import map_rows
from riemstat.errors import ConvergenceError
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.derived import curvature, frames, geodesic_equation
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.orbits import aligned

Errors = np.ndarray | float

_LARGEST_CURVATURE_CHECK = 12  # dimensions; deriving the curvature takes their square in work


class NotApplicable(Exception):
    """The geometry has nothing to try against this law."""


class _Shots(NamedTuple):
    base: np.ndarray
    vector: np.ndarray
    length: np.ndarray
    end: np.ndarray


class Trial:
    """Points, with random tangent vectors at them and the true geodesics along those."""

    def __init__(self, manifold: Manifold, points: np.ndarray, rng: np.random.Generator) -> None:
        self.manifold, self.points, self.rng = manifold, points, rng
        self.geometry = compile_geometry(manifold)

    def tangents(self, points: np.ndarray) -> np.ndarray:
        """Return one random unit vector at each point."""
        noise = self.rng.standard_normal((len(points), self.manifold.dim))
        noise /= np.linalg.norm(noise, axis=1, keepdims=True)
        return np.einsum("nk,nk...->n...", noise, self.manifold.frame(points))

    def length(self, vectors: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return norms, without trusting the geometry's own `norm`."""
        return np.sqrt(self.manifold.inner_product(vectors, vectors, points))

    def gap(self, vectors: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the size in the metric of small errors, which need not be tangent."""
        units = self.tangents(points)
        tangent = self.manifold.to_tangent(vectors, points)
        return self.length(tangent, points) + size(vectors - tangent) / size(units)

    def miss(self, found: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Return the `gap` between points that ought to be the same."""
        return self.gap(aligned(self.geometry, found, wanted) - wanted, wanted)

    def shoot(self, vectors: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the ends of the true geodesics, and whether each is in the domain."""
        return map_rows(_shoot, self.geometry, [vectors, points], costly=True)

    @functools.cached_property
    def shots(self) -> _Shots:
        """Geodesics that turn by about half a radian, and by two, if the domain has room."""
        base = np.concatenate([self.points, self.points])
        units = self.tangents(base)
        bends = map_rows(_acceleration, self.geometry, [base, units])
        lengths = np.minimum(size(units) / size(bends), (2 * size(base) + 1e-300) / size(units))
        lengths = np.where(size(base) > 0, lengths, 1.0) * np.repeat([0.5, 2.0], len(self.points))
        for _ in range(30):
            vectors = scaled(units, lengths)
            ends, inside = self.shoot(vectors, base)
            for share in (0.5, 1.1):  # close to an edge, the solver may lose its digits
                inside &= self.shoot(share * vectors, base)[1]
            if inside.all():
                return _Shots(base, vectors, lengths, ends)
            lengths = np.where(inside, lengths, lengths / 2)
        raise ConvergenceError("The geodesic equation could not be solved inside the domain.")

    @functools.cached_property
    def logs(self) -> np.ndarray:
        """The geometry's own `log` of each shot's end."""
        return self.manifold.log(self.shots.end, self.shots.base)

    @functools.cached_property
    def shortest(self) -> _Shots:
        """The shots, less those to whose end `log` has found another way."""
        shots = self.shots
        same = self.gap(self.logs - shots.vector, shots.base) <= 1e-3 * shots.length
        if not same.any():
            raise NotApplicable
        return _Shots(*[part[same] for part in shots])

    def derived(self, name: str, derive: Callable[..., Array], *args: np.ndarray) -> np.ndarray:
        """Return what the metric alone gives for a method that is overridden, or declared flat."""
        if not (self.geometry.overrides(name) or self.geometry.properties.is_flat):
            raise NotApplicable
        return map_rows(derive, self.geometry, args, costly=True)


def _shoot(geometry: CompiledGeometry, vector: Array, point: Array) -> tuple[Array, Array]:
    end = geodesic_equation.exp(geometry, vector, point)
    return end, jnp.isfinite(end).all() & geometry.contains(end)


def _acceleration(geometry: CompiledGeometry, point: Array, vector: Array) -> Array:
    return geometry.geodesic_acceleration(vector, point)


def _transport(geometry: CompiledGeometry, vector: Array, point: Array, velocity: Array) -> Array:
    return geodesic_equation.transport(geometry, vector, point, velocity)


def size(rows: np.ndarray) -> np.ndarray:
    """Return the Euclidean length of each row."""
    return np.linalg.norm(rows.reshape(len(rows), -1), axis=1)


def scaled(rows: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Multiply each row by its own factor."""
    return (rows.T * factors).T


def _tangent_part(trial: Trial) -> Errors:
    manifold, points = trial.manifold, trial.points
    once = manifold.to_tangent(trial.rng.standard_normal(points.shape), points)
    return size(manifold.to_tangent(once, points) - once) / size(once)


def _metric(trial: Trial) -> Errors:
    manifold, points = trial.manifold, trial.points
    a, b, c = manifold.to_tangent(trial.rng.standard_normal((3, *points.shape)), points)
    product = lambda u, v: manifold.inner_product(u, v, points)
    a, b, c = (scaled(v, 1 / trial.length(v, points)) for v in (a, b, c))
    linear = product(2 * a - 3 * c, b) - 2 * product(a, b) + 3 * product(c, b)
    return np.abs([product(a, b) - product(b, a), linear])


def _frame(trial: Trial) -> Errors:
    manifold, points = trial.manifold, trial.points
    a, b = trial.rng.standard_normal((2, len(points), manifold.dim))
    u, v = (np.einsum("nk,nk...->n...", x, manifold.frame(points)) for x in (a, b))
    products = (manifold.inner_product(u, v, points) - np.sum(a * b, axis=1)) / size(a) / size(b)
    return np.abs([products, size(manifold.to_tangent(u, points) - u) / size(u)])


def _norm(trial: Trial) -> Errors:
    return np.abs(trial.manifold.norm(3 * trial.tangents(trial.points), trial.points) / 3 - 1)


def _projection(trial: Trial) -> Errors:
    manifold = trial.manifold
    images = manifold.embed(trial.points)
    return size(manifold.embed(manifold.projection(images)) - images) / (size(images) + 1e-300)


def _exp(trial: Trial) -> Errors:
    base, vector, length, end = trial.shots
    return trial.miss(trial.manifold.exp(vector, base), end) / length


def _log(trial: Trial) -> Errors:
    base, _, length, end = trial.shots
    tangent = trial.manifold.to_tangent(trial.logs, base)
    reached = trial.shoot(tangent, base)[0]
    if not np.isfinite(reached).all():
        return np.inf
    missed = trial.miss(reached, end) + trial.gap(trial.logs - tangent, base)
    return np.maximum(missed, trial.length(tangent, base) - length) / length


def _round_trip(trial: Trial) -> Errors:
    base, _, length, end = trial.shots
    return trial.miss(trial.manifold.exp(trial.logs, base), end) / length


def _dist(trial: Trial) -> Errors:
    manifold, (base, _, length, end) = trial.manifold, trial.shortest
    found = [manifold.dist(base, end), manifold.dist(end, base)]
    if trial.geometry.overrides("dist") or trial.geometry.overrides("squared_dist"):
        found.append(np.sqrt(manifold.squared_dist(base, end)))
    return np.abs(found / length - 1)


def _geodesic(trial: Trial) -> Errors:
    if not trial.geometry.overrides("geodesic"):
        raise NotApplicable
    base, vector, length, end = trial.shortest
    between = trial.shoot(0.3 * vector, base)[0]
    return trial.miss(trial.manifold.geodesic(base, end, t=0.3), between) / length


def _isometry(trial: Trial) -> Errors:
    base, _, _, end = trial.shortest
    carried = trial.manifold.parallel_transport(trial.tangents(base), base, end_point=end)
    return np.abs(trial.length(carried, end) - 1)


def _parallel(trial: Trial) -> Errors:
    manifold, (base, velocity, _, end) = trial.manifold, trial.shortest
    if not trial.geometry.has_closed_form("parallel_transport"):
        raise NotApplicable
    units = trial.tangents(base)
    true = map_rows(_transport, trial.geometry, [units, base, velocity], costly=True)
    return trial.gap(manifold.parallel_transport(units, base, end_point=end) - true, end)


def _area_density(trial: Trial) -> Errors:
    written = [
        name for name in ("area_density", "log_area_density") if trial.geometry.overrides(name)
    ]
    if not written:
        raise NotApplicable
    true = trial.derived(written[0], frames.log_area_density, trial.points)
    if np.isnan(true).any():  # there is no chart to judge it in
        raise NotApplicable
    logs = [trial.manifold.log_area_density(trial.points)]
    if len(written) == 2:
        logs.append(np.log(trial.manifold.area_density(trial.points)))
    return np.abs(np.expm1(logs - true))


def _exp_jacobian(trial: Trial) -> Errors:
    base, vector, _, _ = trial.shortest
    true = trial.derived("exp_jacobian", curvature.exp_jacobian, vector, base)
    return np.abs(trial.manifold.exp_jacobian(vector, base) - true) / np.maximum(true, 1)


def _scalar_curvature(trial: Trial) -> Errors:
    if trial.manifold.dim > _LARGEST_CURVATURE_CHECK:
        raise NotApplicable
    true = trial.derived("scalar_curvature", curvature.scalar_curvature, trial.points)
    unit = np.abs(true) + trial.shots.length[: len(true)] ** -2.0
    return np.abs(trial.manifold.scalar_curvature(trial.points) - true) / unit


def _dist_hessian(trial: Trial) -> Errors:
    base, _, _, end = trial.shortest
    true = trial.derived("dist_hessian", curvature.dist_hessian, end, base)
    return size(trial.manifold.dist_hessian(end, base) - true) / size(true)


def _same_along_orbits(trial: Trial) -> Errors:
    if not trial.geometry.has_orbits:
        raise NotApplicable
    manifold, (base, vector, length, end) = trial.manifold, trial.shortest
    if trial.geometry.periods is not None:
        end = end + np.where(np.isfinite(trial.geometry.periods), trial.geometry.periods, 0)
    if trial.geometry.is_quotient:
        end = aligned(trial.geometry, end, manifold.random_point(len(end), rng=trial.rng))
    # A geodesic's velocity is parallel along it.
    arriving = manifold.parallel_transport(vector, base, end_point=end)
    back = trial.gap(arriving + manifold.log(base, end), end)
    return (trial.gap(manifold.log(end, base) - vector, base) + back) / length


Law = Callable[[Trial], Errors]

FOUNDATIONS: dict[str, Law] = {
    "to_tangent leaves tangent vectors as they are": _tangent_part,
    "inner_product is symmetric, bilinear and positive": _metric,
    "frame is orthonormal and tangent": _frame,
}
GEODESIC_LAWS: dict[str, Law] = {
    "norm follows inner_product": _norm,
    "projection undoes embed": _projection,
    "exp solves the geodesic equation": _exp,
    "log gives a shortest geodesic to its point": _log,
    "exp and log invert each other": _round_trip,
    "dist is the length of the geodesic, both ways": _dist,
    "geodesic follows the geodesic equation": _geodesic,
    "parallel_transport is an isometry": _isometry,
    "parallel_transport follows the metric's connection": _parallel,
    "log and parallel_transport are the same all along an orbit": _same_along_orbits,
    "area_density agrees with the metric": _area_density,
    "exp_jacobian agrees with the derivative of exp": _exp_jacobian,
    "scalar_curvature agrees with the metric": _scalar_curvature,
    "dist_hessian agrees with the derivative of log": _dist_hessian,
}
