"""Arbitrary points and vectors, for trying out a geometry and for starting a search."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from riemstat._engine.callbacks import user_code
from riemstat._engine.compiling.cache import compiled
from riemstat._engine.tracing.trace import plain_call
from riemstat.errors import InputError
from riemstat.geometry._compile.resolution import resolve


def guess_batches(rng: np.random.Generator, size: int) -> Iterator[np.ndarray]:
    """Yield ever larger batches of flat vectors: of order one first, then of all scales."""
    for count, decades, spread in ((16, 0, 0), (136, 8, 0), (384, 2, 1), (512, 8, 4)):
        seeds = rng.standard_normal((count, size))
        seeds[::2] = np.abs(seeds[::2])  # supports are so often the positive numbers
        seeds[::4] = rng.uniform(0.2, 1.0, seeds[::4].shape) / size
        scales = np.resize(np.arange(-decades, decades + 1), count)[:, None]
        yield seeds * 10.0 ** (scales + spread * rng.uniform(-1, 1, seeds.shape))


def jitter(point: np.ndarray, rng: np.random.Generator, size: float) -> np.ndarray:
    """Move each coordinate by a small share of itself, or of the others if it is zero."""
    scale = np.abs(point)
    scale = np.where(scale > 1e-12 * scale.max(), scale, 1e-2 * (scale.max() or 1.0))
    return point + size * scale * rng.standard_normal(point.shape)


def find_example(manifold: Any, hint: np.ndarray | None) -> np.ndarray:
    """Find a point by plain calls of the user's methods, none of which is recorded yet."""

    def call(name: str, *args: np.ndarray, otherwise: Any) -> np.ndarray:
        provider = resolve(manifold, name)
        if provider is None or not provider.is_users:
            return np.asarray(otherwise)
        return plain_call(provider.positional(name), args, name=name)

    def valid(seed: np.ndarray) -> np.ndarray | None:
        point = seed
        if manifold._dim < seed.size:
            ambient = call("embed", seed, otherwise=seed)
            point = call("projection", ambient, otherwise=seed).reshape(seed.shape)
        inside = manifold._within_bounds(point) and call("belongs", point, otherwise=True).all()
        return (
            point if inside and np.isfinite(call("embed", point, otherwise=point)).all() else None
        )

    rng = np.random.default_rng(0)
    first_error = None
    hints = [] if hint is None else [jitter(hint, rng, 1e-3), hint]
    with user_code.running():
        for batch in [hints, *manifold._seeds(rng)]:
            for seed in batch:
                try:
                    if (point := valid(seed.reshape(manifold.shape))) is not None:
                        return point
                except Exception as error:  # the seed may be where the user's code is not defined
                    first_error = first_error or error
    raise first_error or no_point_found(manifold)


def no_point_found(manifold: Any) -> InputError:
    """Return the error for a manifold whose domain a random search did not hit."""
    return InputError(
        f"No point of {type(manifold).__name__} was found among a thousand trials of every scale. "
        "Check that `belongs` is true somewhere, and pass a point of the manifold (as `start`)."
    )


def nearby(geometry: Any, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a short tangent vector at `point`, and a point close by. The metric is not used."""
    rng = np.random.default_rng(0)
    for size in 10.0 ** -np.arange(1.5, 10):
        vector, other, inside = _step(geometry, point, jitter(point, rng, size) - point)
        if inside and np.isfinite(other).all():
            return vector, other
    return vector, point


@compiled
def _step(geometry: Any, point: Any, offset: Any) -> Any:
    vector = geometry.to_tangent(offset, point)
    other = geometry._settle(point + vector)
    return vector, other, geometry._contains(other)
