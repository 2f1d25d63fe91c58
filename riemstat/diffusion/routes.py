"""Noticing a second way between two points, such as the other way round a circle.

Guided bridges follow the shortest geodesic, and would seldom find it.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from riemstat._engine.batching import map_rows
from riemstat.diffusion.stepper import Stepper
from riemstat.errors import ConvergenceWarning, _warn

_PROBES = 16
_FOCUSED = 0.04  # below this J, geodesics meet in a family, which bridges do explore


def warn_of_other_routes(
    stepper: Stepper, points: np.ndarray, variances: np.ndarray, share: float
) -> None:
    """Warn if, between successive points, another route may hold this share of the density."""
    if stepper.manifold._hook("_traits")().has_unique_means:
        return
    slack = -2 * math.log(share) * variances  # the other route's squared length may be this longer
    rows = [points[:-1], points[1:], slack]
    found = map_rows(_has_rival, stepper.geometry, rows, costly=stepper.frame.is_costly)
    if found.any():
        row, where = int(np.argmax(found)), "the two ends"
        if len(found) > 1:
            where = f"{found.sum():,} pairs of observations, first rows {row} and {row + 1},"
        _warn(
            f"Between {where} a second route is nearly as likely as the shortest geodesic. Bridges "
            "seldom take it, so they and the density may miss its share, by more than any stated "
            "error. Use points that are closer in time.",
            ConvergenceWarning,
        )


def _has_rival(geometry: Any, start: Any, end: Any, slack: Any) -> Any:
    """Go on past the end. If a short cut appears within δ, a route is at most 2δ longer."""
    velocity, _ = geometry._shortest(end, start)
    length = geometry.norm(velocity, start)
    heading = jnp.where(length > 0, velocity / length, geometry.frame(start)[0])
    reach = (length + jnp.sqrt(length**2 + slack)) / 2
    beyond = geometry._settle(geometry.exp(reach * heading, start))
    is_cut = geometry.norm(geometry._shortest(beyond, start)[0], start) < 0.999 * reach
    probes = jnp.linspace(length, reach, _PROBES)
    jacobians = lax.map(lambda along: geometry.exp_jacobian(along * heading, start), probes)
    return is_cut & (jacobians.min() > _FOCUSED)
