"""Finding a regular point of a level set, before anything else of it can be compiled."""

import itertools
import math
from collections.abc import Iterator

import jax
import numpy as np

from riemstat._engine.callbacks import user_code
from riemstat._engine.callbacks.python_function import leaves_domain
from riemstat._engine.tracing.trace import plain_call
from riemstat._numerics.sparse import LARGEST_DENSE, Pattern
from riemstat._validation import as_float_array
from riemstat.errors import InputError
from riemstat.geometry._compile.build import Builder, partial_geometry
from riemstat.geometry._compile.state import Space
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived.constraint import magnitude, pattern_of
from riemstat.geometry.derived.example_points import jitter
from riemstat.geometry.derived.find_points import (
    RegularPoint,
    find_regular_point,
    require_jacobians,
    require_same_rank,
    sparse_zeros,
)
from riemstat.geometry.derived.gauss_newton import Equations
from riemstat.geometry.derived.sparsity import find_pattern, is_well_conditioned

_DEFINING = ("constraint", "support", "in_domain")
_UNGUIDED_BATCHES = 2
_MOST_WORK = 1e6  # multiplications for a step from one guess


def find(builder: Builder) -> tuple[RegularPoint, Pattern | None]:
    """Search near the last point, the caller's or the manifold's own if possible, else anywhere.

    The Jacobian's pattern comes with the point, if it is sparse and of full rank.
    """
    manifold, previous, size = builder.manifold, builder.previous, math.prod(builder.manifold.shape)
    own = builder.resolution["regular_point"].bound("regular_point")()
    if isinstance(own, RegularPoint):
        return own, None
    own = [] if own is None else [as_float_array(own, "the result of regular_point").ravel()]
    if own and own[0].size != size:
        raise InputError(f"`regular_point` must return a point of shape {manifold.shape}.")
    seen = [] if previous is None else [previous.parameter("reference_point")]
    seen += [] if builder.hint is None else [builder.hint.ravel()]
    if previous is not None and pattern_of(previous) is None:
        last = RegularPoint(seen[0], previous.codim, previous.parameter("gradient_norms"))
        if _still_holds(last, _trace_equations(builder, last.point)):
            return last, None
    rng, name = np.random.default_rng(0), type(manifold).__name__
    trial, count = _trial_point(builder, _batches(builder, seen + own, rng))
    equations = _trace_equations(builder, trial)
    codim = None if builder.dim is None else size - builder.dim
    may_be_sparse = size > LARGEST_DENSE and codim in (None, count)
    if may_be_sparse and (pattern := find_pattern(equations.geometry, trial, count)):
        sparse = equations_of(
            manifold, equations.geometry, jacobian_pattern=pattern, gradient_norms=np.ones(count)
        )
        batches = _batches(builder, seen + own, np.random.default_rng(0))
        for guesses in itertools.islice(batches, len(seen + own) + 1):
            points, lengths = sparse_zeros(sparse.geometry, guesses)
            if len(points) and is_well_conditioned(equations.geometry, pattern, points[0]):
                _trace_equations(builder, points[0])
                return RegularPoint(points[0], count, np.median(lengths, axis=0)), pattern
    require_jacobians(count, size)
    found = find_regular_point(equations, _batches(builder, seen + own, rng), codim, name)
    if seen and codim is None and count > 1 and count * size**2 <= _MOST_WORK:
        # The search that no caller's point guides must agree, or `dim` would depend on the calls.
        rng = np.random.default_rng(0)
        next(_batches(builder, own, rng))  # as `_trial_point` would, so the guesses are the same
        unguided = itertools.islice(_batches(builder, own, rng), _UNGUIDED_BATCHES)
        require_same_rank(equations, found, unguided, name)
    _trace_equations(builder, found.point)  # check the trace at a real point
    return found, None


def _batches(
    builder: Builder, known: list[np.ndarray], rng: np.random.Generator
) -> Iterator[np.ndarray]:
    for point in known:
        yield np.array([jitter(point, rng, share) for share in (1e-2, 1e-2, 1e-4, 1e-7)])
    yield from builder.resolution["trial_points"].bound("trial_points")(rng)


def equations_of(manifold: Space, geometry: CompiledGeometry, **attributes: object) -> Equations:
    """Return a level set's equations alone, in the form that `find` has compiled already."""
    traced = {name: found for name in _DEFINING if (found := geometry.traced(name))}
    return Equations(partial_geometry(manifold, traced, shape=None, **attributes))


def _trace_equations(builder: Builder, position: np.ndarray) -> Equations:
    point = position.reshape(builder.manifold.shape)
    names = filter(builder.resolution.is_numpy, _DEFINING)
    traced = {name: builder.trace(name, point) for name in names}
    return Equations(partial_geometry(builder.manifold, traced))


def _trial_point(builder: Builder, batches: Iterator[np.ndarray]) -> tuple[np.ndarray, int]:
    """Return a vector at which the user's functions can be tried, and the number of equations."""
    manifold, resolution, first_error = builder.manifold, builder.resolution, None
    users = {name: resolution[name].bound(name) for name in filter(resolution.is_numpy, _DEFINING)}
    with user_code.running():
        for trial in (trial for batch in batches for trial in batch):
            point = [trial.reshape(manifold.shape)]
            try:
                values = [plain_call(f, point, name=name) for name, f in users.items()]
            except Exception as error:
                if not leaves_domain(error):
                    raise
                first_error = first_error or error
            else:
                if not all(value.size for value in values):
                    raise InputError("`constraint` and `support` must return at least one number.")
                if all(np.isfinite(value).all() for value in values):
                    found = dict(zip(users, values)).get("constraint")
                    return trial, _count_in_jax(manifold) if found is None else found.size
    raise first_error or InputError(
        f"The constraint or the support of {type(manifold).__name__} is NaN or infinite at all of "
        "a thousand trial points. Check it, or pass a point of the manifold (as `start`)."
    )


def _count_in_jax(manifold: Space) -> int:
    with jax.enable_x64(True):
        point = jax.ShapeDtypeStruct(manifold.shape, float)
        return jax.eval_shape(partial_geometry(manifold, {}).constraint, point).size


def _still_holds(last: RegularPoint, equations: Equations) -> bool:
    """Tell whether the last point is still a zero, with gradients as long as they were."""
    point = last.point[None]
    residual, jacobian = equations.linearize(point)
    if residual.shape[1] != len(last.gradient_norms):
        return False
    solved = np.all(np.abs(residual) <= 1e-13 * magnitude(jacobian, point))
    scaled = jacobian[0] / last.gradient_norms[:, None]
    singular_values = np.linalg.svd(np.nan_to_num(scaled), compute_uv=False)
    same_rank = np.sum(singular_values > 1e-9) == last.rank and singular_values[0] < 1e3
    return bool(solved and same_rank and equations.inside(point)[0])
