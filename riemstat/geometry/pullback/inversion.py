"""The point that has a given image, or NaN if there is none. In JAX, for one point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._numerics import dense
from riemstat._numerics.newton import Damping, Progress, damped_newton
from riemstat.geometry.pullback.isometry import Isometry, Linearization
from riemstat.geometry.sampling_coordinates import AmbientCoordinates, coordinates_of

# A step is taken only if φ is nearly linear all along it, so that it cannot leap to another branch.
_ALONG_A_STEP = np.array([0.38, 0.71, 1.0])
_MOST_BEND = 0.3
_DAMPING = Damping(first=0.125, smallest=1e-12)
_MOST_TRIALS = 4000


def preimage(isometry: Isometry, image: Array, start: Array) -> Array:
    """Return φ⁻¹(y), continued from the point `start`."""
    if isometry.inverse is None:
        return by_newton(isometry, image, start)
    point = isometry.written_inverse(image)
    # Past the edge of the image an inverse may fold back, as squaring does for a square root.
    found, wanted, origin = lax.stop_gradient((point, image, start))
    reached = isometry.linearize(found)
    is_right = _has_arrived(reached, wanted - reached.image, wanted, isometry.image(origin))
    return point * jnp.where(is_right, 1.0, jnp.nan)


class _Iterate(NamedTuple):
    at: Linearization
    left: Array | float  # the share of the way from the first image that the last aim fell short by
    trust: Array | float  # the share of its way to the next aim that a step takes
    gap: Array  # from its image to the one wanted
    merit: Array


@jax.custom_jvp
def by_newton(isometry: Isometry, image: Array, start: Array) -> Array:
    """Solve φ(x) = y by continuation: each Newton step aims further along from φ(start) to y.

    See Deuflhard, "Newton Methods for Nonlinear Problems", on measuring steps in the domain.
    """
    source, target, origin = isometry.source, isometry.target, isometry.image(start)
    has_geodesics = target.has_closed_form("log") and target.has_closed_form("exp")

    def towards(end: Array, base: Array) -> Array:
        # The chord saves a solver within a solver.
        return target.shortest_geodesic(end, base)[0] if has_geodesics else end - base

    back = towards(origin, image)

    def iterate_at(point: Array, left: Array | float) -> _Iterate:
        at = isometry.linearize(point)
        gap = towards(image, at.image)
        return _Iterate(at, left, 1.0, gap, dense.length(gap))

    def moved(point: Array, vector: Array) -> Array:
        chart = coordinates_of(source)
        if not isinstance(chart, AmbientCoordinates) and not chart.codim:  # it has no edge
            position, change = jax.jvp(chart.from_point, (point,), (vector,))
            return chart.to_point(position + change)
        if source.overrides("retraction"):  # the default one would call `exp`
            return source.retraction(vector, point)
        return source.quick_projection(point + vector)

    def try_step(last: _Iterate, size: Array) -> _Iterate:
        left = jnp.maximum(last.left - size, 0.0)
        aim = target.exp(left * back, image) if has_geodesics else image + left * back
        change = towards(aim, last.at.image) * jnp.where(last.left > 0, last.trust, size)
        step = last.at.pull(change)
        points = jax.vmap(lambda share: moved(last.at.point, share * step))(_ALONG_A_STEP)
        changes = (jax.vmap(isometry.image)(points) - last.at.image).reshape(len(points), -1)
        expected = dense.matmul(last.at.coefficients(change), last.at.rates)
        bends = changes / _ALONG_A_STEP[:, None] - expected
        is_straight = jax.vmap(dense.length)(bends).max() <= _MOST_BEND * dense.length(expected)
        pulled = jax.vmap(lambda bend: dense.length(last.at.pull(bend)))(bends)
        is_straight |= pulled.max() <= _MOST_BEND * dense.length(step)
        trial = iterate_at(points[-1], last.left - last.trust * (last.left - left))
        is_usable = is_straight & source.contains(points[-1]) & _is_same_way_up(last.at, trial.at)
        return trial._replace(merit=jnp.where(is_usable, trial.merit, jnp.nan))

    def accepts(trial: _Iterate, last: _Iterate) -> Array:
        return jnp.where(last.left > 0, jnp.isfinite(trial.merit), trial.merit < last.merit)

    def is_done(now: Progress[_Iterate]) -> Array:
        at, _, _, gap, merit = now.iterate
        is_exact = jnp.all(
            jnp.abs(gap.ravel()) <= 1e-14 * (jnp.abs(image.ravel()) + at.sensitivity())
        )
        is_stalled = now.was_rejected & _has_arrived(at, gap, image, origin)
        return is_exact | is_stalled | jnp.isnan(merit)

    at, _, _, gap, _ = damped_newton(
        try_step,
        iterate_at(start, 1.0),
        is_done=is_done,
        damping=_DAMPING,
        most_trials=_MOST_TRIALS,
        accepts=accepts,
        after_rejection=lambda _, last: last._replace(trust=last.trust / 2),
    ).iterate
    point = moved(at.point, at.pull(gap))
    return jnp.where(_has_arrived(at, gap, image, origin), point, jnp.nan)


@by_newton.defjvp
def _by_newton_jvp(
    primals: tuple[Isometry, Array, Array], tangents: tuple[Isometry, Array, Array]
) -> tuple[Array, Array]:
    point = by_newton(*primals)
    return point, primals[0].linearize(point).pull(tangents[1])


def _has_arrived(at: Linearization, gap: Array, image: Array, origin: Array) -> Array:
    """Tell whether the gap is negligible, or else no more than rounding the point would cause."""
    sizes = jnp.abs(image) + jnp.abs(origin)
    is_small = jnp.all(jnp.abs(gap) <= 1e-8 * sizes + 1e-10 * dense.length(sizes))
    is_rounding = dense.length(gap) <= 1e-13 * dense.length(at.sensitivity())
    is_rounding &= dense.length(at.pull(gap)) <= 1e-6 * dense.length(at.point)
    return is_small | is_rounding


def _is_same_way_up(a: Linearization, b: Linearization) -> Array:
    """Tell whether φ has one orientation at two nearby points. Across a fold it has not."""
    first, second = (x.span.basis * jnp.sign(jnp.diagonal(x.span.mixing))[:, None] for x in (a, b))
    turn = dense.matmul(dense.matmul(a.basis, b.basis.T), dense.matmul(second, first.T))
    return (jnp.linalg.det(turn) if len(turn) in (2, 3) else jnp.linalg.slogdet(turn)[0]) > 0
