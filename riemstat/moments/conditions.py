"""What every moment model has: data, a moment function, and a prior on theta."""

import dataclasses
import functools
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
from riemstat.errors import InputError, InputWarning, _warn
from riemstat.moments.snp.data import Table, lagged
from riemstat.moments.snp.forms import Layout, labels_of, split, with_dict

Function = Callable[..., Any]

_PROBED_ROWS = 1000


class CompiledConditions(NamedTuple):
    """The pytree. Time is the last axis."""

    rows: np.ndarray  # (k, n)
    past: np.ndarray  # (lags, k, n)
    moments: TracedFunction
    prior: TracedFunction | None
    margins: TracedFunction | None

    @property
    def size(self) -> int:
        """The number of moments, with any that are redundant."""
        return math.prod(self.moments.structure.shape)

    def at_rows(self, theta: Array, rows: Array | np.ndarray, past: np.ndarray) -> Array:
        """Return m(yₜ, pastₜ, theta) for these observations, in shape (m, n)."""
        return jax.vmap(lambda y, past: jnp.ravel(self.moments(y, past, theta)), (1, 2), 1)(
            rows, past
        )

    def values(self, theta: Array) -> Array:
        """Return the moments at the data, in shape (m, n)."""
        return self.at_rows(theta, self.rows, self.past)

    def support(self, theta: Array) -> Array:
        """Return a vector that is positive where theta is allowed."""
        return jnp.ones(0) if self.margins is None else jnp.ravel(self.margins(theta))

    def log_prior(self, theta: Array) -> Array:
        """Return the log prior, which is -inf outside the support."""
        inside = jnp.all(self.support(theta) > 0)
        # Users' code is not called at NaN.
        value = 0.0 if self.prior is None else self.prior(jnp.where(inside, theta, jnp.nan))
        return jnp.where(inside, value, -jnp.inf)

    def verify(self, theta: np.ndarray, times: np.ndarray | None = None) -> None:
        """Check the user's functions against plain Python, each theta with a row of the data."""
        if times is None:
            times = np.linspace(0, self.rows.shape[1] - 1, len(theta)).astype(int)
        past = np.moveaxis(self.past[..., times], -1, 0)
        verify(self.moments, list(zip(self.rows.T[times], past, theta)))
        verify(self.prior, theta[:, None])
        verify(self.margins, theta[:, None])

    def verify_extremes(self, theta: np.ndarray) -> None:
        """Do so at one theta, with the rows that hold some column's least or greatest value."""
        times = np.unique([self.rows.argmin(axis=1), self.rows.argmax(axis=1)])
        self.verify(np.tile(theta, (len(times), 1)), times)


@dataclasses.dataclass(frozen=True, eq=False)
class Conditions:
    """The user's own objects and plain values, which can be sent to another process."""

    table: Table
    moments: Function
    layout: Layout
    guess: np.ndarray
    log_prior: Function | None
    support: Function | None
    lags: int  # of `past`
    first: int  # the number of rows that serve only as lags
    warned: set[str] = dataclasses.field(default_factory=set)

    @property
    def labels(self) -> list[str]:
        """A name for each entry of theta."""
        return labels_of(self.layout)

    def describe(self, theta: np.ndarray) -> str:
        """Return theta as the user would write it."""
        rounded = np.array([float(f"{value:.6g}") for value in theta])
        return str({key: value.tolist() for key, value in split(self.layout, rounded).items()})

    def warn_once(self, message: str) -> None:
        """Give an `InputWarning`, unless this model has given it."""
        if message not in self.warned:
            self.warned.add(message)
            _warn(message, InputWarning)

    def reads_past(self) -> bool:
        """Tell whether `moments` fails when given, for `past`, an object that allows nothing."""
        function, rows = with_dict(self.moments, self.layout), self.table.values
        try:
            with user_code.running():
                for y in rows[:: 1 + len(rows) // _PROBED_ROWS]:
                    np.asarray(function(y.copy(), object(), self.guess.copy()), float)
        except Exception:  # a fault of another kind is met again, and reported, when it is traced
            return True
        return False

    def compile(self) -> CompiledConditions:
        """Trace the user's functions, as they are now."""
        rows, past = self.observations
        example = [rows[:, 0], past[..., 0]]
        self._check_moments(example, rows.shape[1])

        def traced(name: str, example: list[np.ndarray], shape: tuple[int, ...] | None) -> Any:
            if (function := getattr(self, name)) is None:
                return None
            function, example = with_dict(function, self.layout), [*example, self.guess]
            return trace_function(function, example, name=name, shape=shape, warned=self.warned)

        functions = traced("moments", example, None), traced("log_prior", [], ())
        return CompiledConditions(rows, past, *functions, traced("support", [], None))

    @functools.cached_property
    def observations(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that count, and the `past` of each, with time last."""
        columns = self.table.values.T
        if columns.shape[1] < self.first + 2:
            raise InputError(f"`data` has too few rows: {columns.shape[1]}, for {self.first} lags.")
        return columns[:, self.first :].copy(), lagged(columns, self.lags, self.first)

    def _check_moments(self, example: list[np.ndarray], count: int) -> None:
        function = with_dict(self.moments, self.layout)
        shapes = f"`y` has shape {example[0].shape} and `past` has shape {example[1].shape}"
        try:
            with user_code.running():
                value = plain_call(function, [*example, self.guess], name="moments")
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

    def report_unidentified(self, names: list[str]) -> None:
        """Under a flat prior, refuse these parameters; or warn, if a support may bound them."""
        fault = f"The moments do not identify {', '.join(names)} apart from the other parameters"
        if self.support is None:
            raise InputError(
                f"{fault}, so under a flat prior there is no posterior. Add a moment, pass "
                "`log_prior`, or try another guess."
            )
        self.warn_once(
            f"{fault}. Unless `support` bounds them, there is no posterior under a flat prior."
        )

    def guess_is_outside(self, priors: str = "`log_prior`") -> InputError:
        """Return the error for a guess that the prior rules out."""
        return InputError(
            f"The guess theta={self.describe(self.guess)} is outside `support`, or {priors} is not "
            "finite there. Guess a value that they allow."
        )
