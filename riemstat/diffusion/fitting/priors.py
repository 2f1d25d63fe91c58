"""Priors for θ, σ² and the mean."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from riemstat._engine.compiling.cache import compiled
from riemstat._validation import as_float_array, as_positive, require_finite
from riemstat.diffusion.model import as_point
from riemstat.errors import InputError
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.points import require_manifold

Priors = Mapping[str, Callable[[Any], Any]]


@dataclass(frozen=True)
class LogNormal:
    """The log density of a positive number whose logarithm is normal."""

    location: float
    sd: float

    def __call__(self, value: float) -> float:
        if not value > 0:
            return -math.inf
        score = (math.log(value) - self.location) / self.sd
        return -(score**2) / 2 - math.log(value * self.sd * math.sqrt(2 * math.pi))


@dataclass(frozen=True, eq=False)
class WrappedNormal:
    """The log density, against volume, of a point whose logarithm at `origin` is normal."""

    manifold: Manifold
    origin: np.ndarray
    location: np.ndarray
    sd: float

    def __call__(self, point: Any) -> float:
        geometry = compile_geometry(self.manifold, self.origin)
        point = as_float_array(point, "point")
        return float(_wrapped_normal(geometry, self.origin, self.location, self.sd, point))


@compiled
def _wrapped_normal(
    geometry: CompiledGeometry, origin: Any, location: Any, sd: Any, point: Any
) -> Any:
    velocity, _ = geometry.shortest_geodesic(point, origin)
    offset = velocity - geometry.to_tangent(location, origin)
    log_normal = -geometry.inner_product(offset, offset, origin) / (2 * sd**2)
    log_normal -= geometry.dim / 2 * jnp.log(2 * math.pi * sd**2)
    return log_normal - jnp.log(geometry.exp_jacobian(velocity, origin))


def ou_priors(
    manifold: Manifold,
    origin: Any,
    *,
    log_theta: tuple[float, float] = (0.0, 2.0),
    log_sigma2: tuple[float, float] = (0.0, 2.0),
    log_mean: tuple[Any, float] = (0.0, 2.0),
) -> dict[str, Callable[[Any], float]]:
    """Return the priors of Bui, Pokern and Dellaportas, for `fit_ou`.

    Log θ, log σ² and the logarithm of the mean at `origin` are independent and normal. With the
    identity matrix as `origin`, the last is the matrix logarithm, and the defaults are the paper's
    ("Inference for partially observed Riemannian Ornstein-Uhlenbeck diffusions of covariance
    matrices"). Against volume, the mean has the density N(v; location, sd² I) / J(v), where v is
    its logarithm and J the `exp_jacobian`.

    Parameters
    ----------
    manifold : Manifold
    origin : array_like, shape `manifold.shape`
    log_theta, log_sigma2 : pair of floats
        The mean and the standard deviation.
    log_mean : pair
        The mean, which is 0 or a tangent vector at `origin`, and the standard deviation along
        each direction.

    Returns
    -------
    dict
        Log densities, under the keys "theta", "sigma2" and "mean".

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> priors = rs.ou_priors(rs.SPD(2), np.eye(2), log_mean=(-12 * np.eye(2), 2))
    >>> round(priors["theta"](1.0), 3)
    -1.612
    """
    require_manifold(manifold)
    origin = as_point(manifold, origin, "origin")
    location, sd = _location_and_sd(log_mean, "log_mean", manifold.shape)
    priors: dict[str, Callable[[Any], float]] = {}
    for name, pair in (("theta", log_theta), ("sigma2", log_sigma2)):
        centre, width = _location_and_sd(pair, f"log_{name}", ())
        priors[name] = LogNormal(float(centre), width)
    return priors | {"mean": WrappedNormal(manifold, origin, location, sd)}


def _location_and_sd(pair: Any, name: str, shape: tuple[int, ...]) -> tuple[np.ndarray, float]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"`{name}` must be a mean and a standard deviation, not {pair!r}.")
    location = as_float_array(pair[0], name)
    require_finite(location, name)
    if location.shape != shape and (location.ndim or location != 0):
        wanted = f"0 or a tangent vector of shape {shape}" if shape else "one number"
        raise InputError(f"The mean in `{name}` must be {wanted}, not {pair[0]!r}.")
    return location + np.zeros(shape), as_positive(pair[1], f"{name}[1]")


def check_priors(
    priors: Any, names: Sequence[str] = ("theta", "sigma2", "mean")
) -> dict[str, Callable[[Any], Any]]:
    """Return the user's priors. A frozen SciPy distribution stands for its `logpdf`."""
    if priors is None:
        return {}
    if not isinstance(priors, Mapping) or not set(priors) <= set(names):
        found = list(priors) if isinstance(priors, Mapping) else priors
        keys = f"{', '.join(map(repr, names[:-1]))} and {names[-1]!r}"
        raise InputError(f"`priors` must be a dict with keys among {keys}, not {found!r}.")
    if hasattr(priors.get("mean"), "logpdf"):
        raise InputError(
            "`priors['mean']` must be a function: a log density against the manifold's volume, "
            "which a SciPy distribution's is not. See `rs.ou_priors`."
        )
    functions: dict[str, Any] = {
        name: getattr(prior, "logpdf", prior) for name, prior in priors.items()
    }
    for name, function in functions.items():
        if not callable(function):
            raise InputError(f"`priors[{name!r}]` must be a log density, not {function!r}.")
    return functions


def log_prior(function: Callable[[Any], Any], name: str, value: Any) -> float:
    """Call a prior, and refuse what is no log density."""
    result = function(value)
    if not isinstance(result, float):
        array = as_float_array(result, f"the result of priors[{name!r}]")
        if array.size != 1:
            raise InputError(f"`priors[{name!r}]` must return one number, not shape {array.shape}.")
        result = array.item()
    if not result < math.inf:
        raise InputError(
            f"`priors[{name!r}]` is {result} at {value!r}. Return -inf to rule a value out."
        )
    return result
