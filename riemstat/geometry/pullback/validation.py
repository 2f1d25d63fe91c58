"""Whether a map is an isometry at the user's points, and the errors if it is not."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.tracing.verification import brief
from riemstat._numerics import dense
from riemstat.errors import InputError
from riemstat.geometry.pullback.inversion import by_newton
from riemstat.geometry.pullback.isometry import Isometry, Linearization

_MOST_SOLVED = 1000  # points that Newton's method must find again
_MOST_SOLVED_IN_PYTHON = 8
_PROBES = np.array([1e-3, 1e-6])  # steps, as shares of the point, to where the image is looked at


class _Findings(NamedTuple):
    image: Array
    is_on_target: Array
    has_derivative: Array
    has_full_rank: Array
    is_curved: Array
    returned: Array  # by the user's inverse
    is_returned: Array


def require_isometry(isometry: Isometry, points: np.ndarray) -> np.ndarray:
    """Raise unless a pullback's closed forms hold at these points, and return their images."""
    found = map_rows(_examine, (isometry, points[0]), [points])
    images = found.image.reshape(len(points), -1)

    def first(is_faulty: np.ndarray) -> str:
        return brief(points[np.argmax(is_faulty)])

    if (bad := ~np.isfinite(images).all(axis=1)).any():
        raise InputError(f"`forward` of the PullbackMetric has no finite value at {first(bad)}.")
    if (bad := ~found.is_on_target).any():
        raise InputError(
            f"`forward` of the PullbackMetric takes {first(bad)} to "
            f"{brief(found.image[np.argmax(bad)])}, which is not on its `target`."
        )
    if (bad := ~found.has_derivative).any():
        raise InputError(
            f"`forward` of the PullbackMetric has no finite derivative at {first(bad)}. If it "
            "takes eigenvectors, which have none where eigenvalues repeat, use `rs.linalg` instead."
        )
    if (bad := ~found.has_full_rank).any():
        raise InputError(
            f"`forward` of the PullbackMetric is not invertible at {first(bad)}: its derivative "
            f"there has a rank below the manifold's dimension, {isometry.source.dim}, so some "
            "direction would have no length."
        )
    _require_distinct(points, images)
    if found.is_curved.any():
        raise InputError(
            f"The image of the PullbackMetric's `forward` is curved at {first(found.is_curved)}: "
            f"it has {isometry.source.dim} of the target's {isometry.target.dim} dimensions, and "
            "the target's geodesics leave it. Pass that surface as `target`, or write a `Metric` "
            "with `inner_product` alone, from which the geodesics are derived."
        )
    if (bad := ~found.is_returned).any():
        raise InputError(
            f"`inverse` of the PullbackMetric is not the inverse of `forward`: at x = "
            f"{first(bad)}, inverse(forward(x)) is {brief(found.returned[np.argmax(bad)])}. "
            "Correct it, or leave it out. If `forward` gives those two points one image, it is not "
            "invertible at the data."
        )
    if isometry.inverse is None and len(points) > 1:
        _require_one_branch(isometry, points)
    return found.image


def _require_distinct(points: np.ndarray, images: np.ndarray) -> None:
    """Sorted along a generic direction, equal images are neighbours."""
    order = np.argsort(images @ np.sin(np.arange(1.0, images.shape[1] + 1) ** 2))
    x, y = points.reshape(len(points), -1)[order], images[order]
    is_apart = np.abs(x[1:] - x[:-1]).max(axis=1) > 1e-6 * np.abs(x).max()
    is_shared = np.all(np.abs(y[1:] - y[:-1]) <= 1e-14 * np.abs(y[1:]), axis=1)
    for at in np.flatnonzero(is_apart & is_shared):
        raise _one_image(points[order[at]], points[order[at + 1]])


def _require_one_branch(isometry: Isometry, points: np.ndarray) -> None:
    """Going from the first point to another's image must lead to that other, if anywhere."""
    most = _MOST_SOLVED_IN_PYTHON if isometry.forward.structure.has_callbacks else _MOST_SOLVED
    others = points[np.linspace(len(points) - 1, 1, min(most, len(points) - 1)).astype(int)]
    reached, is_other = map_rows(_find_again, (isometry, points[0]), [others])
    for at in np.flatnonzero(is_other):
        raise _one_image(others[at], reached[at])


def _one_image(a: np.ndarray, b: np.ndarray) -> InputError:
    return InputError(
        f"`forward` of the PullbackMetric is not invertible at the data: {brief(a)} and {brief(b)} "
        "have the same image. Keep the data to a region on which it is one-to-one."
    )


def _examine(shared: tuple[Isometry, Array], point: Array) -> _Findings:
    isometry, anchor = shared
    at = isometry.linearize(point)
    has_inverse = isometry.inverse is not None
    returned = isometry.written_inverse(at.image) if has_inverse else point
    return _Findings(
        at.image,
        isometry.target.belongs(at.image),
        jnp.isfinite(at.rates).all(),
        _has_full_rank(isometry, at),
        _is_curved(isometry, at, anchor),
        returned,
        _is_at(at, returned),
    )


def _find_again(shared: tuple[Isometry, Array], point: Array) -> tuple[Array, Array]:
    isometry, anchor = shared
    at = isometry.linearize(point)
    reached = by_newton(isometry, at.image, anchor)
    is_apart = dense.length(reached - point) > 1e-6 * (dense.length(point) + dense.length(anchor))
    return reached, is_apart & ~_is_at(at, reached)


def _has_full_rank(isometry: Isometry, at: Linearization) -> Array:
    """The rates must be independent whatever their lengths, and none may be mere rounding."""
    least = 1e-12 if isometry.forward.structure.has_exact_derivatives else 1e-8
    inflation = jnp.abs(at.span.mixing * jax.vmap(dense.length)(at.rates)).max()
    reach = jnp.maximum(jnp.abs(at.point).max(), 1.0)
    is_felt = jnp.any(reach * jnp.abs(at.rates) > 1e-15 * jnp.abs(at.image).ravel(), axis=1)
    return (least * inflation < 1) & is_felt.all()


def _is_curved(isometry: Isometry, at: Linearization, anchor: Array) -> Array:
    """The target's geodesics to images close by, and to the anchor's, must be tangent to it."""
    source, target = isometry.source, isometry.target
    if target.dim == source.dim:
        return jnp.zeros((), bool)
    size = jnp.abs(at.point).max()
    direction = dense.matmul(jnp.sin(jnp.arange(1.0, source.dim + 1) ** 2), at.basis)
    step = jnp.where(size > 0, size, 1.0) * direction.reshape(source.shape)
    probes = jax.vmap(lambda share: source.quick_projection(at.point + share * step))(_PROBES)
    tolerance = 1e-7 if isometry.forward.structure.has_exact_derivatives else 1e-5
    rounding = 1e-12 * (dense.length(at.image) + dense.length(at.sensitivity()))

    def leaves(point: Array) -> Array:
        chord, is_cut = target.shortest_geodesic(isometry.image(point), at.image)
        shares = at.coefficients(chord)
        normal = dense.length(chord.ravel() - dense.matmul(shares, at.rates))
        cancelled = 1e-5 * dense.length(dense.matmul(jnp.abs(shares), jnp.abs(at.rates)))
        allowed = tolerance * (dense.length(chord) + cancelled) + rounding
        return source.contains(point) & ~is_cut & (normal > allowed)

    return jax.lax.map(leaves, jnp.concatenate([probes, anchor[None]])).any()


def _is_at(at: Linearization, point: Array) -> Array:
    """Tell whether this is the point of the linearization, as nearly as φ can tell them apart."""
    change = (point - at.point).ravel()
    shares = dense.matmul(at.basis, change)
    sizes = jnp.abs(at.image).ravel() + at.sensitivity()
    unit = jnp.where(sizes.any(), dense.length(sizes), dense.length(at.rates))
    is_near = jnp.all(jnp.abs(dense.matmul(shares, at.rates)) <= 1e-7 * sizes + 1e-9 * unit)
    # An antipode differs in no tangent direction.
    normal = dense.length(change - dense.matmul(shares, at.basis))
    return is_near & (normal <= 1e-6 * (dense.length(at.point) + dense.length(change)))
