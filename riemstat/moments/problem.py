"""A moment model as the user gave it, and as compiled code takes it. A point is (rho, theta)."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._engine.callbacks import user_code
from riemstat._engine.tracing.trace import plain_call, trace_function
from riemstat._engine.tracing.traced_function import TracedFunction
from riemstat._engine.tracing.verification import verify
from riemstat._numerics import dense
from riemstat.errors import InputError
from riemstat.moments.priors import DensityPrior
from riemstat.moments.snp.data import Series, lagged
from riemstat.moments.snp.density import ConditionalDensity, UsersForm, form_of, lost_rows
from riemstat.moments.snp.forms import Form, Layout, at_times, with_dict
from riemstat.moments.snp.hermite import Rule
from riemstat.moments.snp.maximize import Likelihood

Function = Callable[..., Any]


class Times(NamedTuple):
    """The observations that q averages over, and their weights."""

    rows: np.ndarray | None  # None for all
    weights: np.ndarray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """The pytree. `inverse_temperature`, β, is 1 for the posterior and 0 for the prior."""

    likelihood: Likelihood
    centre: np.ndarray
    root: np.ndarray
    past: np.ndarray  # (lags, k, n), in the data's units
    times: Times
    moments: TracedFunction
    prior: TracedFunction | None
    conditions: TracedFunction | None
    rho_prior: Callable[[Array], Array]
    inverse_temperature: np.float64
    split: int = dataclasses.field(metadata={"static": True})  # the size of rho

    @property
    def form(self) -> Form:
        """The density."""
        return self.likelihood.form

    @property
    def count(self) -> int:
        """The number of observations."""
        return self.likelihood.observations

    def log_density(self, point: Array, **blur: Array) -> Array:
        """Return β log likelihood + log prior, with the likelihood in the data's units."""
        rho, theta = point[: self.split], point[self.split :]
        stretch = sum(jnp.log(row[at]) for at, row in enumerate(self.root))
        total = self.likelihood.total(rho, **blur) - self.count * stretch
        total = jnp.where(
            self.inverse_temperature > 0, self.inverse_temperature * total, 0.0
        ) + self.rho_prior(rho)
        return total if self.prior is None else total + self.prior(theta)

    def support(self, point: Array) -> Array:
        """Return a vector that is positive where the point is allowed."""
        own = self.form.support(point[: self.split])
        if self.conditions is None:
            return own
        return jnp.concatenate([own, jnp.ravel(self.conditions(point[self.split :]))])

    def verify(self, points: np.ndarray) -> None:
        """Check the user's functions against plain Python, at these points and some of the data."""
        rho, theta = points[:, : self.split], points[:, self.split :]
        z = np.asarray(self.likelihood.z)
        times = np.linspace(0, self.count - 1, len(points)).astype(int)
        observed = self.centre + (self.root @ z[:, times]).T
        verify(self.moments, list(zip(observed, np.moveaxis(self.past[..., times], -1, 0), theta)))
        verify(self.prior, theta[:, None])
        verify(self.conditions, theta[:, None])
        verify(self.rho_prior, rho[:, None])
        if isinstance(form := self.form, UsersForm):
            past = np.moveaxis(np.asarray(self.likelihood.history.past)[..., times], -1, 0)
            verify(form.density, list(zip(z.T[times], past, rho)))
            verify(form.location, list(zip(past, rho)))
            verify(form.scale, list(zip(past, rho)))
            verify(form.conditions, rho[:, None])

    def integrals(self, point: Array, rule: Rule, *, squared: bool = False) -> Array:
        """Return the moments' conditional means at each of `times`, in shape (m, times)."""
        rho, theta = point[: self.split], point[self.split :]
        form, history, past, rows = self.form, self.likelihood.history, self.past, self.times.rows
        if rows is None:
            condition = form.condition(rho, history)
        elif form.is_recursive:
            condition, past = at_times(form.condition(rho, history), rows), past[..., rows]
        else:
            condition, past = form.condition(rho, at_times(history, rows)), past[..., rows]
        weights = form.weights(rho, condition, rule)
        raw = condition._replace(
            mean=self.centre[:, None] + dense.matmul(self.root, condition.mean),
            root=sum(
                column[:, None, None] * row for column, row in zip(self.root.T, condition.root)
            ),
        )
        over_time = jax.vmap(lambda y, past: jnp.ravel(self.moments(y, past, theta)), (1, 2), 1)

        def add(total: Array, node: tuple[np.ndarray, Array]) -> tuple[Array, None]:
            values = over_time(raw.place(node[0][None])[:, 0], past)
            return total + (jnp.abs(node[1]) * values**2 if squared else node[1] * values), None

        # A loop over nodes keeps XLA from working out the scales again for each of them.
        zero = jnp.zeros((math.prod(self.moments.structure.shape), past.shape[2]))
        return jax.lax.scan(add, zero, (rule.nodes, weights))[0]

    def expectation(self, point: Array, rule: Rule) -> Array:
        """Return q = Σₜ wₜ ∫ m(y, pastₜ, theta) f(y | pastₜ, rho) dy, where the wₜ sum to one."""
        return jnp.sum(self.integrals(point, rule) * self.times.weights, axis=1)


@dataclasses.dataclass(frozen=True, eq=False)
class Specification:
    """The user's own objects and plain values, which can be sent to another process."""

    series: Series
    density: ConditionalDensity
    moments: Function
    layout: Layout
    theta: np.ndarray
    lags: int
    log_prior: Function | None
    support: Function | None
    rho_prior: DensityPrior
    warned: set[str] = dataclasses.field(default_factory=set)

    @property
    def first(self) -> int:
        """The number of rows that serve only as lags."""
        return max(self.lags, lost_rows(self.density))

    def problem(self, inverse_temperature: float = 1.0) -> Problem:
        """Trace the user's functions, as they are now."""
        series, first = self.series, self.first
        shape = (self.lags, len(series.columns), len(series.values) - first)
        past = np.reshape(lagged(series.values.T, self.lags, first), shape)

        def traced(name: str, example: list[np.ndarray], shape: tuple[int, ...] | None) -> Any:
            if (function := getattr(self, name)) is None:
                return None
            function, example = with_dict(function, self.layout), [*example, self.theta]
            return trace_function(function, example, name=name, shape=shape, warned=self.warned)

        example = [series.values[first], past[..., 0]]
        self._check_moments(example, shape[2])
        return Problem(
            Likelihood.of(form_of(self.density, series, self.warned), series, first),
            series.centre,
            series.root,
            past,
            Times(None, np.full(shape[2], 1 / shape[2])),
            traced("moments", example, None),
            traced("log_prior", [], ()),
            traced("support", [], None),
            self.rho_prior.for_compiled_code(self.warned),
            np.float64(inverse_temperature),
            len(self.rho_prior.mean),
        )

    def _check_moments(self, example: list[np.ndarray], count: int) -> None:
        function = with_dict(self.moments, self.layout)
        shapes = f"`y` has shape {example[0].shape} and `past` has shape {example[1].shape}"
        try:
            with user_code.running():
                value = plain_call(function, [*example, self.theta], name="moments")
        except (IndexError, KeyError, TypeError, ValueError) as error:
            error.add_note(
                f"It is called as moments(y, past, theta), for one observation: {shapes}, which "
                f"`lags` sets, and `theta` has the keys {[key for key, _ in self.layout]}."
            )
            raise
        is_whole_sample = count <= value.size <= count + self.first and count > 30
        if sum(length > 1 for length in value.shape) > 1 or not value.size or is_whole_sample:
            raise InputError(
                f"`moments` must return one number for each condition, but returned shape "
                f"{value.shape}. It is called for one observation at a time: {shapes}."
            )
