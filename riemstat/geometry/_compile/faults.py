"""Finding bad arguments and failed results in compiled code, and wording them afterwards."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from riemstat._engine.compiling.cache import compiled
from riemstat._validation import name_row
from riemstat.errors import ConvergenceError, CutLocusError, InputError, InputWarning, _warn
from riemstat.geometry._compile import signatures
from riemstat.geometry._compile.build import take_snapshot
from riemstat.geometry._compile.signatures import SIGNATURES

# A status from 1 up is the position of a bad argument.
_NO_RESULT = 99
_LEFT_DOMAIN = -1
_TANGENT_TOLERANCE = 1e-5  # wide enough for float32
_NEED_LOG = ("log", "geodesic", "parallel_transport", "dist_hessian")


def clean_point(geometry: Any, point: Any) -> tuple[Any, Any]:
    """Return the point less its rounding error (NaN if refused), and whether it belongs."""
    near = jnp.isfinite(point).all() & geometry._is_near(point)
    settled = geometry._settle(jnp.where(near, point, jnp.nan))
    exact = jnp.all(jnp.abs(settled - point) <= 1e-15 * jnp.abs(point))
    point = jnp.where(exact, point, settled)
    good = near & jnp.isfinite(point).all() & geometry._contains(point)
    return jnp.where(good, point, jnp.nan), good


def screen(geometry: Any, name: str, args: Sequence[Any]) -> tuple[list[Any], Any]:
    """Return cleaned arguments, and the position (from 1) of the first bad one, or 0."""
    arguments = SIGNATURES[name].arguments
    cleaned, status = list(args), jnp.zeros((), int)
    if name == "belongs":
        return cleaned, status
    # Points go first: a vector cannot be judged at a bad point.
    order = sorted(enumerate(arguments.values()), key=lambda pair: pair[1] != signatures.POINT)
    for at, kind in order:
        if kind == signatures.POINT:
            cleaned[at], good = clean_point(geometry, args[at])
        elif kind == signatures.TANGENT:
            base = cleaned[list(arguments).index("base_point")]
            tangent = geometry.to_tangent(args[at], base)
            allowed = _TANGENT_TOLERANCE * jnp.abs(args[at]).max() + 1e-14 * jnp.abs(base).max()
            good = jnp.abs(tangent - args[at]).max() <= allowed
            cleaned[at] = jnp.where(good, tangent, jnp.nan)
        else:
            good = jnp.isfinite(args[at]).all()
        status = jnp.where((status == 0) & ~good, at + 1, status)
    return cleaned, status


def judge(geometry: Any, name: str, result: Any) -> Any:
    """Return the status of a result whose arguments were good."""
    status: Any = 0
    if name in ("exp", "geodesic"):
        status = jnp.where(geometry._contains(result), 0, _LEFT_DOMAIN)
    return jnp.where(jnp.isfinite(result).all(), status, _NO_RESULT)


def off_manifold(manifold: Any, subject: str, point: np.ndarray) -> InputError:
    """Return the error for a point that does not belong."""
    return InputError(f"{subject} is not on {manifold!r}: {manifold._why_not_on(point)}")


def report(
    manifold: Any,
    name: str,
    status: int,
    index: tuple[int, ...],
    row: Sequence[np.ndarray],
    own_axes: Sequence[tuple[int, ...]],
) -> None:
    """Raise or warn for the row at `index` of the broadcast arguments."""
    where = f" for row {index[0] if len(index) == 1 else index}" if index else ""
    if status == _LEFT_DOMAIN:
        _warn(
            f"The result of `{name}`{where} lies outside {manifold!r}: the geodesic has left its "
            "domain. Use `belongs` to find such rows.",
            InputWarning,
        )
    elif status == _NO_RESULT:
        raise _no_result(manifold, name, where, row)
    else:
        at = status - 1
        label, kind = list(SIGNATURES[name].arguments.items())[at]
        axes = own_axes[at]
        own_index = tuple(i % n for i, n in zip(index[len(index) - len(axes) :], axes))
        if kind == signatures.POINT:
            raise off_manifold(manifold, name_row(label, own_index), row[at])
        raise InputError(
            f"{name_row(label, own_index)} is not tangent at `base_point`. Check the order of the "
            "arguments (the vector comes first), or take its tangent part with `to_tangent`."
        )


@compiled
def _is_cut(geometry: Any, point: Any, base_point: Any) -> Any:
    return geometry._shortest(*(clean_point(geometry, p)[0] for p in (point, base_point)))[1]


def _no_result(manifold: Any, name: str, where: str, row: Sequence[np.ndarray]) -> Exception:
    signature = SIGNATURES[name]
    if name in _NEED_LOG:
        ends = [x for x, kind in zip(row, signature.arguments.values()) if kind == signatures.POINT]
        if _is_cut(take_snapshot(manifold), *ends):
            return CutLocusError(
                f"`{name}` has no value{where}: one point is on the cut locus of the other, as "
                "antipodes are, so no shortest geodesic is singled out. `dist` is still defined."
            )
    if name in ("to_coords", "area_density") and not manifold._is_users(name):
        return InputError(
            f"`{name}` has no value{where}: the coordinates (by default the last {manifold.dim} "
            f"entries of a point) are not a chart of {manifold!r} there. Override `to_coords`."
        )
    if signature.solver is None or manifold._has_closed_form(signature.solver):
        return InputError(
            f"`{name}` of {manifold!r} has no finite value{where}: the result overflows, or the "
            "arguments are at a point where it is not defined."
        )
    advice = {
        "exp": "The geodesic may run into a singular point or out of the metric's domain; try a "
        "shorter vector.",
        "projection": "The nearest point may lie on the edge of the support, or at a singular "
        "point.",
    }
    return ConvergenceError(
        f"`{name}` did not converge{where}. "
        + advice.get(
            signature.solver,
            "No geodesic was found between the points: they may lie in separate pieces of the "
            "manifold, or the shortest path may touch its edge or a singular point.",
        )
    )
