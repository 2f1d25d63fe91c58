"""The private half of `Manifold`: what the engine and the algorithms ask of a geometry.

Each hook has a default that needs only the public methods. A geometry overrides one to be faster.
"""

import math
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.tracing.numpy_proxy import package_of
from riemstat._numerics import dense
from riemstat._numerics.row_space import RowSpace, row_space
from riemstat.geometry import block_update
from riemstat.geometry._compile import build
from riemstat.geometry._compile.public_method import install_methods
from riemstat.geometry._compile.resolution import Namespace, resolve, solver
from riemstat.geometry._compile.signatures import SIGNATURES
from riemstat.geometry.derived import (
    curve_walk,
    example_points,
    frames,
    geodesic_equation,
    log_by_shooting,
)
from riemstat.geometry.moving_frame import MovingFrame

NEARNESS = 1e-6  # how far off the manifold, relatively, a point may be: float32 passes


class Traits(NamedTuple):
    """Facts about a geometry that algorithms cannot work out. False also stands for unknown."""

    embeds_isometrically: bool = False
    has_unique_means: bool = False
    has_infinite_volume: bool = False
    has_costly_solvers: bool = False  # too slow to call for each of many points, unless asked


class Hooks:
    """Base of `Manifold`."""

    shape: tuple[int, ...]
    _dim: Any
    _shaped_by: ClassVar[str] = "constraint"

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        install_methods(cls)
        if package_of(cls) == "riemstat":
            jax.tree_util.register_pytree_node(cls, build.flatten, build.unflatten)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in SIGNATURES:
            name, value = "_assigned", {**vars(self).get("_assigned", {}), name: value}
        super().__setattr__(name, value)

    # On the user's object, in NumPy.

    def _snapshot(self, hint: np.ndarray | None = None) -> Any:
        """Return the form that compiled code takes; `hint` is a point that is probably on it."""
        return build.take_snapshot(self, hint)

    def _namespaces(self) -> list[Namespace]:
        """Return the places where methods are looked for, in order."""
        found = [Namespace(vars(self).get("_assigned", {}), None)]
        for kind in type(self).__mro__[:-1]:
            if "_takes_functions" in vars(kind):
                found.append(Namespace(vars(self).get("_given", {}), None))
            found.append(Namespace(vars(kind), self))
        return found

    def _parameters(self) -> dict[str, Any]:
        """Return the attributes that the library's methods read. Integers select the executable."""
        return {"shape": self.shape}

    def _arguments(self) -> dict[str, Any] | None:
        """Return the constructor's arguments as JSON values, if they alone define the geometry."""
        return None

    def _fields(self, recording: build.Recording) -> dict[str, Any]:
        """Return the snapshot's attributes: the parameters, and what is worked out from them."""
        return {**self._parameters(), "_dim": self._dim}

    def _example_point(self, recording: build.Recording) -> np.ndarray:
        return example_points.find_example(self, recording.hint)

    def _seeds(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield batches of flat vectors from which to look for points."""
        return example_points.guess_batches(rng, math.prod(self.shape))

    def _within_bounds(self, point: np.ndarray) -> bool:
        return True

    def _candidates(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield batches of points of the manifold, perhaps empty, from an ever wider search."""
        geometry = self._snapshot()
        for seeds in self._seeds(rng):
            points, inside = map_rows(_settle_seed, geometry, [seeds.reshape(-1, *self.shape)])
            yield points[inside]

    def _draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return up to `count` random points, which need not be inside the support."""
        for points in self._hook("_candidates")(rng):
            if len(points):
                return points[:count]
        raise example_points.no_point_found(self)

    def _why_not_on(self, point: np.ndarray) -> str:
        """End the sentence that refuses `point`."""
        return "`belongs` is false there. Check the point, or move it there with `projection`."

    def _ambient_shape(self: Any) -> tuple[int, ...]:
        program = self._programs.get("embed")
        return self.shape if program is None else program.structure.shape

    # On either.

    def _hook(self, name: str) -> Any:
        """Return a hook, passing over one that a subclass's metric or constraint has outdated."""
        if "_layout" in vars(self):
            return getattr(self, name)
        provider = resolve(self, name)
        assert provider is not None
        return provider.positional(name)

    def _is_users(self: Any, name: str) -> bool:
        if "_layout" in vars(self):
            replacement = self._layout.replaced.get(name)
            return name in self._programs or build.stands_for_users(replacement)
        provider = resolve(self, name)
        return provider is not None and provider.is_users

    def _has_closed_form(self, name: str) -> bool:
        return self._is_users(name) or not getattr(self._hook(name), "is_solver", False)

    def _traits(self) -> Traits:
        return Traits()

    def _rough_mean(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return, in NumPy, where to start the search for a mean. It may be off the manifold."""
        return np.tensordot(weights, points, 1)

    @property
    def _embeds_isometrically(self) -> bool:
        """Whether lengths on the manifold are Euclidean lengths of the embedded curves."""
        return bool(self._hook("_traits")().embeds_isometrically)

    @property
    def _size(self) -> int:
        return math.prod(self.shape)

    # On a snapshot, in JAX, for one point.

    def _inside(self, point: Any) -> Any:
        """Tell whether the inequalities that the library knows of hold."""
        return jnp.isfinite(point).all()

    def _contains(self: Any, point: Any) -> Any:
        """Tell whether a point that meets the equations is in the domain."""
        inside = self._inside(point)
        return inside & self.belongs(point) if self._is_users("belongs") else inside

    def _is_near(self: Any, point: Any) -> Any:
        """Tell whether the equations hold, up to rounding in single precision."""
        return jnp.abs(self._settle(point) - point).max() <= NEARNESS * jnp.abs(point).max()

    def _settle(self: Any, point: Any) -> Any:
        """Return a point of the manifold close to `point`, by the cheapest means; or NaN."""
        return point if self._dim == self._size else self.projection(self.embed(point))

    def _acceleration(self, point: Any, velocity: Any) -> Any:
        """Return the second derivative of the geodesic, a quadratic form in `velocity`."""
        return geodesic_equation.acceleration(self, point, velocity)

    def _shortest(self: Any, point: Any, base_point: Any) -> tuple[Any, Any]:
        """Return the velocity of a shortest geodesic, and whether a whole family is as short."""
        if self._has_closed_form("log"):
            return self.log(point, base_point), jnp.zeros((), bool)
        return log_by_shooting.shortest(self, point, base_point)

    def _log_and_square(self: Any, point: Any, base_point: Any) -> tuple[Any, Any]:
        """Return the velocity of a shortest geodesic, and its squared length."""
        log = jnp.where(jnp.all(point == base_point), 0.0, self._shortest(point, base_point)[0])
        return log, self.inner_product(log, log, base_point)

    def _quick_logs(self, points: Any, base_point: Any) -> tuple[Any, Any]:
        """Return `_log_and_square` for a stack. A shortcut may decline a row, by a NaN square."""
        return jax.vmap(self._log_and_square, (0, None))(points, base_point)

    def _factors(self) -> list[Any]:
        """Return the geometries whose Riemannian product this is, in the order of its entries."""
        return [self]

    def _moving_frame(self) -> MovingFrame:
        """Return the frame that a diffusion's paths carry."""
        return MovingFrame(self)

    def _log_area_density(self: Any, point: Any) -> Any:
        if self._is_users("area_density"):
            return jnp.log(self.area_density(point))
        return frames.log_area_density(self, point)

    def _units(self: Any, point: Any) -> Any:
        """Return the length in the metric of a unit change in each entry of a point."""
        axes = frames.tangent_parts(self, point)
        return jnp.sqrt(jnp.abs(jax.vmap(lambda a: self.inner_product(a, a, point))(axes)))

    def _chord_squared(self: Any, chord: Any, point: Any) -> Any:
        """Return the squared length of a chord, by the metric along its tangent part."""
        tangent = self.to_tangent(chord, point)
        squared = self.inner_product(tangent, tangent, point)
        if self._dim == self._size:
            return squared
        whole = jnp.sum(chord**2)
        return squared * whole / jnp.where(whole > 0, jnp.sum(tangent**2), 1.0)

    def _cometric(self: Any, point: Any) -> Any:
        """Return the inverse metric on flat vectors, extended to be positive off the tangents."""
        frame = self.frame(point).reshape(self._dim, -1)
        inverse = dense.matmul(frame.T, frame)
        if self._dim == self._size:
            return inverse
        normal = jnp.eye(self._size) - frames.tangent_parts(self, point).reshape(self._size, -1)
        return inverse + jnp.trace(inverse) / self._dim * dense.matmul(normal.T, normal)

    # The sampler sees every geometry as the zeros of `_residual`, in flat working coordinates.

    @property
    def _codim(self) -> int:
        return self._working_size - self._dim

    @property
    def _working_size(self) -> int:
        return self._size

    @property
    def _conditions_ambient_law(self) -> bool:
        """Whether `_residual` is the user's constraint, so that the co-area measure has a sense."""
        return False

    def _to_working(self, point: Any) -> Any:
        return point.ravel()

    def _from_working(self, position: Any) -> Any:
        return position.reshape(self.shape)

    def _residual(self: Any, position: Any) -> Any:
        if not self._codim:
            return jnp.zeros(0)
        point = self._from_working(position)
        foot = self._settle(point)
        return (point - foot - self.to_tangent(point - foot, foot)).ravel()

    def _residual_jacobian(self: Any, position: Any) -> Any:
        """Return the derivative of `_residual` at a point of the manifold."""
        if not self._codim:
            return jnp.zeros((0, self._working_size))
        tangent = frames.tangent_parts(self, self._from_working(position))
        return jnp.eye(self._size) - tangent.reshape(self._size, -1).T

    def _row_scale(self, position: Any) -> Any:
        """Return the usual lengths of the rows of `_residual_jacobian`."""
        return 1.0

    def _normal_space(self, position: Any) -> RowSpace:
        return row_space(self._residual_jacobian(position), self._codim, self._row_scale(position))

    def _log_volume(self, position: Any) -> Any:
        """Return the log of Riemannian volume per unit of Euclidean area in working coordinates."""
        return frames.log_working_volume(self, position)

    # The Gibbs sampler moves blocks of units: coordinates, or an additive fibre's observations.

    def _observation_shape(self) -> tuple[int, ...] | None:
        """Return the shape of an observation, if constraint and support take each by itself."""
        return None

    @solver
    def _block_move(
        self, units: Any, block: Any, rng_state: Any, step: Any
    ) -> curve_walk.BlockMove:
        """Propose new values for `units[block]`, reversibly for the flat conditional law."""
        return block_update.general_move(self, units, block, rng_state, step)


def _settle_seed(geometry: Any, seed: Any) -> tuple[Any, Any]:
    point = geometry._settle(seed)
    return point, geometry._contains(point) & jnp.isfinite(
        geometry._log_volume(geometry._to_working(point))
    )
