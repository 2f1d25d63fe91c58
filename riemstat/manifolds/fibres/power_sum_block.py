"""An exact draw of m + 1 numbers in [0, 1], given their first m power sums. In JAX.

The sums fix all coefficients of Q(t) = Π (t - x_i) but the last, so the curve is the roots of
Q(t) = u. The conditional density of u is Π |u - v_j|^(-1/2), over the critical values v_j of Q.
The roots are real between L, the highest local minimum, and H, the lowest local maximum. Those two
factors are an arcsine law, and the others are met by rejection.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from riemstat._numerics import dense, random

# The chance of running out of tries is the same all along a curve, so staying keeps the law.
_MOST_TRIES = 16
_MOST_ITERATIONS = 80


def draw_roots(values: Any, rng_state: Any) -> Any:
    """Return new values in ascending order; NaN if ties have shrunk the curve to a point."""
    if len(values) == 2:
        half = jnp.sum(values) / 2
        gap = jnp.minimum(half, 1 - half) * random.uniform(rng_state)[0]
        return jnp.stack([half - gap, half + gap])
    x, order = values[dense.argsort(values)], len(values) - 1

    def polynomial(t: Any) -> Any:
        return functools.reduce(operator.mul, [t - root for root in x])

    def slope(t: Any) -> Any:
        return jax.jvp(polynomial, (t,), (jnp.ones_like(t),))[1]

    rises = (-1.0) ** np.arange(order, -1, -1)  # the sign of Q' at each root
    turns = _roots(slope, x[:-1], x[1:], (x[:-1] + x[1:]) / 2, rises[1:])
    at_0, at_1 = polynomial(0.0), polynomial(1.0)
    lower, upper = (-jnp.inf, jnp.minimum(at_0, at_1)) if order % 2 else (at_0, at_1)
    height = _draw_height(polynomial(turns), rises[1:] > 0, lower, upper, rng_state)

    centre = jnp.mean(x)
    reach = jnp.sqrt(jnp.sum((x - centre) ** 2))
    first, last = jnp.maximum(centre - reach, 0)[None], jnp.minimum(centre + reach, 1)[None]
    left, right = jnp.concatenate([first, turns]), jnp.concatenate([turns, last])
    roots = _roots(lambda t: polynomial(t) - height, left, right, (left + right) / 2, rises)
    return jnp.where(jnp.isnan(height), jnp.nan, roots)


def _draw_height(
    critical: Any, is_minimum: np.ndarray, lower: Any, upper: Any, rng_state: Any
) -> Any:
    """Draw u between `lower` and `upper`, from its density; NaN on failure."""
    minima, maxima = (
        jnp.where(is_minimum, critical, -jnp.inf),
        jnp.where(is_minimum, jnp.inf, critical),
    )
    low, width = minima.max(), maxima.min() - minima.max()
    index = jnp.arange(len(critical))
    is_other = (index != jnp.argmax(minima)) & (index != jnp.argmin(maxima))
    others = (critical - low) / width

    def inverse_square(share: Any) -> Any:  # of the other factors, which is least at an end
        return jnp.prod(jnp.where(is_other, jnp.abs(share - others), 1.0))

    ends = [jnp.clip((bound - low) / width, 0, 1) for bound in (lower, upper)]
    first, last = (jnp.arcsin(jnp.sqrt(end)) for end in ends)
    least = jnp.minimum(*map(inverse_square, ends))

    def attempt(carry: Any) -> Any:
        levels, later = random.uniform(carry[1], (2,))
        share = jnp.sin(first + (last - first) * levels[0]) ** 2
        accepted = levels[1] ** 2 * inverse_square(share) < least
        return jnp.where(accepted, share, jnp.nan), later, carry[2] + 1

    def unfinished(carry: Any) -> Any:
        return jnp.isnan(carry[0]) & (carry[2] < _MOST_TRIES) & (last > first)

    return low + width * lax.while_loop(unfinished, attempt, (jnp.nan, rng_state, 0))[0]


def _roots(function: Callable[[Any], Any], left: Any, right: Any, start: Any, rises: Any) -> Any:
    """Return the root in each bracket, by Newton's method, bisecting when it would leave."""
    tolerance = (
        1e-10 * (right - left) + 4e-16 * right
    )  # of the last step, whose square is what is left

    def iterate(carry: Any) -> Any:
        t, left, right, _, count = carry
        value, slope = jax.jvp(function, (t,), (jnp.ones_like(t),))
        is_left = value * rises < 0
        left, right = jnp.where(is_left, t, left), jnp.where(is_left, right, t)
        newton = t - value / slope
        within = jnp.clip(newton, left, right)
        # At the root, rounding can send the step a hair outside.
        is_sound = (within == newton) | (jnp.abs(newton - t) <= tolerance)
        later = jnp.where(is_sound, within, (left + right) / 2)
        return later, left, right, jnp.any(jnp.abs(later - t) > tolerance), count + 1

    first = (start, left, right, True, 0)
    return lax.while_loop(lambda carry: carry[3] & (carry[4] < _MOST_ITERATIONS), iterate, first)[0]
