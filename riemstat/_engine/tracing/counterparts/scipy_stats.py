"""Proxies for the distributions of `scipy.stats`, frozen or not, that take traced arrays."""

import copy
import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.tracing.counterparts.distributions import FAMILIES, MULTIVARIATE, univariate
from riemstat._engine.tracing.traced_array import TracedArray, apply, holds_traced, tape_of

_TAILS = ("cdf", "logcdf", "sf", "logsf")
_ADVICE = "write out its formula, or use a family that the manual lists under 'What compiles'"


def proxy_of(thing: Any) -> Any:
    """Return a proxy for a distribution, and anything else as it is."""
    stats, kind = sys.modules["scipy.stats"], type(thing).__name__
    if kind in ("rv_continuous_frozen", "rv_discrete_frozen"):
        family = thing.dist
        is_stock = type(family) is type(getattr(stats, family.name, None))
        return _Frozen(family.name, thing.args, thing.kwds, thing) if is_stock else thing
    name = kind.rpartition("_")[0]
    if kind.endswith("_gen") and thing is getattr(stats, name, None):
        return _Family(name, thing)
    if (
        kind.endswith("_frozen")
        and name in MULTIVARIATE
        and not getattr(thing, "allow_singular", 0)
    ):
        parameters = {each: getattr(thing, each) for each in MULTIVARIATE[name][1]}
        return _Frozen(name, (), parameters, thing)
    return thing


class _Family:
    def __init__(self, name: str, original: Any) -> None:
        self._name, self._original = name, original

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        args, kwargs = jax.tree.map(_snapshot, (args, kwargs))
        if self._name in MULTIVARIATE:  # those factor their matrix at once
            args, kwargs = jax.tree.map(copy.copy, (args, kwargs))
        is_traced = holds_traced((args, *kwargs.values()), TracedArray)
        return _Frozen(
            self._name, args, kwargs, None if is_traced else self._original(*args, **kwargs)
        )

    def __getattr__(self, method: str) -> Any:
        member = getattr(self._original, method)

        def call(*args: Any, **kwargs: Any) -> Any:
            if holds_traced((args, *kwargs.values()), TracedArray):
                return _record(self._name, method, args, kwargs)
            return member(*args, **kwargs)

        return call if callable(member) else member


def _snapshot(value: Any) -> Any:
    is_constant = isinstance(value, TracedArray) and value.is_constant
    return np.array(value.placeholder()) if is_constant else value


class _Frozen:
    def __init__(
        self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any], original: Any
    ) -> None:
        self._name, self._args, self._kwargs, self._original = name, args, kwargs, original

    def __getattr__(self, method: str) -> Any:
        def call(*args: Any, **kwargs: Any) -> Any:
            if self._original is None or holds_traced((args, *kwargs.values()), TracedArray):
                return _record(self._name, method, (*args, *self._args), kwargs | self._kwargs)
            return getattr(self._original, method)(*args, **kwargs)

        member = call if self._original is None else getattr(self._original, method)
        return call if callable(member) else member


def _record(name: str, method: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    tape, defaults = tape_of(args, *kwargs.values()), {"x": None}
    function: Callable[..., jax.Array] | None = None
    if name in MULTIVARIATE and method in ("logpdf", "pdf"):
        tape.refuse_if_handled()  # SciPy raises for a bad parameter
        function, defaults = _multivariate(name, method), defaults | MULTIVARIATE[name][1]  # type: ignore[assignment]
    elif (family := FAMILIES.get(name)) is not None:
        density = "pmf" if family.is_discrete else "pdf"
        if method in (density, f"log{density}") or (method in _TAILS and family.cdf):
            function = _univariate(name, method)
        defaults |= dict.fromkeys(family.shapes) | {"loc": 0.0, "scale": 1.0}  # type: ignore[arg-type]
    given = dict(zip(defaults, args)) | {"x" if key == "k" else key: x for key, x in kwargs.items()}
    values = {**defaults, **{key: value for key, value in given.items() if value is not None}}
    is_complete = values.keys() == defaults.keys() and all(x is not None for x in values.values())
    if function is None or not is_complete or len(args) > len(defaults):
        tape.refuse(f"scipy.stats.{name}.{method} has no compiled version for this use", _ADVICE)
    for key in FAMILIES[name].fixed if method in _TAILS else ():
        if holds_traced(_snapshot(values[key]), TracedArray):
            tape.refuse(
                f"scipy.stats.{name}.{method} has no compiled derivative by `{key}`", _ADVICE
            )
    try:
        return apply(function, *values.values())
    except (NotImplementedError, ValueError):
        tape.refuse(
            f"scipy.stats.{name}.{method} has no compiled version for these shapes", _ADVICE
        )


def _floats(arrays: tuple[jax.Array, ...]) -> list[jax.Array]:
    return [jnp.asarray(array, float) for array in arrays]


@functools.cache
def _univariate(name: str, method: str) -> Callable[..., jax.Array]:
    def function(*args: jax.Array) -> jax.Array:
        x, *shapes, loc, scale = _floats(args)
        return univariate(name, method)(x, loc, scale, *shapes)

    return jax.jit(function)


@functools.cache
def _multivariate(name: str, method: str) -> Callable[..., jax.Array]:
    def function(*args: jax.Array) -> jax.Array:
        log = MULTIVARIATE[name][0](*_floats(args))
        return log if method == "logpdf" else jnp.exp(log)

    return jax.jit(function)
