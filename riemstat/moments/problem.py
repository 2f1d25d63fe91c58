"""A model with a density, as given and as compiled code takes it. A point is (rho, theta)."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._engine.tracing.verification import verify
from riemstat._numerics import dense
from riemstat.moments.conditions import CompiledConditions, Conditions
from riemstat.moments.priors import DensityPrior
from riemstat.moments.snp.data import Series
from riemstat.moments.snp.density import ConditionalDensity, UsersForm, form_of
from riemstat.moments.snp.forms import Form, at_times
from riemstat.moments.snp.hermite import Rule
from riemstat.moments.snp.maximize import Likelihood


class Times(NamedTuple):
    """The observations that q averages over, and their weights."""

    rows: np.ndarray | None  # None for all
    weights: np.ndarray

    @classmethod
    def distinct(cls, conditions: Conditions, series: Series, form: Form) -> "Times":
        """Keep one of each set of times that have the same past and exogenous values."""
        lags = conditions.observations[1]
        past, length, exogenous = Likelihood.of(form, series, conditions.first).history
        count, recent = (
            len(length),
            length if form.is_recursive else np.minimum(length, form.memory),
        )
        parts = past, recent, exogenous, lags
        keys = np.vstack([part.reshape(-1, count) for part in parts])
        _, rows, repeats = np.unique(keys, return_index=True, return_counts=True, axis=1)
        return cls(None if len(rows) == count else rows, repeats / count)

    def reweighted(self, weights: np.ndarray) -> "Times":
        """Give them other weights, and drop those that get none."""
        if weights.all():
            return self._replace(weights=weights)
        kept = np.flatnonzero(weights)
        return Times(kept if self.rows is None else self.rows[kept], weights[kept])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """The pytree. `inverse_temperature`, β, is 1 for the posterior and 0 for the prior."""

    likelihood: Likelihood
    centre: np.ndarray
    root: np.ndarray
    times: Times
    conditions: CompiledConditions
    rho_prior: Callable[[Array], Array]
    inverse_temperature: np.float64
    split: int = dataclasses.field(metadata={"static": True})  # the size of rho
    order: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # as in `Series`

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
        return total if self.conditions.prior is None else total + self.conditions.prior(theta)

    def support(self, point: Array) -> Array:
        """Return a vector that is positive where the point is allowed."""
        own = self.form.support(point[: self.split])
        return jnp.concatenate([own, self.conditions.support(point[self.split :])])

    def verify(self, points: np.ndarray) -> None:
        """Check the user's functions against plain Python, at these points and some of the data."""
        rho, theta = points[:, : self.split], points[:, self.split :]
        times = np.linspace(0, self.count - 1, len(points)).astype(int)
        self.conditions.verify(theta, times)
        verify(self.rho_prior, rho[:, None])
        form, z, history = self.likelihood
        if isinstance(form, UsersForm):
            form.verify(rho, z[:, times], at_times(history, times))

    def integrals(self, point: Array, rule: Rule, *, squared: bool = False) -> Array:
        """Return the moments' conditional means at each of `times`, in shape (m, times)."""
        rho, theta = point[: self.split], point[self.split :]
        form, history, rows = self.form, self.likelihood.history, self.times.rows
        observed, past = self.conditions.rows, self.conditions.past
        if rows is not None:  # the form is given all times if it needs them
            observed, past = observed[:, rows], past[..., rows]
            history = history if form.is_recursive else at_times(history, rows)
        condition = form.condition(rho, history)
        if rows is not None and form.is_recursive:
            condition = at_times(condition, rows)
        weights = form.weights(rho, condition, rule)
        raw = condition._replace(
            mean=self.centre[:, None] + dense.matmul(self.root, condition.mean),
            root=sum(
                column[:, None, None] * row for column, row in zip(self.root.T, condition.root)
            ),
        )

        def add(total: Array, node: tuple[np.ndarray, Array]) -> tuple[Array, None]:
            y = raw.place(node[0][None])[:, 0]
            if len(y) < len(observed):
                y = jnp.stack([y[at] if at < len(y) else x for at, x in zip(self.order, observed)])
            values = self.conditions.at_rows(theta, y, past)
            return total + (jnp.abs(node[1]) * values**2 if squared else node[1] * values), None

        # A loop over nodes keeps XLA from working out the scales again for each of them.
        zero = jnp.zeros((self.conditions.size, past.shape[2]))
        return jax.lax.scan(add, zero, (rule.nodes, weights))[0]

    def expectation(self, point: Array, rule: Rule) -> Array:
        """Return q = Σₜ wₜ ∫ m(y, pastₜ, theta) f(y | pastₜ, rho) dy, where the wₜ sum to one."""
        return jnp.sum(self.integrals(point, rule) * self.times.weights, axis=1)


@dataclasses.dataclass(frozen=True, eq=False)
class Specification:
    """The user's own objects and plain values, which can be sent to another process."""

    conditions: Conditions
    series: Series
    density: ConditionalDensity
    rho_prior: DensityPrior
    times: Times

    def problem(self, inverse_temperature: float = 1.0) -> Problem:
        """Trace the user's functions, as they are now."""
        series, warned = self.series, self.conditions.warned
        return Problem(
            Likelihood.of(form_of(self.density, series, warned), series, self.conditions.first),
            series.centre,
            series.root,
            self.times,
            self.conditions.compile(),
            self.rho_prior.for_compiled_code(warned),
            np.float64(inverse_temperature),
            len(self.rho_prior.mean),
            series.order,
        )
