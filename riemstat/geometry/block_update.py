"""How the Gibbs sampler moves a few coordinates of a level set's point, while the others stay."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp

from riemstat._numerics import dense, random
from riemstat.geometry.compilable import BoundComponent
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived.curve_walk import BlockMove, Curve, walk_curve
from riemstat.geometry.frozen import Part
from riemstat.geometry.markers import abstract
from riemstat.geometry.sampling_coordinates import coordinates_of
from riemstat.geometry.signatures import Array


class BlockUpdate(BoundComponent, jax=True):
    """An exact draw of k + 1 observations, on a level set that fixes k sums over all of them.

    Write `draw`, and return an instance from the manifold's `block_update`. The Gibbs sampler
    then uses it in place of a walk along the block's curve.

    Attributes
    ----------
    observation_shape : tuple of int
        The shape of an observation; by default one number.
    uniforms : int
        How many uniform numbers `draw` takes.
    is_additive : bool
        Whether the domain restricts each observation by itself, and `draw` keeps to it. Blocks
        are then moved without a look at the whole point.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> class Share(rs.BlockUpdate):  # two positive numbers with a given sum
    ...     def draw(self, values, uniforms):
    ...         return values.sum() * np.array([uniforms[0], 1 - uniforms[0]])
    >>> class Simplex(rs.LevelSet):
    ...     def constraint(self, x):
    ...         return x.sum() - 1
    ...     def support(self, x):
    ...         return x
    ...     def block_update(self):
    ...         return Share()
    """

    __traceable__: tuple[str, ...] = ("draw",)

    observation_shape: tuple[int, ...] = ()
    uniforms = 1
    is_additive = False
    is_exact = True  # false for a proposal that has a step size, and may fail

    def parameters(self) -> Mapping[str, object]:
        return {
            "observation_shape": tuple(self.observation_shape),
            "uniforms": int(self.uniforms),
            "is_additive": bool(self.is_additive),
        }

    @abstract
    def draw(self, values: Array, uniforms: Array) -> Array:
        """Return new values with the same sums, from their co-area law; NaN to stay.

        Shapes: (k + 1, *observation_shape) and (uniforms,), giving that of `values`.
        """
        raise NotImplementedError

    def propose(
        self, units: jax.Array, block: jax.Array, rng_state: jax.Array, step: jax.Array | None
    ) -> BlockMove:
        """Propose new values for `units[block]`, reversibly for their co-area law. JAX only."""
        values = units[block]
        return _certain(values, self.draw(values, random.uniform(rng_state, (self.uniforms,))[0]))


class CurveWalk(BlockUpdate, jax=True):
    """The default, for any level set: a step along the curve that the block can move on."""

    __traceable__ = ()
    is_exact = False

    def propose(
        self, units: jax.Array, block: jax.Array, rng_state: jax.Array, step: jax.Array | None
    ) -> BlockMove:
        geometry, coordinates = self.geometry, coordinates_of(self.geometry)
        curve = Curve(
            lambda values: coordinates.residual(units.at[block].set(values)),
            coordinates.codim,
            coordinates.row_scale(units),
            lambda values: geometry.contains(coordinates.to_point(units.at[block].set(values))),
            lambda values: jnp.full(values.shape, jnp.asarray(step)),
        )
        return walk_curve(curve, units[block], rng_state)


def block_update_of(geometry: CompiledGeometry) -> BlockUpdate:
    """Return a geometry's block update."""
    return geometry.part(Part.BLOCK_UPDATE)


def shuffled_move(
    values: jax.Array, drawn: jax.Array, rng_state: jax.Array, is_inside: jax.Array | bool
) -> BlockMove:
    """Return a draw that came sorted, in random order; NaN stands for staying."""
    return _certain(
        values, drawn[dense.argsort(random.uniform(rng_state, drawn.shape)[0])], is_inside
    )


def _certain(values: jax.Array, drawn: jax.Array, is_inside: jax.Array | bool = True) -> BlockMove:
    stays, yes = jnp.isnan(drawn).any(), jnp.ones((), bool)
    return BlockMove(jnp.where(stays, values, drawn), 0.0, yes, stays | is_inside, yes, ~yes)
