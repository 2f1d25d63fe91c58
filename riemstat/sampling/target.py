"""The law to be sampled: as plain values (`Target`), and as kernels see it (`CompiledTarget`).

A position x is in the geometry's flat sampling coordinates. Kernels move in whitened coordinates
u, with x = S u, so they need the density against Euclidean area in u. With J the constraint's
Jacobian, the co-area formula gives

    area in x = area in u * |det S| * pdet(J) / pdet(J S),

where pdet is the product of the nonzero singular values.
"""

import abc
import dataclasses
import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from riemstat._engine.callbacks import callback, user_code
from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.tracing.traced_function import digest
from riemstat._engine.tracing.verification import verify
from riemstat._numerics import banded, dense
from riemstat._numerics.row_space import remove_span
from riemstat._numerics.sparse import Pattern
from riemstat.geometry import sampling_coordinates
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import verify_geometry
from riemstat.geometry.derived.sparsity import verify_pattern
from riemstat.geometry.expansion import ParameterExpansion
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.sampling_coordinates import (
    SamplingCoordinates,
    coordinates_of,
    point_at,
    position_of,
)
from riemstat.sampling.normals import dense_normals, sparse_normals, times

# A field of a record that is a JAX array in the compiled loop, and a NumPy array between its calls.
Leaf = Any
LogDensity = Callable[[Array], Array]  # of one point; a pytree, whose leaves are its parameters
Tree = TypeVar("Tree")


class Failure(enum.IntEnum):
    """Why a proposal was lost, other than by the Metropolis test."""

    NONE = 0
    PROJECTION = 1
    REVERSE_CHECK = 2
    SUPPORT = 3
    DENSITY_NOT_FINITE = 4
    DIVERGENCE = 5

    @property
    def label(self) -> str:
        """The key in `Draws.failures`."""
        return self.name.lower().replace("_", " ")


def first_failure(*checks: tuple[ArrayLike, ArrayLike]) -> Array:
    """Return the cause of the first (has failed, cause) pair that has failed."""
    cause = jnp.zeros((), int)
    for failed, code in reversed(checks):
        cause = jnp.where(failed, int(code) if isinstance(code, Failure) else code, cause)
    return cause


def choose(condition: Array, first: Tree, second: Tree) -> Tree:
    """Return one of two pytrees."""
    return jax.tree_util.tree_map(lambda a, b: jnp.where(condition, a, b), first, second)


class Whitening(NamedTuple):
    """S and its inverse: square matrices, or their diagonals."""

    scale: Leaf
    inverse: Leaf


def apply(matrix: Array, vector: Array) -> Array:
    """Return `matrix @ vector`, where a matrix of one axis is diagonal."""
    return vector * matrix if matrix.ndim == 1 else dense.matmul(matrix, vector)


def apply_to_rows(matrix: Leaf, rows: Leaf) -> Leaf:
    """Return `apply` of each row; in NumPy or JAX."""
    return rows * matrix if matrix.ndim == 1 else rows @ matrix.T


class KernelState(NamedTuple):
    """A position, with all that a kernel needs to leave it, so that nothing is evaluated twice.

    It is valid for one target and one whitening.

    Attributes
    ----------
    position : shape (size,)
        x, on the manifold.
    normals : shape (codim, size)
        Orthonormal rows that span the normal space in u.
    mixing : shape (codim, equations)
        The combination of the constraint's equations for which normals = mixing @ J @ S.
        In the sparse form these two are the entries of J S, and the band of its Gram matrix's root.
    rounding : scalar
        How far from the manifold, in u, rounding alone may put a point.
    log_weight : scalar
        The log density against area in u, which is what Metropolis ratios compare.
    log_density : scalar
        The log density against the manifold's own area, which is what users get.
    gradient : shape (size,), or (0,) if it was not asked for
        Of `log_weight`, or of the surrogate, in u.
    failure : scalar
        A `Failure`. Unless it is zero, the other fields mean nothing.
    """

    position: Leaf
    normals: Leaf
    mixing: Leaf
    rounding: Leaf
    log_weight: Leaf
    log_density: Leaf
    gradient: Leaf
    failure: Leaf


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CompiledTarget:
    """A compiled geometry, a log density (None for a flat one) and the measure it refers to.

    If there is a `surrogate`, trajectories follow its gradient alone. It approximates the log
    density, and is cheaper to differentiate or has no thin walls to stop them. The law stays exact,
    since the leapfrog is reversible and keeps volume under any field that depends on x alone.

    With a `pattern`, only the Jacobian's entries are computed, and its rows are in that order.

    With `is_settled`, the weight is that of the `settled` position, and depends on the point alone.
    """

    geometry: CompiledGeometry
    density: LogDensity | None
    whitening: Whitening
    is_coarea: bool = dataclasses.field(metadata={"static": True})
    surrogate: LogDensity | None = None
    pattern: Pattern | None = None
    is_settled: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def coordinates(self) -> SamplingCoordinates:
        """The coordinates in which a position is given."""
        return coordinates_of(self.geometry)

    @property
    def is_expanded(self) -> bool:
        """Whether a point has many positions, so that it does not tell where a chain was."""
        return isinstance(self.coordinates, ParameterExpansion)

    @property
    def dim(self) -> int:
        """The dimension of the set of positions."""
        return self.coordinates.size - self.coordinates.codim

    def aligned(self, position: Array, other: Array) -> Array:
        """Return the position nearest to `other` that the law cannot tell from this one."""
        own = self.coordinates
        return own.align(position, other) if isinstance(own, ParameterExpansion) else position

    def settled(self, position: Array) -> Array:
        """Return the one position that stands for all those of the same point."""
        own = self.coordinates
        return own.from_point(own.to_point(position)) if self.is_expanded else position

    @property
    def band(self) -> Pattern | None:
        """The pattern, if S is diagonal, so that states hold their normals in the sparse form."""
        return self.pattern if self.whitening.scale.ndim == 1 else None

    def to_tangent(self, state: KernelState, vector: Array) -> Array:
        """Return the tangent part of a vector in u."""
        if self.band is None:
            return remove_span(vector, state.normals)
        return self.band.remove_span(state.normals, state.mixing, vector)

    def along_normals(self, state: KernelState, offsets: Array) -> Array:
        """Return the vector in u that goes so far along each of the state's unit normals."""
        if self.band is None:
            return dense.matmul(offsets, state.normals)
        return self.band.along_normals(state.normals, state.mixing, offsets)

    def offsets_of(self, state: KernelState, residual: Array) -> Array:
        """Return how far along each normal the equations take these values, to first order."""
        residual = residual if self.pattern is None else self.pattern.sorted(residual)
        if self.band is None:
            return dense.matmul(state.mixing, residual)
        return banded.solve_lower(state.mixing, residual)

    def jacobian(self, position: Array) -> Array:
        """Return J, or its entries."""
        if self.pattern is None:
            return self.coordinates.jacobian(position)
        return self.pattern.jacobian(self.coordinates.residual, position)

    def beyond_surrogate(self, state: KernelState) -> Array | float:
        """Return the part of the state's log weight that the gradient leaves out."""
        if self.surrogate is None:
            return 0.0
        return state.log_weight - self.surrogate(self.coordinates.to_point(state.position))

    def evaluate(self, position: Array, with_gradient: bool) -> KernelState:
        """Evaluate everything at a position, which is on the manifold or NaN. In JAX."""
        geometry, scale = self.geometry, self.whitening.scale

        def parts(x: Array) -> tuple[tuple[ArrayLike, Array], tuple[Array | float, Array, Array]]:
            point = self.coordinates.to_point(x)
            inside = geometry.contains(lax.stop_gradient(point))
            # Users' code is not called outside the support.
            x, point = jnp.where(inside, x, jnp.nan), jnp.where(inside, point, jnp.nan)
            density = 0.0 if self.density is None else self.density(point)
            volume = sampling_coordinates.log_volume(
                geometry, self.coordinates.from_point(point) if self.is_settled else x
            )
            if self.surrogate is not None:
                jacobian = self.jacobian(lax.stop_gradient(x))
                return (self.surrogate(point), jacobian), (density, volume, inside)
            potential = density + (0.0 if self.is_coarea else volume)
            return (potential, self.jacobian(x)), (density, volume, inside)

        if with_gradient:
            outputs, pull_back, terms = jax.vjp(parts, position, has_aux=True)
        else:
            outputs, terms = parts(position)
        jacobian, (log_density, log_volume, inside) = outputs[1], terms
        given, coordinates = (jacobian, position, scale, self.is_coarea), self.coordinates
        normals, mixing, rounding, log_ratio, log_jacobian, slope = (
            dense_normals(*given, coordinates.codim, coordinates.row_scale(position))
            if self.pattern is None
            else sparse_normals(*given, self.pattern)
        )
        if self.is_coarea:
            log_weight = log_density - log_jacobian
            log_density = log_weight - log_ratio - log_volume
        else:
            log_weight = log_density + log_volume + log_ratio
        gradient = (
            times(pull_back((jnp.ones(()), slope))[0], scale) if with_gradient else jnp.zeros(0)
        )
        failure = first_failure(
            (~inside | (terms[0] == -jnp.inf), Failure.SUPPORT),
            (~jnp.isfinite(terms[0]), Failure.DENSITY_NOT_FINITE),
            (~jnp.isfinite(log_weight + log_density), Failure.PROJECTION),
        )
        return KernelState(
            position, normals, mixing, rounding, log_weight, log_density, gradient, failure
        )


class Target(abc.ABC):
    """A law on `manifold`, held as the user's own objects and plain values.

    Those can be sent to another process, which compiles them again. A subclass writes `compile`.
    A tempered or penalized law is another target, which any kernel can sample; if its parameters
    are leaves of the log density, a new value of them needs no new executable.
    """

    manifold: Manifold

    @abc.abstractmethod
    def compile(self) -> CompiledTarget:
        """Trace the user's functions. The whitening is the identity."""

    def check(self, chains: Sequence[np.ndarray]) -> None:
        """Raise if the points of these chains show that the compiled law is not the user's."""
        if len(chains):
            points = np.concatenate(chains)
            verify_geometry(self.compiled.geometry, points)
            self.verify_density(some := points[:: 1 + len(points) // 64])
            if self.compiled.pattern is not None:
                verify_pattern(
                    self.compiled.geometry, self.compiled.pattern, some.reshape(len(some), -1)
                )

    def verify_density(self, points: np.ndarray) -> None:
        """Check the user's functions in the density against plain Python, at these points."""
        verify(self.compiled.density, points[:, None])

    @functools.cached_property
    def compiled(self) -> CompiledTarget:
        """The result of `compile`, made once in each process."""
        return self.compile()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "compiled"}

    def python_functions(self) -> list[Any]:
        """Return the user's functions that could not be traced, and run as callbacks."""
        leaves = jax.tree_util.tree_leaves(self.compiled)
        return callback.functions_among([np.asarray(leaf) for leaf in leaves])

    def positions(self, points: np.ndarray) -> np.ndarray:
        """Return a stack of points in sampling coordinates."""
        return map_rows(position_of, self.compiled.geometry, [points])

    def points(self, positions: np.ndarray) -> np.ndarray:
        """Return the points at positions that have any leading axes."""
        rows = map_rows(
            point_at, self.compiled.geometry, [positions.reshape(-1, positions.shape[-1])]
        )
        return rows.reshape(positions.shape[:-1] + rows.shape[1:])

    def evaluate(
        self, positions: np.ndarray, with_gradient: bool, whitening: Whitening | None = None
    ) -> tuple[KernelState, np.ndarray]:
        """Return the stacked states at these positions, and the constraint's Jacobians."""
        target = dataclasses.replace(self.compiled, whitening=whitening or self.compiled.whitening)
        return map_rows(_evaluate, target, [positions], with_gradient=with_gradient)

    def has_gradient(self, positions: np.ndarray) -> bool:
        """Tell whether automatic differentiation gives a finite gradient at any of these."""
        if not all(function.has_autograd for function in self.python_functions()):
            return False
        try:
            states, _ = self.evaluate(positions, with_gradient=True)
        except (ValueError, NotImplementedError):  # JAX has no reverse rule for some operation
            return False
        return bool(np.isfinite(states.gradient).all(axis=1).any())

    def probe(self, position: np.ndarray, with_gradient: bool) -> np.ndarray:
        """Return numbers that tell this law from another. Checkpoints hold them, so they are fixed.

        `with_gradient` only picks an executable that the chain has compiled already.
        """
        states, jacobians = self.evaluate(position[None], with_gradient)
        with user_code.running():
            offset = map_rows(_residual, self.compiled.geometry, [1.01 * position[None]])
        return np.concatenate([states.log_density, states.log_weight, *jacobians[0], offset[0]])

    def constants(self) -> np.ndarray:
        """Return a digest of the numbers in the user's functions, which a probe may not reach."""
        return digest(dataclasses.replace(self.compiled, surrogate=None))


def _evaluate(
    target: CompiledTarget, position: Array, *, with_gradient: bool
) -> tuple[KernelState, Array]:
    jacobian = target.coordinates.jacobian if target.band is None else target.jacobian
    return target.evaluate(position, with_gradient), jacobian(position)


def _residual(geometry: CompiledGeometry, position: Array) -> Array:
    return coordinates_of(geometry).residual(position)
