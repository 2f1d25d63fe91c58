"""`np.piecewise`, whose pieces take arrays of lengths that depend on values."""

import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from riemstat._engine.tracing.counterparts.functions import constant_outside
from riemstat._engine.tracing.traced_array import apply, as_traced, tape_of


def call_piecewise(_function: object, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """Record a call of `np.piecewise`."""
    return _piecewise(*args, **kwargs)


def _piecewise(x: Any, conditions: Any, pieces: Sequence[Any], *args: Any, **kwargs: Any) -> Any:
    """NumPy hands each function only its own entries, so it must treat each by itself."""
    tape = tape_of(x, conditions, pieces)
    x = as_traced(tape, x)
    if not isinstance(conditions, list | tuple) and np.ndim(conditions) <= x.ndim:
        conditions = [conditions]
    masks = [as_traced(tape, each).astype(bool) for each in conditions]
    if len(pieces) == len(masks) + 1:
        masks.append(~functools.reduce(operator.or_, masks))
    result = np.zeros_like(x)
    for mask, piece in zip(masks, pieces, strict=True):
        if callable(piece):
            count = len(tape.path) + 1
            piece = piece(apply(constant_outside, mask, x), *args, **kwargs)
            if any(step.ufunc is None or step.ufunc.signature for step in tape.path[count:]):
                tape.refuse("a function in np.piecewise does not treat each entry by itself")
        result[...] = np.where(mask, piece, result)
    return result
