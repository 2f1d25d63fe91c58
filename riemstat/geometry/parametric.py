"""`ParametricSurface`: the image of a map, worked with in its parameters."""

from collections.abc import Callable, Iterator, Mapping

import jax.numpy as jnp
import numpy as np

from riemstat._validation import as_count, as_float_array
from riemstat.errors import InputError
from riemstat.geometry._compile.example import find_example
from riemstat.geometry._compile.state import state_of, update_state
from riemstat.geometry.compiler import (
    Builder,
    as_written,
    compile_geometry,
    given_functions,
    overrides,
)
from riemstat.geometry.derived import frames, parameter_search
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.markers import abstract, iterative
from riemstat.geometry.signatures import Array

_TRIALS = 256  # parameters at which `projection` looks before it descends


def as_bounds(bounds: Array, dim: int) -> np.ndarray:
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


class ParametricSurface(Manifold, jax=True):
    """A surface given by a map from parameters to vectors, with the metric that it induces.

    Points are parameters, of shape (dim,). Two parameters with one image count as different points,
    unless `periods` joins them.

    Parameters
    ----------
    embed : callable, optional
        Takes parameters of shape (dim,), and returns a vector. It may be a method instead.
    dim : int
        Number of parameters.
    bounds : sequence of (low, high), optional
        One pair for each parameter, with None or infinity for no limit.
    periods : float, or sequence of float and None, optional
        As for `Manifold`. A parameter with a period has no bounds.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> bowl = rs.ParametricSurface(lambda p: np.array([p[0], p[1], p @ p]), dim=2)
    >>> round(float(bowl.area_density([1, 1])), 9)
    3.0
    """

    embeds_isometrically = True

    def __init__(
        self,
        embed: Callable[..., Array] | None = None,
        *,
        dim: int,
        bounds: Array = None,
        periods: object = None,
    ) -> None:
        update_state(self, given=given_functions(embed=embed), given_to=ParametricSurface)
        self.bounds = as_bounds(bounds, as_count(dim, "dim"))
        super().__init__(dim, periods=periods)
        for at, period in enumerate(state_of(self).periods):
            if np.isfinite(period) and np.isfinite(self.bounds[at]).any():
                raise InputError(
                    f"Parameter {at} has a period, and so no edge. Make its `bounds` (None, None)."
                )
        if not overrides(self, "embed"):
            raise InputError("A ParametricSurface needs `embed`: pass one, or write the method.")

    @abstract
    def embed(self, point: Array) -> Array:
        """Return the vector that these parameters stand for.

        Shapes: (..., dim), giving (..., *ambient shape).
        """
        raise NotImplementedError

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return (J a)' (J b), with J the derivative of `whitened_embed`."""
        images = frames.pushed(self.whitened_embed, base_point, jnp.stack([a, b]))
        return jnp.sum(images[0] * images[1])

    @iterative
    def projection(self, point: Array) -> Array:
        return parameter_search.nearest(compile_geometry(self), self.whiten_ambient(point))

    def whiten_ambient(self, vector: Array) -> Array:
        """Apply the linear map after which lengths of ambient vectors are Euclidean.

        By default it only flattens them.
        Shapes: (..., *ambient shape), giving (..., ambient size).
        """
        return vector.ravel()

    def whitened_embed(self, point: Array) -> Array:
        """Return `whiten_ambient` of `embed`.

        Shapes: (..., dim), giving (..., ambient size).
        """
        return self.whiten_ambient(self.embed(point))

    def in_domain(self, point: Array) -> Array:
        within = (point >= self.bounds[:, 0]) & (point <= self.bounds[:, 1])
        return jnp.all(within & jnp.isfinite(point))

    def trial_points(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        low, high = as_bounds(self.bounds, self.dim).T
        for trials in super().trial_points(rng):
            with np.errstate(invalid="ignore"):
                between = low + (high - low) * rng.uniform(size=trials.shape)
            trials = np.where(np.isfinite(high), high - np.abs(trials), trials)
            trials = np.where(
                np.isfinite(low),
                low + np.abs(trials - np.where(np.isfinite(high), high, 0)),
                trials,
            )
            yield np.where(np.isfinite(between), between, trials)

    def parameters(self) -> Mapping[str, object]:
        # The second is how many descents must agree, at full rank, on a `projection`.
        return {"bounds": as_bounds(self.bounds, self.dim), "least_confirmations": 0}

    def precompute(self, builder: Builder) -> None:
        trials = np.concatenate(list(as_written(self, "trial_points")(np.random.default_rng(0))))
        builder.attributes["trials"] = np.concatenate([trials[:64], trials[152 : 88 + _TRIALS]])

    def example_point(self, builder: Builder) -> np.ndarray:
        low, high = as_bounds(self.bounds, self.dim).T
        return find_example(self, builder.hint, lambda x: bool(np.all((low < x) & (x < high))))

    def why_not_on(self, point: np.ndarray) -> str:
        low, high = as_bounds(self.bounds, self.dim).T
        for at in np.flatnonzero((point < low) | (point > high)):
            return (
                f"parameter {at} is {point[at]:g}, outside its bounds ({low[at]:g}, {high[at]:g})."
            )
        return super().why_not_on(point)
