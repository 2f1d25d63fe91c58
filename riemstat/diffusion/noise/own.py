"""`ObservationModel`: a user's law of an observation given the hidden point."""

import copy
import dataclasses
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.tracing.trace import plain_call, trace_function
from riemstat._engine.tracing.traced_function import TracedFunction
from riemstat._engine.tracing.verification import verify
from riemstat._validation import as_float_array, as_positive, require_finite
from riemstat.diffusion.filtering.kalman import Evidence, Update
from riemstat.diffusion.filtering.parallel_frame import ParallelFrame
from riemstat.diffusion.filtering.quadrature import integrate_out
from riemstat.diffusion.frames import normal_coordinates
from riemstat.diffusion.noise.base import (
    RATES,
    Noise,
    Rough,
    Unknown,
    Values,
    as_columns,
    blocks_of,
    with_stand_ins,
)
from riemstat.errors import InputError
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.manifold import Manifold

_BLOCK = 8  # rows that share a rough point


class ObservationModel:
    """The law of an observation given the hidden point, for the `noise` of `fit_ou`.

    Write `log_density` for one observation and one point, in NumPy. Add `draw` for simulations,
    forecasts and residuals. An observation may have any shape, and may show only part of the point.

    Attributes
    ----------
    fitted : tuple of str
        The attributes to estimate. Each is a positive number, and its value is the centre of its
        default prior. `fit.model.noise` is a copy that holds the estimates.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> from scipy.special import gammaln
    >>> class Counts(rs.ObservationModel):  # the hidden point is the log of a rate
    ...     def log_density(self, observation, point):
    ...         return observation * point[0] - np.exp(point[0]) - gammaln(observation + 1)
    ...     def draw(self, point, rng):
    ...         return rng.poisson(np.exp(point[0]))
    >>> line = rs.Euclidean(1)
    >>> model = rs.OrnsteinUhlenbeck(line, theta=0.1, mean=2, sigma2=0.05, noise=Counts())
    >>> counts = model.simulate(2, range(500), rng=0)[0]
    >>> round(rs.fit_ou(line, counts, noise=Counts(), method="mode").model.mean[0])
    2
    """

    fitted: tuple[str, ...] = ()

    def log_density(self, observation: np.ndarray, point: np.ndarray) -> float:
        """Return log p(observation | point), with every term that holds a fitted attribute.

        `rs.compare` takes the density of an observation that is a point to be against volume.
        """
        raise InputError(f"{type(self).__name__} needs a method `log_density(observation, point)`.")

    def draw(self, point: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return one observation of a point."""
        raise InputError(
            "This needs simulated observations. Pass as `noise` a subclass of rs.ObservationModel "
            "that has a method `draw(point, rng)`."
        )

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={getattr(self, name):.4g}" for name in fitted_names(self))
        return f"{type(self).__name__}({values})"


def fitted_names(noise: object) -> tuple[str, ...]:
    """Return a noise's `fitted`, which may have been written as one name. A function has none."""
    fitted = noise.fitted if isinstance(noise, ObservationModel) else ()
    return (fitted,) if isinstance(fitted, str) else tuple(fitted)


class FromFunction(ObservationModel):
    """A bare log density."""

    def __init__(self, function: Callable[[np.ndarray, np.ndarray], float]) -> None:
        self.function = function

    def log_density(self, observation: np.ndarray, point: np.ndarray) -> float:
        return self.function(observation, point)

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", repr(self.function))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _OwnUpdate:
    log_density: TracedFunction

    is_isotropic = False

    @property
    def has_callbacks(self) -> bool:
        return self.log_density.structure.has_callbacks

    def __call__(
        self, frame: ParallelFrame, x: Array, variance: Array, noise: Array, row: tuple
    ) -> Evidence:
        log_density = lambda point: self.log_density(row[0][..., 0], point, noise[:, 0])
        return integrate_out(log_density, frame, x, jnp.zeros(len(variance)), variance)


class OwnNoise(Noise):
    """The noise of an `ObservationModel`."""

    name = "own"
    needs_derivatives = may_be_skewed = True

    def __init__(self, manifold: Manifold, model: ObservationModel) -> None:
        super().__init__(manifold)
        self.model = model
        self.names = fitted_names(model)
        if taken := [name for name in self.names if name in (*RATES, "mean")]:
            raise InputError(f"`fitted` holds {taken[0]!r}, which is the diffusion's. Rename it.")
        self.given = {
            name: as_positive(getattr(model, name, None), f"noise.{name}") for name in self.names
        }

    def with_values(self, values: Iterable[object]) -> ObservationModel:
        """Return a copy of the model that has these values of its `fitted` attributes."""
        changed = copy.copy(self.model)
        for name, value in zip(self.names, values):
            object.__setattr__(changed, name, value)
        return changed

    def _log_density(self, observation: np.ndarray, point: np.ndarray, values: np.ndarray) -> float:
        return self.with_values(values).log_density(observation, point)

    def _traced(self, observation: np.ndarray, point: np.ndarray) -> TracedFunction:
        example = [observation, point, np.array([*self.given.values(), 0.0])]
        return trace_function(self._log_density, example, name="log_density", shape=())

    def read(self, array: np.ndarray) -> np.ndarray:
        require_finite(with_stand_ins(array), "observations", array.ndim - 1)
        return array.copy()

    def _are_points(self, seen: np.ndarray) -> bool:
        seen = as_columns(seen)
        return seen.shape[1:] == self.manifold.shape and bool(self.manifold.belongs(seen).all())

    def measure(self, seen: np.ndarray) -> str:
        return "volume" if self._are_points(seen) else "the observations' own"

    def rough(self, seen: np.ndarray, gaps: np.ndarray) -> Rough:
        """Maximize the likelihood of all rows, and from there that of each run of rows."""
        starts = [*self.manifold.random_point(8, rng=0)]
        starts += [as_columns(seen)[len(seen) // 2]] * self._are_points(seen)
        some, values = seen[:: 1 + len(seen) // 16], np.array([*self.given.values(), 0.0])

        def height(point: np.ndarray) -> float:
            with np.errstate(all="ignore"):
                each = [
                    plain_call(self._log_density, [y, point, values], name="log_density", shape=())
                    for y in some
                ]
            return float(np.nan_to_num(np.sum(each), nan=-np.inf, neginf=-np.inf))

        start = max(starts, key=height)
        if height(start) == -np.inf:
            raise InputError(
                "The noise's `log_density` is not finite for `observations` at any point that was "
                "tried. It takes the observation first, and then the hidden point."
            )
        traced, blocks = self._traced(seen[0], start), blocks_of(len(seen), _BLOCK)
        geometry, owners = compile_geometry(self.manifold, start), np.zeros(len(seen), int)
        centre = _most_likely((geometry, traced, start, values), seen, owners, 0.0)[0]
        owners = np.repeat(np.arange(len(blocks)), list(map(len, blocks)))
        points = _most_likely((geometry, traced, centre, values), seen, owners, 0.1)
        verify(traced, [(y, x, values) for y, x in zip(seen, points[owners])])
        return Rough(points, np.array([block[len(block) // 2] for block in blocks]))

    def unknowns(self, seen: np.ndarray, change: np.ndarray) -> list[Unknown]:
        return [Unknown(name, np.array([value])) for name, value in self.given.items()]

    def prepare(
        self, frame: ParallelFrame, seen: np.ndarray, gaps: np.ndarray, example: np.ndarray
    ) -> tuple[Update, tuple[np.ndarray, ...]]:
        return _OwnUpdate(self._traced(seen[0], example)), (seen,)

    def packed(self, values: Values, factors: int) -> np.ndarray:
        # The zero keeps the array from being empty.
        return np.hstack([*[values[name] for name in self.names], 0 * values["theta"][:, :1]])

    def draw(
        self,
        frame: ParallelFrame,
        framed: np.ndarray,
        points: np.ndarray,
        values: Values,
        gap: float,
        rng: np.random.Generator,
    ) -> np.ndarray:
        models = [self.with_values(row) for row in self.packed(values, 0).tolist()]
        pairs = zip(models * (len(points) // len(models)), points.copy())
        return as_float_array([model.draw(x, rng) for model, x in pairs], "the result of `draw`")


_Problem = tuple[CompiledGeometry, TracedFunction, np.ndarray, np.ndarray]


def _most_likely(
    problem: _Problem, seen: np.ndarray, owners: np.ndarray, pooling: float
) -> np.ndarray:
    """Return a point for each owner of rows. `pooling` holds back one whose peak is at infinity."""
    from scipy.optimize import minimize

    geometry, _, centre, _ = problem
    shape = owners.max() + 1, geometry.dim

    def terms(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return map_rows(_value_and_gradient, problem, [seen, vectors[owners]])

    # Units follow the scores' spread. Near the peak, that of the rows' Newton steps is the better.
    scores = terms(np.zeros(shape))[1]
    spreads = np.sqrt(np.mean(scores**2, axis=0))
    units = np.divide(1, spreads, out=np.zeros(geometry.dim), where=spreads > 0)
    for axis in np.flatnonzero(spreads * pooling):
        step = 1e-3 * units * np.eye(geometry.dim)[axis]
        bend = np.mean(np.abs(terms(np.zeros(shape) + step)[1] - scores)[:, axis]) / step[axis]
        units[axis] = spreads[axis] / bend if bend > 0 else units[axis]

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        (values, slopes), gradient = terms(units * flat.reshape(shape)), np.zeros(shape)
        if not np.isfinite(values.sum() + slopes.sum()):
            return 1e100, flat
        np.add.at(gradient, owners, units * slopes)
        return pooling * flat @ flat / 2 - values.sum(), pooling * flat - gradient.ravel()

    found = minimize(
        objective, np.zeros(shape).ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 200}
    )
    return normal_coordinates.exps(geometry, units * found.x.reshape(shape), centre)


def _value_and_gradient(
    problem: _Problem, observation: Array, vector: Array
) -> tuple[Array, Array]:
    geometry, log_density, centre, values = problem
    at = lambda vector: normal_coordinates.exp(geometry, vector, jnp.asarray(centre))
    return jax.value_and_grad(lambda vector: log_density(observation, at(vector), values))(vector)
