"""`Product`: several manifolds side by side."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from riemstat._engine.tracing import autograd_bridge
from riemstat._engine.tracing.traced_array import TracedArray, holds_traced, unwrap, wrap
from riemstat._validation import as_float_array
from riemstat.errors import InputError
from riemstat.geometry._compile.build import Recording
from riemstat.geometry.hooks import Traits
from riemstat.geometry.manifold import Array, Manifold


def _cut(array: Any, shapes: Sequence[tuple[int, ...]]) -> tuple[Any, ...]:
    ends = list(itertools.accumulate(map(math.prod, shapes), initial=0))
    return tuple(
        array[..., start:stop].reshape(array.shape[:-1] + shape)
        for start, stop, shape in zip(ends, ends[1:], shapes)
    )


def _join(parts: Sequence[Any]) -> Any:
    return jnp.concatenate([jnp.ravel(part) for part in parts])


class Product(Manifold):
    """The product of manifolds. A point is the factors' points, flattened and joined.

    Parameters
    ----------
    *factors : Manifold

    Examples
    --------
    >>> import riemstat as rs
    >>> cylinder = rs.Product(rs.Sphere(1), rs.Euclidean(1))
    >>> cylinder.split([0, 1, 5])
    (array([0., 1.]), array([5.]))
    """

    def __init__(self, *factors: Manifold) -> None:
        if not factors or not all(isinstance(factor, Manifold) for factor in factors):
            raise InputError(
                "Product takes one or more manifolds as separate arguments, as in "
                "Product(Sphere(2), Euclidean(1)). For geomstats' spaces use `rs.from_geomstats`."
            )
        self.factors = factors
        self.shape = (sum(factor._size for factor in factors),)
        self._dim = None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self.factors))})"

    @property
    def dim(self) -> int:
        """The sum of the factors' dimensions."""
        return sum(factor.dim for factor in self.factors)

    def split(self, point: Array) -> tuple[Array, ...]:
        """Return each factor's part of a point or a tangent vector.

        Shapes: (..., size), giving one array (..., *factor.shape) for each factor.
        """
        if not (holds_traced(point) or autograd_bridge.holds_box([point])):
            point = as_float_array(point, "point").copy()
        elif isinstance(point, list | tuple):
            stacked = unwrap(point, stack=True)
            point = wrap(stacked) if holds_traced(point, TracedArray) else stacked
        if point.shape[-1:] != self.shape:
            raise InputError(
                f"`point` must have shape (..., {self._size}), but has shape {point.shape}."
            )
        return _cut(point, [factor.shape for factor in self.factors])

    def _each(self, name: str, *args: Any, **keyword: Any) -> list[Any]:
        """Call a method of every factor on its own part of the arguments."""
        shapes = [factor.shape for factor in self.factors]
        parts = [_cut(arg, shapes) for arg in (*args, *keyword.values())]
        return [
            getattr(factor, name)(*own[: len(args)], **dict(zip(keyword, own[len(args) :])))
            for factor, *own in zip(self.factors, *parts)
        ]

    def _each_working(self, name: str, position: Any) -> list[Any]:
        parts = _cut(position, [(factor._working_size,) for factor in self.factors])
        return [getattr(factor, name)(part) for factor, part in zip(self.factors, parts)]

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        return sum(self._each("inner_product", a, b, base_point))

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        return _join(self._each("exp", tangent_vec, base_point))

    def log(self, point: Array, base_point: Array) -> Array:
        return _join(self._each("log", point, base_point))

    def squared_dist(self, point_a: Array, point_b: Array) -> Array:
        return sum(self._each("squared_dist", point_a, point_b))

    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        return _join(self._each("parallel_transport", tangent_vec, base_point, end_point=end_point))

    def frame(self, base_point: Array) -> Array:
        return block_diag(*[f.reshape(len(f), -1) for f in self._each("frame", base_point)])

    def projection(self, point: Array) -> Array:
        parts = _cut(point, [factor._ambient_shape() for factor in self.factors])
        return _join([factor.projection(part) for factor, part in zip(self.factors, parts)])

    def to_tangent(self, vector: Array, base_point: Array) -> Array:
        return _join(self._each("to_tangent", vector, base_point))

    def embed(self, point: Array) -> Array:
        return _join(self._each("embed", point))

    def to_coords(self, point: Array) -> Array:
        return _join(self._each("to_coords", point))

    def area_density(self, point: Array) -> Array:
        return math.prod(self._each("area_density", point))

    def exp_jacobian(self, tangent_vec: Array, base_point: Array) -> Array:
        return math.prod(self._each("exp_jacobian", tangent_vec, base_point))

    def scalar_curvature(self, point: Array) -> Array:
        return sum(self._each("scalar_curvature", point))

    def dist_hessian(self, point: Array, base_point: Array) -> Array:
        return block_diag(*self._each("dist_hessian", point, base_point))

    def _shortest(self, point: Any, base_point: Any) -> tuple[Any, Any]:
        if self._is_users("log"):
            return super()._shortest(point, base_point)
        velocities, cuts = zip(*self._each("_shortest", point, base_point))
        return _join(velocities), _join(cuts).any()

    def _factors(self) -> list[Any]:
        if self._has_closed_form("log"):  # it may be a subclass's own
            return [self]
        return [part for factor in self.factors for part in factor._factors()]

    def _acceleration(self, point: Any, velocity: Any) -> Any:
        return _join(self._each("_acceleration", point, velocity))

    def _inside(self, point: Any) -> Any:
        return _join(self._each("_contains", point)).all()

    def _is_near(self, point: Any) -> Any:
        return _join(self._each("_is_near", point)).all()

    def _settle(self, point: Any) -> Any:
        return _join(self._each("_settle", point))

    @property
    def _working_size(self) -> int:
        return sum(factor._working_size for factor in self.factors)

    @property
    def _conditions_ambient_law(self) -> bool:
        plain = [f._working_size == f._size and not f._codim for f in self.factors]
        constrained = [factor._conditions_ambient_law for factor in self.factors]
        return any(constrained) and all(a or b for a, b in zip(plain, constrained))

    def _to_working(self, point: Any) -> Any:
        return _join(self._each("_to_working", point))

    def _from_working(self, position: Any) -> Any:
        return _join(self._each_working("_from_working", position))

    def _residual(self, position: Any) -> Any:
        return _join(self._each_working("_residual", position))

    def _residual_jacobian(self, position: Any) -> Any:
        return block_diag(*self._each_working("_residual_jacobian", position))

    def _row_scale(self, position: Any) -> Any:
        residuals = self._each_working("_residual", position)
        scales = self._each_working("_row_scale", position)
        return _join([jnp.broadcast_to(s, r.shape) for s, r in zip(scales, residuals)])

    def _log_volume(self, position: Any) -> Any:
        return sum(self._each_working("_log_volume", position))

    def _fields(self, recording: Recording) -> dict[str, Any]:
        hints = [None] * len(self.factors) if recording.hint is None else self.split(recording.hint)
        factors = tuple(factor._snapshot(hint) for factor, hint in zip(self.factors, hints))
        return {"shape": self.shape, "_dim": sum(f.dim for f in factors), "factors": factors}

    def _ambient_shape(self) -> tuple[int, ...]:
        if self._is_users("embed"):
            return super()._ambient_shape()
        return (sum(math.prod(factor._ambient_shape()) for factor in self.factors),)

    def _has_closed_form(self, name: str) -> bool:
        if self._is_users(name) or self._is_users("inner_product"):
            return super()._has_closed_form(name)
        return all(factor._has_closed_form(name) for factor in self.factors)

    def _example_point(self, recording: Recording) -> np.ndarray:
        return Product._draw(self, np.random.default_rng(0), 1)[0]

    def _candidates(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        pools = [np.empty((0, factor._size)) for factor in self.factors]
        searches = [factor._hook("_candidates")(rng) for factor in self.factors]
        for turn, batches in enumerate(itertools.zip_longest(*searches, fillvalue=np.empty(0))):
            pools = [np.vstack([p, b.reshape(-1, p.shape[1])]) for p, b in zip(pools, batches)]
            if all(map(len, pools)):
                points = np.hstack([rng.choice(pool, 16 * 4**turn) for pool in pools])
                yield points[self.belongs(points)] if self._is_restricted() else points

    def _arguments(self) -> dict[str, Any] | None:
        return {"factors": self.factors}

    def _draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        parts = [factor.random_point(count, rng=rng) for factor in self.factors]
        return np.hstack([part.reshape(count, -1) for part in parts])

    def _traits(self) -> Traits:
        traits = [factor._hook("_traits")() for factor in self.factors]
        return Traits(
            all(each.embeds_isometrically for each in traits),
            all(each.has_unique_means for each in traits),
            any(each.has_infinite_volume for each in traits) and not self._is_restricted(),
        )

    def _why_not_on(self, point: np.ndarray) -> str:
        for at, (factor, part) in enumerate(zip(self.factors, self.split(point))):
            if not factor.belongs(part):
                return f"in factor {at}, {factor._why_not_on(part)}"
        return super()._why_not_on(point)
