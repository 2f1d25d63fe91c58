"""Choosing a filter's frame and finding the geometry's factors, by trials at some points."""

import dataclasses

import numpy as np
from jax import Array

from riemstat._engine.compiling.batching import map_rows
from riemstat.diffusion.filtering.congruence_frame import CongruenceFrame
from riemstat.diffusion.filtering.parallel_frame import (
    CartesianFrame,
    ParallelFrame,
    TransportedFrame,
    towards_first_axis,
)
from riemstat.diffusion.frames.choice import choose_frame
from riemstat.errors import InputError
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.moving_frame import moving_frame_of

_TRIALS = 8
_SAME = 1e-7


def holds_covariances(manifold: Manifold, example: np.ndarray | None = None) -> bool:
    """Tell whether the points are positive definite matrices, judging by one."""
    n = manifold.shape[0]
    if manifold.shape != (n, n) or manifold.dim != n * (n + 1) // 2:
        return False
    point = manifold.random_point(rng=0) if example is None else example
    return bool(np.allclose(point, point.T, atol=0) and np.linalg.eigvalsh(point)[0] > 0)


def choose_parallel_frame(
    manifold: Manifold, points: np.ndarray, *, is_split: bool, needs_derivatives: bool
) -> ParallelFrame:
    """Choose for paths that stay among these points."""
    geometry = compile_geometry(manifold, points[0])
    some = points[np.linspace(0, len(points) - 1, _TRIALS).astype(int)]
    dim, n = geometry.dim, geometry.shape[0]
    are_covariances = holds_covariances(manifold, points[0])
    volume_and_shape = (1, dim - 1)[: min(dim, 2)]
    is_line = needs_derivatives and dim == 1  # which is better taken as flat
    if are_covariances and not is_line and _is_affine_invariant(geometry, points[0]):
        facts = geometry, volume_and_shape, np.array([0.0, -n / 4])[: min(dim, 2)]
        frame = TransportedFrame(*facts, True) if needs_derivatives else CongruenceFrame(*facts)
        return _checked(frame, manifold, is_split)
    factors = geometry.parameter("factors") if len(geometry.all_factors()) > 1 else [geometry]
    sizes = tuple(factor.dim for factor in factors)
    framed = choose_frame(geometry, points, None, 0.0).apply(geometry)
    if moving_frame_of(framed).is_flat:
        flat = CartesianFrame(framed, sizes, np.zeros(len(sizes)), np.zeros(dim))
        if (
            are_covariances
            and is_split
            and (normal := _to_volume_axis(flat, points[0])) is not None
        ):
            ricci = np.zeros(len(volume_and_shape))
            flat = dataclasses.replace(flat, sizes=volume_and_shape, ricci=ricci, normal=normal)
        return _checked(flat, manifold, is_split)
    parts = np.split(some.reshape(_TRIALS, -1), np.cumsum([f.size for f in factors])[:-1], axis=1)
    ricci = np.array(list(map(_mean_ricci, factors, parts)))
    return _checked(TransportedFrame(geometry, sizes, ricci), manifold, is_split)


def can_split(manifold: Manifold, point: np.ndarray) -> bool:
    """Tell whether the geometry has factors."""
    if not holds_covariances(manifold, point):
        return len(compile_geometry(manifold, point).all_factors()) > 1
    try:
        choose_parallel_frame(
            manifold, np.array([point, 2 * point]), is_split=True, needs_derivatives=False
        )
    except InputError:
        return False
    return True


def _checked(frame: ParallelFrame, manifold: Manifold, is_split: bool) -> ParallelFrame:
    if is_split and len(frame.sizes) == 1:
        raise InputError(
            f"{manifold!r} has no factors to split the parameters among. That needs a Product, or "
            "matrices of at least two rows under a metric in which volume and shape are separate, "
            "such as the affine-invariant and the log-Euclidean."
        )
    return frame


def _mean_ricci(factor: CompiledGeometry, rows: np.ndarray) -> float:
    if factor.dim == 1 or factor.properties.is_flat:
        return 0.0
    return float(np.median(map_rows(_curvature, factor, [rows]))) / factor.dim


def _curvature(geometry: CompiledGeometry, row: Array) -> Array:
    return geometry.scalar_curvature(row.reshape(geometry.shape))


def _factors_around(point: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the Cholesky factors of matrices that differ from this one in size and in shape."""
    n = len(point)
    turns = rng.standard_normal((_TRIALS, n, 2 * n + 2)) * np.exp(rng.normal(0, 1, (_TRIALS, 1, 1)))
    return np.linalg.cholesky(point) @ np.linalg.cholesky(turns @ turns.mT / (2 * n + 2))


def _is_affine_invariant(geometry: CompiledGeometry, point: np.ndarray) -> bool:
    """Tell whether |V|² is tr(P⁻¹ V P⁻¹ V)."""
    rng = np.random.default_rng(0)
    lower = _factors_around(point, rng)
    white = rng.standard_normal(lower.shape)
    white += white.mT
    squares = map_rows(_squared_norm, geometry, [lower @ white @ lower.mT, lower @ lower.mT])
    return bool(np.allclose(squares, np.sum(white**2, axis=(1, 2)), rtol=_SAME, atol=0))


def _squared_norm(geometry: CompiledGeometry, vector: Array, point: Array) -> Array:
    return geometry.inner_product(vector, vector, point)


def _to_volume_axis(frame: CartesianFrame, point: np.ndarray) -> np.ndarray | None:
    """Return the reflection that makes log det / √n the first coordinate, if any does."""
    n, lower = len(point), _factors_around(point, np.random.default_rng(0))
    points = lower @ lower.mT
    coordinates = frame.lift(points)
    axes = (frame.lift(np.e * points) - coordinates) / np.sqrt(n)
    rest = coordinates @ axes[0] - np.linalg.slogdet(points)[1] / np.sqrt(n)
    if not max(np.ptp(axes, axis=0).max(), np.ptp(rest)) < 100 * _SAME:
        return None
    return towards_first_axis(axes[0])
