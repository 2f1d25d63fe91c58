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

from riemstat._engine import small
from riemstat._engine.orthogonal import RowSpace, row_space
from riemstat._engine.program import Program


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
    return rows * matrix if matrix.ndim == 1 else small.matmul(rows, matrix)


class Site(NamedTuple):
    """A position, with all that a kernel needs to leave it."""

    position: Any
    normals: Any  # orthonormal rows in u, equal to mixing @ J @ S
    mixing: Any
    rounding: Any  # how far from the manifold, in u, rounding alone may put a point
    log_weight: Any  # against area in u
    log_density: Any  # against the manifold's own area
    force: Any  # the gradient of `log_weight` in u; empty if it was not asked for
    failure: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Target:
    """A geometry's snapshot, a log density (None for a flat one) and the measure it refers to."""

    geometry: Any
    density: Program | None
    whitening: Whitening
    is_coarea: bool = dataclasses.field(metadata={"static": True})

    def locate(self, position: Any, with_force: bool) -> Site:
        """Evaluate everything at a position, which is on the manifold or NaN."""
        geometry, (scale, inverse) = self.geometry, self.whitening
        inside = geometry._contains(geometry._from_working(position))

        def parts(x: Any) -> Any:
            x = jnp.where(inside, x, jnp.nan)  # users' code is not called outside the support
            density = 0.0 if self.density is None else self.density(geometry._from_working(x))
            volume = geometry._log_volume(x)
            log_weight = density + (0.0 if self.is_coarea else volume)
            return (log_weight, geometry._residual_jacobian(x)), (density, volume)

        if with_force:
            (log_weight, jacobian), pull_back, terms = jax.vjp(parts, position, has_aux=True)
        else:
            (log_weight, jacobian), terms = parts(position)
        log_density, log_volume = terms
        whitened = times(jacobian, scale)
        space = row_space(whitened, geometry._codim, geometry._row_scale(position))
        normals_in_x = times(space.basis, inverse)
        log_ratio, ratio_slope = _log_volume_and_slope(normals_in_x)
        slope = small.matmul(space.mixing.T, ratio_slope - times(space.basis, scale.T))
        if self.is_coarea:
            log_jacobian, jacobian_slope = _log_pseudo_determinant_and_slope(whitened, space)
            log_weight, slope = log_weight - log_jacobian, -times(jacobian_slope, scale.T)
            log_density = log_weight - log_ratio - log_volume
        else:
            log_weight += log_ratio
        force = times(pull_back((jnp.ones(()), slope))[0], scale) if with_force else jnp.zeros(0)
        failure = first_failure(
            (~inside | (terms[0] == -jnp.inf), Failure.SUPPORT),
            (~jnp.isfinite(terms[0]), Failure.DENSITY_NOT_FINITE),
            (~jnp.isfinite(log_weight + log_density), Failure.PROJECTION),
        )
        rounding = 1e-15 * jnp.sum(jnp.abs(normals_in_x) * jnp.abs(position))
        return Site(
            position, space.basis, space.mixing, rounding, log_weight, log_density, force, failure
        )


def _log_volume_and_slope(rows: Any) -> tuple[Any, Any]:
    """Return log sqrt det(rows rows'), and its derivative by `rows`."""
    space = row_space(rows, len(rows))
    return space.log_volume, small.matmul(space.mixing.T, space.basis)


def _log_pseudo_determinant_and_slope(matrix: Any, space: RowSpace) -> tuple[Any, Any]:
    if len(matrix) == len(space.basis):
        return space.log_volume, small.matmul(space.mixing.T, space.basis)
    log_volume, slope = _log_volume_and_slope(small.matmul(space.basis, matrix.T))
    return log_volume, small.matmul(slope.T, space.basis)
