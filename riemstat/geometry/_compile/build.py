"""The form in which compiled code takes a manifold.

A snapshot is an instance of the manifold's library class, and a JAX pytree. Its leaves are the
manifold's numbers as they are now, and its methods work on one point, in JAX. Methods that the
user wrote are replaced by their programs.
"""

import functools
import threading
import types
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.callbacks import user_code
from riemstat._engine.tracing.change_detection import Glance, Transient, fingerprint
from riemstat._engine.tracing.numpy_proxy import ORIGINAL, package_of
from riemstat._engine.tracing.trace import NotYetTraced, trace_function
from riemstat._engine.tracing.traced_function import TracedFunction
from riemstat.errors import InputError
from riemstat.geometry._compile import signatures
from riemstat.geometry._compile.resolution import FOLLOW_SHAPE, resolve, resolve_all
from riemstat.geometry._compile.signatures import SIGNATURES
from riemstat.geometry.derived.example_points import nearby

_MEMBERS = tuple(sorted((FOLLOW_SHAPE | set(SIGNATURES) | {"_own_metric"}) - {"random_point"}))


class _Layout:
    """All of a snapshot but its numbers, with its hash worked out once."""

    def __init__(self, kind: type, settings: Any, replaced: Any, names: Any) -> None:
        self.kind, self.settings, self.replaced, self.names = kind, settings, replaced, names
        self.key = (kind, tuple(settings.items()), tuple(replaced.items()), names)
        self.hash = hash(self.key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Layout) and self.key == other.key)


class _Unavailable:
    """Stands for a method that raised when it was recorded, and raises only if it is needed."""

    def __init__(self, error: BaseException, cache: "_Cache") -> None:
        self.error, self.cache = error, cache

    def __call__(self, *_args: Any, **_kwargs: Any) -> Any:
        self.cache.state = None  # the fault may lie with the point at which it was tried
        raise self.error


def _pending(*_args: Any, **_kwargs: Any) -> Any:
    raise NotYetTraced


def stands_for_users(replacement: Any) -> bool:
    """Tell whether this is what a snapshot holds for a user's method that has no program."""
    return replacement is _pending or isinstance(replacement, _Unavailable)


def flatten(snapshot: Any) -> tuple[Any, _Layout]:
    """Split a snapshot, for JAX."""
    members = vars(snapshot)
    if "_layout" not in members:  # JAX has met a manifold among a user's own arguments
        return (), snapshot
    return members["_leaves"], members["_layout"]


def unflatten(layout: Any, leaves: Sequence[Any]) -> Any:
    """Rebuild a snapshot, for JAX."""
    if not isinstance(layout, _Layout):
        return layout
    snapshot: Any = object.__new__(layout.kind)
    members = vars(snapshot)
    members.update(layout.settings, _layout=layout, _leaves=tuple(leaves), _programs={})
    for name, function in layout.replaced.items():
        members[name] = types.MethodType(function, snapshot)
    for name, leaf in zip(layout.names, leaves, strict=True):
        if name in _MEMBERS:
            members["_programs"][name] = leaf
            leaf = functools.partial(_call_program, name, leaf)
        members[name] = leaf
    return snapshot


def _call_program(name: str, program: TracedFunction, *args: Any, **keyword: Any) -> Any:
    result = program(*args, *keyword.values())
    # Closed forms divide by a length, and users rarely guard against its being zero.
    if name in ("log", "dist", "squared_dist"):
        return _mend(result, jnp.all(args[0] == args[1]), 0.0)
    if name == "exp":
        return _mend(result, jnp.all(args[0] == 0), args[1])
    return result > 0 if name == "belongs" else result


def _mend(result: Any, degenerate: Any, value: Any) -> Any:
    return jnp.where(degenerate & jnp.isnan(result).any(), value, result)


class _Cache(Transient):
    def __init__(self, owner: int = 0) -> None:
        self.owner = owner
        self.lock = threading.RLock()
        self.state: list[Any] | None = None
        self.glance: Glance | None = None
        self.snapshot: Any = None
        self.recording: Recording | None = None
        self.warned: set[str] = set()


def current_snapshot(manifold: Any) -> Any:
    """Return the last snapshot if a glance shows that it still holds, or else None."""
    cache = vars(manifold).get("_cache")
    if cache is None or cache.owner != id(manifold) or cache.glance is None:
        return None
    return cache.snapshot if cache.glance.passes(manifold) else None


def take_snapshot(manifold: Any, hint: np.ndarray | None = None) -> Any:
    """Return the manifold as it is now. `hint` is a point that is probably on it."""
    manifold = vars(manifold).get(ORIGINAL, manifold)
    cache = vars(manifold).get("_cache")
    if cache is None or cache.owner != id(manifold):  # a copy must not share its source's
        cache = vars(manifold)["_cache"] = _Cache(id(manifold))
    if user_code.is_unchecked() and (recording := cache.recording) is not None:
        with jax.core.eval_context():
            return recording.assemble()
    glance, state = Glance(manifold), fingerprint(manifold)
    if cache.snapshot is not None and (
        state == cache.state if state is not None else user_code.is_in_callback()
    ):
        cache.glance = glance
        return cache.snapshot
    with cache.lock, jax.core.eval_context():
        cache.recording = Recording(manifold, hint, cache)
        try:
            snapshot = cache.recording.assemble()
        except NotYetTraced:
            raise _circular(manifold) from None
        finally:
            cache.recording = None
        cache.snapshot, cache.state, cache.glance = snapshot, state, glance
    return snapshot


def _circular(manifold: Any) -> InputError:
    return InputError(
        f"The methods of {type(manifold).__name__} call one another in a circle, as when `log` "
        "calls `dist`, which is derived from `log`. Write one of them without the other."
    )


class Recording:
    """Records a manifold's methods, each when first needed, since they may call each other."""

    def __init__(self, manifold: Any, hint: np.ndarray | None, cache: _Cache) -> None:
        self.manifold, self.cache = manifold, cache
        usable = hint is not None and hint.shape == manifold.shape and np.isfinite(hint).all()
        self.hint = hint if usable else None
        self.previous = cache.snapshot
        self._done: dict[str, Any] = {}
        self._started: set[str] = set()

    def _once(self, key: str, compute: Callable[[], Any]) -> Any:
        if key not in self._done:
            if key in self._started:
                raise NotYetTraced
            self._started.add(key)
            try:
                self._done[key] = compute()
            finally:
                self._started.discard(key)
        return self._done[key]

    def trace_function(self, name: str, *example: np.ndarray) -> TracedFunction:
        """Pass one of the user's methods through the door, at these arguments."""
        provider = resolve(self.manifold, name)
        assert provider is not None
        public = "inner_product" if name == "_own_metric" else name
        program = trace_function(
            provider.positional(public),
            example,
            name=f"{type(provider.owner or self.manifold).__name__}.{public}",
            shape=SIGNATURES[public].result_shape(self),
            is_geometry=True,
            warned=self.cache.warned,
        )
        self._done[name] = program
        return program

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a point."""
        return self.manifold.shape

    @property
    def dim(self) -> int:
        """The intrinsic dimension."""
        return self.fields["_dim"]

    @property
    def fields(self) -> dict[str, Any]:
        """The snapshot's attributes."""
        return self._once("fields", lambda: self.manifold._fields(self))

    @property
    def point(self) -> np.ndarray:
        """A point of the manifold, at which methods are tried."""
        return self._once("point", lambda: self.manifold._example_point(self))

    def _neighbour(self) -> tuple[np.ndarray, np.ndarray]:
        return nearby(self.assemble(), self.point)

    def _example(self, name: str) -> list[Any]:
        kinds = list(
            SIGNATURES["inner_product" if name == "_own_metric" else name].arguments.values()
        )
        if kinds == [signatures.AMBIENT]:
            with user_code.running():
                return [np.asarray(self.manifold.embed(self.point))]
        if len(kinds) == 1:
            return [self.point]
        if name == "to_tangent":
            return [np.sin(np.arange(1.0, self.point.size + 1)).reshape(self.shape), self.point]
        vector, other = self._once("neighbour", self._neighbour)
        points = [other, self.point][-kinds.count(signatures.POINT) :]
        if name == "parallel_transport":
            points.reverse()
        others = {signatures.TIME: np.array(0.3)}
        return [points.pop(0) if k == signatures.POINT else others.get(k, vector) for k in kinds]

    def _record(self, name: str) -> Any:
        example = self._example(name)
        try:
            return self.trace_function(name, *example)
        except Exception as error:
            return _Unavailable(error, self.cache)

    def assemble(self) -> Any:
        """Return a snapshot, which lacks the methods that are waiting for it."""
        fields, programs = self.fields, {}
        for name, provider in resolve_all(self.manifold, _MEMBERS).items():
            if provider.is_users:
                try:
                    programs[name] = self._once(name, functools.partial(self._record, name))
                except NotYetTraced:
                    circular = _Unavailable(_circular(self.manifold), self.cache)
                    programs[name] = _pending if self._started else circular
        return build(self.manifold, fields, programs)


def build(manifold: Any, fields: dict[str, Any], programs: dict[str, Any]) -> Any:
    """Return a snapshot with these attributes, and these programs for the user's methods."""
    kind = next(c for c in type(manifold).__mro__ if package_of(c) == "riemstat")
    settings: dict[str, Any] = {}
    numbers: dict[str, Any] = {}
    replaced: dict[str, Any] = {}
    for name, value in fields.items():
        (settings if isinstance(value, int | str) or name == "shape" else numbers)[name] = value
    for name, provider in resolve_all(manifold, _MEMBERS).items():
        inherited = getattr(kind, name, None)
        if name in programs:
            (numbers if isinstance(programs[name], TracedFunction) else replaced)[name] = programs[
                name
            ]
        elif not provider.is_users and provider.function != getattr(
            inherited, "__func__", inherited
        ):
            replaced[name] = provider.function
    return unflatten(_Layout(kind, settings, replaced, tuple(numbers)), list(numbers.values()))
