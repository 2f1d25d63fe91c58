"""Letting autograd differentiate, once, through a JAX function."""

import functools
import sys
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax

from riemstat._engine.compiling.cache import compiled


def holds_box(args: Sequence[Any]) -> bool:
    """Tell whether autograd is differentiating by one of `args`."""
    tracer = sys.modules.get("autograd.tracer")
    return tracer is not None and any(map(tracer.isbox, args))


def call_boxed(
    function: Callable[..., Any], shared: Any, args: Sequence[Any], **constants: Hashable
) -> Any:
    """Return `function(shared, *args, **constants)` as a step that autograd can reverse."""
    settings = {"function": function, "constants": tuple(constants.items())}
    return _primitive()(*args, shared=shared, settings=settings)


@functools.cache
def _primitive() -> Any:
    from autograd.extend import defvjp_argnum, primitive

    @primitive
    def value(*args: Any, shared: Any, settings: Any) -> Any:
        return _value(shared, args, **settings)[()]

    def reverse(at: int, _result: Any, args: Any, kwargs: Any) -> Any:
        if holds_box(args):
            raise TypeError("autograd can take only first derivatives here; JAX takes any order")
        return lambda weight: _pull_back(
            kwargs["shared"], args, weight, at=at, **kwargs["settings"]
        )

    defvjp_argnum(value, reverse)
    return value


@compiled
def _value(shared: Any, args: Any, *, function: Any, constants: Any) -> Any:
    return function(shared, *args, **dict(constants))


@compiled
def _pull_back(
    shared: Any, args: Any, weight: Any, *, at: int, function: Any, constants: Any
) -> Any:
    def of_one(arg: Any) -> Any:
        return function(shared, *args[:at], arg, *args[at + 1 :], **dict(constants))

    return jax.vjp(of_one, args[at])[1](weight)[0]
