"""`AdditiveFibre`: the samples that share the value of a sufficient statistic."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.callbacks import user_code
from riemstat._engine.callbacks.python_function import leaves_domain
from riemstat._engine.tracing.trace import plain_call, trace_function
from riemstat._engine.tracing.traced_function import TracedFunction
from riemstat._numerics import dense
from riemstat._validation import as_count, as_float_array, require_finite
from riemstat.errors import InputError
from riemstat.geometry._compile.build import build
from riemstat.geometry._compile.resolution import solver
from riemstat.geometry.derived import curve_walk, find_points, frames
from riemstat.geometry.derived.example_points import guess_batches
from riemstat.geometry.level_set import LevelSet
from riemstat.geometry.manifold import Array, as_shape

_STEP_PER_SPREAD = 2.0
_SEARCH_SIZE = 32


def as_sample(x: Any, name: str, *, scalars: bool = True) -> np.ndarray:
    """Return a new array of finite observations, one in each row, that are not all equal."""
    sample = np.array(as_float_array(x, name))
    if sample.ndim == 2 and sample.shape[1] == 1:
        sample = sample[:, 0]
    if not sample.ndim or (scalars and sample.ndim > 1):
        wanted = "one column of numbers" if scalars else "an array with an observation in each row"
        raise InputError(f"`{name}` must be {wanted}, but has shape {sample.shape}.")
    require_finite(sample, name, sample.ndim - 1)
    if len(sample) > 1 and np.all(sample == sample[0]):
        raise InputError(
            f"All values of `{name}` are equal, so there is no other sample like it to compare "
            "it with. Check the column, and whether it was rounded."
        )
    return sample


def require_dimension(size: int, equations: int) -> None:
    """Refuse a sample that its sufficient statistic pins down."""
    if size <= equations:
        raise InputError(
            f"Too few values: fixing {equations} sums of {size} values leaves a fibre with no "
            f"dimension. At least {equations + 1} values are needed."
        )


class AdditiveFibre(LevelSet):
    """The samples x of size n with `sufficient(x[0]) + ... + sufficient(x[n - 1]) = sums`.

    Given those sums, a sample from an exponential family has a law on this manifold that is free
    of the parameters; `rs.sample` draws from it with ``measure="coarea"``. The chart is the last
    `dim` entries, which determine the others up to a finite choice.

    Parameters
    ----------
    n : int
        Number of observations.
    sufficient : callable
        Takes one observation, and returns k numbers, none a combination of the others.
    sums : array_like, shape (k,)
    support : callable, optional
        Takes one observation, and returns numbers that are all positive, or true, if it can occur.
    observation_shape : int or tuple of int, optional
        By default an observation is one number. A point has shape (n, *observation_shape).

    Examples
    --------
    >>> import riemstat as rs
    >>> fibre = rs.AdditiveFibre.through([1, 2, 4, 9], lambda x: [x, x**2])
    >>> fibre.dim, fibre.sums
    (2, array([ 16., 102.]))
    """

    _known: np.ndarray | None = None  # a point, which the sums may since have left
    _sufficient_program: TracedFunction
    _support_program: TracedFunction | None

    def __init__(
        self,
        n: int,
        sufficient: Callable[..., Any],
        sums: Any,
        *,
        support: Callable[..., Any] | None = None,
        observation_shape: int | Sequence[int] = (),
    ) -> None:
        _require_functions(sufficient, support)
        self.sufficient, self._observation_support = sufficient, support
        self.sums = as_sums(sums)
        each = () if observation_shape == () else as_shape(observation_shape)
        self._set_size(n, len(self.sums), each)

    def _set_size(self, n: int, equations: int, each: tuple[int, ...] = ()) -> None:
        shape = (as_count(n, "n", 0), *each)
        require_dimension(math.prod(shape), equations)
        LevelSet.__init__(self, shape=shape, dim=math.prod(shape) - equations)

    @classmethod
    def through(
        cls, x: Any, sufficient: Callable[..., Any], *, support: Callable[..., Any] | None = None
    ) -> "AdditiveFibre":
        """Return the fibre on which the sample `x`, of shape (n, *observation_shape), lies."""
        _require_functions(sufficient, support)
        sample = as_sample(x, "x", scalars=False)
        require_dimension(sample.size, 1)
        if support is not None:
            inside = (at_each(support, sample, "support") > 0).all(axis=1)
            if not inside.all():
                row = int(np.argmin(inside))
                raise InputError(
                    f"row {row} of `x` ({sample[row]}) is outside `support`. Drop it, or choose a "
                    "family in which it can occur."
                )
        terms = at_each(sufficient, sample, "sufficient")
        require_finite_terms(terms, sample, "sufficient")
        each = sample.shape[1:]
        sums = terms.sum(axis=0)
        fibre = cls(len(sample), sufficient, sums, support=support, observation_shape=each)
        fibre._known = sample
        return fibre

    @property
    def n(self) -> int:
        """The number of observations."""
        return self.shape[0]

    def __repr__(self) -> str:
        sums = ", ".join(f"{value:g}" for value in self.sums)
        return f"{type(self).__name__}({self.n}, sums=[{sums}])"

    def constraint(self, x: Array) -> Array:
        return jnp.sum(jax.vmap(self._terms)(x) - self.sums / self.n, axis=0)

    def support(self, x: Array) -> Array:
        return jax.vmap(self._allows)(x)

    def area_density(self, point: Array) -> Array:
        return jnp.exp(AdditiveFibre._log_area_density(self, point))

    def _log_area_density(self, point: Any) -> Any:
        """The area formula for a graph: J / |det of the derivative by the first k entries|."""
        if self._is_users("area_density"):
            return jnp.log(self.area_density(point))
        if self._is_users("to_coords"):
            return frames.log_area_density(self, point)
        normals = self._normal_space(point.ravel()).basis
        return -dense.log_abs_det(normals[:, : self._codim])

    def _terms(self, observation: Any) -> Any:
        return self._sufficient_program(observation).ravel()

    def _allows(self, observation: Any) -> Any:
        if self._support_program is None:
            return jnp.ones((), bool)
        return jnp.all(self._support_program(observation) > 0)

    def _observation_shape(self) -> tuple[int, ...]:
        return self.shape[1:]

    @solver
    def _block_move(
        self, units: Any, block: Any, rng_state: Any, step: Any
    ) -> curve_walk.BlockMove:
        """Only the block is read. With no `step`, the block's own spread serves as one."""
        shape = (len(block), *self.shape[1:])

        def sums(values: Any) -> Any:
            return jnp.sum(jax.vmap(self._terms)(values.reshape(shape)), axis=0)

        def steps(values: Any) -> Any:
            spread = _STEP_PER_SPREAD * jnp.std(values.reshape(shape), axis=0)
            return jnp.broadcast_to(spread if step is None else step, shape).ravel()

        start = units[block].ravel()
        wanted = sums(start)
        curve = curve_walk.Curve(
            lambda values: sums(values) - wanted,
            self._codim,
            1.0,
            lambda values: jax.vmap(self._allows)(values.reshape(shape)).all(),
            steps,
        )
        move = curve_walk.walk_curve(curve, start, rng_state)
        return move._replace(values=move.values.reshape(shape))

    def _parameters(self) -> dict[str, Any]:
        example = [self._example_observation()]
        cache = vars(self).get("_cache")
        options: dict[str, Any] = {"is_geometry": True, "warned": cache and cache.warned}
        sufficient = trace_function(self.sufficient, example, name="sufficient", **options)
        support = self._observation_support
        sums, count = as_sums(self.sums), math.prod(sufficient.structure.shape)
        if not count == len(sums) == self._codim:
            raise InputError(
                f"`sufficient` returns {count} numbers and `sums` holds {len(sums)}, but the "
                f"fibre was made with {self._codim} sums. Give one sum for each number."
            )
        return {
            "shape": self.shape,
            "sums": sums,
            "_sufficient_program": sufficient,
            "_support_program": support
            and trace_function(support, example, name="support", **options),
        }

    def _without_survey(self) -> Any:
        """Return a snapshot that can move blocks. Making it needs no search for a point."""
        return build(self, {**self._parameters(), "_dim": self._dim}, {})

    def _example_observation(self) -> np.ndarray:
        if self._known is not None:
            return np.array(self._known[0])
        each, support = self.shape[1:], self._observation_support or (lambda _: True)
        batches = guess_batches(np.random.default_rng(0), math.prod(each))
        with user_code.running():
            for seed in (seed.reshape(each) for batch in batches for seed in batch):
                try:
                    inside = np.all(plain_call(support, [seed], name="support") > 0)
                    terms = plain_call(self.sufficient, [seed], name="sufficient") if inside else 0
                    if inside and np.isfinite(terms).all():
                        return seed
                except Exception as error:
                    if not leaves_domain(error):
                        raise
        raise InputError(
            "None of a thousand trial observations is inside `support` with finite values of "
            "`sufficient`. Check both, or make the fibre from a sample, with `through`."
        )

    def _seeds(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        if self._known is not None:
            shuffled = np.array([rng.permutation(self._known) for _ in range(16)])
            for share in (0.1, 0.0):
                noise = share * self._known.std(axis=0) * rng.standard_normal(shuffled.shape)
                yield (shuffled + noise).reshape(len(shuffled), -1)
        yield from super()._seeds(rng)

    def _lookalike(self, geometry: Any, rng: np.random.Generator) -> np.ndarray | None:
        """Return a sample with about these sums, made from them alone; None if none is found."""
        shape = (min(self.n, _SEARCH_SIZE), *self.shape[1:])
        programs = {k: getattr(geometry, k) for k in ("_sufficient_program", "_support_program")}
        fields = {"shape": shape, "sums": geometry.sums * shape[0] / self.n, **programs}
        equations = find_points.Equations(build(self, fields, {}))
        for seeds in itertools.islice(guess_batches(rng, math.prod(shape)), 2):
            zeros = find_points.find_zeros(equations, seeds)
            if len(points := zeros.points[zeros.ranks == self._codim]):
                return np.resize(points[0], self.shape)
        return None


def as_sums(sums: Any) -> np.ndarray:
    """Return a new flat array of finite sums."""
    array = as_float_array(sums, "sums").flatten()
    if not array.size:
        raise InputError("`sums` must hold at least one number.")
    require_finite(array, "sums")
    return array


def at_each(function: Callable[..., Any], sample: np.ndarray, name: str) -> np.ndarray:
    """Return a user's function of each observation, with shape (n, number of results)."""
    with user_code.running(checked=True):
        return np.array([plain_call(function, [row], name=name).ravel() for row in sample])


def require_finite_terms(terms: np.ndarray, sample: np.ndarray, name: str) -> None:
    """Refuse a sample at which a user's function is NaN or infinite."""
    finite = np.isfinite(terms).all(axis=1)
    if not finite.all():
        row = int(np.argmin(finite))
        raise InputError(
            f"`{name}` is not finite at row {row} of `x` ({sample[row]}). Drop that row, or choose "
            "a family in which it can occur."
        )


def _require_functions(sufficient: Any, support: Any) -> None:
    for name, function in (("sufficient", sufficient), ("support", support)):
        if not (callable(function) or (name == "support" and function is None)):
            raise InputError(f"`{name}` must be a function of one observation, not {function!r}.")
