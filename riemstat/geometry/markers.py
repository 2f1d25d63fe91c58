"""Decorators by which an implementation of a method says what kind it is."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

Function = TypeVar("Function", bound=Callable[..., object])


class Markers(NamedTuple):
    """What the decorators below have said of a function."""

    is_abstract: bool = False
    is_iterative: bool = False
    is_forwarded: bool = False
    follows: frozenset[str] = frozenset()
    alias_of: str | None = None


_UNMARKED = Markers()


def markers_of(function: object) -> Markers:
    """Return a function's markers."""
    found = getattr(function, "__riemstat__", None)
    return found if isinstance(found, Markers) else _UNMARKED


def _mark(function: Function, markers: Markers) -> Function:
    vars(function)["__riemstat__"] = markers
    return function


def abstract(function: Function) -> Function:
    """Mark a method that only documents what a subclass must write."""
    return _mark(function, markers_of(function)._replace(is_abstract=True))


def iterative(function: Function) -> Function:
    """Mark a method that runs a solver, as opposed to a closed form."""
    return _mark(function, markers_of(function)._replace(is_iterative=True))


def forwarded(function: Function) -> Function:
    """Mark a method that calls the same one of each of `factors`, and costs what theirs do."""
    return _mark(function, markers_of(function)._replace(is_forwarded=True))


def follows(*names: str) -> Callable[[Function], Function]:
    """Mark a method that calls these others, and so stays right when a subclass overrides them."""
    return lambda f: _mark(f, markers_of(f)._replace(follows=frozenset(names)))


def alias_of(name: str) -> Callable[[Function], Function]:
    """Mark a method whose overrides stand for the method `name`."""
    return lambda f: _mark(f, markers_of(f)._replace(alias_of=name))
