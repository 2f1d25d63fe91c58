"""The optional half of `Manifold`: hooks that make it faster, and properties that it declares."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.compiling.batching import map_rows
from riemstat.geometry._compile.base import ManifoldBase
from riemstat.geometry._compile.example import find_example
from riemstat.geometry._compile.state import state_of
from riemstat.geometry.block_update import BlockUpdate, CurveWalk
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import Builder, as_written, candidate_points, compile_geometry
from riemstat.geometry.derived import example_points, frames, geodesic_equation, log_by_shooting
from riemstat.geometry.expansion import ParameterExpansion
from riemstat.geometry.markers import follows
from riemstat.geometry.moving_frame import MovingFrame
from riemstat.geometry.periods import nearest
from riemstat.geometry.sampling_coordinates import (
    AmbientCoordinates,
    SamplingCoordinates,
    coordinates_of,
    log_volume,
)
from riemstat.geometry.signatures import DOMAIN, Array

NEARNESS = 1e-6  # how far off the manifold, relatively, a point may be: float32 passes


class Hooks(ManifoldBase, jax=True):
    """Base of `Manifold`. Every hook has a generic default, and every property is false."""

    # Declare one by a class attribute, as in `is_flat = True`, or by a property.

    @property
    def is_flat(self) -> bool:
        """Whether the curvature is zero. No curvature term is then computed."""
        return False

    @property
    def has_unique_means(self) -> bool:
        """Whether any points have one Fréchet mean, so that one descent finds it."""
        return False

    @property
    def has_no_cut_locus(self) -> bool:
        """Whether one geodesic joins any two points, so that bridges need look for no other."""
        return False

    @property
    def has_infinite_volume(self) -> bool:
        """Whether the volume is infinite. `rs.sample` then refuses a flat density."""
        return False

    @property
    def has_ambient_metric(self) -> bool:
        """Whether `inner_product` is the dot product of the entries."""
        return False

    @property
    def embeds_isometrically(self) -> bool:
        """Whether lengths on the manifold are the Euclidean lengths of curves under `embed`."""
        return False

    @property
    def has_coarea_measure(self) -> bool:
        """Whether the sampler's equations are a constraint that a law can be conditioned on."""
        return False

    @property
    def has_lebesgue_measure(self) -> bool:
        """Whether textbook densities are against `to_coords`, which measure="lebesgue" then is."""
        return False

    @property
    def has_costly_solvers(self) -> bool:
        """Whether `log` and `projection` are too slow to run for each of many points unasked."""
        return False

    # These are written for one point, and traced, like the methods of `Manifold`.

    def in_domain(self, point: Array) -> Array:
        """Tell whether a point meets the inequalities of the domain; the equations are not tested.

        It can only narrow the domain: `support`, bounds and a built-in parent's test hold too.
        Shapes: (..., *shape), giving booleans (...).
        """
        return jnp.isfinite(point).all()

    def meets_equations(self, point: Array) -> Array:
        """Tell whether the manifold's equations hold, up to rounding in single precision.

        Shapes: (..., *shape), giving booleans (...).
        """
        gap = self.quick_projection(point) - point
        return jnp.abs(gap).max() <= NEARNESS * jnp.abs(point).max()

    def quick_projection(self, point: Array) -> Array:
        """Return a point that meets the equations close to `point`, by the cheapest means.

        It removes rounding error, and need not give the nearest point. By default it does.
        Shapes: (..., *shape), giving (..., *shape).
        """
        geometry = compile_geometry(self)
        if not geometry.codim:
            return point
        return nearest(geometry.projection(geometry.embed(point)), point, geometry.periods)

    def geodesic_acceleration(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return x″ = −Γ(v, v) for the geodesic that has x = `base_point` and x′ = `tangent_vec`.

        By default it comes from the derivatives of `inner_product`. The solvers of `exp`, `log`
        and `parallel_transport` spend most of their time here. It is differentiated, so write it
        as a quadratic form in `tangent_vec`.
        Shapes: (..., *shape) twice, giving (..., *shape).
        """
        return geodesic_equation.acceleration(compile_geometry(self), base_point, tangent_vec)

    def shortest_geodesic(self, point: Array, base_point: Array) -> tuple[Array, Array]:
        """Return the velocity of one shortest geodesic, and whether a whole family is as short.

        It is `log`, with an answer on the cut locus too, as means and distances need.
        Shapes: (..., *shape) twice, giving (..., *shape) and booleans (...).
        """
        geometry = compile_geometry(self)
        if geometry.overrides("log"):
            return geometry.log(point, base_point), jnp.zeros((), bool)
        return log_by_shooting.shortest(geometry, point, base_point)

    def log_many(self, points: Array, base_point: Array) -> tuple[Array, Array]:
        """Return the logs of a stack of points at one base point, and their squared lengths.

        Override it to do the work on `base_point` once. An override may decline a row, by a
        square that is NaN; `shortest_geodesic` then does that row.
        Shapes: (..., N, *shape) and (..., *shape), giving (..., N, *shape) and (..., N).
        """
        return jax.vmap(compile_geometry(self).log_and_square, (0, None))(points, base_point)

    def log_area_density(self, point: Array) -> Array:
        """Return the logarithm of `area_density`, which does not overflow in many dimensions.

        Shapes: (..., *shape), giving (...).
        """
        geometry = compile_geometry(self)
        if geometry.overrides("area_density"):
            return jnp.log(geometry.area_density(point))
        return frames.log_area_density(geometry, point)

    # These run in Python, as they are written.

    @follows(*DOMAIN)
    def draw_points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return about `count` random points, of shape (N, *shape), for `random_point`.

        Any that do not belong are dropped. By default they are `candidate_points`.
        """
        for points in candidate_points(self, rng):
            if len(points):
                return points[:count]
        raise example_points.no_point_found(self)

    def trial_points(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield batches of flat vectors, of shape (N, size), from which to look for points."""
        periods = np.array(state_of(self).periods)
        for trials in example_points.guess_batches(rng, math.prod(self.shape)):
            if len(at := np.flatnonzero(np.isfinite(periods))):
                trials[:, at] = periods[at] * (0.5 - rng.uniform(size=(len(trials), len(at))))
            yield trials

    @follows(*DOMAIN, "trial_points")
    def candidate_points(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield batches of points, perhaps empty, from an ever wider search. Chains start there."""
        geometry = compile_geometry(self)
        for trials in as_written(self, "trial_points")(rng):
            points, inside = map_rows(_project, geometry, [trials.reshape(-1, *self.shape)])
            yield points[inside]

    def rough_mean(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return where to start the search for a mean. It may be off the manifold."""
        return np.tensordot(weights, points, 1)

    def why_not_on(self, point: np.ndarray) -> str:
        """Return the end of the sentence that refuses a point which does not belong."""
        return "`belongs` is false there. Check the point, or move it there with `projection`."

    def why_not_joined(self, point: np.ndarray, base_point: np.ndarray) -> str:
        """Return the end of the sentence that refuses two points in separate pieces; else ""."""
        return ""

    @follows("inner_product", "to_coords")
    def sampling_coordinates(self) -> SamplingCoordinates:
        """Return the coordinates in which the sampler moves; by default a point's entries."""
        return AmbientCoordinates()

    def parameter_expansion(self) -> ParameterExpansion | None:
        """Return flat coordinates, many to a point, which `rs.sample` prefers; by default none."""
        return None

    def moving_frame(self) -> MovingFrame:
        """Return the frame that a diffusion's paths carry; by default one made of `frame`."""
        return MovingFrame()

    def block_update(self) -> BlockUpdate:
        """Return how the Gibbs sampler moves a block; by default by a step along its curve."""
        return CurveWalk()

    # Only a class that is written in JAX is asked for these.

    def precompute(self, builder: Builder) -> None:
        """Add to `builder.attributes` what takes work to find, each time the manifold changes."""

    def example_point(self, builder: Builder) -> np.ndarray:
        """Return a point at which to trace what a subclass or a metric writes in NumPy."""
        return find_example(self, builder.hint)


def _project(geometry: CompiledGeometry, trial: jax.Array) -> tuple[jax.Array, jax.Array]:
    point = geometry.quick_projection(trial)
    volume = log_volume(geometry, coordinates_of(geometry).from_point(point))
    return point, geometry.contains(point) & jnp.isfinite(volume)
