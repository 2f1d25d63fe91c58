"""The filter's update for Y ~ Wishart(ν, X e^η / ν), where η is normal and E e^η = 1.

Less a constant, the log density is −(ν / 2) (log det X + tr X⁻¹Y). `QuadratureUpdate` integrates
that as it stands, under any metric. `LaplaceUpdate` does the same in O(n³) in a `CongruenceFrame`,
and keeps one variance for all of the shape. The noise's parameters are ν and τ², the variance of
η √n. A row is a factor B' of Y = B B', its log determinant, and its degrees of freedom if those
are known, or else 0.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._numerics import dense, elementary
from riemstat._numerics.batch_last import from_spectrum, log_product, total
from riemstat.diffusion.filtering.congruence_frame import CongruenceFrame
from riemstat.diffusion.filtering.kalman import Evidence
from riemstat.diffusion.filtering.parallel_frame import ParallelFrame
from riemstat.diffusion.filtering.quadrature import integrate_out, normal_nodes

_MOST_STEPS, _SETTLED = 60, 1e-5


def _half_freedom(noise: Array, row: tuple) -> Array:
    return jnp.where(row[2] > 0, row[2], noise[0]) / 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class QuadratureUpdate:
    """If τ² is not zero, the frame's first coordinate is the volume's."""

    is_isotropic, has_callbacks = False, False

    def __call__(
        self, frame: ParallelFrame, x: Array, variance: Array, noise: Array, row: tuple
    ) -> Evidence:
        factor, half, tau2 = row[0][..., 0].T, _half_freedom(noise, row)[0], noise[1, 0]
        n, first = len(factor), np.eye(len(variance))[0]

        def log_density(point: Array) -> Array:
            lower = dense.cholesky(point)
            log_det = 2 * jnp.sum(jnp.log(jnp.sum(lower * np.eye(n), axis=0)))
            return -half * (log_det + jnp.sum(dense.solve_lower(lower, factor) ** 2))

        shift = -tau2 / (2 * math.sqrt(n)) * first
        wider = variance + tau2 * np.outer(first, first)[..., None]
        return integrate_out(log_density, frame, x, shift, wider)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LaplaceUpdate:
    """In the frame, X e^η = expm(t I + S) with tr S = 0, and Y has the eigenvalues λ.

    The density sees S only through L = log tr(expm(−S) Y). Laplace's method integrates S out, under
    the tilt exp(−κL) that holds at the peak. That leaves one integral, over u = L − t.
    """

    is_isotropic, has_callbacks = True, False

    def __call__(
        self, frame: ParallelFrame, x: Array, variance: Array, noise: Array, row: tuple
    ) -> Evidence:
        assert isinstance(frame, CongruenceFrame)
        n, h = frame.n, _half_freedom(noise, row)
        roots, axes = frame.spectrum(x, row[0][None])
        log_det = row[1] - 2 * total(elementary.log(roots))
        p, r, t = variance[-1], (variance[0] + noise[1]) / n, -noise[1] / (2 * n)
        a, kappa = _peak(roots**2, h, p, r, t)
        shape = _integrate_shape(roots**2, a, p, kappa)

        centre, width = shape.mean + kappa * shape.variance - t + h * n * r, shape.variance + r
        log_integral, pull, bend = _integral(centre, width, h, kappa)
        log_density = shape.log_mass + kappa * shape.mean + kappa**2 * shape.variance / 2
        log_density += log_integral + (h * n) ** 2 * r / 2 - h * (n * t + log_det)

        diagonal = (shape.centre + (pull - kappa) * shape.along) / p + (pull - h * n) / n
        score = frame.coordinates(from_spectrum(diagonal, axes))
        if n == 1:
            return Evidence(log_density, score, bend[None])
        spread = shape.spread - bend * total(shape.along**2) / frame.sizes[1]
        return Evidence(log_density, score, jnp.stack([bend / n, (p - spread) / p**2]))


class _Shape(NamedTuple):
    """The law of S under the tilt. `along` is the covariance of S's diagonal with −L."""

    log_mass: Array  # log E exp(−κL)
    mean: Array  # of L
    variance: Array
    centre: Array  # of S's diagonal
    spread: Array  # S's mean variance in a direction
    along: Array


def _hessian(values: Array, a: Array, growth: Array) -> tuple[Array, Array]:
    """Return L's Hessian at the diagonal matrix a = log(growth), as w and H.

    Along the diagonal it is diag(w) − w w'. Along the entry (i, j) it is H_ij, which holds second
    divided differences of exp.
    """
    w = values / growth / total(values / growth)
    gaps = a[:, None] - a
    is_near = jnp.abs(gaps) < 1e-2
    apart = (growth[:, None] / growth - 1 - gaps) / jnp.where(is_near, 1.0, gaps**2)
    near = 1 / 2 + gaps * (1 / 6 + gaps * (1 / 24 + gaps / 120))
    half = w[:, None] * jnp.where(is_near, near, apart) * (1 - np.eye(len(a))[..., None])
    return w, half + jnp.swapaxes(half, 0, 1)


def _integrate_shape(values: Array, a: Array, p: Array, kappa: Array) -> _Shape:
    n, growth = len(a), elementary.exp(a)
    (w, hessian), pull_back = jax.vjp(functools.partial(_hessian, values), a, growth)
    e, f = 1 / (1 + p * kappa * w), 1 / (1 + p * kappa * hessian)
    z, z2, bends = total(w * e), total(w**2 * e), p * hessian * f
    log_narrowing = total(elementary.log(e)) + log_product(f) / 2 - elementary.log(z)
    at_peak = elementary.log(total(values / growth))
    log_mass = -kappa * at_peak - total(a**2) / (2 * p) + log_narrowing / 2
    mean = at_peak + (p * (z - total((w * e) ** 2) / z) + total(total(bends)) / 2) / 2
    variance = p * (z2 / z - 1 / n) + total(total(bends**2)) / 4
    variance += (1 - 1 / n) * total((p * w * e) ** 2) / 2
    along, dim = p * (w * e / z - 1 / n), n * (n + 1) // 2 - 1
    if n == 1:
        return _Shape(log_mass, mean, variance, a, p, along)

    # The mean lies from the peak towards where the law is wider.
    by_a, by_growth = pull_back((-p * kappa * e - e**2 / z, -p * kappa * f / 2))
    slope = (by_a + growth * by_growth) / 2
    centre = a + p * e * (slope + p * kappa * w * total(w * e * slope) / z)
    spread = total(e) + p * kappa * total((w * e) ** 2) / z - 1 + (total(total(f)) - n) / 2
    spread *= p / dim
    # The next terms of Laplace's series, from E tr S⁴ and E (tr S³)² of a round normal law. The
    # series holds for small n s, so s is held back.
    s, h = spread / jnp.sqrt(1 + (n * spread / 2) ** 2), kappa / n
    quartic = s**2 * (dim * (dim + 2) / (8 * n) - dim * (2 * n**2 + 3 * n - 6) / (48 * n))
    cubic = h * s**3 * (n - 1) * (n + 4) * (n**2 - 4) / (96 * n)
    widening = h * s * (2 * quartic + 3 * cubic)
    mean -= (quartic + 2 * cubic - widening) / n
    log_mass += h * (quartic + cubic)
    return _Shape(log_mass, mean, variance, centre, spread + 2 * widening / dim, along)


def _peak(values: Array, h: Array, p: Array, r: Array, t: Array) -> tuple[Array, Array]:
    """Return the diagonal of S at the peak and the tilt κ there, by Newton's method on t + S."""
    n, gain = len(values), (p + r) * h / (1 + (p + r) * h)
    # The spread about the peak adds about this to E(L − t).
    lift = (n + 2) * (n - 1) / (4 * n) / (1 / p + h) + 0.5 / (1 / r + h * n)
    shared = r - p / n

    def improve(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        b, _, count = state
        curvature = h * values * elementary.exp(lift - b)
        residual = t + p * (curvature - h) + shared * total(curvature - h) - b
        e = 1 / (1 + p * curvature)
        coupled = shared * total(curvature * e * residual) / (1 + shared * total(curvature * e))
        step = jnp.maximum(e * (residual - coupled), -1.0)
        return b + step, jnp.any(jnp.abs(step) > _SETTLED), count + 1

    first = t + elementary.log(1 + gain * (values - 1)), jnp.ones((), bool), 0
    b, _, _ = lax.while_loop(lambda state: state[1] & (state[2] < _MOST_STEPS), improve, first)
    return b - total(b) / n, h * total(values * elementary.exp(lift - b))


def _integral(centre: Array, width: Array, h: Array, kappa: Array) -> tuple[Array, Array, Array]:
    """Return log ∫ N(u; centre, width) exp(−h eᵘ) du, and minus its two derivatives by `centre`."""
    nodes, weights = normal_nodes(1)
    deviation = 1 / jnp.sqrt(1 / width + kappa)
    middle, offsets = elementary.log(kappa / h) - deviation**2 / 2, deviation * nodes
    u = middle + offsets
    logs = nodes**2 / 2 - (u - centre) ** 2 / (2 * width) - h * elementary.exp(jnp.minimum(u, 600))
    top = logs.max(axis=0)
    shares = weights[:, None] * elementary.exp(jnp.maximum(logs - top, -600))
    mass = total(shares)
    mean = total(shares * offsets) / mass
    spread = total(shares * (offsets - mean) ** 2) / mass
    log_integral = top + elementary.log(mass * deviation / jnp.sqrt(width))
    return log_integral, (centre - middle - mean) / width, (width - spread) / width**2
