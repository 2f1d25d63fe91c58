"""`LevelSet`: the zeros of a constraint, with everything derived from it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.callbacks import user_code
from riemstat._engine.callbacks.python_function import leaves_domain
from riemstat._engine.tracing.trace import plain_call
from riemstat._numerics import dense
from riemstat._numerics.row_space import log_pseudo_determinant, remove_span
from riemstat._validation import as_count
from riemstat.errors import InputError
from riemstat.geometry._compile.build import Recording, build
from riemstat.geometry._compile.public_method import given_functions
from riemstat.geometry._compile.resolution import placeholder, resolve, solver
from riemstat.geometry.derived import find_points, frames, projection
from riemstat.geometry.derived.example_points import jitter
from riemstat.geometry.hooks import NEARNESS, Traits
from riemstat.geometry.manifold import Array, Manifold, as_shape


class _Constrained(Manifold):
    """What follows from a constraint, under any metric."""

    _takes_functions = True
    _anchor: Any
    _gradient_scale: Any

    @property
    def dim(self) -> int:
        """The intrinsic dimension: the size of a point less the rank of the constraint."""
        return self._dim or self._snapshot()._dim

    @placeholder
    def constraint(self, x: Array) -> Array:
        """Return a number or an array that is zero on the manifold.

        Shapes: (..., *shape), giving (..., *shape of the constraint).
        """
        raise NotImplementedError

    def support(self, x: Array) -> Array:
        """Return numbers that are all positive, or true, where points are allowed.

        Shapes: (..., *shape), giving (..., *shape of the conditions).
        """
        return jnp.ones(())

    def coarea_jacobian(self, point: Array) -> Array:
        """Return sqrt(det J J'), with J the constraint's Jacobian.

        With redundant equations it is the product of the nonzero singular values of J.
        Shapes: (..., *shape), giving (...).
        """
        position = point.ravel()
        jacobian = self._residual_jacobian(position)
        return jnp.exp(log_pseudo_determinant(jacobian, self._normal_space(position)))

    def to_tangent(self, vector: Array, base_point: Array) -> Array:
        normals = self._normal_space(base_point.ravel()).basis
        return remove_span(vector.ravel(), normals).reshape(self.shape)

    @solver
    def projection(self, point: Array) -> Array:
        return projection.nearest(self, point.ravel()).reshape(self.shape)

    def _residual(self, position: Any) -> Any:
        return jnp.ravel(self.constraint(position.reshape(self.shape)))

    def _residual_jacobian(self, position: Any) -> Any:
        return find_points.jacobian_of(self._residual, position)

    def _row_scale(self, position: Any) -> Any:
        return self._gradient_scale

    @property
    def _conditions_ambient_law(self) -> bool:
        return True

    def _inside(self, point: Any) -> Any:
        return jnp.isfinite(point).all() & jnp.all(self.support(point) > 0)

    def _is_near(self, point: Any) -> Any:
        position = jax.lax.stop_gradient(point).ravel()
        step, _, error = projection.newton_step(self, position)
        # Far from the origin a relative error says little, so one step must also remove it.
        after = jnp.abs(self._residual(position + step)).max()
        removed = after <= 1e-2 * jnp.abs(self._residual(position)).max()
        return (error < 1e-13) | ((error < NEARNESS) & (removed | (error < 1e-11)))

    def _settle(self, point: Any) -> Any:
        return projection.settle(self, point.ravel()).reshape(self.shape)

    def _fields(self, recording: Recording) -> dict[str, Any]:
        found = self._hook("_survey")(recording)
        return {
            **self._parameters(),
            "_dim": self._size - found.rank,
            "_anchor": found.anchor,
            "_gradient_scale": found.row_scale,
        }

    def _example_point(self, recording: Recording) -> np.ndarray:
        return recording.fields["_anchor"].reshape(self.shape)

    def _survey(self, recording: Recording) -> find_points.RegularPoint:
        """Find a regular point: near the last one or the caller's if possible, else anywhere."""
        rng = np.random.default_rng(0)
        previous = recording.previous
        known = [] if previous is None else [previous._anchor]
        known += [] if recording.hint is None else [recording.hint.ravel()]

        def batches() -> Iterator[np.ndarray]:
            for point in known:
                yield np.array([jitter(point, rng, size) for size in (1e-2, 1e-2, 1e-4, 1e-7)])
            yield from self._seeds(rng)

        if previous is not None:
            equations = self._equations(recording, previous._anchor)
            if _is_unchanged(equations, previous):
                return find_points.RegularPoint(
                    previous._anchor, previous._codim, previous._gradient_scale
                )
        equations = self._equations(recording, self._trial_point(batches()))
        codim = None if self._dim is None else self._size - self._dim
        found = find_points.find_regular_point(equations, batches(), codim, type(self).__name__)
        self._equations(recording, found.anchor)  # check the trace at a real point
        return found

    def _equations(self, recording: Recording, position: np.ndarray) -> find_points.Equations:
        point = position.reshape(self.shape)

        programs = {
            name: recording.trace_function(name, point)
            for name in ("constraint", "support")
            if self._is_users(name)
        }
        return find_points.Equations(build(self, self._parameters(), programs))

    def _trial_point(self, batches: Iterator[np.ndarray]) -> np.ndarray:
        """Return a seed at which the user's functions can be tried, before any zero is known."""
        first_error = None
        providers = {name: resolve(self, name) for name in ("constraint", "support")}
        users = {name: p.positional(name) for name, p in providers.items() if p and p.is_users}
        with user_code.running():
            for seed in (seed for batch in batches for seed in batch):
                point = [seed.reshape(self.shape)]
                try:
                    values = [plain_call(f, point, name=name) for name, f in users.items()]
                except Exception as error:
                    if not leaves_domain(error):
                        raise
                    first_error = first_error or error
                else:
                    if not all(value.size for value in values):
                        raise InputError(
                            "`constraint` and `support` must return at least one number."
                        )
                    if all(np.isfinite(value).all() for value in values):
                        return seed
        raise first_error or InputError(
            f"The constraint or the support of {type(self).__name__} is NaN or infinite at all of "
            "a thousand trial points. Check it, or pass a point of the manifold (as `start`)."
        )

    def _candidates(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        geometry = self._snapshot()
        programs = {k: v for k, v in geometry._programs.items() if k in ("constraint", "support")}
        equations = find_points.Equations(build(self, self._parameters(), programs))
        around = np.array([jitter(geometry._anchor, rng, 0.1) for _ in range(16)])
        for seeds in (*self._seeds(rng), around):
            zeros = find_points.find_zeros(equations, seeds)
            points = zeros.points[zeros.ranks == geometry._codim].reshape(-1, *self.shape)
            yield points[self.belongs(points)] if self._is_users("belongs") else points

    def _why_not_on(self, point: np.ndarray) -> str:
        with user_code.running():
            value = np.abs(self.constraint(point)).max()
            if not np.all(self.support(point) > 0):
                return "it is outside the support."
        return f"the constraint there is {value:.3g}, not 0. Move it there with `projection`."


def _is_unchanged(equations: find_points.Equations, previous: Any) -> bool:
    """Tell whether the last anchor is still a zero, with gradients as long as they were."""
    anchor = previous._anchor[None]
    residual, jacobian = equations.linearize(anchor)
    if residual.shape[1] != len(previous._gradient_scale):
        return False
    solved = np.all(np.abs(residual) <= 1e-13 * find_points.magnitude(jacobian, anchor))
    scaled = jacobian[0] / previous._gradient_scale[:, None]
    singular_values = np.linalg.svd(np.nan_to_num(scaled), compute_uv=False)
    same_rank = np.sum(singular_values > 1e-9) == previous._codim and singular_values[0] < 1e3
    return bool(solved and same_rank and equations.inside(anchor)[0])


class LevelSet(_Constrained):
    """The set where a constraint is zero, with the metric of the space around it.

    Pass `constraint` and `support`, or write them as methods. Geodesics, transport and curvature
    are derived from the constraint. Redundant equations are fine if their rank is constant.
    Override `inner_product` for another metric: area and every algorithm then follow it.

    Parameters
    ----------
    constraint : callable, optional
        Takes one point, and returns a number or an array that is zero on the manifold.
    shape : int or tuple of int
        Shape of one point.
    support : callable, optional
        Takes one point, and returns numbers that are all positive, or true, inside. It limits
        points, not geodesics.
    dim : int, optional
        Intrinsic dimension; by default found from the constraint's rank, at first use.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> rotations = rs.LevelSet(lambda r: r.T @ r - np.eye(3), shape=(3, 3),
    ...                         support=np.linalg.det)
    >>> rotations.dim
    3
    """

    def __init__(
        self,
        constraint: Callable[..., Any] | None = None,
        *,
        shape: int | Sequence[int],
        support: Callable[..., Any] | None = None,
        dim: int | None = None,
    ) -> None:
        self.shape = as_shape(shape)
        self._dim = None if dim is None else as_count(dim, "dim")
        self._given = given_functions(constraint=constraint, support=support)
        if self._dim is not None and self._dim >= self._size:
            raise InputError(f"`dim` must be less than the {self._size} entries of a point.")
        if resolve(self, "constraint") is None:
            raise InputError("A LevelSet needs a `constraint`: pass one, or write the method.")

    # A subclass with its own `inner_product` uses none of what follows.

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        return jnp.sum(a * b)

    def frame(self, base_point: Array) -> Array:
        return frames.tangent_basis(self, base_point)

    def _acceleration(self, point: Any, velocity: Any) -> Any:
        """Return the normal vector a with J a + q''(v, v) = 0."""
        position, direction = point.ravel(), velocity.ravel()

        def slope(x: Any) -> Any:
            return jax.jvp(self._residual, (x,), (direction,))[1]

        bend = jax.jvp(slope, (position,), (direction,))[1]
        space = self._normal_space(position)
        return -dense.matmul(dense.matmul(space.mixing, bend), space.basis).reshape(self.shape)

    def _units(self, point: Any) -> Any:
        return jnp.ones(self._size)

    def _chord_squared(self, chord: Any, point: Any) -> Any:
        return jnp.sum(chord**2)

    def _cometric(self, point: Any) -> Any:
        return jnp.ones(())

    def _log_volume(self, position: Any) -> Any:
        return jnp.zeros(())

    def _traits(self) -> Traits:
        return Traits(embeds_isometrically=not self._is_users("embed"))
