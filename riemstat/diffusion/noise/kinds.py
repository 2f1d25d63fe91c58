"""From the argument `noise` to its `Noise`."""

from collections.abc import Callable

import numpy as np

from riemstat.diffusion.noise.base import Noise
from riemstat.diffusion.noise.normal import NoNoise, NormalNoise
from riemstat.diffusion.noise.own import FromFunction, ObservationModel, OwnNoise
from riemstat.diffusion.noise.wishart import ReturnsNoise, WishartNoise
from riemstat.errors import InputError
from riemstat.geometry.manifold import Manifold

NoiseLike = str | ObservationModel | Callable[[np.ndarray, np.ndarray], float] | None

_BUILT_IN = {kind.name: kind for kind in (NoNoise, NormalNoise, WishartNoise, ReturnsNoise)}


def as_noise(noise: object, manifold: Manifold) -> Noise:
    """Check that a noise is known, and that it suits the manifold."""
    if isinstance(noise, ObservationModel):
        return OwnNoise(manifold, noise)
    if callable(noise) and not isinstance(noise, type):
        return OwnNoise(manifold, FromFunction(noise))
    if not isinstance(noise, str | None) or noise not in _BUILT_IN:
        raise InputError(
            "`noise` must be None, 'normal', 'wishart', 'returns', an instance of a subclass of "
            f"rs.ObservationModel, or a log density of (observation, point), not {noise!r}."
        )
    return _BUILT_IN[noise](manifold)


def label_of(noise: NoiseLike) -> str:
    """Return a word for a noise."""
    noise = noise.function if isinstance(noise, FromFunction) else noise
    return noise if isinstance(noise, str) else getattr(noise, "__name__", type(noise).__name__)
