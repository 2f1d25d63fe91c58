"""Which implementation of a method, a hook or a property holds for a manifold.

It is Python's own choice, with one exception: what a class wrote is passed over once something
that it rests on has been overridden. `signatures.RESTS_ON_IT` lists what rests on what.
"""

import functools
import types
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from riemstat.geometry._compile.state import Space, state_of
from riemstat.geometry.compilable import JaxMethod
from riemstat.geometry.compiled import JaxFunction, by_position
from riemstat.geometry.frozen import Part
from riemstat.geometry.markers import markers_of
from riemstat.geometry.metric import Metric
from riemstat.geometry.signatures import (
    OF_QUOTIENTS,
    POINTS,
    PROPERTIES,
    RESTS_ON_IT,
    SIGNATURES,
    has_other_arguments,
)


class _Namespace(NamedTuple):
    """Members, and the object that their functions are methods of (None for plain functions)."""

    members: Mapping[str, Any]
    owner: object
    rank: int | None = None  # for `with_metric`'s metric: the place of the one that it replaced
    is_instance: bool = False


class Implementation(NamedTuple):
    """One implementation of a member. `place` counts the namespaces that come before its own."""

    function: Any
    owner: object
    is_jax: bool = False
    place: int = -1

    def bound(self, name: str) -> Callable[..., Any]:
        """Return the method as a function of positional arguments."""
        function = self.function
        bound = function if self.owner is None else types.MethodType(function, self.owner)
        return by_position(bound, len(SIGNATURES[name].arguments)) if name in SIGNATURES else bound

    def in_jax(self) -> JaxFunction:
        """Return a JAX method in the form that a compiled geometry runs."""
        return JaxFunction(
            self.function, Part.METRIC if isinstance(self.owner, Metric) else Part.MANIFOLD
        )


class Resolution:
    """The implementations that hold for a manifold as it is now."""

    def __init__(self, manifold: Space) -> None:
        self._namespaces = _namespaces(manifold)
        self._found: dict[str, list[Implementation]] = {}
        self._chosen: dict[str, Implementation | None] = {}

    def get(self, name: str) -> Implementation | None:
        """Return the implementation that holds. The generic default, the last, always does."""
        if name not in self._chosen:
            found = [each for each in self._all(name) if not markers_of(each.function).is_abstract]
            valid = (each for each in found[:-1] if not self.is_outdated(each, *_bases(name)))
            self._chosen[name] = next(valid, found[-1] if found else None)
        return self._chosen[name]

    def __getitem__(self, name: str) -> Implementation:
        found = self.get(name)
        if found is None:
            raise KeyError(name)
        return found

    def overrides(self, name: str) -> bool:
        """Tell whether what holds is other than the generic default."""
        found = self.get(name)
        return found is not None and found.place != self._all(name)[-1].place

    def overridden(self, name: str) -> list[Implementation]:
        """Return the implementations in JAX between the one that holds and the generic default."""
        return [each for each in self._all(name)[1:-1] if each.is_jax]

    def is_default(self, name: str, implementation: Implementation) -> bool:
        """Tell whether this is the generic default."""
        return implementation.function is self._all(name)[-1].function

    def is_numpy(self, name: str) -> bool:
        """Tell whether the method that holds must be traced."""
        return (found := self.get(name)) is not None and not found.is_jax

    def declares(self, name: str) -> bool:
        """Return the value of a declared property."""
        found = self[name]
        if self._namespaces[found.place].is_instance:
            # A constructor may have set it for a metric that a subclass has since replaced.
            written = [each for each in self._all("inner_product") if each.place > found.place]
            if sum(not each.is_jax for each in written if each.owner is self._owner(found)) > 1:
                return False
        return bool(found.bound(name)() if callable(found.function) else found.function)

    def of_metric(self, name: str) -> Implementation | None:
        """Return the metric object's own implementation, if it is right for the manifold."""
        found = next((each for each in self._all(name) if isinstance(each.owner, Metric)), None)
        return None if found is None or self.is_outdated(found, *_bases(name)) else found

    def is_outdated(self, member: Implementation, *bases: str) -> bool:
        """Tell whether any of `bases` has been overridden since `member` was written."""
        rank = self._namespaces[member.place].rank
        for base in set(bases) - markers_of(member.function).follows:
            name = self._defines_points() if base == POINTS else base
            if (now := self.get(name)) is None:
                continue
            # A metric is written for the points of the class that takes it.
            as_held = rank is not None and name != "inner_product" and now.owner is not member.owner
            place = rank if rank is not None and as_held else member.place
            seen = next((each for each in self._all(name) if each.place >= place), None)
            if now.place < place and seen and not markers_of(seen.function).is_abstract:
                return True
        return False

    def _owner(self, found: Implementation) -> object:
        return found.owner or self._namespaces[-1].owner

    def _defines_points(self) -> str:
        is_abstract = any(markers_of(each.function).is_abstract for each in self._all("embed"))
        return "embed" if is_abstract else "constraint"

    def _all(self, name: str) -> list[Implementation]:
        if name not in self._found:
            self._found[name] = [
                found
                for place, namespace in enumerate(self._namespaces)
                if name in namespace.members and (found := _find(namespace, name, place))
            ]
        return self._found[name]


@functools.cache
def _bases(name: str) -> tuple[str, ...]:
    return tuple(base for base, members in RESTS_ON_IT.items() if name in members)


def _find(namespace: _Namespace, name: str, place: int) -> Implementation | None:
    member, owner = namespace.members[name], namespace.owner
    if getattr(member, "is_borrowed", False):
        return None
    function = member if owner is None else getattr(member, "__func__", member)
    if name in OF_QUOTIENTS and owner is not None and member is function:
        return None
    if name in PROPERTIES:
        if isinstance(function, property):
            return Implementation(function.fget, owner, place=place)
        is_value = isinstance(function, bool | np.bool_)
        return Implementation(function, owner, place=place) if is_value else None
    is_method = owner is not None and isinstance(function, types.FunctionType)
    is_method &= not isinstance(member, staticmethod)
    if not callable(function) or (
        member is function and has_other_arguments(name, function, is_method)
    ):
        return None
    is_jax = isinstance(member, JaxMethod) or getattr(member, "is_jax", False) is True
    is_jax &= owner is not None  # another manifold's method, passed as a function, is traced
    return Implementation(function, owner if is_method else None, is_jax, place)


def _namespaces(manifold: Space) -> list[_Namespace]:
    """Return the places where members are looked for, in order."""
    state, kinds = state_of(manifold), type(manifold).__mro__[:-1]
    aliases = _aliases(kinds)
    found: list[_Namespace] = []
    for change in state.changes:
        found += (
            _of_metric(change)
            if isinstance(change, Metric)
            else [_Namespace(change, None, is_instance=True)]
        )
    changed = len(found)
    if own := {name: vars(manifold)[alias] for alias, name in aliases if alias in vars(manifold)}:
        found.append(_Namespace(own, None))
    takes_metric = next(kind for kind in kinds if "as_metric" in vars(kind))
    for kind in kinds:
        if kind is takes_metric:
            for at in range(changed):
                if found[at].owner is not None:
                    found[at] = found[at]._replace(rank=len(found))
            found += _of_metric(state.metric)
        if kind is state.given_to:
            found.append(_Namespace(state.given, None))
        members: Mapping[str, Any] = vars(kind)
        for alias, name in aliases:
            if alias in members and not markers_of(members[alias]).alias_of:
                members = {**members, name: members[alias]}
        found.append(_Namespace(members, manifold))
    return found


def _of_metric(metric: Metric | None) -> list[_Namespace]:
    if metric is None:
        return []
    own = {
        name: staticmethod(value) if callable(value) else value
        for name, value in vars(metric).items()
        if name in PROPERTIES or name in SIGNATURES
    }
    classes = [_Namespace(vars(kind), metric) for kind in type(metric).__mro__[:-1]]
    return [_Namespace(own, metric, is_instance=True), *classes]


@functools.lru_cache(maxsize=256)
def _aliases(kinds: tuple[type, ...]) -> list[tuple[str, str]]:
    members = [pair for kind in kinds for pair in vars(kind).items()]
    return [(alias, name) for alias, member in members if (name := markers_of(member).alias_of)]
