"""How a parametric surface bends: its second derivatives in an orthonormal tangent frame."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from riemstat._engine.compiling.batching import map_rows
from riemstat._numerics import dense
from riemstat._numerics.row_space import row_space
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived import frames

_LEAST_INDEPENDENCE = 1e-12
_STARTS_PER_DIMENSION = 8


class Expansion(NamedTuple):
    """A surface to second order at one point, with m parameters and N whitened observations."""

    image: Any  # (N,)
    basis: Any  # (m, N): orthonormal rows that span the tangent plane
    frame: Any  # (m, m): the changes of the parameters that they stand for
    log_volume: Any  # half the log determinant of the metric
    tangential: Any  # (m, m, m): second derivatives along the frame; their coordinates in `basis`
    normal: Any  # (m, m, N): what is left of them, which is the second fundamental form
    is_defined: Any  # the image and its first derivatives are finite
    has_full_rank: Any


def slopes(geometry: CompiledGeometry, point: Any) -> Any:
    """Return the derivative of the image by each parameter, shape (m, N)."""
    return frames.pushed(geometry.whitened_embed, point, jnp.eye(len(point)))


def expand(geometry: CompiledGeometry, point: Any) -> Expansion:
    """Expand the surface at one point, in JAX."""
    image, rows = geometry.whitened_embed(point), slopes(geometry, point)
    lengths = jnp.abs(rows).max(axis=1)
    basis, mixing, log_volume = row_space(rows / lengths[:, None], len(point))
    frame = mixing / lengths
    second = frames.pushed(lambda x: frames.pushed(geometry.whitened_embed, x, frame), point, frame)
    tangential = second @ basis.T
    normal = second - tangential @ basis
    normal -= (normal @ basis.T) @ basis  # the basis is orthogonal only up to its conditioning
    is_flat = jnp.abs(normal).max() <= 1e-14 * jnp.abs(second).max()
    return Expansion(
        image,
        basis,
        frame,
        log_volume + jnp.sum(jnp.log(lengths)),
        tangential,
        jnp.where(is_flat, 0.0, normal),
        jnp.isfinite(image).all() & jnp.isfinite(rows).all(),
        jnp.abs(mixing).max() < 1 / _LEAST_INDEPENDENCE,
    )


def products(second: Any) -> Any:
    """Return the inner products <h_ij, h_kl> of second derivatives, shape (m, m, m, m)."""
    flat = second.reshape(len(second) ** 2, -1)
    return (flat @ flat.T).reshape((len(second),) * 4)


class Bend(NamedTuple):
    """What is kept of an expansion when many are wanted: nothing of the size of the data."""

    normal: Any  # `products` of the normal parts
    tangential: Any  # and of the tangential parts
    volume_slope: Any  # the gradient of the log volume
    is_inside: Any
    is_defined: Any
    has_full_rank: Any


def _bend(geometry: CompiledGeometry, point: Any) -> Bend:
    local = expand(geometry, point)
    along_frame = jnp.trace(local.tangential, axis1=1, axis2=2)
    return Bend(
        products(local.normal),
        products(local.tangential),
        dense.solve_lower(local.frame, along_frame),
        geometry.contains(point),
        local.is_defined,
        local.has_full_rank,
    )


def bends(geometry: CompiledGeometry, points: np.ndarray) -> Bend:
    """Return the `Bend` at each row of `points`, stacked."""
    return map_rows(_bend, geometry, [points])


def radii(bend: Bend) -> np.ndarray:
    """Return the least radius of curvature at each point: 0 if rank is lost, NaN if undefined."""
    with np.errstate(divide="ignore"):
        values = 1 / largest_curvature(bend.normal)
    return np.where(bend.is_defined, np.where(bend.has_full_rank, values, 0.0), np.nan)


def largest_curvature(stack: np.ndarray) -> np.ndarray:
    """Return the maximum of |h(d, d)| over unit vectors d, for each of a stack of `products`."""
    dim = stack.shape[1]
    starts = np.random.default_rng(0).standard_normal((_STARTS_PER_DIMENSION * dim, dim))
    starts[:dim] = np.eye(dim)
    starts /= np.linalg.norm(starts, axis=1, keepdims=True)
    return map_rows(_largest, starts, [stack])


def _largest(starts: Any, gram: Any) -> Any:
    """Alternate between the normal n along h(d, d) and the top eigenvector d of <n, h>.

    Neither turn can lower |h(d, d)|. A high power of the matrix stands in for its eigenvector.
    """
    unit = jnp.abs(gram).max()
    gram, identity = gram / unit, jnp.eye(len(gram))

    def climb(carry: Any) -> Any:
        direction, value, _, count = carry
        square = direction[:, None] * direction
        form = jnp.sum(gram * square, axis=(2, 3))
        power = identity + form / (dense.length(form) + 1e-300)
        for _ in range(5):
            power = dense.matmul(power, power)
        direction = dense.matmul(power, direction)
        return direction / jnp.linalg.norm(direction), jnp.sum(form * square), value, count + 1

    def peak(start: Any) -> Any:
        def is_rising(carry: Any) -> Any:
            return (carry[1] > carry[2] + 1e-15) & (carry[3] < 1000)

        return lax.while_loop(is_rising, climb, (start, -1.0, -2.0, 0))[1]

    return jnp.where(unit == 0, 0.0, jnp.sqrt(unit * lax.map(peak, starts).max()))
