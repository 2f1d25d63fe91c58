"""`DensityFit`: a conditional density fitted by maximum likelihood."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from riemstat._engine.compiling.cache import compiled
from riemstat._validation import (
    Seed,
    as_count,
    as_float_array,
    as_generator,
    require_finite,
    require_memory,
)
from riemstat.errors import InputError
from riemstat.moments.snp.data import Series, read_rows
from riemstat.moments.snp.forms import Condition, Form, History, at_times
from riemstat.moments.snp.hermite import Rule, lebesgue_rule
from riemstat.moments.snp.maximize import Likelihood
from riemstat.moments.snp.sieve import Sieve
from riemstat.moments.snp.simulation import continue_paths, draw_innovations

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from riemstat.moments.snp.density import ConditionalDensity

_BLOCK = 2048


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DensityFit:
    """A fitted density. Its parameters refer to whitened data; all else is in the data's units.

    Attributes
    ----------
    density : ConditionalDensity
    estimate : ndarray, shape (p,)
        In the order of `labels`.
    covariance : ndarray, shape (p, p)
        The inverse of the observed information.
    log_likelihood : float
    selection : pandas.DataFrame or None
        The orders that were compared, best first.
    """

    density: "ConditionalDensity"
    estimate: np.ndarray
    covariance: np.ndarray
    log_likelihood: float
    selection: "pd.DataFrame | None"
    _series: Series
    _likelihood: Likelihood

    @property
    def labels(self) -> list[str]:
        """The parameters' names."""
        return self._likelihood.form.labels

    @property
    def standard_errors(self) -> np.ndarray:
        """Shape (p,)."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def observations(self) -> int:
        """The number of rows in the likelihood: the last ones, since the first are only lags."""
        return self._likelihood.observations

    @property
    def bic(self) -> float:
        """Schwarz's criterion, p log(n) − 2 log_likelihood. Smaller is better."""
        return float(len(self.estimate) * np.log(self.observations) - 2 * self.log_likelihood)

    @property
    def whitening(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean ȳ and the upper triangular U in y = ȳ + U z."""
        return self._series.centre.copy(), self._series.root.copy()

    @property
    def conditional_mean(self) -> np.ndarray:
        """The mean of each observation given its past, shape (observations, k)."""
        return self._series.centre + self._moments[0] @ self._series.root.T

    @property
    def conditional_covariance(self) -> np.ndarray:
        """The covariance of each observation given its past, shape (observations, k, k)."""
        return self._series.root @ self._moments[1] @ self._series.root.T

    def table(self) -> "pd.DataFrame":
        """Tabulate the estimates and their standard errors."""
        import pandas as pd

        columns = {"estimate": self.estimate, "standard_error": self.standard_errors}
        return pd.DataFrame(columns, index=self.labels)

    def log_pdf(
        self, y: ArrayLike, history: ArrayLike | None = None, *, exogenous: ArrayLike | None = None
    ) -> np.ndarray:
        """Return the log density of the next observation.

        Parameters
        ----------
        y : array_like, shape (..., k)
            With one column, any shape.
        history : array_like, shape (n, k), optional
            The rows before it, oldest first. By default the data that were fitted.
        exogenous : array_like, shape (e,), optional
            The next observation's exogenous columns, if the fit has any. `y` leaves them out, and
            `history` has all the data's columns.

        Returns
        -------
        ndarray, shape (...)
        """
        points, width = as_float_array(y, "y"), len(self._series.columns)
        if width == 1 and (points.ndim < 2 or points.shape[-1] != 1):
            points = points[..., None]
        if points.shape[-1:] != (width,):
            raise InputError(f"`y` must have shape (..., {width}), but has shape {points.shape}.")
        require_finite(points, "y", 1)
        z = self._series.whiten(points.reshape(-1, width))
        upcoming = self._next(history, self._future(exogenous, 1))
        values = self._log_density(upcoming, z) - self._series.log_stretch
        return values.reshape(points.shape[:-1])[()]

    def pdf(
        self, y: ArrayLike, history: ArrayLike | None = None, *, exogenous: ArrayLike | None = None
    ) -> np.ndarray:
        """Return the density of the next observation; see `log_pdf`."""
        return np.exp(self.log_pdf(y, history, exogenous=exogenous))

    def simulate(
        self,
        steps: int,
        *,
        paths: int | None = None,
        exogenous: ArrayLike | None = None,
        rng: Seed = None,
    ) -> np.ndarray:
        """Carry the data on into the future. Only an `SNP` can.

        If the fit has exogenous columns, `exogenous` is their future, of shape (steps, e).

        Returns
        -------
        ndarray, shape (steps, k), or (paths, steps, k) if `paths` is given
        """
        sieve, z, _ = self._likelihood
        if not isinstance(sieve, Sieve):
            raise InputError(f"Only an SNP can be simulated, and this is {self.density!r}.")
        steps, count = as_count(steps, "steps"), 1 if paths is None else as_count(paths, "paths")
        require_memory(32.0 * steps * count * len(z), "The paths", "Lower `steps` or `paths`.")
        a = sieve.parts(self.estimate).a
        noise = draw_innovations(sieve, a, steps * count, as_generator(rng))
        noise, x = noise.reshape(steps, count, -1), self._future(exogenous, steps)
        made = continue_paths(sieve, self.estimate, z, self._condition, noise, x).swapaxes(0, 1)
        rows = self._series.centre + made @ self._series.root.T
        return rows[0] if paths is None else rows

    def plot(self) -> "Figure":
        """Plot each standardized error's histogram, under its fitted density and the normal."""
        from riemstat.plotting.innovations import plot_innovations

        z = self._likelihood.z
        mean, root, *_ = self._condition
        errors = np.linalg.solve(np.moveaxis(root, 2, 0), (z - mean).T[..., None])[..., 0]
        reach = min(max(4.0, np.abs(errors).max()), 8.0)
        line = np.linspace(-reach, reach, 241)
        upcoming, width = self._next(None, self._likelihood.history.exogenous[0, :, -1:]), len(z)
        others, weights = lebesgue_rule(self._nodes(lambda sieve: sieve.degree + 1), width - 1)
        curves = []
        for axis in range(width):
            u = np.insert(np.tile(others, (len(line), 1)), axis, line.repeat(len(others)), axis=1)
            heights = np.exp(self._log_density(upcoming, upcoming.place(u)[..., 0]))
            stretch = abs(np.linalg.det(upcoming.root[..., 0]))
            curves.append(stretch * heights.reshape(len(line), -1) @ weights)
        return plot_innovations(errors, line, curves, self._series.columns, repr(self.density))

    def __repr__(self) -> str:
        return (
            f"DensityFit({self.density!r}, observations={self.observations:,}, "
            f"log_likelihood={self.log_likelihood:.2f}, bic={self.bic:.2f})"
        )

    def _nodes(self, exact_for: Callable[[Sieve], int]) -> int:
        form, z, _ = self._likelihood
        return exact_for(form) if isinstance(form, Sieve) else {1: 60, 2: 30}.get(len(z), 10)

    @functools.cached_property
    def _condition(self) -> Condition:
        return _look_back(self._likelihood.form, self.estimate, self._likelihood.history)

    @functools.cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        form = self._likelihood.form
        rule = form.rule(self._nodes(lambda _: 3))
        return _mean_and_covariance(form, self.estimate, self._condition, rule)

    def _future(self, exogenous: ArrayLike | None, steps: int) -> np.ndarray:
        """Return the standardized exogenous columns, of shape (e, steps)."""
        columns = self._series.exogenous.table.columns
        rows = as_float_array([] if exogenous is None else exogenous, "exogenous")
        if rows.size != steps * len(columns) or rows.shape[1:] not in ((), (len(columns),)):
            raise InputError(
                f"The density is conditioned on the columns {list(columns)}, so `exogenous` must "
                f"hold their next values, in shape {(steps, len(columns))}."
            )
        require_finite(rows, "exogenous")
        return self._series.exogenous.standardize(rows.reshape(steps, len(columns)))

    def _next(self, history: ArrayLike | None, upcoming: np.ndarray) -> Condition:
        (form, z, own), series = self._likelihood, self._series
        rows, given, first = series.values, series.exogenous.table.values, int(own.length[0])
        if history is not None:
            rows, first, width = read_rows(history, "history")[0], form.lost_rows, len(series.order)
            if rows.shape[1] != width or len(rows) < first:
                raise InputError(
                    f"`history` must have {width} columns and at least {first} rows, but has "
                    f"shape {rows.shape}."
                )
            rows, given = np.hsplit(rows[:, np.argsort(series.order)], [len(z)])
        z = np.pad(series.whiten(rows), ((0, 0), (0, 1)))
        x = np.hstack([series.exogenous.standardize(given), upcoming])
        past = History.of(z, x, first if form.is_recursive else len(rows), form.memory)
        return at_times(_look_back(form, self.estimate, past), [-1])

    def _log_density(self, condition: Condition, z: np.ndarray) -> np.ndarray:
        count, form = z.shape[1], self._likelihood.form
        padded = np.pad(z, ((0, 0), (0, _BLOCK - count % _BLOCK)))
        blocks = np.split(padded[..., None], padded.shape[1] // _BLOCK, axis=1)
        values = [_evaluate(form, self.estimate, condition, block) for block in blocks]
        return np.concatenate(values)[:count, 0]


@compiled
def _look_back(form: Form, rho: Array, history: History) -> Condition:
    return form.condition(rho, history)


@compiled
def _evaluate(form: Form, rho: Array, condition: Condition, z: Array) -> Array:
    return form.log_density(rho, condition, z)


@compiled
def _mean_and_covariance(
    form: Form, rho: Array, condition: Condition, rule: Rule
) -> tuple[Array, Array]:
    def at_one_time(now: Condition) -> tuple[Array, Array]:
        now = Condition(*[part[..., None] for part in now])
        points, weights = now.place(rule.nodes)[..., 0], form.weights(rho, now, rule)[:, 0]
        mean = points @ weights
        return mean, (points - mean[:, None]) * weights @ (points - mean[:, None]).T

    return jax.lax.map(at_one_time, Condition(*[jnp.moveaxis(part, -1, 0) for part in condition]))
