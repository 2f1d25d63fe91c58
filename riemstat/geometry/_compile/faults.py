"""Finding bad arguments and failed results in compiled code, and wording them afterwards."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.compiling.cache import compiled
from riemstat._validation import name_row
from riemstat.errors import ConvergenceError, CutLocusError, InputError, InputWarning, _warn
from riemstat.geometry._compile.build import compile_geometry
from riemstat.geometry._compile.resolution import Resolution
from riemstat.geometry._compile.state import Space
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.signatures import SIGNATURES, Kind

# A status from 1 up is the position of a bad argument.
_NO_RESULT = 99
_LEFT_DOMAIN = -1
_TANGENT_TOLERANCE = 1e-5  # wide enough for float32
_NEED_LOG = ("log", "geodesic", "parallel_transport", "dist_hessian")


def clean_point(geometry: CompiledGeometry, point: Array) -> tuple[Array, Array]:
    """Return the point less its rounding error (NaN if refused), and whether it belongs."""
    near = jnp.isfinite(point).all() & geometry.meets_equations(point)
    settled = geometry.quick_projection(jnp.where(near, point, jnp.nan))
    exact = jnp.all(jnp.abs(settled - point) <= 1e-15 * jnp.abs(point))
    point = jnp.where(exact, point, settled)
    good = near & jnp.isfinite(point).all() & geometry.contains(point)
    return jnp.where(good, point, jnp.nan), good


def screen(
    geometry: CompiledGeometry, name: str, args: Sequence[Array]
) -> tuple[list[Array], Array]:
    """Return cleaned arguments, and the position (from 1) of the first bad one, or 0."""
    arguments = SIGNATURES[name].arguments
    cleaned, status = list(args), jnp.zeros((), int)
    if name in ("belongs", "in_domain", "meets_equations"):
        return cleaned, status
    # Points go first: a vector cannot be judged at a bad point.
    order = sorted(enumerate(arguments.values()), key=lambda pair: pair[1] != Kind.POINT)
    for at, kind in order:
        if kind == Kind.POINT:
            cleaned[at], good = clean_point(geometry, args[at])
        elif kind == Kind.POINTS:
            cleaned[at], each = jax.vmap(clean_point, (None, 0))(geometry, args[at])
            good = each.all()
        elif kind == Kind.TANGENT:
            base = cleaned[list(arguments).index("base_point")]
            tangent = geometry.to_tangent(args[at], base)
            allowed = _TANGENT_TOLERANCE * jnp.abs(args[at]).max() + 1e-14 * jnp.abs(base).max()
            good = jnp.abs(tangent - args[at]).max() <= allowed
            cleaned[at] = jnp.where(good, tangent, jnp.nan)
        else:
            good = jnp.isfinite(args[at]).all()
        status = jnp.where((status == 0) & ~good, at + 1, status)
    return cleaned, status


def judge(geometry: CompiledGeometry, name: str, result: Array | tuple[Array, ...]) -> Array:
    """Return the status of a result whose arguments were good."""
    status: Array | int = 0
    if name in ("exp", "geodesic", "retraction"):
        status = jnp.where(geometry.contains(jnp.asarray(result)), 0, _LEFT_DOMAIN)
    is_finite = jnp.array([jnp.isfinite(part).all() for part in jax.tree.leaves(result)]).all()
    return jnp.where(is_finite, status, _NO_RESULT)


def off_manifold(manifold: Space, subject: str, point: np.ndarray) -> InputError:
    """Return the error for a point that does not belong."""
    reason = Resolution(manifold)["why_not_on"].bound("why_not_on")(point)
    return InputError(f"{subject} is not on {manifold!r}: {reason}")


def report(
    manifold: Space,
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
        if kind == Kind.POINT:
            raise off_manifold(manifold, name_row(label, own_index), row[at])
        if kind == Kind.POINTS:
            bad = int(np.argmin(map_rows(clean_point, compile_geometry(manifold), [row[at]])[1]))
            raise off_manifold(manifold, name_row(label, (*own_index, bad)), row[at][bad])
        raise InputError(
            f"{name_row(label, own_index)} is not tangent at `base_point`. Check the order of the "
            "arguments (the vector comes first), or take its tangent part with `to_tangent`."
        )


@compiled
def _is_cut(geometry: CompiledGeometry, point: Array, base_point: Array) -> Array:
    return geometry.shortest_geodesic(*(clean_point(geometry, p)[0] for p in (point, base_point)))[
        1
    ]


def _no_result(manifold: Space, name: str, where: str, row: Sequence[np.ndarray]) -> Exception:
    signature, geometry = SIGNATURES[name], compile_geometry(manifold)
    if name in _NEED_LOG:
        ends = [x for x, kind in zip(row, signature.arguments.values()) if kind == Kind.POINT]
        if _is_cut(geometry, *ends):
            return CutLocusError(
                f"`{name}` has no value{where}: one point is on the cut locus of the other, as "
                "antipodes are, so no shortest geodesic is singled out. `dist` is still defined."
            )
    if name in ("to_coords", "area_density", "log_area_density") and not geometry.traced(name):
        return InputError(
            f"`{name}` has no value{where}: the coordinates (by default the last {geometry.dim} "
            f"entries of a point) are not a chart of {manifold!r} there. Override `to_coords`."
        )
    if signature.solver is None or geometry.has_closed_form(signature.solver):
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
