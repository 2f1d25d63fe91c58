"""The moving frame of the Bures-Wasserstein metric.

A path moves among all square matrices A, up to rotations on the right. Those with a positive
determinant are the cone, by P = A A'. The rest continue it smoothly past its edge, as the
indefinite matrices do under the Euclidean metric.

Framed points and targets are A = R' diag(a) R, held as the rows of the rotation R and then a. Past
the edge the least a is negative. A vector is a symmetric matrix v. In the basis R it stands for the
change G ∘ (R v R') of diag(a), where Gᵢⱼ = aⱼ √(2 / (aᵢ² + aⱼ²)) and Gᵢᵢ = 1. That frame is smooth
even where R is not, so a path with given noise is smooth in the parameters, as a fit needs.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._numerics import elementary
from riemstat._numerics.batch_last import (
    determinant_sign,
    from_spectrum,
    matmul_tn,
    right_singular,
    singular,
    total,
    transposed,
)
from riemstat._numerics.eigen import diagonalize_positive
from riemstat.geometry.moving_frame import BATCH_SIZE, MovingFrame
from riemstat.manifolds.spd._symmetric import from_coordinates


class _Alignment(NamedTuple):
    """A target's factor B that is nearest to A = diag(a), so that A'B = Σ sₖ pₖ pₖ'."""

    basis: Array  # R
    roots: Array  # a
    target_roots: Array
    values: Array  # s
    rows: Array  # the pₖ
    images: Array  # the B pₖ, as rows

    def log(self) -> Array:
        return self._as_vector(matmul_tn(self.images, self.rows) - _diagonal(self.roots))

    def log_jacobian(self) -> Array:
        return _log_jacobian(self.values, self.roots, self.target_roots)

    def excess(self) -> Array:
        if len(self.roots) == 1:
            return jnp.zeros_like(self.roots[0])
        return -jnp.sum(self._bends() ** 2, axis=(0, 1, 2))

    def slope(self) -> Array:
        shares = total(_inverse_sums(self.values))[:, None]
        own = _diagonal(self.roots * total(_inverse_sums(self.roots**2)))
        return self._as_vector(matmul_tn(shares * self.images, self.rows) - own)

    def shrink(self, vector: Array, share: Array) -> tuple[Array, Array]:
        """Take the terms of H in turn. That is exact if they are orthogonal, as a lone one is."""

        def stretch(vector: Array, bend: Array) -> tuple[Array, Array]:
            squared = total(total(bend**2))
            factor = jnp.sqrt((1 + share) / (1 + share * jnp.maximum(1 - squared, 0.0)))
            along = total(total(bend * vector)) / jnp.where(squared > 0, squared, 1.0)
            return vector + (factor - 1) * along * bend, elementary.log(factor)

        n = len(vector)
        vector, logs = lax.scan(stretch, _into(self.basis, vector), self._bends(), unroll=3)
        log_determinant = jnp.sum(logs, axis=0) - n * (n + 1) / 4 * elementary.log1p(share)
        return _out_of(self.basis, vector) / jnp.sqrt(1 + share), log_determinant

    def _as_vector(self, change: Array) -> Array:
        """Return the vector that stands for the horizontal part of a change of diag(a)."""
        return _out_of(self.basis, _symmetric_part(_weights(self.roots) * change))

    def _bends(self) -> Array:
        """Return the vectors b, one for each i < j, with H = I − Σ b b'."""
        i, j = np.triu_indices(len(self.roots), 1)
        images, rows = self.images[:, :, None], self.rows[:, None]
        turns = (images[j] * rows[i] - images[i] * rows[j]) * _weights(self.roots)
        scales = 0.5 / jnp.sqrt(self.values[i] + self.values[j])
        return (turns + jnp.swapaxes(turns, 1, 2)) * scales[:, None, None]


class BuresFrame(MovingFrame, jax=True):
    """A step is A <- A + X, for a horizontal X: one that makes A'X symmetric."""

    batch_shape = (BATCH_SIZE,)
    is_costly = False

    def lift(self, point: Array) -> tuple[Array, Array]:
        values, vectors = diagonalize_positive(point)
        rows = jnp.concatenate(
            [vectors.T[:1] * determinant_sign(vectors[..., None]), vectors.T[1:]]
        )
        return (jnp.concatenate([rows, jnp.sqrt(values)[None]]),) * 2

    def point(self, framed_point: Array) -> Array:
        rows, roots = framed_point[:-1], framed_point[-1]
        return _symmetric_part(from_spectrum(roots * jnp.abs(roots), rows))

    def vector(self, coordinates: Array) -> Array:
        return from_coordinates(coordinates, self.geometry.shape[0])

    def move(self, framed_point: Array, vector: Array) -> tuple[Array, Array]:
        rows, roots = framed_point[:-1], framed_point[-1]
        end = _diagonal(roots) + _weights(roots) * _into(rows, vector)
        rotation, sizes, _ = singular(end)
        signed = sizes * _sign_of_least(sizes, determinant_sign(end))
        moved = jnp.concatenate([matmul_tn(transposed(rotation), rows), signed[None]])
        return moved, _log_jacobian(_eigenvalues(roots[:, None] * end), roots, sizes)

    def log_data(self, framed_point: Array, target: Array, with_hessian: bool) -> _Alignment:
        rows, roots = framed_point[:-1], framed_point[-1]
        factor = matmul_tn(transposed(rows), transposed(target[:-1])) * target[-1]
        left, values, right = singular(roots[:, None] * factor)
        # Procrustes' problem over the rotations: a reflection costs least in the least direction.
        signs = _sign_of_least(values, jnp.prod(jnp.sign(roots), axis=0))
        images = matmul_tn(transposed(signs[:, None] * right), transposed(factor))
        return _Alignment(rows, roots, target[-1], signs * values, left, images)

    def scalar_curvature(self, framed_point: Array) -> Array:
        return scalar_curvature(framed_point[-1] ** 2)

    def ricci(self, framed_point: Array, vector: Array) -> Array:
        rows, roots = framed_point[:-1], framed_point[-1]
        vector = _into(rows, vector)
        entries = total(jnp.where(_is_diagonal(roots), vector, 0.0))
        mixed = roots[:, None] * (roots[:, None] * entries - entries[:, None] * roots)
        along = 3 * total(mixed * _inverse_sums(roots**2) ** 2)
        return _out_of(rows, _diagonal(along) + _ricci_across(roots**2) * vector)


def scalar_curvature(values: Array) -> Array:
    """Return the trace of the Ricci tensor, from a point's eigenvalues on the first axis."""
    return total(total(3 * _inverse_sums(values) + _ricci_across(values))) / 2


def _ricci_across(values: Array) -> Array:
    """Return Ricci's eigenvalue for each entry off the diagonal, by O'Neill's formula."""
    inverse = _inverse_sums(values)
    through_third = matmul_tn(values[:, None] * inverse, inverse)
    return 3 * jnp.where(_is_diagonal(values), 0.0, inverse + through_third)


def _is_diagonal(values: Array) -> np.ndarray:
    return np.eye(len(values), dtype=bool)[(..., *[None] * (values.ndim - 1))]


def _inverse_sums(values: Array) -> Array:
    """Return 1 / (xᵢ + xⱼ), with zeros on the diagonal."""
    return 1 / jnp.where(_is_diagonal(values), jnp.inf, values[:, None] + values)


def _diagonal(values: Array) -> Array:
    return jnp.where(_is_diagonal(values), values, 0.0)


def _symmetric_part(a: Array) -> Array:
    return 0.5 * a - (-0.5) * transposed(a)  # exactly symmetric, as in `dense.symmetrize`


def _weights(roots: Array) -> Array:
    """Return G."""
    return jnp.where(_is_diagonal(roots), 1.0, roots * jnp.sqrt(2 * _inverse_sums(roots**2)))


def _into(rows: Array, vector: Array) -> Array:
    """Return R v R'."""
    return _out_of(transposed(rows), vector)


def _out_of(rows: Array, vector: Array) -> Array:
    """Return R' v R."""
    return matmul_tn(matmul_tn(vector, rows), rows)


def _sign_of_least(sizes: Array, sign: Array) -> Array:
    """Return ones, but `sign` at the first of the least sizes."""
    order = np.arange(len(sizes))
    is_earlier = (order[:, None] < order)[..., None]
    is_beaten = (sizes[:, None] < sizes) | ((sizes[:, None] == sizes) & is_earlier)
    return jnp.where(is_beaten.any(axis=0), 1.0, sign)


def _eigenvalues(a: Array) -> Array:
    # Shifted to be positive definite, a matrix has its eigenvalues as singular values.
    shift = 1.5 * jnp.sqrt(total(total(a**2)))
    return right_singular(a + shift * np.eye(len(a))[..., None])[0] - shift


def _log_jacobian(values: Array, roots: Array, other_roots: Array) -> Array:
    """Return the log of Π (sᵢ + sⱼ) / √((λᵢ + λⱼ) (μᵢ + μⱼ)) over i < j."""
    i, j = np.triu_indices(len(values), 1)
    ends = (roots[i] ** 2 + roots[j] ** 2) * (other_roots[i] ** 2 + other_roots[j] ** 2)
    return jnp.sum(elementary.log((values[i] + values[j]) ** 2 / ends), axis=0) / 2
