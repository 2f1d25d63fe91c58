"""The prior on the density's parameters."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._engine.tracing.trace import trace_function
from riemstat._validation import as_float_array
from riemstat.errors import InputError
from riemstat.moments.snp.fit import DensityFit

_KEYS = ({"standard_errors"}, {"sd"})


@dataclasses.dataclass(frozen=True, eq=False)
class DensityPrior:
    """Independent normals, of which an infinite `sd` is flat; or the user's `function`."""

    mean: np.ndarray
    sd: np.ndarray
    function: Callable[..., Any] | None = None

    @property
    def is_flat(self) -> bool:
        """Whether it is known to be improper."""
        return self.function is None and bool(np.isinf(self.sd).any())

    def for_compiled_code(self, warned: set[str]) -> Callable[[Array], Array]:
        """Return a pytree that can be called on `rho`."""
        if self.function is None:
            return jax.tree_util.Partial(_normal, self.mean, 1 / self.sd)
        return trace_function(
            self.function, [self.mean], name="density_prior", shape=(), warned=warned
        )


def _normal(mean: Array, inverse_sd: Array, rho: Array) -> Array:
    constants = jnp.where(inverse_sd > 0, jnp.log(inverse_sd / np.sqrt(2 * np.pi)), 0.0)
    return jnp.sum(constants - ((rho - mean) * inverse_sd) ** 2 / 2)


def read_density_prior(given: object, fit: DensityFit) -> DensityPrior:
    """Interpret the argument `density_prior`."""
    flat = np.full(len(fit.estimate), np.inf)
    if callable(given):
        return DensityPrior(fit.estimate.copy(), flat, given)
    if isinstance(given, str) and given == "flat":
        return DensityPrior(fit.estimate.copy(), flat)
    given = {"standard_errors": 2.0} if given is None else given
    if not isinstance(given, Mapping) or given.keys() - {"mean"} not in _KEYS:
        raise InputError(
            "`density_prior` must be {'standard_errors': 2} or {'sd': 5}, either with an optional "
            f"'mean'; or 'flat'; or a log density of the vector of parameters. It is {given!r}."
        )
    entries = {"mean": fit.estimate.copy()}
    for key, value in given.items():
        name, array = f"density_prior[{key!r}]", as_float_array(value, "density_prior")
        if array.shape not in ((), flat.shape):
            raise InputError(
                f"`{name}` must be one number, or one for each of {', '.join(fit.labels)}; but it "
                f"has shape {array.shape}."
            )
        if not np.all(np.isfinite(array) if key == "mean" else array > 0):
            raise InputError(f"`{name}` must be {'finite' if key == 'mean' else 'positive'}.")
        entries[key] = array + np.zeros(flat.shape)
    sd = entries["sd"] if "sd" in entries else entries["standard_errors"] * fit.standard_errors
    return DensityPrior(entries["mean"], sd)
