"""The law to be sampled, as the kernels see it. In JAX, for one point.

A position x is in the geometry's flat working coordinates. Kernels move in whitened coordinates
u, with x = S u, so they need the density against Euclidean area in u. With J the constraint's
Jacobian, the co-area formula gives

    area in x = area in u * |det S| * pdet(J) / pdet(J S),

where pdet is the product of the nonzero singular values.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from riemstat._engine.tracing.traced_function import TracedFunction
from riemstat._numerics import dense
from riemstat._numerics.row_space import RowSpace, quick_row_space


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


def first_failure(*checks: tuple[Any, Any]) -> Any:
    """Return the cause of the first (has failed, cause) pair that has failed."""
    cause = jnp.zeros((), int)
    for failed, code in reversed(checks):
        cause = jnp.where(failed, int(code) if isinstance(code, Failure) else code, cause)
    return cause


def choose(condition: Any, first: Any, second: Any) -> Any:
    """Return one of two pytrees."""
    return jax.tree_util.tree_map(lambda a, b: jnp.where(condition, a, b), first, second)


class Whitening(NamedTuple):
    """S and its inverse: square matrices, or their diagonals."""

    scale: Any
    inverse: Any


def times(rows: Any, matrix: Any) -> Any:
    """Return `rows @ matrix`, where a matrix of one axis is diagonal."""
    return rows * matrix if matrix.ndim == 1 else dense.matmul(rows, matrix)


def apply(matrix: Any, vector: Any) -> Any:
    """Return `matrix @ vector`, where a matrix of one axis is diagonal."""
    return vector * matrix if matrix.ndim == 1 else dense.matmul(matrix, vector)


def apply_to_rows(matrix: Any, rows: Any) -> Any:
    """Return `apply` of each row; in NumPy or JAX."""
    return rows * matrix if matrix.ndim == 1 else rows @ matrix.T


class KernelState(NamedTuple):
    """A position, with all that a kernel needs to leave it."""

    position: Any
    normals: Any  # orthonormal rows in u, equal to mixing @ J @ S
    mixing: Any
    rounding: Any  # how far from the manifold, in u, rounding alone may put a point
    log_weight: Any  # against area in u
    log_density: Any  # against the manifold's own area
    gradient: Any  # the gradient of `log_weight` in u; empty if it was not asked for
    failure: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CompiledTarget:
    """A geometry's snapshot, a log density (None for a flat one) and the measure it refers to.

    If there is a `guide`, the force is its gradient alone. It is a stand-in for the log density
    that is cheaper to differentiate, or has no thin walls to stop trajectories. The law stays exact
    under any force that depends on the position alone.
    """

    geometry: Any
    density: TracedFunction | None
    whitening: Whitening
    is_coarea: bool = dataclasses.field(metadata={"static": True})
    surrogate: Any = None

    def beyond_surrogate(self, state: KernelState) -> Any:
        """Return the part of the site's log weight that the force leaves out."""
        if self.surrogate is None:
            return 0.0
        return state.log_weight - self.surrogate(self.geometry._from_working(state.position))

    def evaluate(self, position: Any, with_gradient: bool) -> KernelState:
        """Evaluate everything at a position, which is on the manifold or NaN."""
        geometry, scale = self.geometry, self.whitening.scale
        inside = geometry._contains(geometry._from_working(position))

        def parts(x: Any) -> Any:
            x = jnp.where(inside, x, jnp.nan)  # users' code is not called outside the support
            point = geometry._from_working(x)
            density = 0.0 if self.density is None else self.density(point)
            volume = geometry._log_volume(x)
            if self.surrogate is not None:
                jacobian = geometry._residual_jacobian(lax.stop_gradient(x))
                return (self.surrogate(point), jacobian), (density, volume)
            potential = density + (0.0 if self.is_coarea else volume)
            return (potential, geometry._residual_jacobian(x)), (density, volume)

        if with_gradient:
            (_, jacobian), pull_back, terms = jax.vjp(parts, position, has_aux=True)
        else:
            (_, jacobian), terms = parts(position)
        log_density, log_volume = terms
        whitened = times(jacobian, scale)
        space = quick_row_space(whitened, geometry._codim, geometry._row_scale(position))
        normals_in_x = dense.matmul(space.mixing, jacobian)
        log_ratio, slope = _log_area_ratio_and_slope(space, normals_in_x, scale)
        if self.is_coarea:
            log_jacobian, jacobian_slope = _log_pseudo_determinant_and_slope(whitened, space)
            log_weight, slope = log_density - log_jacobian, -times(jacobian_slope, scale.T)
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
        rounding = 1e-15 * jnp.sum(jnp.abs(normals_in_x) * jnp.abs(position))
        return KernelState(
            position,
            space.basis,
            space.mixing,
            rounding,
            log_weight,
            log_density,
            gradient,
            failure,
        )


def _log_area_ratio_and_slope(space: RowSpace, normals_in_x: Any, scale: Any) -> tuple[Any, Any]:
    """Return log(pdet(J) / pdet(J S)), and its derivative by J."""

    def in_general() -> tuple[Any, Any]:
        log_ratio, slope = _log_volume_and_slope(normals_in_x)
        return log_ratio, dense.matmul(space.mixing.T, slope - times(space.basis, scale.T))

    if len(space.basis) < 2:
        return in_general()
    first, zero = scale.ravel()[0], jnp.zeros((space.mixing.shape[1], len(scale)))
    is_scalar = jnp.all(scale == first * (jnp.eye(len(scale)) if scale.ndim == 2 else 1))
    return lax.cond(is_scalar, lambda: (-len(space.basis) * jnp.log(first), zero), in_general)


def _log_volume_and_slope(rows: Any) -> tuple[Any, Any]:
    """Return log sqrt det(rows rows'), and its derivative by `rows`."""
    space = quick_row_space(rows, len(rows))
    return space.log_volume, dense.matmul(space.mixing.T, space.basis)


def _log_pseudo_determinant_and_slope(matrix: Any, space: RowSpace) -> tuple[Any, Any]:
    if len(matrix) == len(space.basis):
        return space.log_volume, dense.matmul(space.mixing.T, space.basis)
    log_volume, slope = _log_volume_and_slope(dense.matmul(space.basis, matrix.T))
    return log_volume, dense.matmul(slope.T, space.basis)
