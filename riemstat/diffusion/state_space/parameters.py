"""A model's parameters as the user gives them: checking them, and putting them on a frame."""

from collections.abc import Mapping

import numpy as np

from riemstat._validation import as_float_array, as_positive
from riemstat.diffusion.filtering.frame_choice import choose_parallel_frame
from riemstat.diffusion.frames import normal_coordinates
from riemstat.diffusion.frames.choice import most_variance
from riemstat.diffusion.noise.base import RATES, Noise, Values
from riemstat.diffusion.noise.own import OwnNoise
from riemstat.diffusion.state_space.space import StateSpace
from riemstat.errors import InputError
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.points import contains

Number = float | np.ndarray
NUMBERS = *RATES, "tau2", "nu"

_TRIALS = 16


def check_numbers(given: Mapping[str, object], noise: Noise) -> dict[str, Number]:
    """Return the numbers that are not None, each as a float or as one for each factor."""
    numbers = {name: _as_number(value, name) for name, value in given.items() if value is not None}
    needed = {"normal": ["tau2"], "wishart": ["nu"]}.get(noise.name or "", [])
    if "mean_theta" in numbers or "mean_sigma2" in numbers:
        needed += ["mean_theta", "mean_sigma2"]
    for name in ("theta", "sigma2", *needed):
        if name not in numbers:
            reason = "a moving mean" if name.startswith("mean") else f"noise={noise.name!r}"
            raise InputError(f"`{name}` is needed" + f" for {reason}" * (name in needed) + ".")
    for name, kinds in (("tau2", ("normal", "wishart")), ("nu", ("wishart",))):
        if name in numbers and noise.name not in kinds:
            raise InputError(
                f"`{name}` is for noise={' or '.join(map(repr, kinds))}. Pass `noise`."
            )
    if noise.name == "wishart":
        n, nu = noise.manifold.shape[0], as_positive(numbers["nu"], "nu")
        if np.ndim(numbers.get("tau2", 0)):
            raise InputError("With noise='wishart', `tau2` is one number, for the volume.")
        if nu <= n - 1 and nu % 1:
            raise InputError(f"`nu` must be over {n - 1}, or a whole number, not {nu:g}.")
    if len(sizes := {np.size(value) for value in numbers.values()} - {1}) > 1:
        raise InputError(f"The parameters must agree on the number of factors, but have {sizes}.")
    if "mean_theta" in numbers and not np.all(numbers["mean_theta"] < numbers["theta"]):
        raise InputError("`mean_theta` must be under `theta`: the mean is the slower process.")
    return numbers


def _as_number(value: object, name: str) -> Number:
    array, may_be_zero = as_float_array(value, name), name in ("theta", "mean_theta", "tau2")
    if not array.ndim and not may_be_zero:
        return as_positive(value, name)
    is_valid = np.isfinite(array).all() and np.all(array >= 0 if may_be_zero else array > 0)
    if array.ndim > 1 or array.shape in ((0,), (1,)) or not is_valid:
        least = "0 or more" if may_be_zero else "over 0"
        raise InputError(
            f"`{name}` must be one finite number, {least}, or one for each factor, not {value!r}."
        )
    return array.copy() if array.ndim else float(array)


def on_frame(
    noise: Noise, numbers: Mapping[str, Number], mean: np.ndarray, duration: float
) -> tuple[StateSpace, Values]:
    """Choose a frame for paths that leave the mean for this long. It depends on no observation."""
    manifold, geometry = noise.manifold, compile_geometry(noise.manifold, mean)
    slowest = np.min(numbers.get("mean_theta", numbers["theta"]))
    sigma2 = np.max(numbers["sigma2"] + numbers.get("mean_sigma2", 0.0))
    variance = most_variance(float(slowest), float(sigma2), duration)
    points = mean[None]
    if not (geometry.properties.is_flat and geometry.properties.has_no_cut_locus):
        vectors = np.random.default_rng(0).normal(0, variance**0.5, (_TRIALS, manifold.dim))
        around = normal_coordinates.exps(geometry, vectors, mean)
        points = np.concatenate([points, around[contains(geometry, around)]])
    factors = max(np.size(value) for value in numbers.values())
    is_split = factors > 1 or (noise.name == "wishart" and bool(numbers.get("tau2")))
    frame = choose_parallel_frame(
        manifold, points, is_split=is_split, needs_derivatives=noise.needs_derivatives
    )
    if factors not in (1, len(frame.sizes)):
        raise InputError(
            f"The parameters are for {factors} factors, but {manifold!r} has {len(frame.sizes)}."
        )
    own = noise.given if isinstance(noise, OwnNoise) else {}
    values = {name: np.reshape(value, (1, -1)) for name, value in {**numbers, **own}.items()}
    return StateSpace(frame, noise, "mean_theta" in numbers), values | {
        "mean": frame.lift(mean[None])
    }
