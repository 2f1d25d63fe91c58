"""A moment model as the user gave it, and as compiled code takes it. A point is (rho, theta)."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine import small, user_code
from riemstat._engine.door import admit, plain_call
from riemstat._engine.program import Program
from riemstat.errors import InputError
from riemstat.moments.data import Series, lagged
from riemstat.moments.density import ConditionalDensity
from riemstat.moments.forms import Form, Layout, with_dict
from riemstat.moments.hermite import Rule
from riemstat.moments.maximize import log_likelihood
from riemstat.moments.priors import DensityPrior

Function = Callable[..., Any]


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields="form z centre root past moments prior conditions rho_prior heat".split(),  # noqa: SIM905
    meta_fields=["split"],
)
@dataclasses.dataclass(frozen=True)
class Problem:
    """The pytree. `heat` multiplies the log likelihood: 1 for the posterior, 0 for the prior."""

    form: Form
    z: Any  # (k, all rows), whitened
    centre: Any
    root: Any
    past: Any  # (lags, k, n), in the data's units
    moments: Program
    prior: Program | None
    conditions: Program | None
    rho_prior: Any
    heat: Any
    split: int  # the size of rho

    @property
    def count(self) -> int:
        """The number of observations."""
        return self.past.shape[2]

    @property
    def _first(self) -> int:
        return self.z.shape[1] - self.count

    def log_density(self, point: Any) -> Any:
        """Return the log of the likelihood, in the data's units, times the prior."""
        rho, theta = point[: self.split], point[self.split :]
        total = log_likelihood(self.form, self.z, rho, self._first)
        total -= self.count * jnp.sum(jnp.log(jnp.diag(self.root)))
        total = jnp.where(self.heat > 0, self.heat * total, 0.0) + self.rho_prior(rho)
        return total if self.prior is None else total + self.prior(theta)

    def support(self, point: Any) -> Any:
        """Return a vector that is positive where the point is allowed."""
        own = self.form.support(point[: self.split])
        if self.conditions is None:
            return own
        return jnp.concatenate([own, jnp.ravel(self.conditions(point[self.split :]))])

    def terms(self, point: Any, rule: Rule) -> tuple[Any, Any]:
        """Return the moments at each node and time, shape (m, Q, n), and their weights."""
        rho, theta = point[: self.split], point[self.split :]
        condition = self.form.condition(rho, self.z, self._first)
        weights = self.form.weights(rho, condition, rule) / self.count
        raw = condition._replace(
            mean=self.centre[:, None] + small.matmul(self.root, condition.mean),
            root=jnp.sum(self.root[:, :, None, None] * condition.root, axis=1),
        )

        def at_one(y: Any, past: Any) -> Any:
            return jnp.ravel(self.moments(y, past, theta))

        over_time = jax.vmap(at_one, (1, 2), 1)
        return jax.vmap(over_time, (1, None), 1)(raw.place(rule.nodes), self.past), weights

    def expectation(self, point: Any, rule: Rule) -> Any:
        """Return q: the moments integrated under the density, and averaged over time."""
        values, weights = self.terms(point, rule)
        return jnp.sum(values * weights, axis=(1, 2))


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
        return max(self.lags, self.density._lost_rows)

    def problem(self, heat: float = 1.0) -> Problem:
        """Pass the user's functions, as they are now, through the door."""
        series, first = self.series, self.first
        shape = (self.lags, len(series.columns), len(series.values) - first)
        past = np.reshape(lagged(series.values.T, self.lags, first), shape)

        def program(name: str, example: list[np.ndarray], shape: Any) -> Any:
            if (function := getattr(self, name)) is None:
                return None
            function, example = with_dict(function, self.layout), [*example, self.theta]
            return admit(function, example, name=name, shape=shape, warned=self.warned)

        example = [series.values[first], past[..., 0]]
        self._check_moments(example, shape[2])
        return Problem(
            self.density._form(series, self.warned),
            series.whiten(series.values),
            series.centre,
            series.root,
            past,
            program("moments", example, None),
            program("log_prior", [], ()),
            program("support", [], None),
            self.rho_prior.for_compiled_code(self.warned),
            np.float64(heat),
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
