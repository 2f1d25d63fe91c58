"""The update for any noise, by adaptive Gauss-Hermite quadrature.

See Naylor and Smith, "Applications of a method for the efficient computation of posterior
distributions". Keeping only the result's mean and covariance makes an assumed-density filter.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._numerics import dense
from riemstat.diffusion.filtering.kalman import Evidence
from riemstat.diffusion.filtering.parallel_frame import ParallelFrame

_NODES_ON_AN_AXIS = {1: 20, 2: 8, 3: 4}
_LEAST_NODES = 128
_MOST_STEPS = 100
_SETTLED = 1e-6  # the gain that Newton's next step promises


@functools.cache
def normal_nodes(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes of shape (count, dim) and weights for the standard normal, exact for cubics."""
    if dim not in _NODES_ON_AN_AXIS:
        nodes = spread_normals(dim, max(_LEAST_NODES, 4 * dim))
        return nodes, np.full(len(nodes), 1 / len(nodes))
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES_ON_AN_AXIS[dim])
    grid = np.indices((len(nodes),) * dim).reshape(dim, -1).T
    return nodes[grid], np.prod(weights[grid] / weights.sum(), axis=1)


def spread_normals(dim: int, count: int) -> np.ndarray:
    """Return Halton's points and their opposites. Enough of them have exactly unit covariance."""
    from scipy.stats import norm, qmc

    half = norm.ppf(qmc.Halton(dim, seed=0).random((count + 1) // 2))
    if len(half) >= 2 * dim:
        half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.concatenate([half, -half])[:count]


class _Newton(NamedTuple):
    at: Array
    root: Array  # of minus the Hessian
    promise: Array
    steps: Array


def integrate_out(
    log_density: Callable[[Array], Array],
    frame: ParallelFrame,
    x: Array,
    shift: Array,
    covariance: Array,
) -> Evidence:
    """Return the evidence of `log_density(point)` for a normal law around `x`, in one lane."""
    lower, identity = dense.cholesky(covariance[..., 0]), np.eye(len(covariance))

    def height(white: Array) -> Array:
        vector = shift + dense.matmul(lower, white)
        point = frame.end(x, vector[:, None])[..., 0]
        return log_density(point) - jnp.sum(white**2) / 2

    def improve(now: _Newton) -> _Newton:
        (value, slope), linear = jax.linearize(jax.value_and_grad(height), now.at)
        curvature = -jax.vmap(linear)(identity)[1]
        root = dense.cholesky(curvature)
        root = jnp.where(
            jnp.isfinite(root).all(), root, (1 + jnp.abs(curvature).max()) ** 0.5 * identity
        )
        scaled = dense.solve_lower(root, slope)
        step, promise = dense.solve_upper(root.T, scaled), jnp.sum(scaled**2)

        def overshoots(share: Array) -> Array:
            return (share * promise > _SETTLED) & ~(height(now.at + share * step) >= value)

        share = lax.while_loop(overshoots, lambda share: share / 4, jnp.ones(()))
        return _Newton(now.at + share * step, root, share * promise, now.steps + 1)

    start = jnp.full(len(lower), 1e-3)  # at zero, a user's `exp` may have no derivative
    first = _Newton(start, jnp.asarray(identity), jnp.full((), jnp.inf), jnp.zeros((), int))
    peak = lax.while_loop(
        lambda s: (s.promise > _SETTLED) & (s.steps < _MOST_STEPS), improve, first
    )

    nodes, weights = normal_nodes(len(lower))
    whites = peak.at + dense.solve_upper(peak.root.T, nodes.T).T
    logs = jax.vmap(height)(whites) + np.log(weights) + np.sum(nodes**2, axis=1) / 2
    logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)  # past an edge
    shares = jnp.exp(logs - logs.max())
    total = shares.sum()
    mean = dense.matmul(shares, whites) / total
    narrowing = identity - dense.matmul((whites - mean).T * shares, whites - mean) / total
    inverse = dense.solve_lower(lower, identity)
    found = (
        logs.max() + jnp.log(total) - jnp.sum(jnp.log(jnp.sum(peak.root * identity, axis=0))),
        dense.matmul(mean, inverse),
        dense.matmul(inverse.T, dense.matmul(narrowing, inverse)),
    )
    return Evidence(*[part[..., None] for part in found])
