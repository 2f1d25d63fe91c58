"""Rotations, frames and subspaces, with geomstats' conventions, in forms that compile.

The geodesics are those of Edelman, Arias and Smith, "The geometry of algorithms with orthogonality
constraints".
"""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import expm

from riemstat._numerics import dense
from riemstat.geometry._compile.build import Recording
from riemstat.geometry.derived.find_points import RegularPoint
from riemstat.geometry.level_set import LevelSet
from riemstat.geometry.manifold import Array

_ROOTS = 4
_HALVINGS = 8
_HALF_TURN = 1e-9  # a rotation this close to a half turn has no logarithm to speak of


def _skew(matrix: Any) -> Any:
    return (matrix - matrix.T) / 2


def _root(rotation: Any, _: Any) -> tuple[Any, None]:
    """The square root is the polar factor of I + R, found by Newton's method with scaling."""
    identity = jnp.eye(len(rotation))

    def newton(x: Any, _: Any) -> tuple[Any, None]:
        inverse = dense.solve(x, identity).T
        scale = (jnp.sum(inverse**2) / jnp.sum(x**2)) ** 0.25
        return (scale * x + inverse / scale) / 2, None

    return lax.scan(newton, identity + rotation, length=10)[0], None


def _log_rotation(rotation: Any) -> tuple[Any, Any]:
    """Return a shortest logarithm, and whether the rotation is a half turn, which has several."""
    n = len(rotation)
    inverse = dense.solve(jnp.eye(n) + lax.stop_gradient(rotation), jnp.eye(n))
    is_half_turn = ~(jnp.abs(inverse).max() < 1 / _HALF_TURN)
    nudge = 10 * _HALF_TURN * _skew(np.random.default_rng(0).standard_normal((n, n)))
    rotation += dense.matmul(rotation, is_half_turn * nudge)
    sine = _skew(lax.scan(_root, rotation, length=_ROOTS)[0])
    squared, series = -dense.matmul(sine, sine), jnp.zeros((n, n))
    for k in reversed(range(11)):  # of the arcsine
        coefficient = math.comb(2 * k, k) / 4**k / (2 * k + 1)
        series = dense.matmul(series, squared) + coefficient * np.eye(n)
    return 2**_ROOTS * _skew(dense.matmul(sine, series)), is_half_turn


def _plane_turns(n: int) -> np.ndarray:
    """Return an orthonormal basis of the skew matrices, of shape (n (n - 1) / 2, n, n)."""
    first, second = (np.eye(n)[at] for at in np.triu_indices(n, 1))
    return first[:, :, None] * second[:, None] - second[:, :, None] * first[:, None]


def _jacobi_fields(velocity: Any) -> tuple[Any, Any]:
    """Return sin(X) / X and cos X, where X² = -ad(velocity)² / 4 is the curvature along it.

    Series and the double-angle formulas have derivatives where eigenvalues repeat, as these do.
    """
    turns = _plane_turns(len(velocity))
    rows = turns.reshape(len(turns), -1)
    ad = dense.matmul(
        jax.vmap(dense.matmul, (None, 0))(velocity, turns).reshape(rows.shape), rows.T
    )
    squared, identity = dense.matmul(ad.T, ad) / 4 ** (_HALVINGS + 1), jnp.eye(len(turns))
    ratio = versine = identity
    for k in (8, 6, 4, 2):
        ratio = identity - dense.matmul(squared, ratio) / (k * (k + 1))
        versine = identity - dense.matmul(squared, versine) / ((k + 1) * (k + 2))

    def double(_: Any, pair: Any) -> Any:
        ratio, versine = pair
        return ratio - dense.matmul(ratio, versine), 4 * versine - 2 * dense.matmul(
            versine, versine
        )

    ratio, versine = lax.fori_loop(
        0, _HALVINGS, double, (ratio, dense.matmul(squared, versine) / 2)
    )
    return ratio, identity - versine


def _random_frames(rng: np.random.Generator, count: int, n: int, p: int) -> np.ndarray:
    frames, triangles = np.linalg.qr(rng.standard_normal((count, n, p)))
    return frames * np.sign(np.diagonal(triangles, axis1=1, axis2=2))[:, None]


class _Homogeneous(LevelSet):
    """A level set that has a direct uniform draw, so that nothing need be searched for."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(str, self._arguments().values()))})"  # type: ignore[union-attr]

    def _survey(self, recording: Recording) -> RegularPoint:
        point = self._draw(np.random.default_rng(0), 1)[0]
        return RegularPoint(point.ravel(), self._size - self._dim, np.ones(self._equation_count()))

    def _equation_count(self) -> int:
        return self.shape[1] ** 2

    def _candidates(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        for count in (16, 256, 4096):
            yield self._draw(rng, count)


class Rotations(_Homogeneous):
    """SO(n), with half the Frobenius metric: the distance in SO(3) is the angle."""

    def __init__(self, n: int) -> None:
        super().__init__(shape=(n, n), dim=n * (n - 1) // 2)

    def constraint(self, x: Array) -> Array:
        return dense.matmul(x.T, x) - jnp.eye(len(x))

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        return jnp.sum(a * b) / 2

    def _log_volume(self, position: Any) -> Any:
        return jnp.asarray(-self._dim / 2 * np.log(2))

    def support(self, x: Array) -> Array:
        return jnp.linalg.det(x)

    def to_tangent(self, vector: Array, base_point: Array) -> Array:
        return dense.matmul(base_point, _skew(dense.matmul(base_point.T, vector)))

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        return dense.matmul(base_point, expm(_skew(dense.matmul(base_point.T, tangent_vec))))

    def log(self, point: Array, base_point: Array) -> Array:
        velocity, is_cut = Rotations._shortest(self, point, base_point)
        return jnp.where(is_cut, jnp.nan, velocity)

    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        half = expm(dense.matmul(base_point.T, self.log(end_point, base_point)) / 2)
        return base_point @ half @ base_point.T @ tangent_vec @ half

    def frame(self, base_point: Array) -> Array:
        return jax.vmap(dense.matmul, (None, 0))(base_point, _plane_turns(len(base_point)))

    def exp_jacobian(self, tangent_vec: Array, base_point: Array) -> Array:
        ratio, _ = _jacobi_fields(_skew(dense.matmul(base_point.T, tangent_vec)))
        return jnp.exp(dense.log_abs_det(ratio))

    def scalar_curvature(self, point: Array) -> Array:
        return jnp.asarray(self._dim * (len(point) - 2) / 2)

    def dist_hessian(self, point: Array, base_point: Array) -> Array:
        velocity = dense.matmul(base_point.T, self.log(point, base_point))
        return dense.symmetrize(dense.solve(*_jacobi_fields(velocity)))

    def _shortest(self, point: Any, base_point: Any) -> tuple[Any, Any]:
        log, is_cut = _log_rotation(dense.matmul(base_point.T, point))
        return dense.matmul(base_point, log), is_cut

    def _arguments(self) -> dict[str, Any]:
        return {"n": self.shape[0]}

    def _draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        frames = _random_frames(rng, count, *self.shape)
        frames[:, 0] *= np.sign(np.linalg.det(frames))[:, None]
        return frames


class Stiefel(_Homogeneous):
    """Orthonormal frames of p vectors in n dimensions, with the canonical metric."""

    def __init__(self, n: int, p: int) -> None:
        super().__init__(shape=(n, p), dim=n * p - p * (p + 1) // 2)

    def constraint(self, x: Array) -> Array:
        return dense.matmul(x.T, x) - jnp.eye(x.shape[1])

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        return jnp.sum(a * b) - jnp.sum((base_point.T @ a) * (base_point.T @ b)) / 2

    def to_tangent(self, vector: Array, base_point: Array) -> Array:
        return vector - base_point @ dense.symmetrize(base_point.T @ vector)

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        lifted = tangent_vec - base_point @ (base_point.T @ tangent_vec) / 2
        return expm(2 * _skew(lifted @ base_point.T)) @ base_point

    def _log_volume(self, position: Any) -> Any:
        p = self.shape[1]
        return jnp.asarray(-p * (p - 1) / 4 * np.log(2))

    def _arguments(self) -> dict[str, Any]:
        return {"n": self.shape[0], "p": self.shape[1]}

    def _draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return _random_frames(rng, count, *self.shape)


class Grassmann(_Homogeneous):
    """Subspaces of p dimensions in n, as projection matrices, with the Frobenius metric."""

    def __init__(self, n: int, p: int) -> None:
        self.p = int(p)
        super().__init__(shape=(n, n), dim=p * (n - p))

    def constraint(self, x: Array) -> Array:
        return jnp.append(dense.matmul(x.T, x) - x, jnp.trace(x) - self.p)

    def to_tangent(self, vector: Array, base_point: Array) -> Array:
        left = base_point @ dense.symmetrize(vector)
        return 2 * dense.symmetrize(left - left @ base_point)

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        turn = expm(2 * _skew(tangent_vec @ base_point))
        return dense.symmetrize(turn @ base_point @ turn.T)

    def log(self, point: Array, base_point: Array) -> Array:
        velocity, is_cut = Grassmann._shortest(self, point, base_point)
        return jnp.where(is_cut, jnp.nan, velocity)

    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        turn = expm(2 * _skew(self.log(end_point, base_point) @ base_point))
        return turn @ tangent_vec @ turn.T

    def _shortest(self, point: Any, base_point: Any) -> tuple[Any, Any]:
        identity = jnp.eye(len(point))
        mirror = 2 * base_point - identity
        # At the cut locus some of the logarithms do not lead to the point, so step off it.
        nudge = self.to_tangent(np.random.default_rng(0).standard_normal(self.shape), point)
        inverse = dense.solve(identity + (2 * point - identity) @ mirror, identity)
        is_cut = ~(jnp.abs(inverse).max() < 1 / _HALF_TURN)
        point += 10 * _HALF_TURN * is_cut * nudge
        log = _log_rotation((2 * point - identity) @ mirror)[0]
        return dense.symmetrize(log @ base_point), is_cut

    def _equation_count(self) -> int:
        return self._size + 1

    def _parameters(self) -> dict[str, Any]:
        return {"shape": self.shape, "p": self.p}

    def _arguments(self) -> dict[str, Any]:
        return {"n": self.shape[0], "p": self.p}

    def _draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        frames = _random_frames(rng, count, self.shape[0], self.p)
        return frames @ frames.mT
