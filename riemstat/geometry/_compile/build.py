"""From a manifold to its compiled geometry. This is the one place that looks members up by name."""

import functools
import itertools
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.callbacks import user_code
from riemstat._engine.compiling.cache import compiled
from riemstat._engine.tracing.change_detection import IdentityCheck, fingerprint
from riemstat._engine.tracing.numpy_proxy import ORIGINAL
from riemstat._engine.tracing.trace import NotYetTraced, plain_call
from riemstat._engine.tracing.traced_function import TracedFunction
from riemstat._engine.tracing.verification import is_stale
from riemstat.errors import InputError
from riemstat.geometry._compile import hook_objects
from riemstat.geometry._compile.resolution import Resolution
from riemstat.geometry._compile.state import Cache, Space, cache_of, state_of
from riemstat.geometry._compile.tracing import trace_method
from riemstat.geometry._compile.verification import traces_of
from riemstat.geometry.compilable import freeze, is_in_jax, jax_class, parameters_of
from riemstat.geometry.compiled import CompiledGeometry, JaxFunction, Structure
from riemstat.geometry.derived.example_points import nearby, no_point_found
from riemstat.geometry.frozen import STATE, Frozen, Part, TracedMethod, binding_of
from riemstat.geometry.markers import markers_of
from riemstat.geometry.metric import Metric
from riemstat.geometry.properties import Properties
from riemstat.geometry.signatures import PROPERTIES, SIGNATURES, Kind

Result = TypeVar("Result")
_NAMES = sorted(SIGNATURES)
_MOST_TRIALS = 64  # points at which to look for a function's value
_STACK = 16  # the number of points at which a method of many is traced


def current_geometry(manifold: Space) -> CompiledGeometry | None:
    """Return the last compiled geometry if the manifold is plainly unchanged, or else None."""
    cache = state_of(manifold).cache
    if cache.owner != id(manifold) or cache.identity is None:
        return None
    return cache.geometry if cache.identity.passes(manifold) else None


def compile_geometry(manifold: Space, hint: np.ndarray | None = None) -> CompiledGeometry:
    """Return the manifold as it is now. `hint` is a point that is probably on it."""
    if binding := binding_of(manifold):  # `self`, in a method that is written in JAX
        return binding.geometry
    manifold = vars(manifold).get(ORIGINAL, manifold)
    cache = cache_of(manifold)
    if user_code.is_unchecked() and (builder := cache.builder) is not None:
        with jax.core.eval_context():
            return builder.assemble()
    if (geometry := current_geometry(manifold)) is not None:
        return geometry
    identity, now = _identity_check(manifold), fingerprint(manifold)
    if cache.geometry is not None and (
        now == cache.fingerprint and not _is_stale(cache.geometry)
        if now is not None
        else user_code.is_in_callback()
    ):
        cache.identity = identity
        return cache.geometry
    with cache.lock, jax.core.eval_context():
        cache.builder = Builder(manifold, hint, cache)
        try:
            geometry = cache.builder.assemble()
        except NotYetTraced:
            raise _circular(manifold) from None
        finally:
            cache.builder = None
        cache.geometry, cache.fingerprint, cache.identity = geometry, now, identity
    return geometry


class _Checking(threading.local):
    def __init__(self) -> None:
        self.geometries: set[CompiledGeometry] = set()


_checking = _Checking()


def _is_stale(geometry: CompiledGeometry) -> bool:
    """A fingerprint can miss a way to reach a value. Plain calls at remembered points cannot."""
    if user_code.is_in_callback() or geometry in _checking.geometries:
        return False  # the second, when one of its methods calls another
    _checking.geometries.add(geometry)
    try:
        return any(map(is_stale, traces_of(geometry)))
    finally:
        _checking.geometries.discard(geometry)


def _identity_check(manifold: Space) -> IdentityCheck | None:
    """Code in JAX reads only its object's attributes, so those alone need be watched."""
    state = state_of(manifold)
    metric = state.current_metric
    metrics = [] if metric is None else [metric]
    kinds = [kind for each in (manifold, *metrics) for kind in type(each).__mro__]
    has_numpy = state.given or any(isinstance(change, Mapping) for change in state.changes)
    if has_numpy or any(not is_in_jax(k) and not vars(k).keys().isdisjoint(_NAMES) for k in kinds):
        return None
    if not all(is_in_jax(type(each)) for each in (manifold, *metrics)):
        return None
    if metric is not None and _has_python_hooks(metric):
        return None
    return IdentityCheck.of(manifold, metrics, trusted=STATE)


def _has_python_hooks(metric: Metric) -> bool:
    kind = jax_class(metric)
    return (kind.precompute, kind.validate_points) != (Metric.precompute, Metric.validate_points)


def _circular(manifold: Space) -> InputError:
    return InputError(
        f"The methods of {type(manifold).__name__} call one another in a circle, as when `log` "
        "calls `dist`, which is derived from `log`. Write one of them without the other."
    )


class _Unavailable:
    """Stands for a method that raised when it was traced, and raises only if it is needed."""

    def __init__(self, error: BaseException, cache: Cache) -> None:
        self.error, self.cache = error, cache

    def __call__(self, *_args: object) -> NoReturn:
        self.cache.fingerprint = None  # the fault may lie with the point at which it was tried
        raise self.error


def _pending(*_args: object) -> NoReturn:
    raise NotYetTraced


class Builder:
    """Builds a compiled geometry. It traces each method when first needed, since one calls another.

    Attributes
    ----------
    hint : ndarray or None
        A point that the caller takes to be on the manifold.
    previous : CompiledGeometry or None
        The manifold as it last was.
    dim : int or None
    attributes : dict
        The manifold's `parameters`. Its `precompute` may add to them, and may set `dim`.
    iterative : set of str
        Methods that run a solver though they are not marked so. A `precompute` may add to them.
    periods : tuple of float
    is_quotient : bool
        Those of `CompiledGeometry`, with `periods` flat. A `precompute` may set them.
    """

    def __init__(self, manifold: Space, hint: np.ndarray | None, cache: Cache) -> None:
        self.manifold, self.resolution, self._cache = manifold, Resolution(manifold), cache
        usable = hint is not None and hint.shape == manifold.shape and np.isfinite(hint).all()
        self.hint = hint if usable else None
        self.previous, self.dim = cache.geometry, state_of(manifold).dim
        self.attributes: dict[str, Any] = {}
        self.iterative: set[str] = set()
        self.periods, self.is_quotient = state_of(manifold).periods, False
        self._done: dict[object, Any] = {}
        self._started: set[object] = set()

    @property
    def point(self) -> np.ndarray:
        """A point of the manifold, at which methods are tried."""
        manifold = self.manifold
        return self._once("point", lambda: jax_class(manifold).example_point(manifold, self))

    def trace(self, name: str, *example: np.ndarray) -> TracedFunction:
        """Trace one of the manifold's NumPy methods at these arguments, for good."""
        found, results = self.resolution[name], SIGNATURES[name].results
        if not {Kind.COORDS, Kind.FRAME, Kind.MATRIX}.isdisjoint(results):
            self.prepare()
        shapes = [kind.shape(self.manifold.shape, self.dim or 0, _STACK) for kind in results]
        label = f"{type(found.owner or self.manifold).__name__}.{name}"
        method = trace_method(found.bound(name), example, label, shapes, self._cache.warned)
        self._done[name] = method
        return method.function

    def point_for(
        self, function: Callable[..., object], name: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a point of the manifold and a NumPy function's value there, finite if possible."""
        geometry, undefined, first_error = self.assemble(), None, None
        for guess in itertools.islice(self._guesses(), _MOST_TRIALS):
            point, is_inside = _settled(geometry, guess)
            if not is_inside:
                continue
            try:
                with user_code.running():
                    value = plain_call(function, [point], name=name)
            except Exception as error:  # it may be defined on a part of the manifold only
                first_error = first_error or error
                continue
            if np.isfinite(value).all():
                return point, value
            undefined = undefined or (point, value)
        if undefined is None:
            raise first_error or no_point_found(self.manifold)
        return undefined

    def trace_function(
        self,
        function: Callable[..., object],
        name: str,
        *example: np.ndarray,
        shape: tuple[int, ...] | None = None,
    ) -> TracedFunction:
        """Return a NumPy function in a form that JAX can call. Its result must have `shape`."""
        return trace_method(function, example, name, [shape], self._cache.warned).function

    def prepare(self) -> None:
        """Work out `attributes` and `dim`."""

        def compute() -> None:
            self.attributes = parameters_of(self.manifold)
            jax_class(self.manifold).precompute(self.manifold, self)
            self.attributes = {name: _compiled(value) for name, value in self.attributes.items()}

        self._once("attributes", compute)

    def assemble(self) -> CompiledGeometry:
        """Return the geometry, which lacks the methods that are waiting for it."""
        self.prepare()
        try:
            metric = self._once("metric", self._frozen_metric)
        except NotYetTraced:
            if not self._started:
                raise
            metric = None
        methods: dict[str, TracedMethod | Callable[..., NoReturn]] = {}
        for name in filter(self.resolution.is_numpy, _NAMES):
            try:
                methods[name] = self._once(name, functools.partial(self._traced_or_not, name))
            except NotYetTraced:
                circular = _Unavailable(_circular(self.manifold), self._cache)
                methods[name] = _pending if self._started else circular
        parts = {} if metric is None else {Part.METRIC: metric}
        for part in hook_objects.HOOKS:
            try:
                parts[part] = self._once(part, functools.partial(self._hook_object, part))
            except NotYetTraced:
                if not self._started:
                    raise
        known = self.manifold, self.resolution, self.dim, self.attributes
        return _assemble(*known, methods, parts, builder=self)

    def _frozen_metric(self) -> Frozen | None:
        if (metric := state_of(self.manifold).current_metric) is None:
            return None
        kind = jax_class(metric)
        return Frozen.of(kind, {**parameters_of(metric), **kind.precompute(metric, self)})

    def _guesses(self) -> Iterator[np.ndarray]:
        yield self.point
        if self.hint is not None:
            yield self.hint
        for batch in self.resolution["trial_points"].bound("trial_points")(
            np.random.default_rng(0)
        ):
            yield from np.reshape(batch, (-1, *self.manifold.shape))

    def _once(self, key: object, compute: Callable[[], Result]) -> Result:
        if key not in self._done:
            if key in self._started:
                raise NotYetTraced
            self._started.add(key)
            try:
                self._done[key] = compute()
            finally:
                self._started.discard(key)
        return self._done[key]

    def _traced_or_not(self, name: str) -> TracedMethod | _Unavailable:
        example = self._example(name)
        try:
            self.trace(name, *example)
        except Exception as error:
            return _Unavailable(error, self._cache)
        return self._done[name]

    def _hook_object(self, part: Part) -> Frozen:
        point = lambda: self.point
        return hook_objects.build(part, self.resolution, self.dim or 0, point, self._cache.warned)

    def _example(self, name: str) -> list[np.ndarray]:
        kinds = list(SIGNATURES[name].arguments.values())
        if kinds == [Kind.AMBIENT]:
            with user_code.running():
                return [np.asarray(self.manifold.embed(self.point))]  # type: ignore[attr-defined]
        if len(kinds) == 1:
            return [self.point]
        if name == "to_tangent":
            return [
                np.sin(np.arange(1.0, self.point.size + 1)).reshape(self.point.shape),
                self.point,
            ]
        vector, other = self._once("neighbour", lambda: nearby(self.assemble(), self.point))
        points = [other, self.point][-kinds.count(Kind.POINT) :]
        if name == "parallel_transport":
            points.reverse()
        others = {
            Kind.NUMBER: np.array(0.3),
            Kind.POINTS: np.stack([other] * _STACK),
            Kind.COORDS: np.sin(np.arange(1.0, (self.dim or 0) + 1)),
        }
        return [points.pop(0) if kind is Kind.POINT else others.get(kind, vector) for kind in kinds]


@compiled
def _settled(geometry: CompiledGeometry, guess: jax.Array) -> tuple[jax.Array, jax.Array]:
    point = geometry.quick_projection(guess)
    return point, jnp.isfinite(point).all() & geometry.contains(point)


def partial_geometry(
    manifold: Space,
    traced: Mapping[str, TracedFunction],
    *,
    shape: tuple[int, ...] | None = None,
    **attributes: object,
) -> CompiledGeometry:
    """Return a geometry with no `precompute`, and of the NumPy methods only those `traced`."""
    resolution, state = Resolution(manifold), state_of(manifold)
    methods = {name: TracedMethod(function) for name, function in traced.items()}
    parts = hook_objects.in_jax_only(resolution)
    if state.current_metric is not None:
        parts[Part.METRIC] = freeze(state.current_metric)
    attributes = {**parameters_of(manifold), **attributes}
    return _assemble(manifold, resolution, state.dim, attributes, methods, parts, shape)


def _compiled(value: object) -> object:
    if type(value) is tuple:
        return tuple(map(_compiled, value))
    return compile_geometry(value) if isinstance(value, Space) else value


def _assemble(
    manifold: Space,
    resolution: Resolution,
    dim: int | None,
    attributes: Mapping[str, Any],
    numpy_methods: Mapping[str, TracedMethod | Callable[..., NoReturn]],
    parts: Mapping[Part, Frozen],
    shape: tuple[int, ...] | None = None,
    builder: Builder | None = None,
) -> CompiledGeometry:
    traced = {name: m for name, m in numpy_methods.items() if isinstance(m, TracedMethod)}
    methods: dict[str, JaxFunction | Callable[..., NoReturn]] = {}
    iterative = set()
    for name in _NAMES:
        if (found := resolution.get(name)) is None or name in traced:
            continue
        methods[name] = found.in_jax() if found.is_jax else numpy_methods.get(name, _pending)
        if isinstance(found.owner, Metric) and Part.METRIC not in parts:
            methods[name] = _pending
        if found.is_jax and builder and name in builder.iterative:
            iterative.add(name)
        markers = markers_of(found.function)
        factors = attributes["factors"] if markers.is_forwarded else ()
        if markers.is_iterative or not all(factor.has_closed_form(name) for factor in factors):
            iterative.add(name)
    overridden = frozenset(filter(resolution.overrides, (*_NAMES, *hook_objects.HOOKS.values())))
    if "log" not in overridden and "shortest_geodesic" in overridden:
        iterative.discard("log")
    shape = shape or manifold.shape
    structure = Structure(
        shape,
        dim or 0,
        Properties(*map(resolution.declares, PROPERTIES)),
        methods,
        overridden,
        frozenset(iterative),
        is_product="log" in iterative and markers_of(resolution["log"].function).is_forwarded,
        inherited_domains=tuple(each.in_jax() for each in resolution.overridden("in_domain")),
        periods=(builder or state_of(manifold)).periods,
        is_quotient=builder is not None and builder.is_quotient,
    )
    parts = {Part.MANIFOLD: Frozen.of(jax_class(manifold), {**attributes, "shape": shape}), **parts}
    return CompiledGeometry(structure, parts, traced)
