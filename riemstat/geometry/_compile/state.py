"""All that the library keeps on a manifold. It lives under one attribute, and is never altered."""

import dataclasses
import threading
from collections.abc import Callable, Mapping
from typing import Any, Protocol

from riemstat._engine.tracing.change_detection import IdentityCheck, Transient
from riemstat.geometry.compilable import Compilable
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.frozen import STATE
from riemstat.geometry.metric import Metric


class Space(Compilable):
    """A manifold, as far as building its compiled geometry needs to know."""

    shape: tuple[int, ...]


class Assembler(Protocol):
    """A build that is under way."""

    def assemble(self) -> CompiledGeometry: ...


class Cache(Transient):
    """The last compiled geometry, and how to tell whether it still holds."""

    def __init__(self, owner: int = 0) -> None:
        self.owner = owner
        self.lock = threading.RLock()
        self.geometry: CompiledGeometry | None = None
        self.fingerprint: list[object] | None = None
        self.identity: IdentityCheck | None = None
        self.builder: Assembler | None = None
        self.warned: set[str] = set()


@dataclasses.dataclass(frozen=True, eq=False)
class State:
    """`changes` holds, newest first, members assigned to the instance and `with_metric`'s metric.

    `given` holds the functions passed to the constructor of the class `given_to`.
    """

    dim: int | None = None
    periods: tuple[float, ...] = ()
    metric: Metric | None = None
    changes: tuple[Mapping[str, object] | Metric, ...] = ()
    given: Mapping[str, Callable[..., Any]] = dataclasses.field(default_factory=dict)
    given_to: type | None = None
    cache: Cache = dataclasses.field(default_factory=Cache)

    @property
    def current_metric(self) -> Metric | None:
        """The metric object that holds, if the metric is not the class's own."""
        return next((each for each in self.changes if isinstance(each, Metric)), self.metric)


_EMPTY = State()


def state_of(manifold: Space) -> State:
    """Return a manifold's state."""
    return vars(manifold).get(STATE, _EMPTY)


def update_state(manifold: Space, **fields: Any) -> None:
    """Replace a manifold's state. Its copies keep theirs."""
    vars(manifold)[STATE] = dataclasses.replace(state_of(manifold), **fields)


def cache_of(manifold: Space) -> Cache:
    """Return a manifold's own cache: a copy must not share its source's."""
    if state_of(manifold).cache.owner != id(manifold):
        update_state(manifold, cache=Cache(id(manifold)))
    return state_of(manifold).cache


def assign(manifold: Space, name: str, member: object) -> None:
    """Give one instance a method or a property of its own."""
    changes = state_of(manifold).changes
    if changes and isinstance(changes[0], Mapping):
        update_state(manifold, changes=({**changes[0], name: member}, *changes[1:]))
    else:
        update_state(manifold, changes=({name: member}, *changes))


def set_metric(manifold: Space, metric: Metric) -> None:
    """Swap the metric object that holds for another, in the same rank."""
    if any(isinstance(each, Metric) for each in state_of(manifold).changes):
        replace_metric(manifold, metric)
    else:
        update_state(manifold, metric=metric)


def replace_metric(manifold: Space, metric: Metric) -> None:
    """Put a metric ahead of all that the class and the instance have defined."""
    kept = [each for each in state_of(manifold).changes if isinstance(each, Mapping)]
    update_state(manifold, changes=(metric, *kept))
