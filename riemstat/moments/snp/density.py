"""`ConditionalDensity`: the base of the likelihoods that a `MomentModel` can use."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from riemstat._engine.compiling.cache import compiled
from riemstat._engine.tracing.trace import trace_function
from riemstat._engine.tracing.traced_function import TracedFunction
from riemstat._engine.tracing.verification import verify
from riemstat._numerics import dense
from riemstat._validation import as_count
from riemstat.errors import ConvergenceWarning, InputError, _warn
from riemstat.moments.snp.data import Columns, Series, read_rows, read_series, require_rows
from riemstat.moments.snp.fit import DensityFit
from riemstat.moments.snp.forms import (
    Condition,
    Form,
    History,
    Layout,
    at_times,
    labels_of,
    read_parameters,
    with_dict,
)
from riemstat.moments.snp.hermite import Rule, lebesgue_rule
from riemstat.moments.snp.maximize import Likelihood, Objective, Optimum, climb, covariance_at

_MASS_NODES = {1: 80, 2: 40, 3: 24}  # beyond three columns the check would cost too much
_MASS_ERROR = 0.1


class ConditionalDensity:
    """A parametric density of each observation given its past.

    Subclass it in NumPy: write `start` and `log_density`, and set `lags`. The methods see whitened
    data, z = U⁻¹(y − ȳ), which has mean zero and unit covariance; `z` has shape (k,), `past` has
    shape (lags, k) with ``past[0]`` the latest, and `rho` is a dict like that of `start`.

    With `exogenous` columns, give `log_density` a further argument `x`, and `location` and `scale`
    too if they need it. It holds those columns, each with mean zero and unit variance, less any
    that is constant or a linear combination of earlier ones.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> class Logistic(rs.ConditionalDensity):
    ...     def start(self, k):
    ...         return {"centre": np.zeros(k), "log_scale": np.zeros(k)}
    ...     def log_density(self, z, past, rho):
    ...         u = (z - rho["centre"]) / np.exp(rho["log_scale"])
    ...         return np.sum(-2 * np.logaddexp(u / 2, -u / 2) - rho["log_scale"])
    >>> fit = Logistic().fit(np.random.default_rng(0).logistic(size=4000))
    >>> round(float(fit.pdf(0.0)), 2)
    0.25
    """

    lags: int = 0

    def start(self, k: int) -> dict[str, Any]:
        """Return a first guess for k columns: a dict of numbers or arrays, inside the support."""
        raise InputError(f"{type(self).__name__} must define `start(self, k)`.")

    def log_density(self, z: Any, past: Any, rho: dict[str, Any]) -> Any:
        """Return the log density of one observation, with its constant."""
        raise InputError(f"{type(self).__name__} must define `log_density(self, z, past, rho)`.")

    def location(self, past: Any, rho: dict[str, Any]) -> Any:
        """Return roughly the conditional mean, shape (k,): quadrature is centred there."""
        return np.zeros(past.shape[1])

    def scale(self, past: Any, rho: dict[str, Any]) -> Any:
        """Return roughly a square root of the conditional covariance, shape (k, k)."""
        return np.eye(past.shape[1])

    def support(self, rho: dict[str, Any]) -> Any:
        """Return numbers that are all positive, or true, where a posterior may go."""
        return 1.0

    def fit(self, data: ArrayLike, *, exogenous: Columns = None) -> DensityFit:
        """Fit by maximum likelihood.

        Parameters
        ----------
        data : array_like, Series or DataFrame, shape (n,) or (n, k)
        exogenous : list of names or positions, optional
            Columns that the density is conditioned on.

        Returns
        -------
        DensityFit
        """
        return fit_density(self, read_series(read_rows(data, "data"), exogenous))

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


# These are functions, so that no name in a user's subclass can collide with them. `SNP` registers
# its own.
@functools.singledispatch
def lost_rows(density: ConditionalDensity) -> int:
    """Return the number of first rows that serve only as the density's lags."""
    return as_count(density.lags, "lags", 0)


def fit_density(
    density: ConditionalDensity, series: Series, first: int = 0, warned: set[str] | None = None
) -> DensityFit:
    """Fit to the rows from `first` on, or from as soon after as the density's lags allow."""
    first = max(first, lost_rows(density))
    form = form_of(density, series, set() if warned is None else warned)
    require_rows(series, first, len(form.labels))
    likelihood = Likelihood.of(form, series, first)
    objective, optimum = maximize(density, likelihood)
    covariance, loose = covariance_at(objective, optimum)
    if message := why_errors_mislead(density, form, optimum.rho, np.sqrt(np.diag(covariance))):
        _warn(message, ConvergenceWarning)
    elif loose is not None:
        _warn(
            f"The data hardly determine {form.labels[loose]} of {density!r}, so its standard "
            "error is no guide. A smaller density would fit as well.",
            ConvergenceWarning,
        )
    value = float(optimum.value - likelihood.observations * series.log_stretch)
    return DensityFit(density, optimum.rho, covariance, value, None, series, likelihood)


@functools.singledispatch
def why_errors_mislead(
    density: ConditionalDensity, form: Form, rho: np.ndarray, errors: np.ndarray
) -> str:
    """Return a warning if the likelihood is known to be far from quadratic about its maximum."""
    return ""


@functools.singledispatch
def maximize(density: ConditionalDensity, likelihood: Likelihood) -> tuple[Objective, Optimum]:
    """Return the log likelihood Σₜ log f(zₜ | pastₜ, rho), with its gradient, and its maximum."""
    form, objective = likelihood.form, likelihood.with_slope
    if not np.isfinite(objective(form.start())[0]):
        raise InputError(
            f"`log_density` of {density!r} is not finite for all the data at its `start`. It "
            "sees whitened data, which have mean zero and both signs."
        )
    optimum = climb(objective, form.start(), likelihood.observations)
    if count := _MASS_NODES.get(width := len(likelihood.z)):
        nodes, weights = lebesgue_rule(count, width)
        stretched = Rule(np.sinh(nodes / 3) * 2, weights * np.cosh(nodes / 3).prod(axis=1))
        recent = at_times(likelihood.history, [-1])
        mass = _mass(form, optimum.rho, recent, stretched) * (2 / 3) ** width
        if not abs(mass - 1) < _MASS_ERROR:
            raise InputError(
                f"The density of {density!r} integrates to {mass:.3g}, not 1. Include its "
                "constant in `log_density`; if it is narrow, write `location` and `scale`."
            )
    return objective, optimum


@functools.singledispatch
def form_of(density: ConditionalDensity, series: Series, warned: set[str]) -> Form:
    """Return the density as compiled code takes it, for these columns."""
    k, kind = len(series.columns), type(density).__name__
    layout, start = read_parameters(density.start(k), f"The result of {kind}.start")
    z = series.whiten(series.values[: lost_rows(density) + 1]).T
    past, x = z[-2::-1], series.exogenous.standardize()[:, len(z) - 1]
    if len(x) and not _takes_x(density.log_density):
        raise InputError(
            f"With `exogenous`, {kind} must say how they enter: write "
            "`log_density(self, z, past, rho, x)`."
        )

    def traced(
        name: str, example: list[np.ndarray], shape: tuple[int, ...] | None
    ) -> TracedFunction:
        function = getattr(density, name)
        if example:
            function, example = (
                functools.partial(_given_x, function, len(x) > 0 and _takes_x(function)),
                [x, *example],
            )
        function = with_dict(function, layout)
        name = f"{kind}.{name}"
        return trace_function(function, [*example, start], name=name, shape=shape, warned=warned)

    return UsersForm(
        traced("log_density", [z[-1], past], ()),
        traced("location", [past], (k,)),
        traced("scale", [past], (k, k)),
        traced("support", [], None),
        start,
        layout,
        past.shape,
    )


def _takes_x(method: Callable[..., object]) -> bool:
    return "x" in list(inspect.signature(method).parameters)[1:]  # the first may have any name


def _given_x(method: Callable[..., object], takes_x: bool, x: Array, *args: object) -> object:
    return method(*args, x=x) if takes_x else method(*args)


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["density", "location", "scale", "conditions", "first_guess"],
    meta_fields=["layout", "past_shape"],
)
@dataclasses.dataclass(frozen=True)
class UsersForm:
    """The form of a user's subclass."""

    density: TracedFunction
    location: TracedFunction
    scale: TracedFunction
    conditions: TracedFunction
    first_guess: np.ndarray
    layout: Layout
    past_shape: tuple[int, ...]

    @property
    def labels(self) -> list[str]:
        return labels_of(self.layout)

    def start(self) -> np.ndarray:
        return np.array(self.first_guess)

    def rule(self, count: int) -> Rule:
        return lebesgue_rule(count, self.past_shape[1])

    @property
    def memory(self) -> int:
        return self.past_shape[0]

    @property
    def lost_rows(self) -> int:
        return self.memory

    @property
    def is_recursive(self) -> bool:
        return False

    @property
    def has_zeros(self) -> bool:
        return False

    def condition(self, rho: Array, history: History) -> Condition:
        past, x, parts = history.past, history.exogenous[0], (self.location, self.scale)
        mean, root = (jax.vmap(f, (1, 2, None), -1)(x, past, rho) for f in parts)
        return Condition(mean, root, past, x)

    def log_density(self, rho: Array, condition: Condition, z: Array) -> Array:
        over_time = jax.vmap(self.density, (1, 1, 2, None))
        over_nodes = jax.vmap(over_time, (None, 1, None, None))
        return over_nodes(condition.exogenous, z, condition.past, rho)

    def weights(self, rho: Array, condition: Condition, rule: Rule) -> Array:
        heights = jnp.exp(self.log_density(rho, condition, condition.place(rule.nodes)))
        stretch = jnp.exp(jax.vmap(dense.log_abs_det, 2)(condition.root))
        return rule.table[:, None] * heights * stretch

    def support(self, rho: Array) -> Array:
        return jnp.ravel(self.conditions(rho))

    def verify(self, rho: np.ndarray, z: np.ndarray, history: History) -> None:
        """Check the user's methods against plain Python, with one observation for each `rho`."""
        past, x = np.moveaxis(history.past, -1, 0), history.exogenous[0].T
        verify(self.density, list(zip(x, z.T, past, rho)))
        verify(self.location, list(zip(x, past, rho)))
        verify(self.scale, list(zip(x, past, rho)))
        verify(self.conditions, rho[:, None])


@compiled
def _mass(form: Form, rho: Array, recent: History, rule: Rule) -> Array:
    return jnp.sum(form.weights(rho, form.condition(rho, recent), rule))
