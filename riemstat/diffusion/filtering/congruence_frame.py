"""A fast frame for the affine-invariant metric, in which a step costs O(n³).

The framed point of X = F F' is the pair F' and F⁻¹, and a vector is the symmetric matrix v that
stands for F v F'. Its first coordinate is tr v / √n, the volume's; the others are the shape's.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._numerics import elementary
from riemstat._numerics.batch_last import (
    from_spectrum,
    log_product,
    matmul_tn,
    right_singular,
    transposed,
)
from riemstat.diffusion.filtering.parallel_frame import ParallelFrame

_TAYLOR = [1 / math.factorial(k) for k in range(10)]
_SMALL, _MOST_HALVINGS = 0.125, 16  # a norm at which that series is exact to rounding


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CongruenceFrame(ParallelFrame):
    """A step is F ← F expm(v / 2)."""

    @property
    def is_flat(self) -> bool:
        return self.n == 1

    @property
    def lanes(self) -> int:
        return 16 if self.n <= 10 else 8  # so that a gradient of large matrices takes two cores

    @property
    def n(self) -> int:
        """The size of the matrices."""
        return self.geometry.shape[0]

    def lift(self, points: np.ndarray) -> np.ndarray:
        lower = np.linalg.cholesky(points)
        return np.stack([lower.mT, np.linalg.inv(lower)], axis=1)

    def point(self, framed: Array) -> Array:
        return matmul_tn(framed[0], framed[0])

    def move(self, framed: Array, vector: Array) -> Array:
        """Find expm(±v / 2) by scaling and squaring, which is faster than by eigenvalues."""
        size = jnp.nan_to_num(jnp.sqrt(jnp.sum(vector**2, axis=0)) / 2)
        halvings = jnp.ceil(elementary.log(size / _SMALL + 1) / math.log(2)).clip(0, _MOST_HALVINGS)
        a = self.matrix(vector) * elementary.exp(-math.log(2) * (halvings + 1))
        identity, a2 = jnp.eye(self.n)[..., None], matmul_tn(a, a)
        a4 = matmul_tn(a2, a2)
        even, odd = (
            c[0] * identity + c[1] * a2 + matmul_tn(a4, c[2] * identity + c[3] * a2 + c[4] * a4)
            for c in (_TAYLOR[::2], _TAYLOR[1::2])
        )
        odd = matmul_tn(a, odd)

        def square(done: Array, pair: Array) -> Array:
            return jnp.where(done < halvings, jnp.stack([matmul_tn(e, e) for e in pair]), pair)

        pair = lax.fori_loop(
            0, halvings.max().astype(int), square, jnp.stack([even + odd, even - odd])
        )
        return jnp.stack([matmul_tn(each, half) for each, half in zip(pair, framed)])

    def log(self, framed: Array, target: Array) -> tuple[Array, Array]:
        roots, rows = self.spectrum(framed, target)
        half_logs, ratio = elementary.log(roots), roots[:, None] / roots
        u = half_logs[:, None] - half_logs
        sinh_ratios = jnp.where(jnp.abs(u) < 1e-3, 1 + u**2 / 6, (ratio - 1 / ratio) / (2 * u))
        return self.coordinates(from_spectrum(2 * half_logs, rows)), log_product(sinh_ratios) / 2

    def spectrum(self, framed: Array, target: Array) -> tuple[Array, Array]:
        """Return the roots of the eigenvalues of F⁻¹ Y F⁻ᵀ, and its eigenvectors as rows."""
        return right_singular(matmul_tn(transposed(target[0]), transposed(framed[1])))

    def matrix(self, vector: Array) -> Array:
        """Return the symmetric matrix that has these coordinates."""
        n, (rows, columns) = self.n, np.triu_indices(self.n, 1)
        place = np.diag(np.arange(n))
        place[rows, columns] = place[columns, rows] = n + np.arange(len(rows))
        diagonal = jnp.sum(_helmert(n)[..., None] * vector[:n, None], axis=0)
        return jnp.concatenate([diagonal, vector[n:] / math.sqrt(2)])[place]

    def coordinates(self, matrix: Array) -> Array:
        """Undo `matrix`."""
        diagonal = matrix[np.diag_indices(self.n)]
        contrasts = jnp.sum(_helmert(self.n).T[..., None] * diagonal[:, None], axis=0)
        return jnp.concatenate([contrasts, math.sqrt(2) * matrix[np.triu_indices(self.n, 1)]])


def _helmert(n: int) -> np.ndarray:
    """Return an orthogonal matrix whose first row is constant."""
    rows = np.tril(np.ones((n, n)), -1) - np.diag(np.arange(n))
    rows[0] = 1
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
