"""A map φ from a manifold into a target, with its derivative. In JAX, for one point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemstat._engine.tracing.traced_function import TracedFunction
from riemstat._numerics import dense
from riemstat._numerics.row_space import RowSpace, row_space
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived import frames


class Linearization(NamedTuple):
    """φ to first order around a point. Vectors are flattened, and stacked as rows."""

    point: Array
    image: Array
    basis: Array  # of the tangent space, orthonormal in the entries
    rates: Array  # dφ of each of those
    span: RowSpace  # of `rates`

    def coefficients(self, change: Array) -> Array:
        """Return the combination of `rates` that is nearest to a change of the image."""
        axes, flat = self.span.basis, change.ravel()
        shares = dense.matmul(axes, flat)
        # Gram-Schmidt's rows are not quite orthogonal, so one pass would square the conditioning.
        shares += dense.matmul(axes, flat - dense.matmul(shares, axes))
        return dense.matmul(shares, self.span.mixing)

    def pull(self, change: Array) -> Array:
        """Return dφ⁻¹ of a change of the image."""
        return dense.matmul(self.coefficients(change), self.basis).reshape(self.point.shape)

    def sensitivity(self) -> Array:
        """Return |dφ| |x|: times the precision, how far rounding x moves each entry of φ(x)."""
        sizes = dense.matmul(jnp.abs(self.basis), jnp.abs(self.point).ravel())
        return dense.matmul(sizes, jnp.abs(self.rates))


class Isometry(NamedTuple):
    """The user's functions, and the geometries between which they go."""

    source: CompiledGeometry  # only what describes its points is used, never its metric
    target: CompiledGeometry
    forward: TracedFunction
    inverse: TracedFunction | None

    def image(self, point: Array) -> Array:
        """Return φ(x)."""
        return self.forward(point).reshape(self.target.shape)

    def push(self, vector: Array, point: Array) -> Array:
        """Return dφ(v)."""
        return jax.jvp(self.image, (jnp.asarray(point),), (jnp.asarray(vector),))[1]

    def linearize(self, point: Array) -> Linearization:
        """Return φ and dφ at a point."""
        basis, dim = frames.tangent_basis(self.source, point), self.source.dim
        rates = frames.pushed(self.image, point, basis).reshape(dim, -1)
        span = row_space(rates, dim)
        return Linearization(point, self.image(point), basis.reshape(dim, -1), rates, span)

    def written_inverse(self, image: Array) -> Array:
        """Return what the user's inverse gives, less its rounding off the manifold."""
        assert self.inverse is not None
        return self.source.quick_projection(
            self.inverse(image.reshape(self.forward.structure.shape))
        )
