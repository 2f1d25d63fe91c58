"""`AdditiveFibre`: the samples that share the value of a sufficient statistic."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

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
from riemstat.geometry.block_update import BlockUpdate
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import (
    compile_geometry,
    partial_geometry,
    warnings_given,
)
from riemstat.geometry.derived import constraint as equations
from riemstat.geometry.derived import curve_walk, find_points
from riemstat.geometry.derived.curve_walk import BlockMove
from riemstat.geometry.derived.example_points import guess_batches
from riemstat.geometry.derived.gauss_newton import Equations
from riemstat.geometry.frozen import Part
from riemstat.geometry.level_set import LevelSet
from riemstat.geometry.manifold import as_shape, describe
from riemstat.geometry.signatures import Array

_STEP_PER_SPREAD = 2.0
_SEARCH_SIZE = 32


def as_sample(x: Array, name: str, *, scalars: bool = True) -> np.ndarray:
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


class AdditiveFibre(LevelSet, jax=True):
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
    _sufficient_traced: TracedFunction
    _support_traced: TracedFunction | None

    def __init__(
        self,
        n: int,
        sufficient: Callable[..., Array],
        sums: Array,
        *,
        support: Callable[..., Array] | None = None,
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
        cls,
        x: Array,
        sufficient: Callable[..., Array],
        *,
        support: Callable[..., Array] | None = None,
    ) -> "AdditiveFibre":
        """Return the fibre on which the sample `x`, of shape (n, *observation_shape), lies."""
        _require_functions(sufficient, support)
        sample = as_sample(x, "x", scalars=False)
        require_dimension(sample.size, 1)
        if support is not None:
            require_inside(at_each(support, sample, "support"), sample)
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

    @property
    def _equation_count(self) -> int:
        return math.prod(self.shape) - self.dim

    def __repr__(self) -> str:
        sums = ", ".join(f"{value:g}" for value in self.sums)
        return describe(self, f"{self.n}, sums=[{sums}]")

    def constraint(self, x: Array) -> Array:
        """Return Σ sufficient(xᵢ) − sums."""
        return jnp.sum(jax.vmap(self._terms)(x) - self.sums / self.n, axis=0)

    def support(self, x: Array) -> Array:
        """Tell, for each observation, whether it can occur."""
        return jax.vmap(self._allows)(x)

    def log_area_density(self, point: Array) -> Array:
        """Return log(J / |det ∂q / ∂x₁..ₖ|), the area formula for a graph, with J² = det q′ q′ᵀ."""
        geometry = compile_geometry(self)
        normals = equations.normal_space(geometry, point.ravel()).basis
        return -dense.log_abs_det(normals[:, : geometry.codim])

    def block_update(self) -> BlockUpdate:
        return _AdditiveWalk(self.shape[1:])

    def _terms(self, observation: Array) -> Array:
        return self._sufficient_traced(observation).ravel()

    def _allows(self, observation: Array) -> Array:
        if self._support_traced is None:
            return jnp.ones((), bool)
        return jnp.all(self._support_traced(observation) > 0)

    def parameters(self) -> Mapping[str, object]:
        example = [self._example_observation()]
        trace = functools.partial(trace_function, is_geometry=True, warned=warnings_given(self))
        sufficient = trace(self.sufficient, example, name="sufficient")
        support = self._observation_support
        sums, count = as_sums(self.sums), math.prod(sufficient.structure.shape)
        if not count == len(sums) == self._equation_count:
            raise InputError(
                f"`sufficient` returns {count} numbers and `sums` holds {len(sums)}, but the "
                f"fibre was made with {self._equation_count} sums. Give one sum for each number."
            )
        return {
            "sums": sums,
            "_sufficient_traced": sufficient,
            "_support_traced": support and trace(support, example, name="support"),
        }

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

    def trial_points(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        if self._known is not None:
            shuffled = np.array([rng.permutation(self._known) for _ in range(16)])
            for share in (0.1, 0.0):
                noise = share * self._known.std(axis=0) * rng.standard_normal(shuffled.shape)
                yield (shuffled + noise).reshape(len(shuffled), -1)
        yield from super().trial_points(rng)

    def _lookalike(self, geometry: CompiledGeometry, rng: np.random.Generator) -> np.ndarray | None:
        shape = (min(self.n, _SEARCH_SIZE), *self.shape[1:])
        sums = geometry.parameter("sums") * shape[0] / self.n
        system = Equations(partial_geometry(self, {}, shape=shape, sums=sums))
        for seeds in itertools.islice(guess_batches(rng, math.prod(shape)), 2):
            zeros = find_points.find_zeros(system, seeds)
            if len(points := zeros.points[zeros.ranks == self._equation_count]):
                return np.resize(points[0], self.shape)
        return None


class _AdditiveWalk(BlockUpdate, jax=True):
    """A step along a block's curve that reads only the block."""

    __traceable__ = ()
    is_additive = True
    is_exact = False

    def __init__(self, observation_shape: tuple[int, ...]) -> None:
        self.observation_shape = observation_shape

    def propose(
        self, units: jax.Array, block: jax.Array, rng_state: jax.Array, step: jax.Array | None
    ) -> BlockMove:
        """With no `step`, the block's own spread serves as one."""
        fibre = self.geometry.part(Part.MANIFOLD)
        terms, allows = fibre._terms, fibre._allows  # noqa: SLF001 (it is the fibre's own part)
        shape = (len(block), *self.observation_shape)

        def sums(values: Array) -> Array:
            return jnp.sum(jax.vmap(terms)(values.reshape(shape)), axis=0)

        def steps(values: Array) -> Array:
            spread = _STEP_PER_SPREAD * jnp.std(values.reshape(shape), axis=0)
            return jnp.broadcast_to(spread if step is None else step, shape).ravel()

        start = units[block].ravel()
        wanted = sums(start)
        curve = curve_walk.Curve(
            lambda values: sums(values) - wanted,
            self.geometry.codim,
            1.0,
            lambda values: jax.vmap(allows)(values.reshape(shape)).all(),
            steps,
        )
        move = curve_walk.walk_curve(curve, start, rng_state)
        return move._replace(values=move.values.reshape(shape))


def block_geometry(fibre: AdditiveFibre) -> CompiledGeometry:
    """Return as much of the fibre as moves blocks. Making it needs no search for a point."""
    return partial_geometry(fibre, {})


def lookalike(
    fibre: AdditiveFibre, geometry: CompiledGeometry, rng: np.random.Generator
) -> np.ndarray | None:
    """Return a sample with about the fibre's sums, made from them alone; None if none is found."""
    return fibre._lookalike(geometry, rng)  # noqa: SLF001 (kept out of the public class)


def as_sums(sums: Array) -> np.ndarray:
    """Return a new flat array of finite sums."""
    array = as_float_array(sums, "sums").flatten()
    if not array.size:
        raise InputError("`sums` must hold at least one number.")
    require_finite(array, "sums")
    return array


def at_each(function: Callable[..., Array], sample: np.ndarray, name: str) -> np.ndarray:
    """Return a user's function of each observation, with shape (n, number of results)."""
    with user_code.running(checked=True):
        return np.array([plain_call(function, [row], name=name).ravel() for row in sample])


def require_inside(margins: np.ndarray, sample: np.ndarray) -> None:
    """Refuse a sample at which the results of `support` are not all positive."""
    inside = (margins > 0).all(axis=1)
    if not inside.all():
        row = int(np.argmin(inside))
        raise InputError(
            f"row {row} of `x` ({sample[row]}) is outside `support`. Drop it, or choose a family "
            "in which it can occur."
        )


def require_finite_terms(terms: np.ndarray, sample: np.ndarray, name: str) -> None:
    """Refuse a sample at which a user's function is NaN or infinite."""
    finite = np.isfinite(terms).all(axis=1)
    if not finite.all():
        row = int(np.argmin(finite))
        raise InputError(
            f"`{name}` is not finite at row {row} of `x` ({sample[row]}). Drop that row, or choose "
            "a family in which it can occur."
        )


def _require_functions(sufficient: Array, support: Array) -> None:
    for name, function in (("sufficient", sufficient), ("support", support)):
        if not (callable(function) or (name == "support" and function is None)):
            raise InputError(f"`{name}` must be a function of one observation, not {function!r}.")
