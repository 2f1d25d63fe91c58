"""Finding bad arguments and failed results in compiled code, and wording them afterwards."""

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._engine.callbacks import user_code
from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.compiling.cache import compiled, fast_compile
from riemstat._validation import name_row
from riemstat.errors import ConvergenceError, CutLocusError, InputError, InputWarning, _warn
from riemstat.geometry._compile.build import compile_geometry
from riemstat.geometry._compile.resolution import Resolution
from riemstat.geometry._compile.state import Space
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.frozen import Part
from riemstat.geometry.metric import Metric
from riemstat.geometry.signatures import RESTS_ON_IT, SIGNATURES, Kind

# A status from 1 up is the position of a bad argument.
_NO_RESULT = 99
_LEFT_DOMAIN = -1
_TANGENT_TOLERANCE = 1e-5  # wide enough for float32
_NEED_LOG = ("log", "geodesic", "parallel_transport", "dist_hessian")
_NEED_EXP = ("exp", "geodesic", "retraction")
_NEED_THE_METRIC = {"inner_product", "retraction", *RESTS_ON_IT["inner_product"]}


@fast_compile
def clean_point(geometry: CompiledGeometry, point: Array) -> tuple[Array, Array]:
    """Return the point less its rounding error (NaN if refused), and whether it belongs."""
    near = jnp.isfinite(point).all() & geometry.meets_equations(point)
    settled = geometry.quick_projection(jnp.where(near, point, jnp.nan))
    exact = jnp.all(jnp.abs(settled - point) <= 1e-15 * jnp.abs(point))
    point = jnp.where(exact, point, settled)
    good = near & jnp.isfinite(point).all() & geometry.contains(point)
    return jnp.where(good, point, jnp.nan), good


def validate_points(geometry: CompiledGeometry, points: np.ndarray) -> None:
    """Raise `InputError` if the metric, or a factor's, does not hold at any of these points.

    They have shape (..., *shape). Those that are off the manifold, or NaN, are passed over.
    """
    if not _validators(geometry) or user_code.is_unchecked() or not np.size(points):
        return
    rows = np.reshape(np.asarray(points, float), (-1, *geometry.shape))
    cleaned, good = map_rows(clean_point, geometry, [rows])
    if not good.any():
        return
    flat = cleaned[good].reshape(-1, geometry.size)
    for metric, entries, shape in _validators(geometry):
        metric.validate_points(flat[:, entries].reshape(-1, *shape))


def validate_arguments(geometry: CompiledGeometry, name: str, args: Sequence[np.ndarray]) -> None:
    """Apply `validate_points` to all the points that a public method was given."""
    if name in _NEED_THE_METRIC and _validators(geometry):
        pairs = zip(args, SIGNATURES[name].arguments.values())
        points = [x.ravel() for x, kind in pairs if kind in (Kind.POINT, Kind.POINTS)]
        validate_points(geometry, np.concatenate(points))


_Held = tuple[Metric, slice, tuple[int, ...]]  # with its part of a flat point, and that's shape


def _metrics(geometry: CompiledGeometry, start: int = 0) -> Iterator[_Held]:
    if geometry.frozen(Part.METRIC):
        yield geometry.part(Part.METRIC), slice(start, start + geometry.size), geometry.shape
    manifold = geometry.frozen(Part.MANIFOLD)
    attributes = manifold.attributes() if manifold else {}
    for factor in attributes.get("factors") or [attributes.get("total")]:
        if isinstance(factor, CompiledGeometry):
            yield from _metrics(factor, start)
            start += factor.size


def _validators(geometry: CompiledGeometry) -> list[_Held]:
    if "validators" not in geometry.memo:
        geometry.memo["validators"] = [
            held
            for held in _metrics(geometry)
            if type(held[0]).validate_points is not Metric.validate_points
        ]
    return geometry.memo["validators"]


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
    if name in _NEED_EXP:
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
    ends = [x for x, kind in zip(row, signature.arguments.values()) if kind == Kind.POINT]
    why_not_joined = Resolution(manifold)["why_not_joined"].bound("why_not_joined")
    if len(ends) == 2 and (reason := why_not_joined(*ends)):
        return InputError(f"`{name}` of {manifold!r} has no value{where}: {reason}")
    if name in _NEED_LOG and _is_cut(geometry, *ends):
        return CutLocusError(
            f"`{name}` has no value{where}: one point is on the cut locus of the other, as "
            "antipodes are, so no shortest geodesic is singled out. `dist` is still defined."
        )
    if name == "area_density":
        logs = map_rows(CompiledGeometry.log_area_density, geometry, [row[0][None]])
        if np.isfinite(logs[0]):
            return InputError(f"`area_density` overflows{where}. Use `log_area_density`.")
    if name in ("to_coords", "area_density", "log_area_density") and not geometry.traced(name):
        return InputError(
            f"`{name}` has no value{where}: the coordinates (by default the last {geometry.dim} "
            f"entries of a point) are not a chart of {manifold!r} there. Override `to_coords`."
        )
    if name in _NEED_EXP and geometry.has_closed_form("exp"):
        for reason in filter(None, (held[0].why_no_geodesic() for held in _metrics(geometry))):
            return InputError(f"`{name}` of {manifold!r} has no value{where}: {reason}")
    if name == "projection" and geometry.is_quotient and geometry.has_closed_form(name):
        return off_manifold(manifold, f"`point`{where} has no projection, and", row[0])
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
