"""`ParametricSurface`: the image of a map, worked with in its parameters."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from riemstat._validation import as_count, as_float_array
from riemstat.errors import InputError
from riemstat.geometry._compile.build import Recording
from riemstat.geometry._compile.public_method import given_functions
from riemstat.geometry._compile.resolution import placeholder, resolve, solver
from riemstat.geometry.derived import frames, parameter_search
from riemstat.geometry.hooks import Traits
from riemstat.geometry.manifold import Array, Manifold

_TRIALS = 256  # parameters at which `projection` looks before it descends


def as_bounds(bounds: Any, dim: int) -> np.ndarray:
    """Return one (low, high) row for each parameter; None stands for no limit."""
    if bounds is None:
        return np.tile([-np.inf, np.inf], (dim, 1))
    array = as_float_array(bounds, "bounds")
    if array.shape == (2,):
        array = np.tile(array, (dim, 1))
    if array.shape != (dim, 2):
        raise InputError(
            f"`bounds` must hold a (low, high) pair for each of the {dim} parameters, but has "
            f"shape {array.shape}."
        )
    array = np.where(np.equal(np.array(bounds, dtype=object), None), [-np.inf, np.inf], array)  # type: ignore[call-overload]
    for row, (low, high) in enumerate(array):
        if not low < high:
            raise InputError(f"row {row} of `bounds` must have low < high, but is ({low}, {high}).")
    return array


class ParametricSurface(Manifold):
    """A surface given by a map from parameters to vectors, with the metric that it induces.

    Points are parameters, of shape (dim,). Two parameters with one image, such as the angles 0
    and 2π, count as different points; for a closed surface use a `LevelSet`.

    Parameters
    ----------
    embed : callable, optional
        Takes parameters of shape (dim,), and returns a vector. It may be a method instead.
    dim : int
        Number of parameters.
    bounds : sequence of (low, high), optional
        One pair for each parameter, with None or infinity for no limit.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> bowl = rs.ParametricSurface(lambda p: np.array([p[0], p[1], p @ p]), dim=2)
    >>> round(float(bowl.area_density([1, 1])), 9)
    3.0
    """

    _takes_functions = True
    _shaped_by = "embed"
    _least_confirmations = 0  # descents that must agree, at full rank, on a `projection`
    _trials: Any

    def __init__(
        self, embed: Callable[..., Any] | None = None, *, dim: int, bounds: Any = None
    ) -> None:
        self._given = given_functions(embed=embed)
        self.bounds = as_bounds(bounds, as_count(dim, "dim"))
        super().__init__(dim)
        if getattr(resolve(self, "embed"), "function", None) is vars(Manifold)["embed"].__func__:
            raise InputError("A ParametricSurface needs `embed`: pass one, or write the method.")

    @placeholder
    def embed(self, point: Array) -> Array:
        """Return the vector that these parameters stand for.

        Shapes: (..., dim), giving (..., *ambient shape).
        """
        raise NotImplementedError

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        images = frames.pushed(self._image, base_point, jnp.stack([a, b]))
        return jnp.sum(images[0] * images[1])

    @solver
    def projection(self, point: Array) -> Array:
        return parameter_search.nearest(self, self._whiten(point))

    def _whiten(self, vector: Any) -> Any:
        """Return an ambient vector in flat coordinates in which lengths are Euclidean."""
        return vector.ravel()

    def _image(self, point: Any) -> Any:
        return self._whiten(self.embed(point))

    def _inside(self, point: Any) -> Any:
        within = (point >= self.bounds[:, 0]) & (point <= self.bounds[:, 1])
        return jnp.all(within & jnp.isfinite(point))

    def _within_bounds(self, point: np.ndarray) -> bool:
        low, high = as_bounds(self.bounds, self.dim).T
        return bool(np.all((low < point) & (point < high)))

    def _seeds(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        low, high = as_bounds(self.bounds, self.dim).T
        for seeds in super()._seeds(rng):
            with np.errstate(invalid="ignore"):
                between = low + (high - low) * rng.uniform(size=seeds.shape)
            seeds = np.where(np.isfinite(high), high - np.abs(seeds), seeds)
            seeds = np.where(
                np.isfinite(low), low + np.abs(seeds - np.where(np.isfinite(high), high, 0)), seeds
            )
            yield np.where(np.isfinite(between), between, seeds)

    def _fields(self, recording: Recording) -> dict[str, Any]:
        trials = np.concatenate(list(self._seeds(np.random.default_rng(0))))
        chosen = np.concatenate([trials[:64], trials[152 : 152 + _TRIALS - 64]])
        return {
            **super()._fields(recording),
            "bounds": as_bounds(self.bounds, self.dim),
            "_trials": chosen,
        }

    def _traits(self) -> Traits:
        return Traits(embeds_isometrically=True)

    def _why_not_on(self, point: np.ndarray) -> str:
        low, high = as_bounds(self.bounds, self.dim).T
        for at in np.flatnonzero((point < low) | (point > high)):
            return (
                f"parameter {at} is {point[at]:g}, outside its bounds ({low[at]:g}, {high[at]:g})."
            )
        return super()._why_not_on(point)
